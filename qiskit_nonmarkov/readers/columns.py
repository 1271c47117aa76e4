"""The vocabulary of column names in labs' tables of sweeps, and the roles that they stand for.

`sweep_role` recognises the columns of measured values, and `long_role` the columns that say which
curve a row of a long table belongs to. Both take a normalised name: in lower case, with its words
joined by underscores, as `header` makes it.
"""

import math
import re
import shlex
import unicodedata
from collections.abc import Mapping

# The roles of the columns that hold a sweep's measured values.
P0, P1, SIGNAL, IN_PHASE, QUADRATURE = "p0", "p1", "signal", "i", "q"
MAGNITUDE, PHASE, ZEROS, ONES = "magnitude", "phase", "counts_0", "counts_1"
VALUES = (P0, P1, SIGNAL, IN_PHASE, QUADRATURE, MAGNITUDE, PHASE, ZEROS, ONES)
DECIBELS, DEGREES, RADIANS = "dB", "deg", "rad"
RADIANS_PER_UNIT = {
    "turns": 2 * math.pi,
    "π": math.pi,
    "mrad": 1e-3,
    DEGREES: math.pi / 180,
    RADIANS: 1.0,
}
ERROR, SHOTS, CALIBRATION = "error", "sweep shots", "calibration"

# The list of accepted columns that error messages quote.
UNDERSTOOD = (
    "a delay with its unit, such as delay_us or Time (s), and with it one of: a probability (p0, "
    "p1, excited state population); counts of 0 and 1 (n0, n1); a signal; I and Q; magnitude "
    "and phase; a column for each qubit (q0, p1_q5); Bloch components (x, y, z); or "
    "prep_N, basis_N, outcome_N and count"
)

# The new name by which a user leaves a column out.
IGNORE = "ignore"
# A dimension of length two that holds the two quadratures, and has no labels to show it.
IQ_DIMENSION = re.compile(r"re_?im|i_?q|complex|quadratures?|real_?imag", re.IGNORECASE)

_QUBIT = re.compile(r"(?:^|_)q(?:ubit|b)?_?(\d+)(?:_|$)")
_NUMBERED = re.compile(
    r"(i|q|re|im|signal|amplitude|magnitude|magn?|phase)_?(?:ch|channel)?_?(\d+)"
)
_COUNTS = re.compile(r"(?:n|num|counts?|shots)_?([01ge])|([01ge])_(?:counts?|shots)")
# Words that do not affect a column's role.
_FILLER_WORDS = re.compile(
    r"of|the|in|state|qubit|mean|avg|average|averaged|measured|normali[sz]ed|calibrated|corrected|"
    r"raw|percent|pct|[mun]?v|volts?|a|u|au|arb|units?|deg|m?rad|degrees?|radians?|"
    r"db[mv]?|adc|ramsey|echo|number|num|n|is|point|points|standard|component|channel"
)
# The words that indicate each role. "chance" is a probability of a state that is yet to be named.
_WORDS = {
    "chance": r"p|pr|prob|probability|pop|population|fraction|occupation|survival",
    P1: r"1|e|pe|exc|excited|excitation|one",
    P0: r"0|g|pg|ground|zero",
    SIGNAL: r"signal|voltage|value|data|contrast|readout|response",
    MAGNITUDE: r"amplitude|amp|magnitude|magn?|abs|s21",
    PHASE: r"phase|angle|arg",
    IN_PHASE: r"i|re|real|inphase",
    QUADRATURE: r"q|im|imag|imaginary|quadrature",
    ERROR: r"err|errors?|yerr|std|stderr|std?dev|sigma|sem|se|uncertainty|unc|dev|deviation",
    SHOTS: r"n?shots|repetitions|reps|averages|navg",
    CALIBRATION: r"cal|calib|calibration",
}


def sweep_role(name: str, *, has_numbered_iq: bool = False) -> tuple[str, int | None] | None:
    """Return the role of a column of measured values, or of their errors, shots or calibration.

    The name is split into words, and filler such as "mean" is dropped. Every other word must be
    known, so that a column of something else is not taken for data. Of several roles, the most
    specific wins: "p1_err" is an error. A probability that names no state is that of |1⟩.

    Args:
        name: The normalised name.
        has_numbered_iq: Whether the table has a column such as "i_3". Then "q_3" is the quadrature
            Q of number 3, and otherwise it is the signal of qubit 3.

    Returns:
        The role and the number of the qubit or channel, which is None if the name has none. The
        whole result is None if the name is not understood.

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
    if match := _COUNTS.fullmatch(name.strip("_")):
        return ONES if (match[1] or match[2]) in "1e" else ZEROS, qubit
    name = re.sub(r"t[12]\b|t[12]_", "", name.replace("in_phase", "inphase"))
    words = re.findall(r"s21|[^\W\d_]+|\d+", name)
    kinds = {
        next((kind for kind, pattern in _WORDS.items() if re.fullmatch(pattern, word)), None)
        for word in words
        if not _FILLER_WORDS.fullmatch(word)
    }
    if None in kinds or (not kinds and qubit is None):
        return None
    for kind in (CALIBRATION, SHOTS, ERROR, IN_PHASE, QUADRATURE, PHASE, MAGNITUDE, P0, P1):
        if kind in kinds:
            return kind, qubit
    return P1 if "chance" in kinds else SIGNAL, qubit


# These units show whether a signal is a magnitude or a phase. Decibels may name any reference, as
# dBm, dBFS and dBµV do.
_UNITS = {
    DECIBELS: r"db\w*|d b|decibels?",
    "mrad": r"mrad|milliradians?",
    DEGREES: r"deg|degrees?|°",
    RADIANS: r"rad|radians?",
}
# These could also name a pulse or count repeats, so they are units only of a phase.
_UNITS_OF_PHASES = {"turns": r"turns?|cycles?|2 ?(π|pi)( rad)?", "π": r"(π|pi)( rad)?"}


def unit_of(title: str, *, is_phase: bool = False) -> str | None:
    """Return the unit in a column's name if it is decibels or an angle, and otherwise None.

    Other units are linear, and need not be known. Turns and π count only with `is_phase`.

    >>> unit_of("S21 (dBm)"), unit_of("phase [°]"), unit_of("angle_rad"), unit_of("signal (mV)")
    ('dB', 'deg', 'rad', None)
    >>> unit_of("signal (pi)"), unit_of("phase (pi)", is_phase=True)
    (None, 'π')
    """
    title = unicodedata.normalize("NFKC", title).lower()
    if is_phase:
        for unit, spelling in _UNITS_OF_PHASES.items():
            if re.search(rf"[(\[]\s*({spelling})\s*[)\]]", title):
                return unit
    words = re.findall(r"d b\b|[^\W_]+|°", title)
    for unit, spelling in _UNITS.items():
        if any(re.fullmatch(spelling, word) for word in words):
            return unit
    return None


def states_its_qubit(title: str) -> bool:
    """Return whether a column's name has a qubit, as "p1_q3" does. In "I_3", 3 may be a channel."""
    return bool(_QUBIT.search("_".join(re.findall(r"[^\W_]+", title.lower()))))


# The roles of the columns that say which curve a row of a long table belongs to.
DETUNING_SIGN = "detuning sign"
QUBIT, EXPERIMENT, PULSES, DETUNING, REPEAT = "qubit", "experiment", "pulses", "detuning", "repeat"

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
    DETUNING_SIGN: r"(?:detuning_)?signs?",
    REPEAT: r"(?:repeat|repetition|rep|run|iteration|round|trial|shot)(?:_?(?:id|idx|index|no))?",
}


def long_role(name: str) -> str | None:
    """Return the role of a column that tells curves apart, from its normalised name, or None.

    >>> long_role("qubit_id"), long_role("n_pulses"), long_role("artificial_detuning_mhz")
    ('qubit', 'pulses', 'detuning')
    """
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, name)), None)


def hertz_of(name: str) -> float | None:
    """Return the size in Hz of the unit in a detuning's normalised name, or None if it has none."""
    match = re.fullmatch(_NAMES[DETUNING], name)
    return _HERTZ.get(match[1]) if match else None


def column_option(names: Mapping[str, str]) -> str:
    """Return the options that rename each key of `names` to its value, ready to paste.

    >>> column_option({"x axis": "delay_us"})
    "--column 'x axis=delay_us', or columns={'x axis': 'delay_us'} in Python"
    """
    flags = (f"--column {shlex.quote(f'{old}={new}')}" for old, new in names.items())
    return f"{' '.join(flags)}, or columns={dict(names)} in Python"
