"""The reasons for doubting a result or adding a note to it, and their wording.

A `Reason` is a kind (`Why`) with its numbers. Make one with `because` or `when`, test for one with
`has`, and turn a tuple of them into text with `say`. The same reason is a doubt or a note,
depending on the field of the result that holds it.

The wording may change, so code decides by the kind of a reason and never by its words.
``noise.json`` stores each kind under its name and each detail under its key, so never rename
either.
"""

from dataclasses import dataclass, field
from enum import Enum
from string import Formatter
from typing import Any

import numpy as np

from qiskit_nonmarkov.common.phrases import counted, named

# The factors that convert an SI value to each unit that a template may ask for.
_PER_SI_UNIT = {"µs": 1e6, "kHz": 1e-3}

_COUNT_OF = "count of "

_MEASURE_LONGER = "measure to longer delays or with more shots"
_BOTH_QUADRATURES = (
    "measure X and Y, or give the detuning that was applied (--detuning-khz) if it is well above "
    "the qubit's own"
)


class Why(Enum):
    """The kinds of reason. Each value is a finding, or a pair (finding, remedy).

    A finding is a template for `str.format`, which is filled from the reason's details. It has
    these extensions:

    - ``{delay:.0f µs}`` converts an SI value to the unit at the end, which may be µs or kHz.
    - ``{qubits:qubit}`` gives "qubits 3 and 5", and ``{count:count of pulse}`` gives "2 pulses".
    - ``{reasons}`` gives the first clause of the quoted reasons, and the others follow the finding.
    - ``{all_reasons}`` gives all the quoted clauses, joined by "and".

    Attributes:
        finding: The template for what was found. It is empty for a kind that is only a remedy.
        remedy: What the user can do to settle the question, or "".
    """

    # About a whole fit.
    TOO_FEW_DELAYS = (
        "it needs a Ramsey sweep of {count} or more delays, or a T1 or echo sweep of as many; with "
        "a known number of shots, {fewer} are enough for those two"
    )
    UNKNOWN_PULSES = "it needs the times of the pulses, and these circuits' scheme is not known"
    NO_FIT = "no fit: {reasons}"
    UNREADABLE = (
        "the readout is not shown to tell 0 from 1 (contrast {contrast:z.0%} ± {error:.0%})"
    )
    NO_COHERENCE = "the data show no coherent signal, or one that is gone within two delays"
    NO_DECAY = "the data show no decay, or one that is gone within two delays"
    COLLISION = "it exchanges energy with {qubits:qubit}, whose frequency is nearly its own"
    MISFIT = "the model does not fit the data (reduced χ² {chisq:.3g})"
    ERROR_ALLOWS_FOR_MISFIT = "the error allows for a misfit (reduced χ² {chisq:.3g})"
    PREPARATIONS_DISAGREE = (
        "no single model fits all {count} preparations of the neighbours (reduced χ² {chisq:.3g})"
    )
    OSCILLATION_UNEXPLAINED = "its population oscillates, and no model accounts for that"
    AT_BOUND = "the model's {parameter} is at its bound"
    OUT_OF_RANGE = "the model's {parameter} lies outside the range of these delays"
    SIGNS_UNSEEN = (
        "a sweep in one quadrature does not tell the signs of the frequencies",
        _BOTH_QUADRATURES,
    )
    DETUNING_OR_BEAT = (
        "in one quadrature, the line at {fringe:.4g kHz} may be a detuning or a fluctuator",
        _BOTH_QUADRATURES,
    )
    DETUNING_AND_BEAT_SWAP = (
        "one quadrature fits a detuning of ±{fringe:.4g kHz} with a fluctuator shift of "
        "±{beat:.4g kHz}, and fits as well with the two values swapped",
        _BOTH_QUADRATURES,
    )
    FAULTY_POINT = "the point at {delay:.4g µs} is faulty, {sigmas:.0f}σ off, and was left out"
    FIXED_VALUES_REJECTED = (
        "the data reject the fixed {names}: without that, χ² is lower by {gain:.0f}"
    )
    AT_GIVEN_BOUND = "{name} is at the bound that was given"
    CUT_SHORT = "the search was cut short, and a model that it did not try may fit better"

    # About how the data were read. A name with TOLD means that they contradict a user's option.
    CURVES_DISAGREE = (
        "the table holds this qubit's {experiment} sweep several times, and the curves plainly "
        "disagree",
        "analyse each alone, or mark them as repeats in a column named repeat",
    )
    OTHER_TRANSITION = (
        "the title {title!r} may name another transition or a sweep of another kind",
        "if it is a plain sweep of the states 0 and 1, give --experiment",
    )
    NAME_AND_SHAPE_DIFFER = (
        "the file's name says {named}, but the curve looks like {seen} and was taken for that",
        "give --experiment",
    )
    TOLD_DECAY_OSCILLATES = (
        "--experiment says {told}, but the curve is a fringe of {fringe:.3g kHz}, as a Ramsey's is",
        "give --experiment ramsey, or --detuning-khz for an echo that oscillates on purpose, or "
        "confirm the kind in a column of the table",
    )
    TOLD_COHERENCE_RELAXES = (
        "--experiment says {told}, but the curve decays from one state to the other, as T1 does",
        "give --experiment t1, or confirm the kind in a column of the table",
    )
    TOLD_DETUNING_DIFFERS = (
        "--detuning-khz says {told:.4g kHz}, but the echo oscillates at {fringe:.3g kHz}",
        "give the detuning that was applied to the echo exactly",
    )
    TOLD_SHOTS_TOO_MANY = (
        "--shots says {told}, but the values scatter as those of about {seen:.0f} shots do",
        "give the shots behind one value, or for a sweep leave the option out",
    )
    TOLD_UNIT_IMPLAUSIBLE = (
        "--delay-unit says {told}, with which a sweep of this qubit ends after only "
        "{longest:.3g µs}",
        "give each file its own unit, or confirm it in the name of the column",
    )
    TOLD_PREPARATION_DIFFERS = (
        "--prep says {told} for qubit {qubit}, but its first readings show another state",
        "correct --prep, or confirm it in a column of the table",
    )
    NONLINEAR_SIGNAL = (
        "a {form} alone is not linear in the population, and a qubit without memory could give "
        "this curve",
        "give both the magnitude and the phase, or I and Q",
    )
    ERROR_ALLOWS_FOR_SIGNAL = "the error allows for a {form} that is not linear in the population"
    NEIGHBOURS_WERE_ACTIVE = (
        "other experiments ran on {qubits:qubit} at the same time, and any ZZ coupling to "
        "them looks like this qubit's own noise",
        "measure coupled qubits one after the other, or run a survey",
    )
    ECHOES_UNKNOWN = (
        "these data do not say how many echoes T2Hahn had, and one was assumed",
        "set num_echoes in that experiment's metadata, and analyse it again",
    )

    # About any value.
    FAR_BEYOND_THE_SWEEP = (
        "the sweep ends at {longest:.3g µs}, too early to show how the decay goes on",
        "use longer delays",
    )
    BEYOND_THE_SWEEP = (
        "the sweep ends at {longest:.3g µs}, so the error allows for another shape of the decay"
    )
    KERNEL_RESTS_ON_DOUBTS = "it is built from {parts}, of which the values are in doubt"
    IMPRECISE = "the data barely constrain it"
    FIXED = "fixed at the value that was given, and not measured"
    OTHER_VALUES_FIT = "other values fit about as well"
    ANALYSIS_FAILED = "the analysis failed: {error}"
    EARLIER_RELEASE = "this is an earlier release's fit, which a new analysis would renew"
    STORED_TEXT = "{text}"
    STOCK_FIT = "from the stock experiment's own fit"
    ONLY_STOCK_RAMSEY = (
        "a stock T2* does not tell how much of the dephasing pulses would remove",
        "run a survey",
    )

    # About a verdict, or the source of the memory.
    NO_FREE_PRECESSION = (
        "these data hold no Ramsey sweep",
        "measure one in X and Y",
    )
    UNSEEN_REVIVAL = "the model revives by {height:.0%}, which these delays and shots do not show"
    REVIVAL_OR_DECAY = (
        "the model revives by {height:.0%}, but a decay fits about as well",
        _MEASURE_LONGER,
    )
    RELAXATION_IS_THE_CAUSE = "it is the relaxation that is not exponential"
    MARGINAL_NOISE = "the evidence against a T1/T2 model is marginal", _MEASURE_LONGER
    REVIVAL_COULD_HIDE = (
        "a revival under {height:.0%} could have been missed, as could anything after "
        "{duration:.0f µs}"
    )
    REVIVAL_OR_ZZ_COULD_HIDE = (
        "a revival under {height:.0%} or ZZ under {zz:.2g kHz} could have been missed, as could "
        "anything after {duration:.0f µs}"
    )
    FURTHER_BEAT_BESIDE_BROKEN = (
        "what looks like a further fluctuator may be ZZ with {qubits:qubit}, which could not be "
        "read"
    )
    BEAT_BESIDE_BROKEN = (
        "what looks like a fluctuator may be ZZ with {qubits:qubit}, which could not be read"
    )
    NO_SPECTATORS = "no neighbours were measured, and an excited one would look like a fluctuator"
    NO_SUPERPOSITION = "no neighbour was in a superposition, where its ZZ would cause revivals"
    NOT_EXPONENTIAL = "the decay is not exponential, but has no revival"
    CAUSED_BY = "its cause is {source}"
    MARGINAL_COUPLING = "the evidence of a coupling is marginal", _MEASURE_LONGER
    BEAT_OR_SPECTATOR = (
        "a fluctuator and a neighbour that hardly decays fit alike",
        "read the neighbours out in Z, or repeat with them left in |0⟩",
    )
    BEAT_OR_SLOW_NOISE = "a weak fluctuator and noise that never revives fit alike", _MEASURE_LONGER
    SLOWER_NOISE_TOO = (
        "slower noise adds to it",
        "to see what it is, measure to longer delays or with more shots",
    )
    NO_SIGNIFICANT_REVIVAL = (
        "no revival is significant",
        "fit the model too, which sees weaker noise",
    )

    # Remedies without a finding, to be added to another reason.
    CHECK_THE_READOUT = "", "check the qubit's readout, or measure at shorter delays"
    SEPARATE_THE_PREPARATIONS = "", "analyse each preparation alone, or interleave them in one job"
    TEST_WITHOUT_A_MODEL = "", "use the test for backflow, which needs no model"
    RETUNE_ONE = "", "retune one of the two"
    REPEAT_THE_RUN = "", "repeat the run"

    # About a ZZ coupling.
    NO_LINE = (
        "the sweep shows no frequency that belongs to this neighbour",
        "read the neighbours out in Z",
    )
    BEAT_MAY_BE_THIS = "what looks like a fluctuator may be this ZZ"
    NEVER_SUPERPOSED = "this neighbour was never in a superposition, so its coupling does not show"
    COUPLING_OUT_OF_RANGE = "it lies outside the range that these delays resolve"
    ANOTHER_VALUE_FITS = "another value fits about as well"
    ONLY_BY_RESET_ERROR = "it shows only through a stray population of the neighbour"
    SPECTATOR_EXCHANGES = (
        "the excitation of qubit {qubit} leaves it and comes back, which weakens the shift seen "
        "from here",
        "measure with that qubit as the main one",
    )
    SIGN_UNDECIDED = "the sign is undecided"
    ROLE_UNDECIDED = "this frequency may be a fluctuator's, and not ZZ"
    NOT_NEEDED = "a model without this frequency fits about as well"
    LABEL_UNDECIDED = "it belongs to one of {qubits:qubit}, but the data do not tell which"
    NEIGHBOURS_ALIKE = "its neighbours cannot be told apart"
    ASSUMES_SMALL_COUPLING = "evenly spaced delays: assumes ZZ under {limit:.0f kHz}"
    FROM_ONE_END = "measured from one end only"
    END_IN_DOUBT = "from qubit {qubit}: {reasons}"
    ENDS_DISAGREE = "the two ends disagree by {sigmas:.1f}σ"

    # About a noise mechanism.
    ONE_POINT = (
        "only the point at {delay:.4g µs} shows a narrow resonance, and it may be faulty",
        "repeat the run with more delays near it",
    )
    OTHER_NOISE_FITS = "a model with another kind of noise, or without it, fits about as well"
    LIKE_OTHER_SLOW_NOISE = "other slow noise of the same width fits about as well"
    MAY_BE_A_COUPLING = "this frequency may be the ZZ with a neighbour"
    ASSUMES_SMALL_SPLITTING = "evenly spaced delays: assumes splittings under {limit:.0f kHz}"
    RATE_UNRESOLVED = "it lies outside the band of rates that these sequences resolve to 20%"
    RATE_OF_ANY_NOISE = (
        "this is the rate of the {mechanism}, which may be one fast fluctuator or many weak ones"
    )

    # About the qubits' frequencies, rates and times.
    NEEDS_COUPLINGS = "it needs the neighbours' couplings, which are in doubt"
    UNKNOWN_APPLIED_DETUNING = (
        "it includes the detuning that was applied, which these data do not state"
    )
    INCLUDES_APPLIED_DETUNING = "includes the applied detuning"
    INCLUDES_ZZ_SHIFT = "includes the unmeasured ZZ shift of {qubits:qubit}"
    ASSUMES_SMALL_DETUNING = "evenly spaced delays: assumes a detuning under {limit:.0f kHz}"
    EITHER_LINE = "it is the middle of a fluctuator's two lines, and that fluctuator is in doubt"
    NEEDS_RELAXATION = "it needs T1, which is in doubt"
    T2_STAR_WITHOUT_ZZ = (
        "T2* is for neighbours in |0⟩, but {qubits:qubit} started in a superposition, where ZZ "
        "makes the Ramsey curve fall sooner"
    )
    T2_STAR_WITHOUT_BEAT = (
        "T2* describes the envelope, and {source} makes the Ramsey curve fall and rise below it"
    )
    MEAN_RATE = "this is the mean of a rate that varies"
    RELAXATION_MISFIT = "the decay is not exponential (reduced χ² {chisq:.3g})"
    RELAXATION_UNMEASURED = "this qubit's decay was not measured in Z"
    RELAXATION_INFERRED = "inferred from the main qubit's coherence"
    RELAXATION_INFERRED_AND_GIVEN = "inferred from the main qubit's coherence and the T1 given"
    RELAXATION_REJECTED = "the relaxation is not one exponential, or T1 drifted"
    RELAXATION_UNEXPLAINED = (
        "the relaxation is not one exponential, and no mechanism accounts for it"
    )
    EXCHANGE_MISFIT = "the {mechanism} does not account for the relaxation (reduced χ² {chisq:.3g})"
    EXCHANGE_EXCLUDED = "the qubit's own rate, without what the {mechanism} takes"
    EXCHANGE_BENDS_RELAXATION = "a {mechanism} makes the relaxation non-exponential"
    EXCHANGE_OSCILLATES = "a {mechanism} makes the decay oscillate, so that it has no one time"
    SPECTATOR_STIRS = "during the echo, energy from other qubits reaches {qubits:qubit} beside it"
    ECHO_UNMEASURED = "it is the model's prediction: no echo was measured"
    UNDER_TRAIN = "with {count:count of pulse}"
    CROSSTALK = "the first qubit, when excited, shifts the second one's chance of reading 1"
    READ_AS_SPECTATOR = "measured beside qubit {qubit}, and taken to be one exponential"
    ROUGH_SHARE = "this shows a collision, but can be several times the share that is swapped"

    # About a memory kernel.
    AVERAGED_OUTSIDE = "holds for a steady qubit, over which the {mechanisms} is an average"
    FROM_EXPONENTIALS = "from {count} damped exponentials, without the ZZ assumption"
    EXPONENTIALS_MISFIT = "a sum of exponentials does not fit either (reduced χ² {chisq:.3g})"

    # About the advice on dynamical decoupling.
    NO_ADVICE = "there is no advice, as {reasons}"
    ALL_AGREE = (
        "one quadrature cannot tell a detuning from a fluctuator, but an echo removes either",
        "a detuning that was applied on purpose needs none, so give it (--detuning-khz)",
    )
    ECHO_HARMS = "an echo would lower the coherence to {gain:.0%} of its value"
    ECHO_GAINS_LITTLE = "pulses would remove less than {least:.0%} of an idle's error"
    GAIN_UNCERTAIN = "the gain is uncertain"
    GAIN_UNPROVEN = "the data do not show that it helps"
    ZZ_UNMEASURED = (
        "not every neighbour's ZZ was measured, and only a staggered echo would remove it"
    )
    ZZ_UNSEEN = "this run could not see ZZ with the neighbours, which a staggered echo removes"
    SOURCE_IN_DOUBT = "the source is in doubt"
    IDLE_TOO_LONG = "this idle is much longer than any that was measured"
    NEEDS_LONGER_TRAIN = (
        "two pulses would lower the coherence to {gain:.0%} of its value",
        "use the longer train that is advised",
    )
    FOR_IDLE = "for an idle of {time:.3g µs}"

    # About a qubit that idles while others are read.
    NOTHING_READ = "no circuit with counts reads another qubit beside it"
    NOT_LINEAR = (
        "its error does not add up linearly with the readouts, as when they leave photons behind "
        "or make a neighbour leak"
    )
    PHASE_AMBIGUOUS = "another phase fits about as well", "take more shots"
    DEPENDS_ON_STATE = (
        "this is beside qubits that are read in |0⟩; in |1⟩, where their ZZ enters too, the phase "
        "is {phase:.3f} rad and the dephasing {loss:.2%}"
    )

    # About a device that changed during the run.
    REPEATS_DISAGREE = "the device drifted: repeated settings disagree"
    WANDERED = "the device wandered during the job, and the results are of its average"
    DRIFTED = "the frequency drifted during the job, in a way that looks like a fluctuator"
    DRIFTED_PERIODICALLY = (
        "the frequency swung {count} times in the job, in a way that looks like a fluctuator"
    )
    ORDER_UNKNOWN = (
        "the order of the shots is not known, so a change during a job that interleaves its "
        "circuits, as IBM's do, cannot be seen",
        "a jump of the frequency would look like a fluctuator",
    )
    AT_SHARE_OF_JOB = "at {share:.0%} of the job"
    BEFORE_JOB = "before job or chunk {number}"
    JUMP_OF = "{quantity} jumped by {size:+.3g} {unit} {reasons}"
    JUMP_AT = "{subject} made a jump at {moments} of the job"
    JUMP_ALLOWED_FOR = "{all_reasons}, which is no memory; the results allow for it"
    JUMP_CUT_OUT = (
        "{all_reasons}, which is no memory; the results are those of the longest steady stretch"
    )

    # About a model-free test for memory.
    UNCALIBRATED = "not corrected for readout error: no calibration"
    OFFSET_ALLOWED = "no calibration: allows for readout errors that differ by up to {allowed:.0%}"
    STATES_ALIKE = "the two states cannot be told apart at any delay"
    NOT_INVERTIBLE = "no channel stands out from the noise enough to be inverted"
    SAME_IN_EVERY_BASIS = "qubit {qubit} reads the same in every basis"

    def __init__(self, finding: str, remedy: str = "") -> None:
        self.finding = finding
        self.remedy = remedy

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Reason:
    """One doubt or note.

    Attributes:
        kind: What was found.
        details: The values for the kind's template, with numbers in SI units.
        quoted: Other reasons that this one cites, such as why there is no fit.
    """

    kind: Why
    details: dict[str, Any] = field(default_factory=dict)
    quoted: tuple["Reason", ...] = ()


Reasons = tuple[Reason, ...]


def because(kind: Why, reasons: Reasons = (), **details: Any) -> Reasons:
    """Return a tuple of one reason.

    Reasons travel as tuples, so that ``a + b`` joins them and ``a or b`` takes the first tuple that
    is not empty.

    Args:
        kind: What was found.
        reasons: Other reasons to quote.
        **details: The values for the kind's template, with numbers in SI units.
    """
    return (Reason(kind, {name: _plain(value) for name, value in details.items()}, reasons),)


def when(applies: object, kind: Why, **details: Any) -> Reasons:
    """Return ``because(kind, **details)`` if `applies` is true, and otherwise no reasons."""
    return because(kind, **details) if applies else ()


def stored_text(text: str) -> Reasons:
    """Convert the text of a stored row, whose kinds are lost, to one reason for each clause."""
    return tuple(Reason(Why.STORED_TEXT, {"text": clause}) for clause in text.split("; ") if clause)


def has(reasons: Reasons, *kinds: Why) -> bool:
    """Return whether any reason is of one of these kinds. Quoted reasons are not searched."""
    return any(reason.kind in kinds for reason in reasons)


def distinct(reasons: Reasons) -> Reasons:
    """Return the reasons in their order, without repeats."""
    return tuple(reason for k, reason in enumerate(reasons) if reason not in reasons[:k])


def clauses(reasons: Reasons) -> list[str]:
    """Word the reasons as a list of clauses, without repeats.

    Each reason gives its finding, then any quoted clauses after the first, and then its remedy.
    """
    found = []
    for reason in reasons:
        first, *further = clauses(reason.quoted) or [""]
        finding = _Wording().format(
            reason.kind.finding,
            reasons=first,
            all_reasons=" and ".join([first, *further]),
            **reason.details,
        )
        # These findings use {all_reasons}, so they already hold every quoted clause.
        if reason.kind in (Why.JUMP_ALLOWED_FOR, Why.JUMP_CUT_OUT):
            further = []
        found += [finding, *further, reason.kind.remedy]
    return list(dict.fromkeys(filter(None, found)))


def say(reasons: Reasons) -> str | None:
    """Join the findings and remedies into one text, or return None if there are none.

    >>> say(because(Why.FAULTY_POINT, delay=14e-6, sigmas=9.2))
    'the point at 14 µs is faulty, 9σ off, and was left out'
    """
    return "; ".join(clauses(reasons)) or None


def findings(reasons: Reasons) -> str:
    """Join the findings into one text, without the remedies."""
    remedies = {kind.remedy for kind in Why}
    return "; ".join(clause for clause in clauses(reasons) if clause not in remedies)


def remedy(reasons: Reasons) -> str | None:
    """Return the last remedy that these reasons or their quoted reasons offer, or None."""
    for reason in reversed(reasons):
        if found := reason.kind.remedy or remedy(reason.quoted):
            return found
    return None


class _Wording(Formatter):
    """A formatter that knows the extra formats of the templates in `Why`."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "qubit":
            return named("qubit", np.ravel(value).tolist())
        if format_spec.startswith(_COUNT_OF):
            return counted(value, format_spec.removeprefix(_COUNT_OF))
        digits, _, unit = format_spec.partition(" ")
        if unit:
            return f"{value * _PER_SI_UNIT[unit]:{digits}} {unit}"
        return format(value, format_spec)


def _plain(value: Any) -> Any:
    """Convert a detail so that it survives JSON unchanged. NaN becomes 0, and infinity finite."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float | np.generic):
        return np.nan_to_num(value).item()
    return value
