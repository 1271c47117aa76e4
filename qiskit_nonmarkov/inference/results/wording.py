"""The sentence for each kind of reason.

A format may end in a unit, as in ``{delay:.0f µs}``, to which the value is converted.
"""

from string import Formatter
from typing import Any

from qiskit_nonmarkov.inference.core.estimate import join_reasons
from qiskit_nonmarkov.inference.core.reasons import Reason, Reasons, Why

_PER_SI_UNIT = {"µs": 1e6, "kHz": 1e-3}

_MEASURE_LONGER = "measure to longer delays or with more shots"
_BOTH_QUADRATURES = (
    "measure X and Y, or give the detuning that was applied (--detuning-khz) if it is well above "
    "the qubit's own"
)
_BROKEN = "the qubits {qubits}, which are broken or could not be read"
_MISSED = "could have been missed, as could anything after {duration:.0f µs}"
_EVEN_DELAYS = "evenly spaced delays: assumes"
_LIKE_A_BEAT = "in a way that can pass for a beat"
_INFERRED = "inferred from the main qubit's coherence"

SENTENCES = {
    Why.TOO_FEW_DELAYS: (
        "it needs the main qubit at {count} or more delays, prepared off the Z axis and read in X "
        "or Y, or excited and read in Z"
    ),
    Why.UNKNOWN_PULSES: "it needs the times of the pulses, and these circuits' scheme is not known",
    Why.NO_FIT: "no fit: {reasons}",
    Why.UNREADABLE: "{text}",
    Why.NO_COHERENCE: "the data show no coherent signal, or one that is gone within two delays",
    Why.NO_DECAY: "the data show no decay, or one that is gone within two delays",
    Why.COLLISION: "it exchanges energy with qubit {qubits}, whose frequency is nearly its own",
    Why.MISFIT: "the model leaves a misfit (reduced χ² {chisq:.3g})",
    Why.PREPARATIONS_DISAGREE: (
        "no single model fits all {count} spectator preparations (reduced χ² {chisq:.3g})"
    ),
    Why.OSCILLATION_UNEXPLAINED: "its population oscillates, and no model accounts for that",
    Why.AT_BOUND: "the model's {parameter} is at its bound",
    Why.OUT_OF_RANGE: "the model's {parameter} lies outside the range of these delays",
    Why.SIGNS_UNSEEN: (
        "one quadrature does not tell the signs of the frequencies; " + _BOTH_QUADRATURES
    ),
    Why.DETUNING_OR_BEAT: (
        "in one quadrature, the line at {fringe:.4g kHz} may be a detuning or a beat; "
        + _BOTH_QUADRATURES
    ),
    Why.DETUNING_AND_BEAT_SWAP: (
        "one quadrature fits a detuning of ±{fringe:.4g kHz} with a beat of {beat:.4g kHz} as well "
        "as a detuning of ±{beat:.4g kHz} with a beat of {fringe:.4g kHz}; " + _BOTH_QUADRATURES
    ),
    Why.FAULTY_POINT: "the point at {delay:.4g µs} is faulty, {sigmas:.0f}σ off, and was left out",
    Why.FIXED_VALUES_REJECTED: (
        "the data reject the fixed {names}: without that, χ² is lower by {gain:.0f}"
    ),
    Why.AT_GIVEN_BOUND: "{name} is at the bound that was given",
    Why.CUT_SHORT: "the search was cut short, and a model that it did not try may fit better",
    Why.FIXED: "fixed at the value that was given, and not measured",
    Why.IMPRECISE: "the data barely constrain it",
    Why.OTHER_VALUES_FIT: "other values fit about as well",
    Why.NO_FREE_PRECESSION: (
        "these data hold no free precession; a Ramsey sweep in X and Y would decide"
    ),
    Why.UNSEEN_REVIVAL: (
        "the model revives by {height:.2f}, which these delays and shots do not show"
    ),
    Why.REVIVAL_OR_DECAY: (
        "the model revives by {height:.2f}, but a decay fits about as well; " + _MEASURE_LONGER
    ),
    Why.RELAXATION_IS_THE_CAUSE: "it is the relaxation that is not exponential",
    Why.MARGINAL_NOISE: "the evidence against a T1/T2 model is marginal; " + _MEASURE_LONGER,
    Why.REVIVAL_COULD_HIDE: "a revival under {height:.2f} " + _MISSED,
    Why.REVIVAL_OR_ZZ_COULD_HIDE: "a revival under {height:.2f} or ZZ under {zz:.2g kHz} "
    + _MISSED,
    Why.FURTHER_BEAT_BESIDE_BROKEN: "a further beat may be local, or ZZ with " + _BROKEN,
    Why.BEAT_BESIDE_BROKEN: "the beat may be local, or ZZ with " + _BROKEN,
    Why.NO_SPECTATORS: (
        "no spectators are listed, and an excited neighbour would count as a local beat"
    ),
    Why.NO_SUPERPOSITION: "no spectator was in a superposition, where its ZZ would cause revivals",
    Why.NOT_EXPONENTIAL: "the decay is not exponential, but has no revival",
    Why.CAUSED_BY: "its cause is {source}",
    Why.MARGINAL_COUPLING: "the evidence of a coupling is marginal; " + _MEASURE_LONGER,
    Why.BEAT_OR_SPECTATOR: (
        "a local beat and a spectator that hardly decays fit alike; read the spectators out in Z, "
        "or repeat with them left in |0>"
    ),
    Why.BEAT_OR_SLOW_NOISE: "a slow beat and noise that never revives fit alike; "
    + _MEASURE_LONGER,
    Why.SLOWER_NOISE_TOO: "slower noise adds to it; to see what it is, " + _MEASURE_LONGER,
    Why.CHECK_THE_READOUT: "check the qubit's readout, or measure at shorter delays",
    Why.SEPARATE_THE_PREPARATIONS: "analyse each preparation alone, or interleave them in one job",
    Why.TEST_WITHOUT_A_MODEL: "BackflowExperiment tests for revivals without a model",
    Why.RETUNE_ONE: "retune one of the two",
    Why.REPEAT_THE_RUN: "repeat the run",
    Why.NO_LINE: "no line of this spectator is resolved; read the spectators out in Z",
    Why.BEAT_MAY_BE_THIS: "the role is undecided: the beat may be this coupling",
    Why.NEVER_SUPERPOSED: (
        "this spectator was never in a superposition, so its coupling does not show"
    ),
    Why.COUPLING_OUT_OF_RANGE: "it lies outside the range that these delays resolve",
    Why.ANOTHER_VALUE_FITS: "another value fits about as well",
    Why.ONLY_BY_RESET_ERROR: "it shows only through a stray population of the spectator",
    Why.SPECTATOR_EXCHANGES: (
        "the excitation of qubit {qubit} leaves it and comes back, which weakens the shift seen "
        "from here; measure with that qubit as the main one"
    ),
    Why.SIGN_UNDECIDED: "the sign is undecided",
    Why.ROLE_UNDECIDED: "the role is undecided: this frequency may be a local beat",
    Why.NOT_NEEDED: "a model without this frequency fits about as well",
    Why.LABEL_UNDECIDED: "the label is undecided: it belongs to one of the qubits {qubits}",
    Why.NEIGHBOURS_ALIKE: "its neighbours cannot be told apart",
    Why.ASSUMES_SMALL_COUPLING: _EVEN_DELAYS + " |f_zz| < {limit:.0f kHz}",
    Why.FROM_ONE_END: "measured from one end only",
    Why.END_IN_DOUBT: "from qubit {qubit}: {reasons}",
    Why.ENDS_DISAGREE: "the two ends disagree by {sigmas:.1f}σ",
    Why.ONE_POINT: (
        "only the point at {delay:.4g µs} shows a narrow resonance, and it may be faulty; "
        "repeat the run with more delays near it"
    ),
    Why.OTHER_NOISE_FITS: "other noise, or none, fits about as well",
    Why.LIKE_OTHER_SLOW_NOISE: "other slow noise of the same width fits about as well",
    Why.MAY_BE_A_COUPLING: "the role is undecided: this frequency may be a spectator's coupling",
    Why.ASSUMES_SMALL_SPLITTING: _EVEN_DELAYS + " splittings under {limit:.0f kHz}",
    Why.RATE_UNRESOLVED: "it lies outside the band of rates that these sequences resolve to 20%",
    Why.RATE_OF_ANY_NOISE: (
        "that of the {mechanism}, which may be one fast two-state system or many weak ones"
    ),
    Why.NEEDS_COUPLINGS: "it needs the spectators' couplings, which are in doubt",
    Why.UNKNOWN_APPLIED_DETUNING: (
        "it includes the detuning that was applied, which these data do not state"
    ),
    Why.INCLUDES_APPLIED_DETUNING: "includes the applied detuning",
    Why.INCLUDES_ZZ_SHIFT: "includes the unmeasured ZZ shift of the qubits {qubits}",
    Why.ASSUMES_SMALL_DETUNING: _EVEN_DELAYS + " a detuning under {limit:.0f kHz}",
    Why.NEEDS_RELAXATION: "it needs gamma_down, which is in doubt",
    Why.MEAN_RATE: "the mean of a rate that varies",
    Why.RELAXATION_MISFIT: "the decay is not exponential (reduced χ² {chisq:.3g})",
    Why.RELAXATION_UNMEASURED: "this qubit's decay was not measured in Z",
    Why.RELAXATION_INFERRED: _INFERRED,
    Why.RELAXATION_INFERRED_AND_GIVEN: _INFERRED + " and the T1 given",
    Why.RELAXATION_REJECTED: (
        "the data reject k₁ = 0: relaxation is not one exponential, or T1 drifted"
    ),
    Why.RELAXATION_UNEXPLAINED: (
        "the relaxation is not one exponential, and no mechanism accounts for it"
    ),
    Why.EXCHANGE_MISFIT: (
        "the {mechanism} does not account for the relaxation (reduced χ² {chisq:.3g})"
    ),
    Why.EXCHANGE_EXCLUDED: "the qubit's own rate, without what the {mechanism} takes",
    Why.EXCHANGE_BENDS_RELAXATION: "a {mechanism} makes the relaxation non-exponential",
    Why.EXCHANGE_OSCILLATES: "a {mechanism} makes the decay oscillate, so that it has no one time",
    Why.SPECTATOR_STIRS: "the spectators {qubits} gain energy from others during the echo",
    Why.ECHO_UNMEASURED: "it is the model's prediction: no echo was measured",
    Why.AVERAGED_OUTSIDE: "holds for a steady qubit, over which the {mechanisms} is an average",
    Why.FROM_EXPONENTIALS: "from {count} damped exponentials, without the ZZ assumption",
    Why.EXPONENTIALS_MISFIT: "a sum of exponentials also leaves a misfit (reduced χ² {chisq:.3g})",
    Why.NO_ADVICE: "there is no advice, as {reasons}",
    Why.ALL_AGREE: (
        "one quadrature cannot tell a detuning from a beat, but an echo removes either; "
        "a detuning that was applied on purpose needs none, so give it (--detuning-khz)"
    ),
    Why.ECHO_HARMS: "an echo would lower the coherence to {gain:.2f} of its value",
    Why.ECHO_GAINS_LITTLE: "an echo would gain less than {least:.0%}",
    Why.GAIN_UNCERTAIN: "the gain is uncertain",
    Why.GAIN_UNPROVEN: "the data do not show that it helps",
    Why.ZZ_UNMEASURED: (
        "not every neighbour's ZZ was measured, and only a staggered echo would remove it"
    ),
    Why.ZZ_UNSEEN: "this run could not see ZZ with the neighbours, which a staggered echo removes",
    Why.SOURCE_IN_DOUBT: "the source is in doubt",
    Why.IDLE_TOO_LONG: "this idle is much longer than any that was measured",
    Why.NOTHING_READ: "no circuit with counts reads another qubit beside it",
    Why.NOT_LINEAR: (
        "its error does not add up linearly with the readouts, as when they leave photons behind "
        "or make a neighbour leak"
    ),
    Why.PHASE_AMBIGUOUS: "another phase fits about as well; take more shots",
    Why.DEPENDS_ON_STATE: (
        "this is beside qubits that are read in |0⟩; in |1⟩, where their ZZ enters too, the phase "
        "is {phase:.3f} rad and the dephasing {loss:.4f}"
    ),
    Why.REPEATS_DISAGREE: "the device drifted: repeated settings disagree",
    Why.WANDERED: "the device wandered during the job, and the results are of its average",
    Why.DRIFTED: "the frequency drifted during the job, " + _LIKE_A_BEAT,
    Why.DRIFTED_PERIODICALLY: "the frequency swung {count} times in the job, " + _LIKE_A_BEAT,
    Why.ORDER_UNKNOWN: (
        "the order of the shots is not known, so a change during a job that interleaves its "
        "circuits, as IBM's do, cannot be seen; a jump of the frequency would look like a beat"
    ),
}


class _Wording(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, tuple) and all(isinstance(item, Reason) for item in value):
            return say(value) or ""
        digits, _, unit = format_spec.partition(" ")
        if unit:
            return f"{value * _PER_SI_UNIT[unit]:{digits}} {unit}"
        return format(value, format_spec)


def say(reasons: Reasons) -> str | None:
    """The reasons as one text, or None if there are none.

    >>> from qiskit_nonmarkov.inference.core.reasons import because
    >>> say(because(Why.FAULTY_POINT, delay=14e-6, sigmas=9.2))
    'the point at 14 µs is faulty, 9σ off, and was left out'
    """
    return join_reasons(*(_Wording().format(SENTENCES[r.kind], **r.details) for r in reasons))
