"""The fitted frequencies and rates, other than the couplings."""

from collections.abc import Callable

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate, join_reasons
from qiskit_nonmarkov.inference.model import couplings
from qiskit_nonmarkov.inference.model.expectation import (
    BEAT,
    COUPLING,
    DAMPING,
    DECAY,
    ENVELOPE,
    IMBALANCE,
    THERMAL,
    centre_frequency,
    slot,
)
from qiskit_nonmarkov.inference.model.search import MARGIN
from qiskit_nonmarkov.inference.model.spectator_fit import SpectatorFit

_MAX_RELATIVE_ERROR = 1 / 3


def omega_0(fit: SpectatorFit) -> Estimate:
    """ω₀, the centre of the main qubit's lines."""
    value, error = _across_models(fit, centre_frequency)
    unknown = [
        fit.qubits[k]
        for k in fit.likelihood.unlabelled
        if slot(k, COUPLING) not in fit.solution.terms
        and np.all(np.abs(fit.observations.coherence.excited[k - 1] - 0.5) >= 0.49)
    ]
    note = f"includes the unmeasured ZZ shift of the qubits {unknown}" if unknown else None
    doubt = "other values fit about as well" if error > couplings.MAX_PHASE_ERROR else None
    return _row(fit, "omega_0", value, error, "rad/s", doubt, note)


def transverse_rate(fit: SpectatorFit) -> Estimate:
    """Γ₀ = γ↓/2 + 2γφ, which is 1/T2 without the beat, the slow noise and the ZZ."""
    value, error = _across_models(fit, lambda values: values[DAMPING])
    return _row(fit, "transverse_rate", value, error, "1/s", _imprecise(value, error))


def gamma_phi(fit: SpectatorFit, relaxation: Estimate) -> Estimate:
    """γφ, given the main qubit's ``gamma_down``, from this fit or a better source."""
    total = transverse_rate(fit)
    value = (total.value - relaxation.value / 2) / 2 * fit.duration
    error = np.hypot(total.error or 0, (relaxation.error or 0) / 2) / 2 * fit.duration
    doubts = [total.doubt, relaxation.doubt and "it needs gamma_down, which is in doubt"]
    if value < -3 * error:
        doubts.append("it is negative: the coherence outlives 2·T1")
    return _row(fit, "gamma_phi", value, error, "1/s", join_reasons(*doubts))


def gamma_down(fit: SpectatorFit, position: int) -> Estimate:
    """γ↓ of the qubit at `position`."""
    index, qubits = slot(position, DECAY), fit.qubits[position : position + 1]
    value, error = fit.values[index], fit.errors[index]
    note, chisq = None, fit.goodness.chisq
    if fit.observations.relaxation_is_measured(position):
        goodness = fit.likelihood.population_goodness(fit.solution, position)
        error *= np.sqrt(goodness.dispersion / fit.goodness.dispersion)
        chisq, readout = goodness.chisq, fit.readouts[position]
        misfit = f"the decay is not exponential (reduced χ² {chisq:.3g})"
        doubt = readout.doubt or (misfit if goodness.misfit else _imprecise(value, error))
        # The coherence cells also pull on this rate, and on the readout if it is not calibrated.
        if position or readout.origin == "none":
            doubt = doubt or (
                fit.doubt if fit.goodness.misfit or readout.origin == "none" else None
            )
    elif position and slot(position, COUPLING) in fit.solution.terms:
        paired = couplings.coupling(fit, position)
        qubits, doubt = paired.qubits[1:], paired.doubt or _imprecise(value, error)
        note = "inferred from the main qubit's coherence"
        if fit.qubits[position] in fit.known_t1:
            note += " and the T1 given"
    else:
        value, error, doubt = np.nan, np.nan, "this qubit's decay was not measured in Z"
    return Estimate(
        "gamma_down", value / fit.duration, qubits, error / fit.duration, "1/s", doubt, note, chisq
    )


def optional_terms(fit: SpectatorFit) -> list[Estimate]:
    """The beat and the nuisance terms, where the data call for them."""
    values, errors, terms = fit.values, fit.errors, fit.solution.terms
    rows = []
    if BEAT in terms:
        scale, doubt = 2 * np.pi, _beat_doubt(fit)
        rows.append(
            _row(fit, "beat_frequency", values[BEAT] / scale, errors[BEAT] / scale, "Hz", doubt)
        )
        if IMBALANCE in terms:
            rows.append(
                _row(fit, "beat_imbalance", values[IMBALANCE], errors[IMBALANCE], "", doubt)
            )
    if ENVELOPE in terms:
        width = np.sqrt(values[ENVELOPE])
        error = errors[ENVELOPE] / (2 * width + 1e-9)
        alike = any(BEAT in r.terms and ENVELOPE not in r.terms for r in fit.rivals(MARGIN))
        note = "a slow beat fits about as well" if alike else None
        rows.append(_row(fit, "slow_noise", width / 2 / np.pi, error / 2 / np.pi, "Hz", None, note))
    if THERMAL in terms:
        rows.append(_row(fit, "thermal_population", values[THERMAL], errors[THERMAL], ""))
    return [] if fit.dead else rows


def _beat_doubt(fit: SpectatorFit) -> str | None:
    if couplings.beat_may_be_coupling(fit):
        return "the role is undecided: this frequency may be a spectator's coupling"
    rivals = fit.rivals(MARGIN)
    if any(BEAT not in rival.terms for rival in rivals):
        return "slow noise, or no beat at all, fits about as well"
    spread = max((abs(rival.values[BEAT] - fit.values[BEAT]) for rival in rivals), default=0)
    if max(spread, fit.errors[BEAT]) > couplings.MAX_PHASE_ERROR:
        return "other values fit about as well"
    return None


def _across_models(fit: SpectatorFit, linear: Callable[[np.ndarray], float]) -> tuple[float, float]:
    """A linear function of the parameters, its error widened by the rivals' disagreement."""
    gradient = np.array([linear(unit) for unit in np.eye(len(fit.values))])
    solutions = [fit.solution, *fit.rivals(couplings.VALUE_MARGIN)]
    # Akaike's weights, which forgive an extra term more readily than our criterion does.
    scores = np.array([s.deviance / fit.search.dispersion + 2 * len(s.terms) for s in solutions])
    gaps = np.array([gradient @ (solution.values - fit.values) for solution in solutions])
    disagreement = np.average(gaps**2, weights=np.exp((scores.min() - scores) / 2))
    return gradient @ fit.values, np.sqrt(gradient @ fit.covariance @ gradient + disagreement)


def _imprecise(rate: float, error: float) -> str | None:
    """A rate near zero is a finding if its error is small against the inverse of the sweep."""
    return "the data barely constrain it" if error > max(_MAX_RELATIVE_ERROR * rate, 0.1) else None


def _row(
    fit: SpectatorFit,
    name: str,
    value: float,
    error: float,
    unit: str,
    doubt: str | None = None,
    note: str | None = None,
) -> Estimate:
    """A row of the main qubit; values with a unit are converted from the fit's unit of time."""
    scale = 1 / fit.duration if unit else 1
    doubt = fit.dead or join_reasons(fit.doubt, doubt)
    return Estimate(
        name, value * scale, fit.qubits[:1], error * scale, unit, doubt, note, fit.goodness.chisq
    )
