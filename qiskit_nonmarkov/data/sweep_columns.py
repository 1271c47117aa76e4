"""The names that labs give to the columns of a single sweep."""

import re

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
        name, qubit = match[1], int(match[2])
    elif match := _QUBIT.search(name):
        name, qubit = _QUBIT.sub("_", name), int(match[1])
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
