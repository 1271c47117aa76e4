"""What runs can tell a reader beyond the `DeviceNoise`. It needs none of Qiskit."""

from dataclasses import dataclass, field

from qiskit_nonmarkov.results.estimate import Estimate


@dataclass(frozen=True)
class RunDetails:
    """What only runs can tell, and a `DeviceNoise` cannot.

    Attributes:
        rows: Every result of a single run.
        findings: The results that are about the runs, and not about the device.
        idle_time: The analysis option of that name.
    """

    rows: list[Estimate] | None = None
    findings: list[Estimate] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    revivals: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    idle_time: float | None = None
    is_survey: bool = False
