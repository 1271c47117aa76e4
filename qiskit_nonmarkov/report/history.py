"""A qubit's or an edge's values across stored runs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from qiskit_nonmarkov.framework.private import stored_row
from qiskit_nonmarkov.framework.reanalysis import TABLE_TYPE
from qiskit_nonmarkov.framework.results import from_row
from qiskit_nonmarkov.framework.store import SQLiteExperimentService
from qiskit_nonmarkov.inference.core.estimate import Estimate

# By chance, one step in 370 is this large.
CHANGE_SIGMAS = 3.0

_NOT_TRACKED = (
    "J_0q",
    "holdout_mse_",
    "decoupling_gain",
    "rms_trace_distance",
    "idle_",
    "decoupled_",
    "cpmg_time",
)


@dataclass(frozen=True)
class Entry:
    """One result of one run. `change` describes a significant step from the last good value."""

    date: datetime
    backend: str
    experiment_id: str
    estimate: Estimate
    change: str = ""


def history(
    stores: Iterable[SQLiteExperimentService], qubits: Sequence[int], names: Sequence[str] = ()
) -> dict[tuple[str, str], list[Entry]]:
    """The entries on exactly these qubits, oldest first, by device and result name.

    Without `names`, that is the verdict, the source and the estimates that describe the device.
    """
    runs = {run.experiment_id: (run, store) for store in stores for run in store.experiments()}
    dated = [(run.creation_datetime.astimezone(), run, store) for run, store in runs.values()]
    series: dict[tuple[str, str], list[Entry]] = {}
    for date, run, store in sorted(dated, key=lambda entry: entry[0]):
        for result in store.analysis_results(run.experiment_id):
            estimate = from_row(stored_row(result))
            if sorted(estimate.qubits) == sorted(qubits) and _is_wanted(estimate, names):
                # A table's file name is no device, and must not keep it apart from the next one.
                device = "tables" if run.experiment_type == TABLE_TYPE else str(run.backend)
                earlier = series.setdefault((device, estimate.name), [])
                change = _change(earlier, estimate)
                earlier.append(Entry(date, str(run.backend), run.experiment_id, estimate, change))
    return series


def _is_wanted(estimate: Estimate, names: Sequence[str]) -> bool:
    if names:
        return estimate.name in names
    has_error = estimate.error is not None and not estimate.name.startswith(_NOT_TRACKED)
    return has_error or estimate.name in ("memory_verdict", "memory_source")


def _change(earlier: list[Entry], now: Estimate) -> str:
    before = next((entry.estimate for entry in reversed(earlier) if not entry.estimate.doubt), None)
    if before is None or now.doubt:
        return ""
    if isinstance(now.value, str):
        return "changed" if now.value != before.value else ""
    if not now.error or not before.error:
        return ""
    sigmas = (now.value - before.value) / math.hypot(now.error, before.error)
    return f"changed by {sigmas:+.1f}σ" if abs(sigmas) > CHANGE_SIGMAS else ""
