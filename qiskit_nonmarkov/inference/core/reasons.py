"""Doubts and notes as values. `results/wording.py` has the sentence for each kind."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any


class Why(StrEnum):
    """The kinds of reason."""

    # Of a whole fit.
    TOO_FEW_DELAYS = auto()
    UNKNOWN_PULSES = auto()
    NO_FIT = auto()
    UNREADABLE = auto()
    NO_COHERENCE = auto()
    NO_DECAY = auto()
    COLLISION = auto()
    MISFIT = auto()
    PREPARATIONS_DISAGREE = auto()
    OSCILLATION_UNEXPLAINED = auto()
    AT_BOUND = auto()
    OUT_OF_RANGE = auto()
    SIGNS_UNSEEN = auto()
    DETUNING_OR_BEAT = auto()
    DETUNING_AND_BEAT_SWAP = auto()
    FAULTY_POINT = auto()
    FIXED_VALUES_REJECTED = auto()
    AT_GIVEN_BOUND = auto()
    CUT_SHORT = auto()

    # Of any value.
    IMPRECISE = auto()
    FIXED = auto()
    OTHER_VALUES_FIT = auto()

    # Of a verdict or a source.
    NO_FREE_PRECESSION = auto()
    UNSEEN_REVIVAL = auto()
    REVIVAL_OR_DECAY = auto()
    RELAXATION_IS_THE_CAUSE = auto()
    MARGINAL_NOISE = auto()
    REVIVAL_COULD_HIDE = auto()
    REVIVAL_OR_ZZ_COULD_HIDE = auto()
    FURTHER_BEAT_BESIDE_BROKEN = auto()
    BEAT_BESIDE_BROKEN = auto()
    NO_SPECTATORS = auto()
    NO_SUPERPOSITION = auto()
    NOT_EXPONENTIAL = auto()
    CAUSED_BY = auto()
    MARGINAL_COUPLING = auto()
    BEAT_OR_SPECTATOR = auto()
    BEAT_OR_SLOW_NOISE = auto()
    SLOWER_NOISE_TOO = auto()

    # Ways out.
    CHECK_THE_READOUT = auto()
    SEPARATE_THE_PREPARATIONS = auto()
    TEST_WITHOUT_A_MODEL = auto()
    RETUNE_ONE = auto()
    REPEAT_THE_RUN = auto()

    # Of a coupling.
    NO_LINE = auto()
    BEAT_MAY_BE_THIS = auto()
    NEVER_SUPERPOSED = auto()
    COUPLING_OUT_OF_RANGE = auto()
    ANOTHER_VALUE_FITS = auto()
    ONLY_BY_RESET_ERROR = auto()
    SPECTATOR_EXCHANGES = auto()
    SIGN_UNDECIDED = auto()
    ROLE_UNDECIDED = auto()
    NOT_NEEDED = auto()
    LABEL_UNDECIDED = auto()
    NEIGHBOURS_ALIKE = auto()
    ASSUMES_SMALL_COUPLING = auto()
    FROM_ONE_END = auto()
    END_IN_DOUBT = auto()
    ENDS_DISAGREE = auto()

    # Of a term.
    ONE_POINT = auto()
    OTHER_NOISE_FITS = auto()
    LIKE_OTHER_SLOW_NOISE = auto()
    MAY_BE_A_COUPLING = auto()
    ASSUMES_SMALL_SPLITTING = auto()
    RATE_UNRESOLVED = auto()
    RATE_OF_ANY_NOISE = auto()

    # Of the qubits' frequencies, rates and times.
    NEEDS_COUPLINGS = auto()
    UNKNOWN_APPLIED_DETUNING = auto()
    INCLUDES_APPLIED_DETUNING = auto()
    INCLUDES_ZZ_SHIFT = auto()
    ASSUMES_SMALL_DETUNING = auto()
    NEEDS_RELAXATION = auto()
    MEAN_RATE = auto()
    RELAXATION_MISFIT = auto()
    RELAXATION_UNMEASURED = auto()
    RELAXATION_INFERRED = auto()
    RELAXATION_INFERRED_AND_GIVEN = auto()
    RELAXATION_REJECTED = auto()
    RELAXATION_UNEXPLAINED = auto()
    EXCHANGE_MISFIT = auto()
    EXCHANGE_EXCLUDED = auto()
    EXCHANGE_BENDS_RELAXATION = auto()
    EXCHANGE_OSCILLATES = auto()
    SPECTATOR_STIRS = auto()
    ECHO_UNMEASURED = auto()

    # Of a kernel.
    AVERAGED_OUTSIDE = auto()
    FROM_EXPONENTIALS = auto()
    EXPONENTIALS_MISFIT = auto()

    # Of the advice.
    NO_ADVICE = auto()
    ALL_AGREE = auto()
    ECHO_HARMS = auto()
    ECHO_GAINS_LITTLE = auto()
    GAIN_UNCERTAIN = auto()
    GAIN_UNPROVEN = auto()
    ZZ_UNMEASURED = auto()
    ZZ_UNSEEN = auto()
    SOURCE_IN_DOUBT = auto()
    IDLE_TOO_LONG = auto()

    # Of a qubit that idles while others are read.
    NOTHING_READ = auto()
    NOT_LINEAR = auto()
    PHASE_AMBIGUOUS = auto()
    DEPENDS_ON_STATE = auto()

    # Of a device that changed.
    REPEATS_DISAGREE = auto()
    WANDERED = auto()
    DRIFTED = auto()
    DRIFTED_PERIODICALLY = auto()
    ORDER_UNKNOWN = auto()


@dataclass(frozen=True)
class Reason:
    """A kind of reason, with the numbers in SI units and the other reasons that it quotes."""

    kind: Why
    details: Mapping[str, Any]


Reasons = tuple[Reason, ...]


def because(kind: Why, **details: Any) -> Reasons:
    """One reason. Reasons add up with ``+``, and ``or`` takes the first that there are."""
    return (Reason(kind, details),)
