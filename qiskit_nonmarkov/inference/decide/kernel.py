"""The transverse memory kernel of a fit, by the closed form or without the ZZ assumption."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.decide.terms import TermResult
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.numerics.exponentials import ExponentialSum
from qiskit_nonmarkov.inference.search.comparison import free_fit
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.noise.estimate import Judged
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.reasons import Why, because, say, when

ROUTES = ("auto", "closed_form", "exponentials")

# The kernel of n factors has 2ⁿ − 1 poles, and each draw of the band needs them all.
_MAX_FACTORS_FOR_BAND = 8
# A sum of exponentials replaces a model that misfits if its reduced χ² is below this share.
_CLEARLY_BETTER = 0.7


@dataclass(frozen=True, eq=False)
class TransverseKernel:
    """k₂, with the error of its δ term; its λ₂; and the free fit behind it, if there is one."""

    judged: Judged
    eigenvalue: complex
    free_fit: ExponentialSum | None = None


def resting_on(
    transverse: TransverseKernel, couplings: Mapping[int, Judged], terms: Sequence[TermResult]
) -> TransverseKernel:
    """The kernel with the doubts of what it is built from. `couplings` are by physical qubit."""
    parts = [f"the coupling to qubit {qubit}" for qubit, j in couplings.items() if j.doubts]
    for place in dict.fromkeys(result.place for result in terms):
        of_term = [result for result in terms if result.place == place]
        # One vague result, such as a lifetime, only widens the errors.
        if all(result.judged.doubts for result in of_term):
            parts.append(MECHANISMS[of_term[0].mechanism].noun)
    judged = transverse.judged
    is_built_from_them = parts and transverse.free_fit is None
    listed = " and ".join(dict.fromkeys(parts))
    doubts = judged.doubts or when(is_built_from_them, Why.KERNEL_RESTS_ON_DOUBTS, parts=listed)
    kernel = replace(judged.value, doubt=say(doubts))
    return replace(transverse, judged=replace(judged, value=kernel, doubts=doubts))


def check_route(route: object) -> None:
    """Raise unless `route` is one of ROUTES."""
    if route not in ROUTES:
        raise InputError(f"kernel_route must be one of {ROUTES}, got {route!r}.")


def prefers_exponentials(route: str, free_chisq: float, closed_chisq: float) -> bool:
    """Whether the free fit gives the kernel."""
    return route == "exponentials" or free_chisq < _CLEARLY_BETTER * closed_chisq


def transverse_kernel(
    fit: Fit, quality: FitQuality, draws: list[Model], rng: np.random.Generator
) -> TransverseKernel:
    """The kernel by the user's route. ``"auto"`` leaves the closed form only if it misfits."""
    route = fit.context.kernel_route
    if route == "exponentials" or (route == "auto" and fit.goodness.misfit and not quality.dead):
        free, closed = free_fit(fit)
        if prefers_exponentials(route, free.goodness.chisq, closed.chisq):
            return _from_exponentials(fit, quality, free, rng)
    return _from_closed_form(fit, quality, draws)


def _from_closed_form(fit: Fit, quality: FitQuality, draws: list[Model]) -> TransverseKernel:
    environment = fit.environment()
    kernel = environment.transverse_kernel()
    delta_error = np.nan
    if len(environment.spectators) + len(environment.terms) <= _MAX_FACTORS_FOR_BAND:
        kernels = [fit.environment(model).transverse_kernel() for model in draws]
        kernel = kernel.with_errors(kernels, fit.duration)
        delta_error = float(np.std([other.delta for other in kernels]))
    outside = [term.mechanism.name for term in environment.terms if term.system is None]
    notes = when(outside, Why.AVERAGED_OUTSIDE, mechanisms=" and ".join(outside))
    doubts = quality.doubts or quality.ambiguity
    judged = Judged(kernel, delta_error, doubts, notes, quality.chisq)
    return TransverseKernel(judged, environment.eigenvalue)


def _from_exponentials(
    fit: Fit, quality: FitQuality, free: ExponentialSum, rng: np.random.Generator
) -> TransverseKernel:
    eigenvalue = fit.environment().eigenvalue
    kernel = free.kernel(eigenvalue, fit.duration, rng)
    chisq = free.goodness.chisq
    doubts = quality.dead or when(free.goodness.misfit, Why.EXPONENTIALS_MISFIT, chisq=chisq)
    notes = because(Why.FROM_EXPONENTIALS, count=free.order)
    return TransverseKernel(Judged(kernel, None, doubts, notes, chisq), eigenvalue, free)
