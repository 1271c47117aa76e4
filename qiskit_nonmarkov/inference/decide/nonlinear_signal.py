"""What speaks against a fit whose signal was only the magnitude or the phase of I + iQ.

The fit takes the signal to be linear in the population, and neither of these is. So
`witnesses.straight_line` fits each sweep again as a memoryless qubit whose two states may lie
anywhere in the I–Q plane. Memory is claimed only if this "straight-line fit" cannot explain the
curve.
"""

from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.data.caveats import NonlinearSweep
from qiskit_nonmarkov.inference.model import decay_times
from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.quality.judge import Concern
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.straight_line import Explanation, explanation
from qiskit_nonmarkov.physics.sequences import cpmg
from qiskit_nonmarkov.results.reasons import Why, because
from qiskit_nonmarkov.results.result_table import MODEL, Basis

# To show memory, the fitted model must beat the straight-line fit by this χ².
_LEAST_GAIN = 40.0
# The share that is added to the error of a time or a rate from the linear fit.
_USUAL_BIAS = 0.15
# The linear fit has not been misled if its decay time is within this share of the straight-line
# fit's.
_SLIGHT_BIAS = 0.1


class NonlinearSignal(NamedTuple):
    """The outcome of the check of a nonlinear signal.

    Attributes:
        concerns: What speaks against the results of the linear fit.
        refitted: Each sweep with its straight-line fit, whose decay time replaces the model's. It
            is empty if the model fits clearly better.
    """

    concerns: list[Concern]
    refitted: list[tuple[NonlinearSweep, Explanation]]


def nonlinear_signal(fit: Fit, faulty_delay: float | None) -> NonlinearSignal:
    """Check a fit against the straight-line fits of its nonlinear sweeps, if it has any.

    The times and rates of the linear fit always get a further error of 15%. If the straight lines
    explain the data about as well, no memory is claimed, and they give the decay times.

    Args:
        fit: The fit, whose context holds the sweeps as measured.
        faulty_delay: The delay in seconds of a point that the fit has left out, if any.
    """
    sweeps = [_without(sweep, faulty_delay) for sweep in fit.context.nonlinear_sweeps]
    if not sweeps:
        return NonlinearSignal([], [])
    explanations = [explanation(sweep) for sweep in sweeps]
    form = sweeps[0].form
    bias = Concern(
        Basis.LINEARITY, share=_USUAL_BIAS, notes=because(Why.ERROR_ALLOWS_FOR_SIGNAL, form=form)
    )
    if not _explain_as_much(explanations, sweeps, fit):
        return NonlinearSignal([bias], [])
    refitted = list(zip(sweeps, explanations, strict=True))
    about = Basis.MEMORY
    if fit.model.terms or fit.model.coupled or any(_is_misled(fit, *pair) for pair in refitted):
        # The model describes the bend of the signal, so only the times that were refitted stand.
        about |= MODEL | Basis.RELAXATION | Basis.ECHO | Basis.COUPLINGS
    return NonlinearSignal(
        [bias, Concern(about, because(Why.NONLINEAR_SIGNAL, form=form))], refitted
    )


def _is_misled(fit: Fit, sweep: NonlinearSweep, explained: Explanation) -> bool:
    """Return whether the two fits of a sweep disagree on its fringe or on its decay time."""
    curve = decay_times.population if sweep.relaxes else decay_times.envelope()
    if sweep.num_pulses:
        curve = decay_times.echoed(cpmg(sweep.num_pulses))
    (time,) = decay_times.decay_time(curve, fit.duration, fit.in_seconds)
    return explained.is_folded or abs(time / explained.time - 1) > _SLIGHT_BIAS


def _without(sweep: NonlinearSweep, delay: float | None) -> NonlinearSweep:
    """Return the sweep without its point at `delay`, if a delay is given."""
    if delay is None:
        return sweep
    kept = [k for k, other in enumerate(sweep.delays) if not np.isclose(other, delay, atol=0)]
    return sweep._replace(
        delays=[sweep.delays[k] for k in kept], values=[sweep.values[k] for k in kept]
    )


def _explain_as_much(
    explanations: list[Explanation], sweeps: list[NonlinearSweep], fit: Fit
) -> bool:
    """Return whether the straight-line fits explain the sweeps about as well as the model does.

    The two have different units, so each residual is taken relative to the variance of its signal.
    """
    cells = fit.observations.cells
    left_by_model = np.sum((cells.mean - predict(fit.model, fit.observations)) ** 2)
    values = np.concatenate([sweep.values for sweep in sweeps])
    left_by_model *= np.var(values) / np.var(cells.mean)
    left_by_lines = sum(explained.squares for explained in explanations)
    freedom = max(len(values) - fit.model.num_parameters, 1)
    return bool(left_by_lines < left_by_model * (1 + _LEAST_GAIN / freedom))
