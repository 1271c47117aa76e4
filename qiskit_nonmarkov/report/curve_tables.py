"""The curves behind a run's figures as tidy tables, for plots of the user's own.

Units are SI. Each function in `_READERS` turns one kind of artifact into rows of one or more files.
"""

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

# Pairs of a file's name without ".csv" and its columns. A column is an array, or one value that is
# repeated in every row.
Tables = Iterator[tuple[str, dict[str, Any]]]


def curve_tables(data: ExperimentData) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the file name and the table of each kind of curve that the run has.

    A table holds the rows of all qubits. Its first column is ``qubit``, and a column ``fit`` tells
    several fits of one qubit apart.
    """
    found = defaultdict(list)
    for artifact, qubits, content in artifacts_of(data):
        for name, columns in _READERS.get(artifact, lambda _: ())(content):
            others = {"other_qubit": qubits[1]} if qubits[1:] else {}
            found[name].append(pd.DataFrame({"qubit": qubits[0]} | others | columns))
    for name, tables in found.items():
        yield f"{name}.csv", pd.concat(tables, ignore_index=True)


def _sweeps(record: artifacts.FittedSweeps) -> Tables:
    """Yield each sweep's points as ``curves``, and both fits on a fine grid as ``curve_fits``.

    The values are expectation values as they were read, with the readout errors still in them.
    """
    for sweep in record["sweeps"]:
        kind = {"fit": record.get("fit", ""), "pulses": sweep["pulses"]}
        kind |= {"prep": " ".join(sweep["prep"]), "basis": sweep["basis"]}
        points = {"delay": sweep["delays"], "measured": sweep["measured"], "stderr": sweep["error"]}
        yield "curves", kind | points | {"model": sweep["expected"]}
        lines = {"time": sweep["times"], "model": sweep["model"], "memoryless": sweep["memoryless"]}
        yield "curve_fits", kind | lines


def _model(record: artifacts.ModelCurves) -> Tables:
    """Yield the tables ``modes``, ``bloch``, ``bloch_fits``, ``kernel`` and ``poles`` of one fit.

    The modes are what is left of the population, ξ₁, and of the coherence, ξ₂ (equation 86 of the
    paper). ξ₁ is NaN if no relaxation was measured. The Bloch vectors have their readout errors
    undone, and the kernel k₂ is in 1/s².
    """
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
    """Return the columns of k(t) = delta·δ(t) + Σ r·exp(p·t), with one row for each pole.

    The poles p and delta are in 1/s, and the residues r in 1/s². Unknown errors are NaN.
    """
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
    """Yield the share of the coherence and the population that each number of readouts leaves."""
    for quantity in ("coherence", "population"):
        curve = record[quantity]
        ratio = {"real": np.real(curve["ratio"]), "imag": np.imag(curve["ratio"])}
        kind = {"quantity": quantity, "readouts": curve["readouts"]}
        yield "readout_curves", kind | ratio | {"stderr": curve["error"]}


def _with_errors(curve: Any, *names: str) -> dict[str, Any]:
    """Return the columns of a curve's delays, and of each named quantity with its error."""
    columns = {"delay": curve["delays"]}
    for name in names:
        columns |= {name: curve[name], f"{name}_stderr": curve[f"{name}_error"]}
    return columns


def _complex(prefix: str, values: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """Split complex values and their errors into four real columns.

    The real part of `errors` is the standard error of the real part, and likewise the imaginary.
    """
    return {
        f"{prefix}real": values.real,
        f"{prefix}imag": values.imag,
        f"{prefix}real_stderr": errors.real,
        f"{prefix}imag_stderr": errors.imag,
    }


def _components(prefix: str, vectors: np.ndarray, suffix: str) -> dict[str, Any]:
    """Return the columns x, y and z of `vectors`, which has the shape (3, points)."""
    return {f"{prefix}{axis}{suffix}": row for axis, row in zip("xyz", vectors, strict=True)}


_READERS: dict[str, Callable[[Any], Tables]] = {
    "fitted_sweeps": _sweeps,
    "model_curves": _model,
    "backflow_curves": _backflow,
    "mutual_info_curves": _mutual_info,
    "noise_spectrum": _spectrum,
    "readout_curves": _readouts,
}
