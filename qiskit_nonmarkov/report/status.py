"""The device as it now stands and what has changed, as text and as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from qiskit_nonmarkov.noise.changes import (
    MOVED,
    SIGNAL,
    VANISHED,
    Change,
    before_the_last,
    changes_between,
)
from qiskit_nonmarkov.noise.device import DeviceNoise
from qiskit_nonmarkov.noise.qubit import DEFAULT_IDLE
from qiskit_nonmarkov.noise.released_names import COLLISION_SHARE, READOUT_RESULTS
from qiskit_nonmarkov.report.formatting import (
    format_date,
    format_value,
    percent,
    result_record,
    text_table,
)
from qiskit_nonmarkov.report.key_results import KEY_RESULTS

_HEADER = ("Qubit", "What", "Before", "Now", "Idle error", "Compared with")
_MOST_CHANGES = 10


@dataclass(frozen=True)
class Status:
    """A device's merged noise, and its changes since a date or since the measurement before.

    Attributes:
        has_earlier: Whether anything was measured before, so that a change could be seen.
    """

    noise: DeviceNoise
    changes: list[Change]
    since: datetime | None
    has_earlier: bool

    @classmethod
    def of(cls, noises: Sequence[DeviceNoise], since: datetime | None) -> Self:
        """The status after all these runs. Raises if they are of different devices."""
        noise = DeviceNoise.merged(noises)
        earlier = before_the_last(noises, since)
        return cls(noise, changes_between(earlier, noise), since, bool(earlier.parts))

    def text(self, *, all_rows: bool) -> str:
        """What it rests on and what has changed. Without `all_rows`, only the largest changes."""
        dates = sorted({part.run: part.measured_at for part, _ in self.noise.results}.values())
        oldest = format_date(dates[0])
        newest = format_date(dates[-1])
        span = f"at {newest}" if oldest == newest else f"between {oldest} and {newest}"
        lines = [f"{self.noise.device or 'The device'}, as measured {span}."]
        since = format_date(self.since) if self.since else "the measurement before"
        if not self.has_earlier:
            before = f"before {since}" if self.since else "twice"
            return "\n".join([*lines, f"Nothing was measured {before}, so no change can be seen."])
        if not self.changes:
            return "\n".join([*lines, f"Nothing has changed significantly since {since}."])
        header, *rows = self.table
        shown = rows if all_rows else rows[:_MOST_CHANGES]
        lines.append(
            f"{len(rows)} change(s) since {since}, by their effect on the error of an idle of "
            f"{1e6 * DEFAULT_IDLE:g} µs:"
        )
        lines += text_table(header, shown)
        if len(shown) < len(rows):
            lines.append(f"--all shows the other {len(rows) - len(shown)}.")
        return "\n".join(lines)

    @property
    def table(self) -> list[Sequence[str]]:
        """The header and one row for each change; or nothing, if there is none."""
        return [_HEADER, *map(_cells, self.changes)] if self.changes else []

    @property
    def record(self) -> dict[str, Any]:
        """What ``--json`` prints, with the columns of `DeviceNoise.table` and `.changes`."""
        results = [
            result_record(estimate) | {"measured_at": part.measured_at.isoformat(), "run": part.run}
            for part, estimate in self.noise.results
        ]
        changes = [
            {
                "name": change.name,
                "qubits": list(change.qubits),
                "before": change.before.value if change.before else None,
                "after": change.after.value if change.after else None,
                "kind": change.kind,
            }
            for change in self.changes
        ]
        return {"device": self.noise.device, "results": results, "changes": changes}


def _cells(change: Change) -> list[str]:
    known = {SIGNAL: "Its signal", COLLISION_SHARE: "Energy exchanged"}
    label = KEY_RESULTS.get(change.name)
    what = (
        label.text if label else known.get(change.name, change.name.replace("_", " ").capitalize())
    )
    values = [
        "none" if e is None else format_value(e) + " (bad)" * bool(e.doubts)
        for e in (change.before, change.after)
    ]
    if change.name == SIGNAL:
        values = ["present", "none"] if change.kind == VANISHED else ["none", "present"]
    if change.kind != MOVED:
        what += f" {change.kind}"
    qubits = change.qubits[:1] if change.name in READOUT_RESULTS else change.qubits
    effect = ("-" if change.effect < 0 else "+") + percent(abs(change.effect))
    return ["–".join(map(str, qubits)), what, *values, effect, format_date(change.since)]
