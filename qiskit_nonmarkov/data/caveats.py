"""Doubts about the data that arise while they are read, and that the results must carry.

A reader sometimes has to guess, or finds that the data contradict an option of the user's. It
records a `Caveat`, and the analysis then marks as bad every result that the doubt could change.
Both records here hold only JSON values, because they are stored with the counts in a run's metadata
and apply to every later analysis too.
"""

from typing import Any, NamedTuple

from qiskit_nonmarkov.results.reasons import Reasons, Why, because

# The keys under which the two records are stored in our section of a run's metadata.
CAVEATS, NONLINEAR_SWEEPS = "caveats", "nonlinear_sweeps"
# The values of `Caveat.about`: all results, the results that depend on the qubit's phase, or the
# results of echoes.
EVERYTHING, PHASE, ECHOES = "everything", "phase", "echoes"
# The forms of a signal that are not linear in the population.
MAGNITUDE, ANGLE = "magnitude", "phase"


class Caveat(NamedTuple):
    """A doubt about the data, in a form that can be stored.

    Attributes:
        kind: The name of a member of `Why`, which supplies the sentence.
        about: The results that are in doubt: `EVERYTHING`, `PHASE` or `ECHOES`.
        details: The values that fill the sentence's placeholders.
    """

    kind: str
    about: str
    details: dict[str, Any]

    @property
    def doubts(self) -> Reasons:
        """The caveat as `Reasons`, the form in which a result carries its doubts."""
        return because(Why[self.kind], **self.details)


def caveat(kind: Why, about: str, **details: Any) -> Caveat:
    """Return a `Caveat` on the results `about`, with `details` for the sentence of `kind`."""
    return Caveat(kind.name, about, details)


class NonlinearSweep(NamedTuple):
    """The raw values of a sweep in which only the magnitude or the phase of I + iQ was recorded.

    The averaged I + iQ is linear in the qubit's population, but its magnitude and its phase are
    not, and the distortion can look like memory. The raw values let the analysis test whether a
    plain decay along a straight line in the IQ plane explains the curve.

    Attributes:
        form: `MAGNITUDE` or `ANGLE`.
        relaxes: Whether it is a T1 sweep.
        num_pulses: The number of π pulses of an echo, or 0.
        oscillates: Whether it has fringes, as a Ramsey sweep or a detuned echo does.
        delays: The distinct delays, in seconds.
        values: The mean at each delay: a magnitude in any linear unit, or a phase in radians.
    """

    form: str
    relaxes: bool
    num_pulses: int
    oscillates: bool
    delays: list[float]
    values: list[float]
