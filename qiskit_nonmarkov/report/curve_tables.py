"""The curves behind a run's figures as tidy tables, for plots of the user's own. Units are SI."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.plotting.model import fitted_bloch_vectors
from qiskit_nonmarkov.results import artifacts
from qiskit_nonmarkov.runs.rows import artifacts_of

# A file's name, and columns that are arrays of one length or single values.
Tables = Iterator[tuple[str, dict[str, Any]]]


def curve_tables(data: ExperimentData) -> Iterator[tuple[str, pd.DataFrame]]:
    """File names and tables. Each has the rows of all qubits, told apart by its first column."""
    found = defaultdict(list)
    for artifact, qubits, content in artifacts_of(data):
        for name, columns in _READERS.get(artifact, lambda _: ())(content):
            others = {"other_qubit": qubits[1]} if qubits[1:] else {}
            found[name].append(pd.DataFrame({"qubit": qubits[0]} | others | columns))
    for name, tables in found.items():
        yield f"{name}.csv", pd.concat(tables, ignore_index=True)


def _sweeps(record: artifacts.FittedSweeps) -> Tables:
    for sweep in record["sweeps"]:
        kind = {"fit": record.get("fit", ""), "pulses": sweep["pulses"]}
        kind |= {"prep": " ".join(sweep["prep"]), "basis": sweep["basis"]}
        points = {"delay": sweep["delays"], "measured": sweep["measured"], "stderr": sweep["error"]}
        yield "curves", kind | points | {"model": sweep["expected"]}
        lines = {"time": sweep["times"], "model": sweep["model"], "memoryless": sweep["memoryless"]}
        yield "curve_fits", kind | lines


def _model(record: artifacts.ModelCurves) -> Tables:
    fit = {"fit": record.get("fit", "")}
    times = {"time": record["times"]}
    modes = {"xi_1": record["xi_1"], "xi_1_stderr": record["xi_1_error"]}
    if not record["relaxation_measured"]:
        modes = dict.fromkeys(modes, np.full(len(record["times"]), np.nan))
    yield "modes", fit | times | modes | _complex("xi_2_", record["xi_2"], record["xi_2_error"])
    for series in record["measured"]:
        kind = fit | {"prep": series["prep"]}
        measured = _components("", series["bloch"].T, "") | _components(
            "", series["error"].T, "_stderr"
        )
        yield "bloch", kind | {"delay": series["delays"]} | measured
        fits = fitted_bloch_vectors(dict(record), series["start"])
        lines = _components("", fits["model"], "") | _components(
            "memoryless_", fits["memoryless"], ""
        )
        yield "bloch_fits", kind | times | lines
    kernel = record["kernel"]
    quality = {"quality": "bad" if kernel.doubt else "good"}
    on_times = _complex("", kernel(record["times"]), kernel.band(record["times"]))
    yield "kernel", fit | times | on_times | quality
    yield "poles", fit | _poles(kernel) | quality


def _poles(kernel: MemoryKernel) -> dict[str, Any]:
    """One row for each pole p and residue r of k(t) = δ(t)·delta + Σ r·exp(p·t)."""
    unknown = np.full(len(kernel.poles), complex(np.nan, np.nan))
    pole_errors = kernel.pole_errors if kernel.pole_errors.size else unknown
    residue_errors = kernel.residue_errors if kernel.residue_errors.size else unknown
    return (
        _complex("pole_", kernel.poles, pole_errors)
        | _complex("residue_", kernel.residues, residue_errors)
        | {"delta_real": kernel.delta.real, "delta_imag": kernel.delta.imag}
    )


def _backflow(record: artifacts.BackflowCurves) -> Tables:
    for pair in record["pairs"]:
        kind = {"preps": " ".join(pair["preps"]), "spectators": " ".join(pair["spectators"])}
        yield "backflow", kind | _with_errors(pair, "trace_distance", "relative_entropy")


def _mutual_info(record: artifacts.MutualInfoCurves) -> Tables:
    for curve in record["curves"]:
        yield "mutual_info", {"prep": " ".join(curve["prep"])} | _with_errors(curve, "mutual_info")


def _spectrum(record: artifacts.NoiseSpectrum) -> Tables:
    columns = {
        "frequency": record["frequencies"],
        "density": record["density"],
        "density_stderr": record["density_error"],
        "model_density": record["model_density"],
        "model_density_stderr": record["model_density_error"],
        "is_constrained": record["is_constrained"],
    }
    yield "spectrum", columns


def _readouts(record: Any) -> Tables:
    for quantity in ("coherence", "population"):
        curve = record[quantity]
        ratio = {"real": np.real(curve["ratio"]), "imag": np.imag(curve["ratio"])}
        kind = {"quantity": quantity, "readouts": curve["readouts"]}
        yield "readout_curves", kind | ratio | {"stderr": curve["error"]}


def _with_errors(curve: Any, *names: str) -> dict[str, Any]:
    columns = {"delay": curve["delays"]}
    for name in names:
        columns |= {name: curve[name], f"{name}_stderr": curve[f"{name}_error"]}
    return columns


def _complex(prefix: str, values: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """Four real columns. The errors are those of the real part + 1j × those of the imaginary."""
    return {
        f"{prefix}real": values.real,
        f"{prefix}imag": values.imag,
        f"{prefix}real_stderr": errors.real,
        f"{prefix}imag_stderr": errors.imag,
    }


def _components(prefix: str, vectors: np.ndarray, suffix: str) -> dict[str, Any]:
    return {f"{prefix}{axis}{suffix}": row for axis, row in zip("xyz", vectors, strict=True)}


_READERS: dict[str, Callable[[Any], Tables]] = {
    "fitted_sweeps": _sweeps,
    "model_curves": _model,
    "backflow_curves": _backflow,
    "mutual_info_curves": _mutual_info,
    "noise_spectrum": _spectrum,
    "readout_curves": _readouts,
}
