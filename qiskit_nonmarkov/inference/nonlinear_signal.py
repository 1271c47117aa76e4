"""What is left of a fit's findings if its signal was only a magnitude or a phase.

The fit takes the signal to be linear in the population. Here each time is fitted again with any
positions of the two states, and memory is claimed only if no such positions explain the curve.
"""

from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.inference.core.doubts import with_doubts
from qiskit_nonmarkov.inference.core.findings import Findings
from qiskit_nonmarkov.inference.decide.rules import imprecise
from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.straight_line import SIGMAS, Explanation, explanation
from qiskit_nonmarkov.noise.estimate import VERDICT_LEVEL, Estimate
from qiskit_nonmarkov.noise.records import Coherence, Relaxation
from qiskit_nonmarkov.noise.released_names import SOURCE
from qiskit_nonmarkov.noise.verdict import NONE, UNDETERMINED, VERDICT
from qiskit_nonmarkov.readers.caveats import NonlinearSweep
from qiskit_nonmarkov.reasons import Why, because, distinct

# The fitted model must gain this much in χ² over the best straight line to show memory.
_LEAST_GAIN = 40.0
# A time or a rate that no line has been fitted for is taken to be off by this share of it.
_USUAL_BIAS = 0.15
# A model whose time is within this share of the straight line's has not been misled.
_SLIGHT_BIAS = 0.1
_TIMES_AND_RATES = (
    "relaxation_time",
    "ramsey_time",
    "echo_time",
    "cpmg_time",
    "gamma_down",
    "transverse_rate",
    "gamma_phi",
)
_NOT_OF_THE_SHAPE = (Why.NO_COHERENCE, Why.NO_DECAY, Why.FIXED, Why.AT_GIVEN_BOUND)


def allowing_for_the_signal(findings: Findings, fit: Fit, faulty_delay: float | None) -> Findings:
    """The findings of a fit to the context's nonlinear sweeps, of which a delay may be left out."""
    sweeps = [_without(sweep, faulty_delay) for sweep in fit.context.nonlinear_sweeps]
    explanations = [explanation(sweep) for sweep in sweeps]
    if not _explain_as_much(explanations, sweeps, fit):
        estimates = [_with_usual_bias(row, sweeps) for row in findings.estimates]
        return replace(findings, estimates=estimates)
    refitted = {
        k: _refitted(row, sweep, explained)
        for k, row in enumerate(findings.estimates)
        for sweep, explained in zip(sweeps, explanations, strict=True)
        if _is_time_of(sweep, row)
    }
    is_bent = (
        bool(fit.model.terms or fit.model.coupled)
        or any(explained.is_folded for explained in explanations)
        or any(
            abs(findings.estimates[k].value / row.value - 1) > _SLIGHT_BIAS
            for k, row in refitted.items()
        )
    )
    doubts = because(Why.NONLINEAR_SIGNAL, form=sweeps[0].form)
    if is_bent:
        # The model describes the bend of the signal, so only the times that were refitted stand.
        findings = with_doubts(findings, doubts, _rests_on_the_model, (Coherence, Relaxation))
    else:
        findings = with_doubts(findings, doubts, _claims_memory, ())
    estimates = [
        refitted.get(k) or _with_usual_bias(row, sweeps) for k, row in enumerate(findings.estimates)
    ]
    return replace(findings, estimates=estimates)


def _without(sweep: NonlinearSweep, delay: float | None) -> NonlinearSweep:
    kept = [k for k, other in enumerate(sweep.delays) if not np.isclose(other, delay or -1, atol=0)]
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


def _is_time_of(sweep: NonlinearSweep, row: Estimate) -> bool:
    name = "relaxation_time" if sweep.relaxes else "ramsey_time"
    if sweep.num_pulses:
        name = "echo_time" if sweep.num_pulses == 1 else "cpmg_time"
    return row.name == name and row.extra.get("pulses", sweep.num_pulses) == sweep.num_pulses


def _refitted(time: Estimate, sweep: NonlinearSweep, explained: Explanation) -> Estimate:
    """Of the linear fit's doubts, those remain that are not about the curve's shape."""
    error = max(abs(end - explained.time) for end in explained.times) / SIGMAS
    doubts = tuple(doubt for doubt in time.doubts if doubt.kind in _NOT_OF_THE_SHAPE)
    doubts += imprecise(explained.time, error)
    if not explained.leaves_only_noise:
        doubts += because(Why.NONLINEAR_SIGNAL, form=sweep.form)
    notes = because(Why.ERROR_ALLOWS_FOR_SIGNAL, form=sweep.form)
    return replace(time, value=explained.time, error=error, doubts=doubts, notes=notes)


def _with_usual_bias(row: Estimate, sweeps: list[NonlinearSweep]) -> Estimate:
    if row.name not in _TIMES_AND_RATES or row.error is None:
        return row
    notes = distinct(row.notes + because(Why.ERROR_ALLOWS_FOR_SIGNAL, form=sweeps[0].form))
    return replace(row, error=max(row.error, _USUAL_BIAS * abs(row.value)), notes=notes)


def _rests_on_the_model(row: Estimate) -> bool:
    return _claims_memory(row) or row.name not in (VERDICT, SOURCE, "longitudinal_p_value")


def _claims_memory(row: Estimate) -> bool:
    if row.name in (VERDICT, SOURCE):
        return row.value not in (NONE, UNDETERMINED)
    if row.name == "longitudinal_p_value":
        return row.value < VERDICT_LEVEL
    return "mechanism" in row.extra
