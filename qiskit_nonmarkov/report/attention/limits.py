"""The user's own limits on results, such as a shortest T1.

The other rules compare a qubit with the rest of its chip, so only a limit notices a chip that is
poor throughout. Limits are not stored with a run.
"""

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple, TypeAlias

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import joined
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.report.formatting import format_value
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, has
from qiskit_nonmarkov.results.released_names import FAILURE, SOURCE
from qiskit_nonmarkov.results.result_table import all_results, kind_of
from qiskit_nonmarkov.results.verdict import VERDICT

# By a result's name, its lowest and highest acceptable value in SI units. None leaves an end open.
GivenLimits: TypeAlias = Mapping[str, tuple[float | None, float | None]]

_NOT_NUMBERS = (VERDICT, SOURCE, FAILURE, "decoupling_scheme")
# In seconds. No qubit lives this long, so such a limit was meant in another unit.
_LONGEST_TIME = 0.1
# On the command line, each unit with its size and the SI unit of the results that it suits.
_UNITS = {
    **{unit: (size, "s") for unit, size in {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}.items()},
    **{unit: (size, "Hz") for unit, size in {"Hz": 1, "kHz": 1e3, "MHz": 1e6}.items()},
    "rad": (1, "rad"),
    "%": (0.01, ""),
}


class Limit(NamedTuple):
    """The acceptable range of all results with one name, in SI units. An open end is infinite."""

    name: str
    lower: float
    upper: float

    def is_broken_by(self, result: Estimate) -> bool:
        """Return whether `result` has this limit's name, was measured, and lies outside the range.

        Only the signed value is compared, and not its error. A value in doubt counts too.
        """
        is_measured = not has(result.doubts, Why.ECHO_UNMEASURED, Why.ONLY_BY_RESET_ERROR)
        is_outside = result.value < self.lower or result.value > self.upper
        return result.name == self.name and is_measured and is_outside

    def excess(self, result: Estimate) -> float:
        """Return how far a result lies outside, as |value − end| / (|value| + |end|).

        This runs from 0 to 1 and has no unit, so that breaches of different limits can be ranked.
        """
        end = self.lower if result.value < self.lower else self.upper
        return abs(result.value - end) / (abs(result.value) + abs(end))

    def breach(self, result: Estimate) -> str:
        """Describe how a result breaks the limit, as in "T1 below the limit of 100 µs"."""
        side, end = ("below", self.lower) if result.value < self.lower else ("above", self.upper)
        size = format_value(Estimate(self.name, end, (), unit=result.unit))
        return f"{kind_of(self.name).label.text} {side} the limit of {size}"


def checked_limits(given: GivenLimits | None) -> list[Limit]:
    """Check the limits that a user gave, and return them as `Limit` records.

    Raises:
        InputError: If `given` is no mapping, a name is unknown, or a range is not valid.
    """
    if not isinstance(given, Mapping | None):
        raise InputError(f"limits must map a result's name to (lower, upper), got {given!r}.")
    return [Limit(_checked_name(name), *_ends(name, ends)) for name, ends in (given or {}).items()]


def parsed_limit(text: str) -> tuple[str, tuple[float | None, float | None]]:
    """Parse NAME=LOW:HIGH from the command line into a name and its two ends in SI units.

    An empty end stays open, and becomes None. A number may end in one of the `_UNITS`.

    Raises:
        InputError: If the form, the name, a unit or the range is not valid.

    >>> parsed_limit("f_zz=-20kHz:2e4"), parsed_limit("idle_error=:5%")
    (('f_zz', (-20000.0, 20000.0)), ('idle_error', (None, 0.05)))
    """
    if not (match := re.fullmatch(r"([^=]+)=([^:]*):([^:]*)", text.replace(" ", ""))):
        raise InputError(f"expected NAME=LOW:HIGH, as in relaxation_time=100us:, got {text!r}")
    name = _checked_name(match[1])
    ends = _in_si_units(name, match[2]), _in_si_units(name, match[3])
    _ends(name, ends)
    return name, ends


def warn_of_unused_limits(limits: Iterable[Limit], results: Iterable[Estimate]) -> None:
    """Warn of each limit on a result that no run has measured, since it checks nothing.

    The results of a noise mechanism are exempt. They are absent whenever the fit did not find that
    mechanism, and then the limit is met.
    """
    measured = {result.name for result in results} | mechanisms.labels().keys()
    if unused := [limit.name for limit in limits if limit.name not in measured]:
        warnings.warn(
            f"These runs have no {joined(unused)} of the device, so that limit checks nothing.",
            stacklevel=4,
        )


def _checked_name(name: str) -> str:
    """Return `name` if it is that of a numerical result, or raise and suggest the nearest one."""
    known = {key: kind for key, kind in all_results().items() if key not in _NOT_NUMBERS}
    if name in known:
        return name
    spellings = {kind.label.text.lower(): key for key, kind in known.items()} | {
        k: k for k in known
    }
    nearest = get_close_matches(str(name).lower(), spellings, 1, cutoff=0.8)
    hint = (
        f"Did you mean {spellings[nearest[0]]}?" if nearest else "--all lists the results by name."
    )
    raise InputError(f"A limit needs the name of a result that is a number, got {name!r}. {hint}")


def _in_si_units(name: str, text: str) -> float | None:
    """Convert one end of a limit on the result `name`, such as "100us". An empty end gives None."""
    if not text:
        return None
    spelled = re.sub("[µμ]", "u", text)
    unit = max((unit for unit in _UNITS if spelled.endswith(unit)), key=len, default="")
    si_unit = kind_of(name).unit
    size, suits = _UNITS.get(unit, (1, si_unit))
    # `kind_of` does not know the units of a mechanism's results, so any unit passes for them.
    if suits != si_unit and name not in mechanisms.labels():
        raise InputError(f"{name} cannot be given in {unit}")
    try:
        return size * float(spelled.removesuffix(unit))
    except ValueError:
        raise InputError(
            f"expected a number with one of the units {', '.join(_UNITS)}, got {text!r}"
        ) from None


def _ends(name: str, given: Any) -> tuple[float, float]:
    """Check a pair (lower, upper) and return it as floats, with infinities for open ends.

    Raises:
        InputError: If it is no pair with lower < upper, or was plainly meant in another unit: a
            time above 0.1 s, or a share above 1.
    """
    try:
        lower, upper = given
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not lower < upper or isinstance(given, str):
        raise InputError(
            f"The limit of {name} must be a pair (lower, upper) with lower < upper, got {given!r}."
        )
    kind = kind_of(name)
    largest = max((abs(end) for end in (lower, upper) if math.isfinite(end)), default=0.0)
    if kind.unit == "s" and largest > _LONGEST_TIME:
        raise InputError(f"The limit of {name} is in seconds, and {largest:g} is too long.")
    if kind.label.is_share and largest > 1:
        raise InputError(f"The limit of {name} must be a share from 0 to 1, got {largest:g}.")
    return lower, upper
