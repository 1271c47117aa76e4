"""The memory kernel k₂ of the main qubit's coherence, with its errors and doubts.

The kernel follows from the mode function ξ₂ by equation 38 of the paper. There are two routes to
ξ₂: the closed form of the fitted model, or a free sum of damped exponentials that assumes no
mechanism.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.decide.terms import TermResult, doubted_places
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.numerics.exponentials import ExponentialSum
from qiskit_nonmarkov.inference.quality.judge import Judge
from qiskit_nonmarkov.inference.search.comparison import free_fit
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Why, because, say, when

ROUTES = ("auto", "closed_form", "exponentials")

# A model with n spectators and terms has up to 2ⁿ − 1 poles, and each draw of the error band needs
# them all. So a larger model gets no band.
_MAX_FACTORS_FOR_BAND = 8
# A sum of exponentials replaces a model that misfits if its reduced χ² is below this share of the
# model's.
_CLEARLY_BETTER = 0.7


@dataclass(frozen=True, eq=False)
class TransverseKernel:
    """The kernel k₂ and what it was derived from.

    Attributes:
        judged: The `MemoryKernel`. The error is that of the weight of its δ(t) term, in 1/s.
        eigenvalue: λ₂ = iω₀ − Γ₀ (equation 52 of the paper) in 1/s, which the kernel is relative
            to.
        free_fit: The sum of exponentials behind the kernel, or None for the closed form.
    """

    judged: Judged
    eigenvalue: complex
    free_fit: ExponentialSum | None = None


def resting_on(
    transverse: TransverseKernel, couplings: Mapping[int, Judged], terms: Sequence[TermResult]
) -> TransverseKernel:
    """Return the kernel, made bad if a coupling or a term that it is built from is in doubt.

    A kernel from a free sum of exponentials is built from neither, and gets no further doubt.

    Args:
        transverse: The kernel.
        couplings: The couplings that enter it, by the spectator's physical qubit.
        terms: The results of the terms that give it poles.
    """
    parts = [f"the coupling to qubit {qubit}" for qubit, j in couplings.items() if j.doubts]
    nouns = {result.place: MECHANISMS[result.mechanism].noun for result in terms}
    parts += [nouns[place] for place in doubted_places(terms)]
    judged = transverse.judged
    is_built_from_them = parts and transverse.free_fit is None
    listed = " and ".join(dict.fromkeys(parts))
    doubts = judged.doubts or when(is_built_from_them, Why.KERNEL_RESTS_ON_DOUBTS, parts=listed)
    kernel = replace(judged.value, doubt=say(doubts))
    return replace(transverse, judged=replace(judged, value=kernel, doubts=doubts))


def check_route(route: object) -> None:
    """Raise an `InputError` unless `route` is one of `ROUTES`."""
    if route not in ROUTES:
        raise InputError(f"kernel_route must be one of {ROUTES}, got {route!r}.")


def prefers_exponentials(route: str, free_chisq: float, closed_chisq: float) -> bool:
    """Return whether the free sum of exponentials gives the kernel, from both fits' reduced χ²."""
    return route == "exponentials" or free_chisq < _CLEARLY_BETTER * closed_chisq


def transverse_kernel(
    fit: Fit, quality: FitQuality, draws: list[Model], rng: np.random.Generator
) -> TransverseKernel:
    """Return k₂ by the route that the option ``kernel_route`` names.

    ``"auto"`` takes the closed form, unless that misfits and the exponentials fit clearly better.

    Args:
        fit: The fit.
        quality: The concerns about that fit.
        draws: Models drawn from the fit's errors, for the error band of the closed form.
        rng: The source of the error band of the exponentials.
    """
    route = fit.context.kernel_route
    if route == "exponentials" or (route == "auto" and fit.goodness.misfit and not quality.dead):
        free, closed = free_fit(fit)
        if prefers_exponentials(route, free.goodness.chisq, closed.chisq):
            return _from_exponentials(fit, quality, free, rng)
    return _from_closed_form(fit, quality, draws)


def _from_closed_form(fit: Fit, quality: FitQuality, draws: list[Model]) -> TransverseKernel:
    """Return the kernel of the fitted model, with its errors from the kernels of `draws`.

    A term with no finite set of poles, such as Gaussian noise, is not part of the kernel. A note
    names it.
    """
    environment = fit.environment()
    kernel = environment.transverse_kernel()
    delta_error = np.nan
    if len(environment.spectators) + len(environment.terms) <= _MAX_FACTORS_FOR_BAND:
        kernels = [fit.environment(model).transverse_kernel() for model in draws]
        kernel = kernel.with_errors(kernels, fit.duration)
        delta_error = float(np.std([other.delta for other in kernels]))
    outside = [term.mechanism.name for term in environment.terms if term.is_outside_the_kernel]
    notes = when(outside, Why.AVERAGED_OUTSIDE, mechanisms=" and ".join(outside))
    judged = quality.judge("kernel_poles", kernel, objections=quality.ambiguity, notes=notes)
    return TransverseKernel(replace(judged, error=delta_error), environment.eigenvalue)


def _from_exponentials(
    fit: Fit, quality: FitQuality, free: ExponentialSum, rng: np.random.Generator
) -> TransverseKernel:
    """Return the kernel of the sum of exponentials `free`, relative to the fitted model's λ₂."""
    eigenvalue = fit.environment().eigenvalue
    kernel = free.kernel(eigenvalue, fit.duration, rng)
    chisq = free.goodness.chisq
    misfit = when(free.goodness.misfit, Why.EXPONENTIALS_MISFIT, chisq=chisq)
    # This kernel describes the curve alone, so no concern about the model reaches it.
    judge = Judge(fit.context.concerns, chisq=chisq)
    notes = because(Why.FROM_EXPONENTIALS, count=free.order)
    judged = judge("kernel_poles", kernel, objections=quality.dead or misfit, notes=notes)
    return TransverseKernel(judged, eigenvalue, free)
