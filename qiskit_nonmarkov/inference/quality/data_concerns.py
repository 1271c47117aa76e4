"""What speaks against the data before anything is fitted: a reader's guess, and drift."""

from qiskit_nonmarkov.data import caveats
from qiskit_nonmarkov.inference.quality.judge import Concern
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, has
from qiskit_nonmarkov.results.result_table import EVERYTHING, MODEL, Basis

_ABOUT = {
    caveats.EVERYTHING: EVERYTHING,
    # Whatever turns the phase, T1 stands and a revival is there. Only its source is in doubt.
    caveats.PHASE: MODEL | Basis.ECHO | Basis.COUPLINGS | Basis.ENVELOPE,
    caveats.ECHOES: Basis.ECHO,
}


def concern_of_caveat(caveat: caveats.Caveat) -> Concern:
    """A reader's guess, or what it knows to be wrong with the data."""
    return Concern(_ABOUT[caveat.about], caveat.doubts)


def concerns_of_drift(drift: Reasons) -> list[Concern]:
    """What a device that changed during the run could imitate, given the reasons that it did.

    Interleaved shots average over a frequency that moves, which then looks like a beat. The
    couplings, T1 and the advice hold for that average. A change between circuits is not averaged.
    """
    about = Basis.ENVELOPE | Basis.MEMORY
    if has(drift, Why.REPEATS_DISAGREE):
        about |= Basis.SAME_DEVICE
    return [Concern(about, drift, way_out=because(Why.REPEAT_THE_RUN))] if drift else []
