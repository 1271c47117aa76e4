"""The record of what runs can tell a reader beyond their `DeviceNoise`.

`run_details` fills it. The two are apart so that a summary of a ``noise.json`` need not import
Qiskit.
"""

from dataclasses import dataclass, field

from qiskit_nonmarkov.results.estimate import Estimate


@dataclass(frozen=True)
class RunDetails:
    """The facts about runs that a `DeviceNoise` does not keep. It is empty if no run was given.

    Attributes:
        rows: Every result of the run, or None unless there is exactly one run.
        findings: The results that are not part of the device's description: failed analyses, faulty
            delays and the p-value of the mutual information.
        notes: The remarks that were stored with the counts.
        revivals: A sentence for each pair of states whose trace distance revives.
        skipped: A note for each step of the analysis that the data did not support.
        losses: A warning for each run that lacks the counts of some jobs.
        idle_time: The analysis option of that name, in seconds, if it was set.
        is_survey: Whether any run was a survey, or a table of many qubits that counts as one.
    """

    rows: list[Estimate] | None = None
    findings: list[Estimate] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    revivals: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    idle_time: float | None = None
    is_survey: bool = False
