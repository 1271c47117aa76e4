"""The transverse memory kernel of a fit, by the closed form or without the ZZ assumption."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.numerics.exponentials import ExponentialSum, fit_exponentials
from qiskit_nonmarkov.inference.search.fit import Fit, predict
from qiskit_nonmarkov.physics.kernel import MemoryKernel

ROUTES = ("auto", "closed_form", "exponentials")

# The kernel of n factors has 2ⁿ − 1 poles, and each draw of the band needs them all.
_MAX_FACTORS_FOR_BAND = 8


@dataclass(frozen=True, eq=False)
class TransverseKernel:
    """k₂, the λ₂ that it is relative to, its rows, and the free fit behind it if there is one."""

    kernel: MemoryKernel
    eigenvalue: complex
    estimates: list[Estimate]
    free_fit: ExponentialSum | None = None


def check_route(route: object) -> None:
    """Raise unless `route` is one of ROUTES."""
    if route not in ROUTES:
        raise InputError(f"kernel_route must be one of {ROUTES}, got {route!r}.")


def transverse_kernel(
    fit: Fit, route: str, draws: list[Model], rng: np.random.Generator
) -> TransverseKernel:
    """The kernel by `route`; ``"auto"`` leaves the closed form only if it misfits and is beaten."""
    if route == "exponentials" or (route == "auto" and fit.goodness.misfit and not fit.dead):
        cells = fit.marginal.coherence
        offset, error = fit.estimate(lambda model: model.readout()[0])
        free = fit_exponentials(cells, cells.projection, (offset, error))
        closed = cells.goodness(predict(fit.model, fit.marginal)[: len(cells)], 6)
        if route == "exponentials" or free.goodness.chisq < 0.7 * closed.chisq:
            return _from_exponentials(fit, free, rng)
    return _from_closed_form(fit, draws)


def _from_closed_form(fit: Fit, draws: list[Model]) -> TransverseKernel:
    environment = fit.environment()
    kernel, delta_error = environment.transverse_kernel(), np.nan
    if len(environment.spectators) + len(environment.terms) <= _MAX_FACTORS_FOR_BAND:
        kernels = [fit.environment(model).transverse_kernel() for model in draws]
        kernel = kernel.with_band(kernels, fit.duration)
        delta_error = float(np.std([other.delta for other in kernels]))
    outside = " and ".join(term.mechanism.name for term in environment.terms if term.system is None)
    note = (
        f"holds at a fixed frequency; the {outside} averages over that frequency"
        if outside
        else None
    )
    rows = _rows(fit, kernel, fit.doubt or fit.ambiguity, note, fit.goodness.chisq)
    rows[-1] = replace(rows[-1], extra=rows[-1].extra | {"stderr": delta_error})
    return TransverseKernel(kernel, environment.eigenvalue, rows)


def _from_exponentials(
    fit: Fit, free: ExponentialSum, rng: np.random.Generator
) -> TransverseKernel:
    eigenvalue = fit.environment().eigenvalue
    kernel = free.kernel(eigenvalue, fit.duration, rng)
    misfit = f"a sum of exponentials also leaves a misfit (reduced χ² {free.goodness.chisq:.3g})"
    doubt = fit.dead or (misfit if free.goodness.misfit else None)
    note = f"from {free.order} damped exponentials, without the ZZ assumption"
    return TransverseKernel(
        kernel, eigenvalue, _rows(fit, kernel, doubt, note, free.goodness.chisq), free
    )


def _rows(
    fit: Fit, kernel: MemoryKernel, doubt: str | None, note: str | None, chisq: float
) -> list[Estimate]:
    poles, residues = kernel.poles, kernel.residues
    if len(poles) == 1:
        # pandas strips the axis off a one-element array in the results table, also on loading.
        poles, residues = np.repeat(poles, 2), np.append(residues, 0)
    return [
        Estimate(
            name, value, fit.qubits[:1], None, unit, doubt, note, chisq, {"route": kernel.route}
        )
        for name, value, unit in (
            ("kernel_poles", poles, "1/s"),
            ("kernel_residues", residues, "1/s²"),
            ("kernel_delta", kernel.delta, "1/s"),
        )
    ]
