"""The table of terms: the one name that a reader gets for each result, cause and verdict.

The API and the data files keep the released names, which are the keys here. Each mechanism adds its
own entries, in its file.
"""

from collections.abc import Sequence

from qiskit_nonmarkov.noise import idle, verdict
from qiskit_nonmarkov.noise import released_names as names
from qiskit_nonmarkov.phrases import capitalized, joined
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.physics.mechanisms.declarations import Label

# What is left of a readout's phase under an echo. A result has it in its `extra`.
ECHOED_PHASE = "echoed_readout_phase"

_DECAYS = {
    "relaxation_time": Label("T1", even_if_bad=True),
    "ramsey_time": Label("T2*", even_if_bad=True),
    "echo_time": Label("T2 echo", even_if_bad=True),
    "detuning": Label("Detuning", even_if_bad=True),
    "f_zz": Label("ZZ", even_if_bad=True),
}
_FURTHER_KEY_RESULTS = {
    "frequency_wander": Label(
        "Frequency wander", only_if_nonzero=True, finding="a frequency that wanders by {}"
    ),
    "next_nearest_f_zz": Label("Next-nearest ZZ", finding="next-nearest ZZ of {}"),
    "cpmg_time": Label("T2 CPMG"),
    "frequency_jump": Label("Jump of the detuning"),
    names.READOUT_PHASE: Label("Phase per readout", even_if_bad=True),
    names.READOUT_DEPHASING: Label("Dephasing per readout", even_if_bad=True, is_share=True),
    names.READOUT_FLIP: Label("Flips per readout", even_if_bad=True, is_share=True),
    ECHOED_PHASE: Label("Phase with two pulses"),
}
_SHARES = {
    "memoryless_error": "Largest miss of T1 and T2 alone",
    names.COLLISION_SHARE: "Energy exchanged",
    "thermal_population": "Stray excitation of the neighbours",
    "readout_crosstalk": "Readout crosstalk",
    "jump_time": "Time of the jump within the job",
    "idle_error": "Error of an idle",
    "decoupled_idle_error": "Error of an idle with pulses",
    "idle_coherence_gain": "Coherence that pulses add",
}
_DETAILS = {
    verdict.VERDICT: "Memory",
    names.SOURCE: "Source of the memory",
    "J_0q": "ZZ as the paper's J",
    "omega_0": "Centre frequency ω₀",
    "gamma_down": "Relaxation rate",
    "gamma_phi": "Pure dephasing rate γφ",
    "transverse_rate": "Transverse rate Γ₀",
    "kernel_poles": "Poles of the kernel",
    "kernel_residues": "Residues of the kernel",
    "kernel_delta": "Instant part of the kernel",
    "longitudinal_p_value": "p-value of an exponential relaxation",
    "mse_model": "Mean squared error of the model",
    "mse_memoryless": "Mean squared error of T1 and T2 alone",
    "holdout_mse_memoryless": "Error on held-out delays, T1 and T2 alone",
    "holdout_mse_scalar_kernel": "Error on held-out delays, one kernel",
    "holdout_mse_channel_resolved": "Error on held-out delays, this model",
    "decoupling_scheme": "Advised decoupling",
    "decoupling_gain": "Gain of two pulses",
    "idle_pulses": "Advised number of pulses",
    "spectrum_from": "Lowest frequency of the spectrum",
    "spectrum_to": "Highest frequency of the spectrum",
    "faulty_delay": "Delay that was left out",
    "backflow_p_value": "p-value of no backflow",
    "blp_measure": "Backflow (BLP measure)",
    "best_pair_blp_measure": "Backflow of the best pair of states",
    "rms_trace_distance": "RMS trace distance",
    "cp_divisibility_p_value": "p-value of a divisible idle",
    "min_choi_eigenvalue": "Lowest Choi eigenvalue",
    "rhp_measure": "Indivisibility (RHP measure)",
    "mutual_info_p_value": "p-value of no mutual information",
    "mutual_info_peak": "Largest mutual information",
    names.DRIFT: "p-value of a steady device",
    "gamma_down_jump": "Jump of the relaxation rate",
    "gamma_phi_jump": "Jump of the pure dephasing rate",
    names.FAILURE: "Failure of the analysis",
}
_OTHER_RESULTS = {name: Label(text, is_key=False, is_share=True) for name, text in _SHARES.items()}
_OTHER_RESULTS |= {name: Label(text, is_key=False) for name, text in _DETAILS.items()}
_CAUSES = {
    idle.RELAXATION: "relaxation",
    idle.DEPHASING: "pure dephasing",
    idle.ZZ: "ZZ",
    idle.COLLISION: "a frequency collision",
    idle.UNDECIDED: "unidentified noise",
    idle.READOUT: "a neighbour's readout",
}
VERDICTS = {
    verdict.REVIVAL: "yes",
    verdict.COUPLED: "no, only ZZ",
    verdict.CORRELATED: "no, only slow noise",
    verdict.NONE: "no",
    verdict.UNDETERMINED: "undecided",
}
_STATES = {"Zp": "0", "Zm": "1", "Xp": "+", "Xm": "−", "Yp": "+i", "Ym": "−i"}


def results() -> dict[str, Label]:
    """The label of each result, in the order of a table."""
    return _DECAYS | mechanisms.labels() | _FURTHER_KEY_RESULTS | _OTHER_RESULTS


def label_of(name: str) -> Label:
    """A result's label. That of another package's result is its name."""
    return results().get(name) or Label(capitalized(name.replace("_", " ")), is_key=False)


def causes() -> dict[str, str]:
    """The name of each column of the error budget."""
    known = {idle.cause_of(m): m.noun for m in mechanisms.MECHANISMS.values()} | _CAUSES
    return {cause: known[cause] for cause in idle.all_causes()}


def sources() -> dict[str, str]:
    """The name of each value of ``memory_source``."""
    single = {names.SPECTATOR_ZZ: _CAUSES[idle.ZZ]}
    single |= {name: source.noun for name, source in mechanisms.sources().items()}
    joint = {
        name: joined(noun for part, noun in single.items() if part in parts)
        for parts, name in names.JOINT_SOURCES.items()
    }
    return single | joint | {verdict.NONE: "none", verdict.UNDETERMINED: "undecided"}


def plural(noun: str) -> str:
    """A cause or a source as several qubits have it.

    >>> plural("a frequency collision"), plural("ZZ")
    ('frequency collisions', 'ZZ')
    """
    return noun.removeprefix("a ") + "s" if noun.startswith("a ") else noun


def is_state(label: str) -> bool:
    """Whether it is the label of a prepared state, such as Xp."""
    return label in _STATES


def ket(labels: Sequence[str]) -> str:
    """A product state in Dirac's notation.

    >>> ket(["Xp", "Zm"])
    '|+,1⟩'
    """
    return "|" + ",".join(_STATES.get(label, label) for label in labels) + "⟩"
