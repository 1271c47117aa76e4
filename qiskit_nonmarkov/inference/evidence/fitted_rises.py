"""The test that a fitted curve's revival is in the data, and beats every curve that only decays.

Give each delay a weight: the fitted envelope minus the nearest curve that never rises. With these
weights, the points of any decaying curve add up to at most zero, however flexible that curve is. So
a sum that is significantly positive is a revival. The model only chooses the weights, and the sum
is taken over the data.

Real curves are distorted by about 1.5% in each probability, so the sum must exceed what such errors
could cause. In effect a coherence has to rise by 6% of its start, and a population by 3%.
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
    """The outcome of a test for a revival. Heights are shares of the curve's initial value.

    Attributes:
        height: The largest rise of the fitted envelope at the measured delays.
        p_value: The p-value of a curve that only decays, multiplied by the number of places where
            the revival could have been.
        resolution: Roughly the smallest rise that these data would have shown.
    """

    height: float
    p_value: float
    resolution: float


NO_RISE = Rise(0.0, 1.0, np.nan)


class TermRise(NamedTuple):
    """The tests of what one term would do to the coherence on its own.

    Attributes:
        revives: The p-value of the test that the term makes the coherence fall and rise again.
        reverses: The p-value of the weaker test that it changes the sign of the coherence. It
            equals `revives` if the term's factor is complex or never negative.
    """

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
    """Test whether the data show the revival of a fitted envelope.

    Args:
        cells: The counts.
        expected: The expectation value that the model gives each cell, of shape (cells,).
        signal: The part of `expected` that is proportional to the envelope, in the same shape.
        envelope: The fitted envelope at the cells' distinct times.
        dispersion: The factor by which the misfit of the model raises the variances.
        distortion: A systematic error that each cell's expectation value may have. The score is
            lowered by the most that such errors could add to it.
        is_reversed: A mask of the distinct times at which the fitted curve is negative. A curve
            that only decays keeps its sign, so if there are such times, the test asks only whether
            the reversed signal is there.

    Returns:
        The test, or `NO_RISE` for fewer than three delays.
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
    """Test whether the main qubit's coherence revives in free idles.

    The spectators' readings are ignored, since a revival is a property of the main qubit alone.

    Args:
        fit: The fit, which gives the envelope |ξ₂(t)|.
        preparation: The excited population that each spectator was prepared with.
    """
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
    """Return the largest rise of the fitted coherence or population within the sweep.

    Unlike `Rise.height`, it includes rises between the measured delays. `preparation` holds each
    spectator's excited population.
    """
    environment = fit.model.environment(preparation)
    times = np.linspace(0, 1, 1000)
    curves = np.abs(environment.coherence(times)[0]), environment.excited(times)[0]
    return max(float((curve - np.minimum.accumulate(curve)).max()) for curve in curves)


def term_rise(fit: Fit, term: Term) -> TermRise:
    """Test whether the data show the revival that one term would cause on its own.

    At first a weak fluctuator looks like any slow noise, so it is named only if its part of the
    signal falls and rises again. The envelope tested is the term's factor on the coherence, times
    the decay from T1, T2 and the terms that cannot revive. Without a Ramsey sweep both p-values are
    1.
    """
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
    """Return the system with its frequency shifts halved.

    At resonance with a two-level system (TLS), the qubit's lines follow only half of a shift. So
    that half must be large enough to show.
    """
    return replace(system, splitting=system.splitting / 2, offset=system.offset / 2)
