"""A qubit's or an edge's values across stored runs, with the changes that `status` would list."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from qiskit_nonmarkov.noise.changes import (
    MOVED,
    VANISHED,
    Change,
    change_threshold,
    changes_between,
)
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.merging import sigmas_between
from qiskit_nonmarkov.noise.records import STOCK_FIT
from qiskit_nonmarkov.report.formatting import in_words, plain_json, text_table
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import SOURCE
from qiskit_nonmarkov.results.verdict import VERDICT
from qiskit_nonmarkov.runs.run_noise import device_of
from qiskit_nonmarkov.store.stored_runs import StoredRun

_NOT_LISTED = (
    "J_0q",
    "holdout_mse_",
    "decoupling_gain",
    "rms_trace_distance",
    "idle_",
    "decoupled_",
    "cpmg_time",
)
# Results that follow from another one, and so are marked as changed whenever that one is.
_RESTATED = {
    "gamma_down": "relaxation_time",
    "transverse_rate": "ramsey_time",
    "gamma_phi": "ramsey_time",
    "omega_0": "detuning",
    "J_0q": "f_zz",
}


@dataclass(frozen=True)
class Entry:
    """One result of one run, as a row of a history.

    Attributes:
        date: When the run was created, in the local time zone.
        backend: The name of the run's backend, or of its file for a table.
        experiment_id: The run's id.
        estimate: The result. Its value is NaN if it has vanished in this run.
        change: A mark such as "changed by +4.2σ", "appeared" or "vanished", or "" for no change.
    """

    date: datetime
    backend: str
    experiment_id: str
    estimate: Estimate
    change: str = ""

    @property
    def record(self) -> dict[str, Any]:
        """The entry as a row of the CSV file and of the JSON, in SI units."""
        return {
            "name": self.estimate.name,
            "device": self.backend,
            "date": self.date.isoformat(),
            "experiment_id": self.experiment_id,
            "value": plain_json(self.estimate.value),
            "stderr": plain_json(self.estimate.error),
            "unit": self.estimate.unit,
            "quality": self.estimate.quality,
            "change": self.change,
        }


def history_lines(entries: Sequence[Entry]) -> list[str]:
    """Return the entries as the lines of a table for a terminal."""
    rows = [
        (
            entry.estimate.name,
            entry.backend,
            f"{entry.date:%Y-%m-%d %H:%M:%S}",
            entry.experiment_id[:8],
            "none" if entry.change == VANISHED else in_words(entry.estimate),
            entry.estimate.quality,
            entry.change,
        )
        for entry in entries
    ]
    return text_table(("result", "device", "date", "run", "value", "quality", ""), rows)


def history(
    runs: Iterable[StoredRun], qubits: Sequence[int], names: Sequence[str] = ()
) -> dict[tuple[str, str], list[Entry]]:
    """Follow the results of one qubit or edge through stored runs, and mark their changes.

    The runs of each device are merged one at a time, oldest first, and each step is compared as
    `status` would have compared it. The result of a stock experiment appears twice: under our name,
    such as ``relaxation_time``, and under its own, such as ``T1``. Under its own name, it is marked
    if it is more than 3σ from the last good value.

    Args:
        runs: The runs, in any order. A run that is given twice counts once.
        qubits: One qubit, or the two of an edge in either order.
        names: The results to follow. By default they are the verdict, the source of memory, and the
            estimates that describe the device.

    Returns:
        The entries, oldest first, by device and result name. Runs on lab tables share the device
        "tables".
    """
    series: dict[tuple[str, str], list[Entry]] = defaultdict(list)
    known: dict[str, DeviceNoise] = defaultdict(DeviceNoise)
    distinct_runs = {run.record.experiment_id: run for run in runs}.values()
    for run in sorted(distinct_runs, key=_date):
        # A table's run is named after its file, which is no device. So all tables share one series.
        device = device_of(run.record.experiment_type, str(run.record.backend)) or "tables"
        earlier = known[device]
        known[device] = DeviceNoise.merged([earlier, run.noise])
        told = changes_between(earlier, known[device], only=qubits)
        changes = [c for change in told for c in (change, *change.also) if _is_on(c.qubits, qubits)]
        gone = [
            replace(c.before, value=np.nan, error=None) for c in changes if c.before and not c.after
        ]
        # A stock result stands under its own name, and under ours for what it adds to the device.
        of_stock = [e for part in run.noise.parts if part.fit == STOCK_FIT for e in part.estimates]
        for estimate in [*run.estimates, *of_stock, *gone]:
            if _is_on(estimate.qubits, qubits) and (
                names or _is_listed(estimate) or any(estimate is e for e in gone)
            ):
                entries = series[device, estimate.name]
                mark = (
                    _mark(estimate, changes)
                    if run.noise.parts and _is_ours(estimate, run)
                    else _step(entries, estimate)
                )
                entries.append(
                    Entry(
                        _date(run),
                        str(run.record.backend),
                        run.record.experiment_id,
                        estimate,
                        mark,
                    )
                )
    return {key: entries for key, entries in series.items() if not names or key[1] in names}


def _date(run: StoredRun) -> datetime:
    return run.record.creation_datetime.astimezone()


def _is_on(found: Sequence[int], wanted: Sequence[int]) -> bool:
    return sorted(found) == sorted(wanted)


def _is_listed(estimate: Estimate) -> bool:
    """Return whether a result is followed when the user names none."""
    has_error = estimate.error is not None and not estimate.name.startswith(_NOT_LISTED)
    return has_error or estimate.name in (VERDICT, SOURCE)


def _is_ours(estimate: Estimate, run: StoredRun) -> bool:
    """Return whether `changes_between` covers this result, directly or through one it restates."""
    held = {result.name for part in run.noise.parts for result in part.estimates}
    return estimate.name in held or estimate.name in _RESTATED or "mechanism" in estimate.extra


def _mark(estimate: Estimate, changes: Sequence[Change]) -> str:
    """Return the mark of a result, given the changes that its run brought, or "" if it has none.

    The source of memory counts as changed whenever something has appeared or vanished.
    """
    for change in changes:
        if change.kind == MOVED and change.name == estimate.name:
            return f"changed by {change.sigmas:+.1f}σ"
        if change.kind == MOVED and change.name == _RESTATED.get(estimate.name):
            return "changed"
        if change.kind != MOVED and change.name == estimate.name:
            return change.kind
        if change.kind != MOVED and estimate.name == SOURCE:
            return "changed"
    return ""


def _step(earlier: Sequence[Entry], now: Estimate) -> str:
    """Return the mark of a result that a `DeviceNoise` does not compare, such as a stock one.

    It is compared with the last good entry among `earlier`. Both values need a standard error.
    """
    before = next(
        (entry.estimate for entry in reversed(earlier) if not entry.estimate.doubts), None
    )
    if before is None or now.doubts or not now.error or not before.error:
        return ""
    sigmas = sigmas_between(before, now)
    return f"changed by {sigmas:+.1f}σ" if abs(sigmas) > change_threshold(1) else ""
