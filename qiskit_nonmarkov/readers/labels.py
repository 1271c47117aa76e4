"""Find the kind of experiment and the qubit in a cell's label or in a title.

A label is a cell of the column "experiment" or "qubit". It must be understood whole, so that
"T1_ef" is not taken for T1. A title is free text, such as a file's name or a comment, and only
fills in what the table leaves out.
"""

import re
import unicodedata

T1, RAMSEY, ECHO, CPMG = "t1", "ramsey", "echo", "cpmg"

_EXPERIMENTS = {
    CPMG: r"(?:t2_?)?(?:cpmg|carr_purcell)(?:_?(\d+))?",
    RAMSEY: r"(?:t2_?)?ramsey(?:_t2_?star)?|t_?2_?(?:star|s|r)(?:_ramsey)?|fid",
    ECHO: r"(?:t2_?)?(?:hahn_?echo|spin_?echo|echo|hahn)(?:_t2)?|t_?2_?[eh]",
    T1: r"t_?1(?:_relaxation)?|(?:energy_)?relaxation|inversion_recovery",
}
# Words that do not change what a label means.
_FILLER_WORDS = {
    "experiment",
    "exp",
    "measurement",
    "meas",
    "sweep",
    "scan",
    "decay",
    "time",
    "ge",
    "01",
}
# In a title, these words suggest a higher level, a driven qubit, another mode or a second axis.
_OTHER_SWEEP = re.compile(r"ef|gf|12|02|1?rho|1?ρ|(spin)?lock(ing)?|cavity|resonator|flux|vs")
_QUBIT_LABEL = re.compile(r"\W*(?:q|qb|qubit|transmon)?[\W_]*?(\d+)(?:[.,]0*)?\W*", re.IGNORECASE)
_QUBIT_IN_TEXT = re.compile(r"(?<![^_])q(?:ubit|b)?_?(\d{1,4})(?![^_])")


def qubit_number(label: str) -> int | None:
    """Return the number in a label such as ``3``, ``Q03`` or ``qubit 3``, or None for any other."""
    match = _QUBIT_LABEL.fullmatch(label)
    return int(match[1]) if match and not label.startswith(("-", "−")) else None


def qubit_in(text: str) -> int | None:
    """Return the qubit that a title names, or None if it names none or several.

    >>> qubit_in("t1_q12.csv"), qubit_in("# Qubit: 3"), qubit_in("q1 and q2"), qubit_in("seq12")
    (12, 3, None, None)
    """
    named = {int(number) for number in _QUBIT_IN_TEXT.findall(_words(text))}
    return named.pop() if len(named) == 1 else None


def read_experiment(label: str) -> tuple[str, int | None] | None:
    """Return the kind of sweep that a label names and its number of pulses, or None if unknown.

    >>> read_experiment("T₂*"), read_experiment("CPMG-8"), read_experiment("q3 Hahn echo")
    (('ramsey', None), ('cpmg', 8), ('echo', None))
    >>> read_experiment("T1_ef"), read_experiment("Ramsey 12")
    (None, None)
    """
    words = _QUBIT_IN_TEXT.sub("", _words(label)).split("_")
    name = "_".join(word for word in words if word and word not in _FILLER_WORDS)
    for kind, pattern in _EXPERIMENTS.items():
        if match := re.fullmatch(pattern, name):
            return kind, int(match[1]) if match.lastindex else None
    return None


def experiments_in(title: str) -> list[str]:
    """Return the kinds of sweep that a title mentions anywhere, as whole words."""
    words = _words(title)
    return [
        k for k, name in _EXPERIMENTS.items() if re.search(rf"(?<![^_])(?:{name})(?![^_])", words)
    ]


def names_another_sweep(title: str) -> bool:
    """Return whether a title suggests a sweep that only resembles T1, a Ramsey or an echo.

    Examples are the e–f transition, spin locking, a cavity, and a sweep against flux.

    >>> names_another_sweep("T1_ef q3"), names_another_sweep("2026-02-12 T1 q12 at 4.7 GHz")
    (True, False)
    """
    names = "|".join(_EXPERIMENTS.values())
    words = _QUBIT_IN_TEXT.sub("", _words(title))
    # A number is a transition only right after the sweep's name. Elsewhere it is a date.
    marks = [word for word in words.split("_") if not word.isdigit()]
    marks += [match[0].rpartition("_")[2] for match in re.finditer(rf"(?:{names})_\d\d$", words)]
    return any(_OTHER_SWEEP.fullmatch(re.sub("^t1", "", mark)) for mark in marks)


def _words(text: str) -> str:
    """Return the words of a text in lower case, joined by underscores, with * spelled "star"."""
    plain = re.sub(r"[*∗]", "star", unicodedata.normalize("NFKC", text).lower())
    return "_".join(re.findall(r"[^\W_]+", plain))
