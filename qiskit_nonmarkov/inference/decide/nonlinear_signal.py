"""What speaks against a fit if its signal was only a magnitude or a phase.

The fit takes the signal to be linear in the population. Here each time is fitted again with any
positions of the two states, and memory is claimed only if no such positions explain the curve.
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

# The fitted model must gain this much in χ² over the best straight line to show memory.
_LEAST_GAIN = 40.0
# A time or a rate that no line has been fitted for is taken to be off by this share of it.
_USUAL_BIAS = 0.15
# A model whose time is within this share of the straight line's has not been misled.
_SLIGHT_BIAS = 0.1


class NonlinearSignal(NamedTuple):
    """The concerns of the linear fit, and the sweeps whose times the straight lines give better."""

    concerns: list[Concern]
    refitted: list[tuple[NonlinearSweep, Explanation]]


def nonlinear_signal(fit: Fit, faulty_delay: float | None) -> NonlinearSignal:
    """Check a fit to the context's nonlinear sweeps, of which a delay may have been left out."""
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
    """Whether the linear fit has another fringe or another decay time than the straight line."""
    curve = decay_times.population if sweep.relaxes else decay_times.envelope()
    if sweep.num_pulses:
        curve = decay_times.echoed(cpmg(sweep.num_pulses))
    (time,) = decay_times.decay_time(curve, fit.duration, fit.in_seconds)
    return explained.is_folded or abs(time / explained.time - 1) > _SLIGHT_BIAS


def _without(sweep: NonlinearSweep, delay: float | None) -> NonlinearSweep:
    if delay is None:
        return sweep
    kept = [k for k, other in enumerate(sweep.delays) if not np.isclose(other, delay, atol=0)]
    return sweep._replace(
        delays=[sweep.delays[k] for k in kept], values=[sweep.values[k] for k in kept]
    )


def _explain_as_much(
    explanations: list[Explanation], sweeps: list[NonlinearSweep], fit: Fit
) -> bool:
    """Whether the straight lines leave about as small a share of the variance as the model does."""
    cells = fit.observations.cells
    left_by_model = np.sum((cells.mean - predict(fit.model, fit.observations)) ** 2)
    values = np.concatenate([sweep.values for sweep in sweeps])
    left_by_model *= np.var(values) / np.var(cells.mean)
    left_by_lines = sum(explained.squares for explained in explanations)
    freedom = max(len(values) - fit.model.num_parameters, 1)
    return bool(left_by_lines < left_by_model * (1 + _LEAST_GAIN / freedom))
