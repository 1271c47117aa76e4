"""What speaks against the data before anything is fitted: a reader's guess, and drift."""

from qiskit_nonmarkov.data import caveats
from qiskit_nonmarkov.inference.quality.judge import Concern
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, has
from qiskit_nonmarkov.results.result_table import EVERYTHING, MODEL, Basis

_ABOUT = {
    caveats.EVERYTHING: EVERYTHING,
    # An unknown turn of the phase does not affect T1, nor whether the coherence revives. It puts
    # only the source of a revival and the fitted model in doubt.
    caveats.PHASE: MODEL | Basis.ECHO | Basis.COUPLINGS | Basis.ENVELOPE,
    caveats.ECHOES: Basis.ECHO,
}


def concern_of_caveat(caveat: caveats.Caveat) -> Concern:
    """Return the concern about each result that a reader's guess or warning could change."""
    return Concern(_ABOUT[caveat.about], caveat.doubts)


def concerns_of_drift(drift: Reasons) -> list[Concern]:
    """Return the concern about the results that drift could imitate; none if `drift` is empty.

    Interleaved shots average over a frequency that moves, and that average looks like a beat. So
    the verdict and the shape of the decay are in doubt. The couplings, T1 and the advice still hold
    for the average. A change between circuits is not averaged, so if repeated circuits disagree,
    all that compares different circuits is in doubt too.

    Args:
        drift: The reasons to believe that the device changed during the run.
    """
    about = Basis.ENVELOPE | Basis.MEMORY
    if has(drift, Why.REPEATS_DISAGREE):
        about |= Basis.SAME_DEVICE
    return [Concern(about, drift, way_out=because(Why.REPEAT_THE_RUN))] if drift else []
