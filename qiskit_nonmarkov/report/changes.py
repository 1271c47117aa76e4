"""What has changed on a device since earlier runs, as a sentence, a table and JSON.

`noise.changes` decides what counts as a change. This module only puts it into words.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from qiskit_nonmarkov.common.phrases import capitalized, counted, dashed, percent
from qiskit_nonmarkov.noise.changes import (
    IDLE_ERROR,
    MOVED,
    SIGNAL,
    VANISHED,
    Change,
    changes_between,
)
from qiskit_nonmarkov.noise.device_noise import DeviceNoise, earlier_state
from qiskit_nonmarkov.report.formatting import format_date, format_value, plain_json
from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.released_names import READOUT_RESULTS

HEADER = ("Where", "What", "Before", "Now", "Error", "Compared with")


@dataclass(frozen=True)
class Changes:
    """The changes of a device since a date, or since each quantity's previous measurement.

    Attributes:
        found: The changes, with the largest effect on the error of an idle first.
        since: The date that the user asked to compare with, if any.
        has_earlier: Whether anything was measured before, so that a change could be seen.
    """

    found: list[Change]
    since: datetime | None
    has_earlier: bool

    @classmethod
    def of(
        cls,
        noise: DeviceNoise,
        history: Sequence[DeviceNoise],
        since: datetime | None,
        idle_time: float,
    ) -> Self:
        """Compare a device as it is now with how it was known before.

        Args:
            noise: The device now.
            history: The runs that `noise` was merged from, and any earlier ones.
            since: The date to compare with, or None for each quantity's previous measurement.
            idle_time: The duration of the idle by whose error the changes are ordered, in seconds.
        """
        earlier = earlier_state(history, since)
        has_earlier = not earlier.current.keys().isdisjoint(noise.current)
        return cls(changes_between(earlier, noise, idle_time), since, has_earlier)

    @property
    def sentence(self) -> str:
        """The sentence above the table: how many changes there are, or why there are none."""
        dates = {format_date(self.since or change.since) for change in self.found}
        since = format_date(self.since) if self.since else "the measurement before"
        if not self.has_earlier:
            before = f"before {since}" if self.since else "twice"
            return f"Nothing was measured {before}, so no change can be seen."
        if not self.found:
            return f"Nothing has changed significantly since {since}."
        since = dates.pop() if len(dates) == 1 else since
        return f"{counted(len(self.found), 'change')} since {since}, by their effect on the error:"

    @property
    def rows(self) -> list[list[str]]:
        """For each change, its cells under `HEADER`."""
        return [_cells(change) for change in self.found]

    @property
    def records(self) -> list[dict[str, Any]]:
        """Each change as JSON. The results that moved along with it have their values too."""
        return [
            plain_json(change.record | {"also": [_values(other) for other in change.also]})
            for change in self.found
        ]


def _values(change: Change) -> dict[str, Any]:
    names = "name", "before", "after", "kind", "before_stderr", "after_stderr", "unit", "quality"
    return {name: change.record[name] for name in names}


def subject_of(change: Change) -> tuple[int, ...]:
    """Return the qubit or pair that has changed. A readout's effect belongs to the idle qubit."""
    return change.qubits[:1] if change.name in READOUT_RESULTS else change.qubits


def in_brief(change: Change) -> str:
    """Return a change as a clause, for the opening of the page."""
    where, what, before, now, error, _ = _cells(change)
    values = f" from {before} to {now}" if change.kind == MOVED else ""
    return f"{where.lower()}, {what}{values} (error {error})"


def _cells(change: Change) -> list[str]:
    """Return the cells of a change under `HEADER`."""
    what = terms.label_of(change.name).text
    if change.name == IDLE_ERROR:
        what = f"Error through {terms.causes()[change.cause]}"
    values = [
        "none" if e is None else format_value(e) + " (in doubt)" * bool(e.doubts)
        for e in (change.before, change.after)
    ]
    if change.name == SIGNAL:
        values = ["present", "none"] if change.kind == VANISHED else ["none", "present"]
    if change.kind != MOVED:
        what += f" {change.kind}"
    subject = subject_of(change)
    where = f"{'qubit' if len(subject) == 1 else 'edge'} {dashed(subject)}"
    error = " to ".join(map(percent, change.errors))
    return [capitalized(where), what, *values, error, format_date(change.since)]
