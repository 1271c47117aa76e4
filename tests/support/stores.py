"""Runs to save, ways to compare them, and writers that run in their own process."""

import struct
import sys
from collections import Counter

import numpy as np
from qiskit_experiments.database_service.device_component import Qubit
from qiskit_experiments.framework import ArtifactData, ExperimentData
from uncertainties import UFloat, ufloat

from qiskit_nonmarkov import MemoryKernel, SQLiteExperimentService
from qiskit_nonmarkov.report.figures import stored_figures

AWKWARD_VALUES = [
    1.23e-12,
    5e-324,
    -0.0,
    float("inf"),
    2**70,
    complex(-0.0, 1e-300),
    ufloat(1.23e-12, 4.56e-15),
    np.array([1e-12 + 2j, np.nan, -0.0]),
    np.array([ufloat(1, 0.1), ufloat(2, 0.2)]),
    {1: (2, 3), "__type__": [np.float32(0.1), float("nan")]},
    "'); DROP TABLE runs; --",
]


def small_run(service=None, with_child=True):
    """Awkward results, a figure, two artifacts, large metadata, and a child."""
    data = ExperimentData(service=service)
    data.experiment_type = "Small"
    data.metadata["padding"] = "x" * (20_000 if with_child else 10)
    for k, value in enumerate(AWKWARD_VALUES if with_child else AWKWARD_VALUES[:2]):
        data.add_analysis_results(
            name=f"v{k}", value=value, quality="good", components=[Qubit(k)], unit="s"
        )
    data.add_figures(b"<svg/>", "one.svg")
    data.add_artifacts([ArtifactData(name, {"values": np.arange(500) * 1j}) for name in "ab"])
    if with_child:
        data.add_child_data(small_run(service, with_child=False))
    return data


def exact(value):
    """A form that is equal only for values of the same type and the same bits."""
    if isinstance(value, UFloat):
        return "ufloat", exact(value.nominal_value), exact(value.std_dev)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, float | complex):
        return isinstance(value, float), struct.pack("dd", value.real, value.imag)
    if isinstance(value, MemoryKernel):
        return exact(vars(value))
    if isinstance(value, dict):
        return tuple((key, exact(item)) for key, item in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return type(value).__name__, *map(exact, value)
    return repr(value)


def fingerprint(data):
    """Everything that must survive a save."""
    table = data.analysis_results(dataframe=True).drop(columns=["run_time", "backend"])
    return {
        "results": [
            exact({key: cell for key, cell in sorted(row.items()) if cell is not None})
            for row in table.to_dict("records")
        ],
        "figures": sorted(name for name, svg in stored_figures(data) if b"<svg" in svg),
        "artifacts": Counter((a.name, exact(a.data)) for a in data.artifacts()),
        "children": [fingerprint(child) for child in data.child_data()],
    }


def write_runs(path, count, announce=lambda run_id: None):
    for _ in range(count):
        data = small_run(SQLiteExperimentService(path))
        data.save(suppress_errors=False)
        announce(data.experiment_id)


if __name__ == "__main__":
    write_runs(sys.argv[1], int(sys.argv[2]), lambda run_id: print(run_id, flush=True))
