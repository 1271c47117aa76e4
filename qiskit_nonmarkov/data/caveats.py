"""What a reader had to guess, or knows to be wrong with its data, on its way to the results.

A guess that could change a value makes that value bad. Both records are plain JSON, as they stay
with the counts in a run's metadata and hold for every later analysis of them.
"""

from typing import Any, NamedTuple

from qiskit_nonmarkov.results.reasons import Reasons, Why, because

# Their keys in our part of a run's metadata.
CAVEATS, NONLINEAR_SWEEPS = "caveats", "nonlinear_sweeps"
# The results that a caveat is about: all, those that rest on the qubit's phase, or those of echoes.
EVERYTHING, PHASE, ECHOES = "everything", "phase", "echoes"
# The forms of a signal that are not linear in the population.
MAGNITUDE, ANGLE = "magnitude", "phase"


class Caveat(NamedTuple):
    """A doubt, by the name of its kind and its details, and the results that it is about."""

    kind: str
    about: str
    details: dict[str, Any]

    @property
    def doubts(self) -> Reasons:
        """The same as a reason."""
        return because(Why[self.kind], **self.details)


def caveat(kind: Why, about: str, **details: Any) -> Caveat:
    """A caveat of that kind."""
    return Caveat(kind.name, about, details)


class NonlinearSweep(NamedTuple):
    """A sweep as it was measured, if only the magnitude or the phase of I + iQ was kept.

    Attributes:
        num_pulses: Those of its echo, or 0.
        oscillates: Whether it has fringes, as a Ramsey sweep does, or only decays.
        delays: In seconds, each once.
        values: In any linear unit, or in radians.
    """

    form: str
    relaxes: bool
    num_pulses: int
    oscillates: bool
    delays: list[float]
    values: list[float]
