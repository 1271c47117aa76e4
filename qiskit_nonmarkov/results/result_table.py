"""The table of results: each one's label and unit, what it rests on, and its largest useful error.

A value is bad if its error exceeds its `UsefulError`, or if there is an objection to any `Basis`
that it rests on. `inference.quality.judge` applies these two rules. Fractions, ratios and measures
of memory have no limit on their error.

The keys are the names that the API and the data files use. A mechanism declares its results in its
own file, so look up any result with `kind_of`, which covers those too.
"""

from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.common.phrases import capitalized
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.physics.mechanisms.declarations import Label
from qiskit_nonmarkov.results import released_names as names
from qiskit_nonmarkov.results.verdict import VERDICT


class Basis(Flag):
    """The data and assumptions that a result can rest on.

    A concern about one of these reaches every result that rests on it. So a Ramsey sweep that
    misfits puts T2* in doubt, and leaves T1 alone.

    Attributes:
        SIGNAL: The qubit shows any signal.
        RELAXATION: The qubit's readings in Z, as in a T1 sweep.
        RAMSEY: The qubit's free precession.
        ECHO: The qubit's decay under pulses.
        COUPLINGS: The sweeps in which the spectators are excited.
        MECHANISMS: The model search has found the right set of mechanisms.
        MEMORY: A curve's departure from a plain decay comes from the qubit, and is no artefact.
        ENVELOPE: The size of the coherence was not shaped by a frequency that moved during the job.
        SAME_DEVICE: The device did not change between circuits.
        LINEARITY: The signal is linear in the population, as every decay time and rate assumes.
    """

    SIGNAL = auto()
    RELAXATION = auto()
    RAMSEY = auto()
    ECHO = auto()
    COUPLINGS = auto()
    MECHANISMS = auto()
    MEMORY = auto()
    ENVELOPE = auto()
    SAME_DEVICE = auto()
    LINEARITY = auto()


NOTHING = Basis(0)
EVERYTHING = ~NOTHING
# What the fitted model of the coherence rests on, and so all that is derived from it. T1 is not.
MODEL = Basis.RAMSEY | Basis.MECHANISMS
# What the error of an idle and the advice on dynamical decoupling rest on.
ADVICE = MODEL | Basis.RELAXATION | Basis.SAME_DEVICE
# What a mechanism's results rest on, if it shifts the frequency or only changes the relaxation.
SHIFTING_TERM = MODEL | Basis.MEMORY | Basis.ENVELOPE
RELAXING_TERM = Basis.RELAXATION | Basis.MEMORY


class UsefulError(NamedTuple):
    """The largest standard error at which a value is still of use.

    For a sweep of duration T, the limit is max(share·|value|, per_sweep/T, amount).

    Attributes:
        share: A limit as a fraction of the value.
        per_sweep: A limit for rates and frequencies, which a longer sweep resolves better. It is in
            the result's unit times seconds.
        amount: A fixed limit, in the result's unit.
    """

    share: float = 0.0
    per_sweep: float = 0.0
    amount: float = 0.0

    def limit(self, value: float, duration: float) -> float:
        """Return the largest useful error for this value, from a sweep of `duration` seconds."""
        return max(self.share * abs(value), self.per_sweep / duration, self.amount)


_OF_A_TIME = UsefulError(share=1 / 3)
# A rate near zero is a finding too, if it is known to be too small for the sweep to show.
_OF_A_RATE = UsefulError(share=1 / 3, per_sweep=0.1)
# Beyond 1.5 rad over the sweep, the error of a frequency is as wide as its peak.
_OF_AN_ANGULAR_FREQUENCY = UsefulError(per_sweep=1.5)
_OF_A_FREQUENCY = UsefulError(per_sweep=1.5 / (2 * np.pi))
_OF_A_CHANCE = UsefulError(amount=0.02)
# The limits for the results of mechanisms, by their unit.
_OF_A_MECHANISM = {
    "s": _OF_A_TIME,
    "1/s": UsefulError(share=1 / 3, per_sweep=1.0),
    "Hz": _OF_A_FREQUENCY._replace(share=1 / 3),
}


class ResultKind(NamedTuple):
    """What the table knows about one result.

    Attributes:
        label: How the result is shown to a reader.
        unit: Its unit, or "" for a pure number.
        rests_on: The data and assumptions that it depends on.
        useful: The limit on its error. It is None if this table sets none, as for a measure that
            may be zero.
        subject: The subject of the `DeviceNoise` record that stores the result, or None if the
            table assigns it to none.
    """

    label: Label
    unit: str = ""
    rests_on: Basis = Basis.SIGNAL
    useful: UsefulError | None = None
    subject: str | None = None


def _main(text: str) -> Label:
    """Return the label of a main result, which the short table shows even when it is bad."""
    return Label(text, even_if_bad=True)


def _detail(text: str) -> Label:
    """Return the label of a result that the short table leaves out."""
    return Label(text, is_key=False)


def _share(text: str) -> Label:
    """Return the label of a fraction that the short table leaves out."""
    return Label(text, is_key=False, is_share=True)


def _of_a_readout(text: str, unit: str, useful: UsefulError) -> ResultKind:
    """Return the entry for one effect that a readout of other qubits has on an idle qubit."""
    label = Label(text, even_if_bad=True, is_share=not unit)
    return ResultKind(label, unit, Basis.SIGNAL, useful, "readout_effect")


def _of_a_witness(text: str, unit: str = "") -> ResultKind:
    """Return the entry for a result of a model-free test for memory."""
    return ResultKind(_detail(text), unit, Basis.ENVELOPE | Basis.MEMORY)


def _of_stability(label: Label, unit: str = "") -> ResultKind:
    """Return the entry for a result on drift or jumps, which no other concern puts in doubt."""
    return ResultKind(label, unit, NOTHING, subject="stability")


_RELAXING = Basis.RELAXATION | Basis.LINEARITY
_ECHOING = Basis.ECHO | Basis.LINEARITY
_DEPHASING = Basis.RAMSEY | Basis.ENVELOPE | Basis.LINEARITY
_ZZ = Basis.COUPLINGS

# The phase that a readout still causes under an echo. It is no row of a run, but is taken from the
# `extra` of ``readout_phase``.
ECHOED_PHASE = "echoed_readout_phase"

# A reader is shown `_LEADING`, then the mechanisms' results, and then `_FURTHER`.
_LEADING = {
    "relaxation_time": ResultKind(_main("T1"), "s", _RELAXING, _OF_A_TIME, "relaxation"),
    "ramsey_time": ResultKind(_main("T2*"), "s", _DEPHASING, _OF_A_TIME, "coherence"),
    "echo_time": ResultKind(_main("T2 echo"), "s", _ECHOING, _OF_A_TIME, "echo"),
    "detuning": ResultKind(_main("Detuning"), "Hz", MODEL, _OF_A_FREQUENCY, "coherence"),
    "f_zz": ResultKind(_main("ZZ"), "Hz", _ZZ),
}
_FURTHER = {
    "frequency_wander": ResultKind(
        Label("Frequency wander", only_if_nonzero=True, finding="a frequency that wanders by {}"),
        "Hz",
        subject="coherence",
    ),
    "next_nearest_f_zz": ResultKind(
        Label("Next-nearest ZZ", finding="next-nearest ZZ of {}"), "Hz", _ZZ
    ),
    "cpmg_time": ResultKind(Label("T2 CPMG"), "s", _ECHOING, _OF_A_TIME, "trains"),
    "frequency_jump": _of_stability(Label("Jump of the detuning"), "Hz"),
    names.READOUT_PHASE: _of_a_readout("Phase per readout", "rad", UsefulError(amount=0.1)),
    names.READOUT_DEPHASING: _of_a_readout("Dephasing per readout", "", _OF_A_CHANCE),
    names.READOUT_FLIP: _of_a_readout("Flips per readout", "", _OF_A_CHANCE),
    ECHOED_PHASE: ResultKind(Label("Phase with two pulses"), "rad"),
    "memoryless_error": ResultKind(
        _share("Largest miss of T1 and T2 alone"), "", MODEL | Basis.ENVELOPE, subject="coherence"
    ),
    names.COLLISION_SHARE: ResultKind(_share("Energy exchanged"), subject="relaxation"),
    "thermal_population": ResultKind(
        _share("Stray excitation of the neighbours"), "", _ZZ, subject="gates_and_readout"
    ),
    "readout_crosstalk": ResultKind(
        _share("Readout crosstalk"), "", _ZZ, subject="gates_and_readout"
    ),
    "jump_time": _of_stability(_share("Time of the jump within the job")),
    "idle_error": ResultKind(_share("Error of an idle"), "", ADVICE),
    "decoupled_idle_error": ResultKind(_share("Error of an idle with pulses"), "", ADVICE),
    "idle_coherence_gain": ResultKind(_share("Coherence that pulses add"), "", ADVICE),
    VERDICT: ResultKind(_detail("Memory"), "", MODEL | Basis.ENVELOPE, subject="coherence"),
    names.SOURCE: ResultKind(
        _detail("Source of the memory"), "", MODEL | Basis.ENVELOPE, subject="coherence"
    ),
    "J_0q": ResultKind(_detail("ZZ as the paper's J"), "rad/s", _ZZ, _OF_AN_ANGULAR_FREQUENCY),
    "omega_0": ResultKind(
        _detail("Centre frequency ω₀"), "rad/s", MODEL, _OF_AN_ANGULAR_FREQUENCY, "coherence"
    ),
    "gamma_down": ResultKind(
        _detail("Relaxation rate"), "1/s", _RELAXING, _OF_A_RATE, "relaxation"
    ),
    "gamma_phi": ResultKind(
        _detail("Pure dephasing rate γφ"), "1/s", _DEPHASING | MODEL, subject="coherence"
    ),
    "transverse_rate": ResultKind(
        _detail("Transverse rate Γ₀"), "1/s", _DEPHASING | MODEL, _OF_A_RATE, "coherence"
    ),
    "kernel_poles": ResultKind(_detail("Poles of the kernel"), "1/s", MODEL),
    "kernel_residues": ResultKind(_detail("Residues of the kernel"), "1/s²", MODEL),
    "kernel_delta": ResultKind(_detail("Instant part of the kernel"), "1/s", MODEL),
    "longitudinal_p_value": ResultKind(
        _detail("p-value of an exponential relaxation"), "", Basis.SAME_DEVICE, subject="relaxation"
    ),
    "mse_model": ResultKind(_detail("Mean squared error of the model")),
    "mse_memoryless": ResultKind(_detail("Mean squared error of T1 and T2 alone")),
    "holdout_mse_memoryless": ResultKind(_detail("Error on held-out delays, T1 and T2 alone")),
    "holdout_mse_scalar_kernel": ResultKind(_detail("Error on held-out delays, one kernel")),
    "holdout_mse_channel_resolved": ResultKind(_detail("Error on held-out delays, this model")),
    "decoupling_scheme": ResultKind(_detail("Advised decoupling"), "", ADVICE),
    "decoupling_gain": ResultKind(_detail("Gain of two pulses"), "", ADVICE, _OF_A_TIME),
    "idle_pulses": ResultKind(_detail("Advised number of pulses"), "", ADVICE),
    "spectrum_from": ResultKind(_detail("Lowest frequency of the spectrum"), "Hz"),
    "spectrum_to": ResultKind(_detail("Highest frequency of the spectrum"), "Hz"),
    "faulty_delay": ResultKind(_detail("Delay that was left out"), "s"),
    "backflow_p_value": _of_a_witness("p-value of no backflow"),
    "blp_measure": _of_a_witness("Backflow (BLP measure)"),
    "best_pair_blp_measure": _of_a_witness("Backflow of the best pair of states"),
    "rms_trace_distance": _of_a_witness("RMS trace distance"),
    "cp_divisibility_p_value": _of_a_witness("p-value of a divisible idle"),
    "min_choi_eigenvalue": _of_a_witness("Lowest Choi eigenvalue"),
    "rhp_measure": _of_a_witness("Indivisibility (RHP measure)"),
    "mutual_info_p_value": _of_a_witness("p-value of no mutual information"),
    "mutual_info_peak": _of_a_witness("Largest mutual information", "bit"),
    names.DRIFT: _of_stability(_detail("p-value of a steady device")),
    "gamma_down_jump": _of_stability(_detail("Jump of the relaxation rate"), "1/s"),
    "gamma_phi_jump": _of_stability(_detail("Jump of the pure dephasing rate"), "1/s"),
    names.FAILURE: ResultKind(_detail("Failure of the analysis")),
}
# A mechanism's results are stored with that mechanism. These two can also come from the order of
# the shots, without any mechanism in the model, so they need a subject.
_SUBJECTS_OF_MECHANISMS = {names.RATE_SPREAD: "relaxation", names.BEAT_JUMP: "stability"}


def all_results() -> dict[str, ResultKind]:
    """Return the whole table by name, in the order in which a reader is shown the results."""
    return _LEADING | {name: kind_of(name) for name in mechanisms.labels()} | _FURTHER


def kind_of(name: str, unit: str = "") -> ResultKind:
    """Look up a result in the table.

    Args:
        name: The result's name. An unknown one, as from another package, gets a label that is made
            from the name.
        unit: The unit of a mechanism's result or an unknown one, which the table lacks. It also
            selects the limit on the error. For other results it is ignored.
    """
    if known := _LEADING.get(name) or _FURTHER.get(name):
        return known
    label = mechanisms.labels().get(name) or _detail(capitalized(name.replace("_", " ")))
    subject = _SUBJECTS_OF_MECHANISMS.get(name)
    return ResultKind(label, unit, NOTHING, _OF_A_MECHANISM.get(unit), subject)
