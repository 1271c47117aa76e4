"""The test that a fitted curve's revival is in the data, and beats every curve that only decays.

Take the fitted envelope minus the decaying curve nearest to it. As weights on the data, that
difference has an expectation of at most zero for every decaying curve, however flexible. The model
only chooses the weights; the score is the data's own.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.misfit import RAMSEY
from qiskit_nonmarkov.inference.numerics.binomial import DISTORTION, Cells
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.sequences import NO_PULSES
from qiskit_nonmarkov.physics.two_state import TwoState


class Rise(NamedTuple):
    """A fitted curve's largest rise, the p-value of its revival, and a rise that would show."""

    height: float
    p_value: float
    resolution: float


NO_RISE = Rise(0.0, 1.0, np.nan)


class TermRise(NamedTuple):
    """The p-values that a term alone revives the qubit, and that it reverses the coherence."""

    revives: float
    reverses: float


def rise_of(
    cells: Cells,
    expected: np.ndarray,
    signal: np.ndarray,
    envelope: np.ndarray,
    dispersion: float,
    distortion: float = 0.0,
    is_reversed: np.ndarray | None = None,
) -> Rise:
    """Test the revival of `envelope`, which is given at the cells' distinct times.

    `signal` is the part of each cell's expectation that is proportional to the envelope. At the
    times where the fitted curve `is_reversed` in sign, a curve that only decays can give no more
    than zero, so all of the envelope counts there. The rise must be more than any error of up to
    `distortion` in each cell's expectation could cause.
    """
    times, index = cells.distinct_times
    if len(times) < 3:
        return NO_RISE
    envelope = np.maximum(envelope, 1e-9)
    template = signal / envelope[index]
    weights = cells.information(expected) / dispersion
    information = np.bincount(index, weights * template**2) + 1e-9
    measured = (
        envelope + np.bincount(index, weights * template * (cells.mean - expected)) / information
    )
    excess = envelope - isotonic_regression(envelope, weights=information, increasing=False).x
    if is_reversed is not None and is_reversed.any():
        excess = envelope * is_reversed
    spread = np.sqrt(information @ excess**2)
    imitated = abs(distortion) * np.abs(weights * template * excess[index]).sum()
    score = ((information * excess) @ measured - imitated) / spread if spread > 1e-6 else 0.0
    # The model could have put its revival at about as many places as there are delays.
    trials = min(len(times), 100)
    return Rise(
        float((envelope - np.minimum.accumulate(envelope)).max()),
        min(float(ndtr(-score)) * trials, 1.0),
        2 * distortion + float(np.sqrt(40 / np.median(information) / max(len(times) / 10, 1))),
    )


def coherence_rise(fit: Fit, preparation: np.ndarray) -> Rise:
    """Whether the main qubit's own coherence revives, for one spectator preparation."""
    marginal = fit.main_readings.for_preparation(preparation)
    if not len(marginal.free):
        return NO_RISE
    expected = Expectation(fit.model, marginal)
    times = marginal.times + fit.model.main["gate_time"]
    envelope = np.abs(fit.model.environment(preparation).coherence(times)[0])
    contrast = fit.model.readout()[1]
    # Beside too few free idles for a Ramsey sweep, the readings hold the echoes too.
    free = marginal.coherence.is_free
    signal = expected.ideal.real[free] * contrast
    dispersion = fit.variance_factor(RAMSEY)
    return rise_of(
        marginal.free, expected.coherence[free], signal, envelope, dispersion, DISTORTION * contrast
    )


def model_rise(fit: Fit, preparation: np.ndarray) -> float:
    """The largest rise of the fitted coherence or population, also between the delays."""
    environment = fit.model.environment(preparation)
    times = np.linspace(0, 1, 1000)
    curves = np.abs(environment.coherence(times)[0]), environment.excited(times)[0]
    return max(float((curve - np.minimum.accumulate(curve)).max()) for curve in curves)


def term_rise(fit: Fit, term: Term) -> TermRise:
    """What one term would do on its own, against the qubit's other dephasing."""
    if not fit.observations.has_ramsey_sweep:
        return TermRise(1.0, 1.0)
    main = fit.model.main
    times = fit.observations.times + main["gate_time"]
    free = fit.observations.coherence.is_free
    factor = term.factor(times, NO_PULSES)
    ideal = fit.expected.ideal[free]
    if fit.model.exchanges and isinstance(term.system, TwoState):
        # The signal is then no multiple of the term's factor, so it is made from the other terms.
        factor = _beside_an_exchange(term.system).amplitudes(times).sum(axis=0)
        others = Expectation(fit.model.without(term), fit.observations).ideal[free]
        ideal = others * np.ravel(factor)[fit.observations.free.distinct_times[1]]
    smooth = tuple(other for other in fit.model.terms if other.mechanism.source is None)
    decay = Environment(0.0, main["decay"], main["dephasing"], (), smooth).coherence(times)
    mode = np.ravel(decay * factor)
    signal = ideal.real * fit.model.readout()[1]
    test = partial(
        rise_of,
        fit.observations.free,
        fit.expected.coherence[free],
        signal,
        np.abs(mode),
        fit.variance_factor(RAMSEY),
    )
    # A complex mode could reach the other sign around zero, without ever reviving.
    is_reversed = mode.real < 0 if np.allclose(mode.imag, 0) else None
    return TermRise(test().p_value, test(is_reversed=is_reversed).p_value)


def _beside_an_exchange(system: TwoState) -> TwoState:
    """The system as weak as the qubit's lines may feel it: at resonance, they move half as far."""
    return replace(system, splitting=system.splitting / 2, offset=system.offset / 2)
