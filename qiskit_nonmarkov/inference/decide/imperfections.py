"""The errors of reset, pulses and readout that are significant enough to be reported."""

from dataclasses import dataclass
from functools import partial

from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.model.model import Key, Model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.results.estimate import Judged

# The standard errors from which an imperfection is reported. A fit has dozens of them, and none
# should get there by chance.
_SHOWN_FROM = 4.0


@dataclass(frozen=True)
class Imperfections:
    """The significant imperfections of one fit.

    Attributes:
        reset_error: The mean stray population after reset of the spectators that were read, or
            None. It is reported as ``thermal_population``.
        crosstalk: What one excited qubit adds to another's chance of reading 1, keyed by the
            positions of the excited qubit and of the one that is read.
        significant: The keys of all parameters of the qubits that are clearly not zero.
    """

    reset_error: Judged | None
    crosstalk: dict[tuple[int, int], Judged]
    significant: frozenset[Key]


def stands_out(value: float, error: float) -> bool:
    """Return whether a value is more than four standard errors from zero."""
    return abs(value) > _SHOWN_FROM * error


def imperfections(fit: Fit, quality: FitQuality) -> Imperfections:
    """Return the errors of preparation, pulses and readout that are significant in a fit."""
    keys = fit.model.with_terms(()).keys
    significant = frozenset(key for key in keys if stands_out(fit.model[key], fit.error(key)))
    read = list(filter(fit.spectators.is_read, fit.spectators.positions))
    if quality.dead or not read:
        return Imperfections(None, {}, significant)
    reset = fit.estimate(lambda model: sum(model[k, "reset"] for k in read) / len(read))
    pairs = [pair for k in read for pair in ((k, 0), (0, k))]
    shifts = {pair: fit.estimate(partial(Model.crosstalk, pair=pair)) for pair in pairs}
    return Imperfections(
        reset_error=quality.judge("thermal_population", *reset) if stands_out(*reset) else None,
        crosstalk={
            pair: quality.judge("readout_crosstalk", *shift)
            for pair, shift in shifts.items()
            if stands_out(*shift)
        },
        significant=significant,
    )
