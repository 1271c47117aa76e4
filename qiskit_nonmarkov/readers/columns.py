"""The names that labs give to the columns of sweeps, and to those that tell curves apart."""

import re
import unicodedata

from qiskit_nonmarkov.errors import InputError

P0, P1, SIGNAL, IN_PHASE, QUADRATURE = "p0", "p1", "signal", "i", "q"
VALUES = (P0, P1, SIGNAL, IN_PHASE, QUADRATURE)
ERROR, SHOTS, CALIBRATION = "error", "sweep shots", "calibration"

UNDERSTOOD = (
    "a delay with its unit, such as delay_us or Time (s), and with it one of: a probability (p0, "
    "p1, excited state population); a signal (signal, amplitude, magnitude, phase); I and Q; a "
    "column for each qubit (q0, p1_q5); Bloch components (x, y, z); or prep_N, basis_N, outcome_N "
    "and count"
)

_QUBIT = re.compile(r"(?:^|_)q(?:ubit|b)?_?(\d+)(?:_|$)")
_NUMBERED = re.compile(r"(i|q|re|im|signal|amplitude)_?(\d+)")
_MEANS_NOTHING = re.compile(
    r"of|the|in|state|qubit|mean|avg|average|averaged|measured|normali[sz]ed|calibrated|corrected|"
    r"raw|percent|pct|[mun]?v|volts?|a|u|au|arb|units?|deg|rad|dbm?|adc|ramsey|echo|number|num|n|"
    r"is|point|points|standard|component|channel"
)
_WORDS = {
    "chance": r"p|pr|prob|probability|pop|population|fraction|occupation|survival",
    P1: r"1|e|pe|exc|excited|excitation|one",
    P0: r"0|g|pg|ground|zero",
    SIGNAL: (
        r"signal|amplitude|amp|magnitude|mag|abs|phase|voltage|value|data|contrast|s21|readout|"
        r"response"
    ),
    IN_PHASE: r"i|re|real|inphase",
    QUADRATURE: r"q|im|imag|imaginary|quadrature",
    ERROR: r"err|errors?|yerr|std|stderr|std?dev|sigma|sem|se|uncertainty|unc|dev|deviation",
    SHOTS: r"n?shots|repetitions|reps|averages|navg",
    CALIBRATION: r"cal|calib|calibration",
}


def sweep_role(name: str, *, has_numbered_iq: bool = False) -> tuple[str, int | None] | None:
    """A normalised name's role, and the qubit that it names.

    >>> sweep_role("excited_state_population"), sweep_role("q5_p0_err"), sweep_role("q7")
    (('p1', None), ('error', 5), ('signal', 7))
    """
    qubit = None
    if (match := _NUMBERED.fullmatch(name)) and (match[1] != "q" or has_numbered_iq):
        name = match[1]
        qubit = int(match[2])
    elif match := _QUBIT.search(name):
        name = _QUBIT.sub("_", name)
        qubit = int(match[1])
    name = re.sub(r"t[12]\b|t[12]_", "", name.replace("in_phase", "inphase"))
    words = re.findall(r"s21|[^\W\d_]+|\d+", name)
    kinds = {
        next((kind for kind, pattern in _WORDS.items() if re.fullmatch(pattern, word)), None)
        for word in words
        if not _MEANS_NOTHING.fullmatch(word)
    }
    if None in kinds or (not kinds and qubit is None):
        return None
    for kind in (CALIBRATION, SHOTS, ERROR, IN_PHASE, QUADRATURE, P0, P1):
        if kind in kinds:
            return kind, qubit
    return P1 if "chance" in kinds else SIGNAL, qubit


QUBIT, EXPERIMENT, PULSES, DETUNING, REPEAT = "qubit", "experiment", "pulses", "detuning", "repeat"
T1, RAMSEY, ECHO, CPMG = "t1", "ramsey", "echo", "cpmg"

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_NUMBER_OF = r"(?:(?:n|no|num|number|nr)_?(?:of_)?)"
_NAMES = {
    QUBIT: (
        r"(?:physical_|target_)?(?:qubits?|qb|transmon)(?:_?(?:id|idx|index|name|label|no|nr|num|"
        r"number))?|q_?(?:id|idx|index|name)|element"
    ),
    EXPERIMENT: (
        r"(?:experiment|expt?|measurement|sequence|sweep)(?:_?(?:type|name|kind))?|type|kind|"
        r"protocol|routine"
    ),
    PULSES: (
        rf"{_NUMBER_OF}?(?:(?:pi_?|π_?|cpmg_|dd_)?pulses|echoes|echos)|{_NUMBER_OF}(?:pi|pulse)|"
        r"pulse_(?:count|number)|cpmg_(?:n|order)"
    ),
    DETUNING: (
        r"(?:(?:artificial|applied|drive|ramsey|virtual)_?)?(?:detunings?|detune|osc_freq)"
        rf"(?:_?(?:in_)?({'|'.join(_HERTZ)}))?"
    ),
    REPEAT: r"(?:repeat|repetition|rep|run|iteration|round|trial|shot)(?:_?(?:id|idx|index|no))?",
}
# A longer name comes before those that it contains.
_EXPERIMENTS = {
    CPMG: r"(?:t2_?)?(?:cpmg|carr_purcell)_?(\d+)?",
    RAMSEY: r"(?:t2_?)?ramsey|t_?2_?(?:star|s|r)|fid",
    ECHO: r"(?:t2_?)?(?:hahn_?echo|spin_?echo|echo|hahn)|t_?2_?[eh]",
    T1: r"t_?1|relaxation|inversion_recovery",
}
_QUBIT_LABEL = re.compile(r"\W*(?:q|qb|qubit|transmon)?[\W_]*?(\d+)(?:[.,]0*)?\W*", re.IGNORECASE)


def long_role(name: str) -> str | None:
    """The role of a normalised name.

    >>> long_role("qubit_id"), long_role("n_pulses"), long_role("artificial_detuning_mhz")
    ('qubit', 'pulses', 'detuning')
    """
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, name)), None)


def hertz_of(name: str) -> float | None:
    """The unit that a normalised name of a detuning states, if it does."""
    match = re.fullmatch(_NAMES[DETUNING], name)
    return _HERTZ.get(match[1]) if match else None


def read_qubit(label: str) -> int:
    """The number in a label such as ``3``, ``Q03`` or ``qubit 3``."""
    if label.startswith(("-", "−")) or not (match := _QUBIT_LABEL.fullmatch(label)):
        raise InputError(f"{label!r} is no qubit's number, such as 3 or q3")
    return int(match[1])


def read_experiment(label: str) -> tuple[str, int | None] | None:
    """The one kind of sweep that a label or a title names, with any number of pulses in it.

    >>> read_experiment("T₂*"), read_experiment("CPMG-8"), read_experiment("q3 Hahn echo.csv")
    (('ramsey', None), ('cpmg', 8), ('echo', None))
    """
    plain = re.sub(r"[*∗]", "star", unicodedata.normalize("NFKC", label).lower())
    words = "_".join(re.findall(r"[^\W_]+", plain))
    found = []
    for kind, pattern in _EXPERIMENTS.items():
        if match := re.search(rf"(?<![^_])(?:{pattern})(?![^_])", words):
            found.append((kind, int(match[1]) if match.lastindex else None))
    return found[0] if len(found) == 1 else None
