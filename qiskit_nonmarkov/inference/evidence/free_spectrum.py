"""The spectrum of the dephasing noise, both from the fitted mechanisms and free of any model.

The spectrum S(f) is one-sided and in Hz²/Hz. It includes white dephasing, but not relaxation. Under
N evenly spaced pulses, an idle of length t feels the noise near the frequency N/(2t). So the decays
under several dynamical decoupling (DD) sequences measure S. Its values at a few frequencies, the
"knots", are fitted to all of those decays at once through their exact filter functions.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import CoherenceCells
from qiskit_nonmarkov.inference.numerics import least_squares
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.sequences import PulseSequence, filter_function

# Fewer DD sequences cannot tell a slope of the spectrum from a knee.
_MIN_SEQUENCES = 3
_KNOTS_PER_DECADE = 2.5
# A spectrum that is not 1/f bends between the knots, which shifts their values by about this share.
_INTERPOLATION_ERROR = 0.07
# Where the model's own decays would be misread by this share, the noise is not Gaussian.
_NOT_GAUSSIAN = 0.25


@dataclass(frozen=True, eq=False)
class FreeSpectrum:
    """The noise spectrum at the knots. All arrays have the shape (knots,).

    Attributes:
        frequencies: The knots, in Hz.
        density: The spectrum without a model, in Hz²/Hz. Noise can make it negative.
        density_error: Its standard error, which includes 7% of `model_density` for interpolation.
        model_density: The spectrum of the fitted mechanisms, in Hz²/Hz.
        model_density_error: Its standard error.
        is_constrained: Whether `density_error` is under half of `model_density`, or under half of
            the density that would dephase the qubit as much as its T1 does.
        is_gaussian: Whether a spectrum describes the noise, which fails for a strong fluctuator. It
            is false if the model has a term that can revive, and the same inversion of the model's
            exact decays misses `model_density` by more than 25% and by more than its error.
    """

    frequencies: np.ndarray
    density: np.ndarray
    density_error: np.ndarray
    model_density: np.ndarray
    model_density_error: np.ndarray
    is_constrained: np.ndarray
    is_gaussian: np.ndarray


def has_spectrum(fit: Fit) -> bool:
    """Return whether the data hold enough DD sequences for a spectrum."""
    return len(fit.observations.sequences) >= _MIN_SEQUENCES


def model_density(model: Model, frequencies: np.ndarray) -> np.ndarray:
    """Return the spectrum of a model's terms plus its white dephasing.

    Args:
        model: A model, or a batch of models.
        frequencies: In cycles per unit of the model's time. A model in SI units takes Hz, and gives
            Hz²/Hz.
    """
    omega = 2 * np.pi * frequencies
    coloured = sum((t.mechanism.density(t.values, omega) for t in model.terms), 0 * omega)
    return coloured / (2 * np.pi) + model.main["dephasing"] / np.pi**2


def free_spectrum(fit: Fit) -> FreeSpectrum | None:
    """Fit the spectrum to the decays under DD sequences.

    The knots span the frequencies N/(2t) of the points whose signal is over three standard errors.

    Returns:
        The spectrum, or None if there are too few sequences, or fewer than six such points.
    """
    if not has_spectrum(fit):
        return None
    observations = fit.observations
    main = fit.model.main
    names = [idles.pulses[0] for idles in observations.idles for _ in idles.time]
    # Excited spectators that decay would add to the qubit's own noise.
    cells = observations.coherence
    chosen = (
        ~cells.is_free
        & ~cells.excited.any(axis=0)
        & (cells.projection.real**2 > 0.5)
        & (cells.time > 0)
    )
    cells, sequences = cells.select(chosen), [names[k] for k in cells.idle[chosen]]
    counts = np.array([len(name) for name in sequences])
    lengths = cells.time + (counts + 1) * main["gate_time"]
    is_alive = np.abs(fit.expected.ideal[chosen]) ** 2 * cells.shots > 9
    if is_alive.sum() < 6:
        return None
    lowest, highest = np.quantile((counts / (2 * lengths))[is_alive], [0, 0.97])
    knots = np.geomspace(lowest, highest, 2 + int(_KNOTS_PER_DECADE * np.log10(highest / lowest)))
    weights = np.array([_weights(*pair, knots) for pair in zip(sequences, lengths, strict=True)])
    invert = partial(_inverted, fit, np.column_stack([weights, counts, lengths / 2]), knots)
    measured, errors = invert(cells)
    expected = fit.expected.coherence[chosen].clip(-1, 1)
    ideal = replace(cells, ones=cells.shots * (1 - expected) / 2)
    modelled = model_density(fit.model, knots)
    misread = np.abs(invert(ideal)[0] - modelled)
    is_gaussian = np.full(len(knots), not any(term.mechanism.source for term in fit.model.terms))
    is_gaussian |= misread < np.maximum(_NOT_GAUSSIAN * modelled, errors)
    errors = np.hypot(errors, _INTERPOLATION_ERROR * modelled) / fit.duration
    frequencies = knots / fit.duration
    model, spread = np.transpose(
        [fit.estimate(partial(model_density, frequencies=f)) for f in frequencies[:, None]]
    )
    # Noise far below that of relaxation matters little, so a bound on it is an answer too.
    scale = np.maximum(model, main["decay"] / fit.duration / (2 * np.pi**2))
    return FreeSpectrum(
        frequencies=frequencies,
        density=measured / fit.duration,
        density_error=errors,
        model_density=model,
        model_density_error=spread,
        is_constrained=errors < 0.5 * scale,
        is_gaussian=is_gaussian,
    )


def _weights(sequence: PulseSequence, length: float, knots: np.ndarray) -> np.ndarray:
    """Return the weights w for which the noise leaves the coherence exp(−w·S(knots)).

    Between knots the spectrum is 1/f times a straight line in log f. It is 1/f below the first
    knot, and flat above the last.

    Args:
        sequence: The pulses during the idle.
        length: The duration of the idle, with its pulses.
        knots: The frequencies, in cycles per unit of `length`.
    """
    turns, response = _response(sequence)
    frequencies = turns / length
    place = np.log(frequencies)
    hats = np.array([np.interp(place, np.log(knots), one) for one in np.eye(len(knots))])
    return (
        2 * np.pi**2 * length * (hats * knots[:, None] / frequencies.clip(max=knots[-1])) @ response
    )


@cache
def _response(sequence: PulseSequence) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of frequencies in cycles per idle, and the filter function's integral at each.

    The integrals add up to 1/2. The last point stands for the whole tail beyond the grid.
    """
    turns = np.arange(0.05, 6 * len(sequence) + 20, 0.1)
    response = 0.1 * filter_function(sequence, turns)
    return np.append(turns, 2 * turns[-1]), np.append(response, 0.5 - response.sum())


def _inverted(
    fit: Fit, exponents: np.ndarray, knots: np.ndarray, cells: CoherenceCells
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the spectrum at the knots to the counts, by maximum likelihood.

    A cell's expectation is offset + amplitude·projection·exp(−exponents·x), where x holds the
    spectrum, the loss per pulse and the relaxation rate. All but the spectrum have narrow priors
    around the values of `fit`. The spectrum may come out negative, which keeps it unbiased.

    Args:
        fit: The fit, which gives the starting values and the priors.
        exponents: The decay exponent per unit of each entry of x, of shape (cells, knots + 2).
        knots: The frequencies, in cycles per `fit.duration`.
        cells: The counts under DD sequences.

    Returns:
        The spectrum and its standard errors, in units of 1/`fit.duration` and of shape (knots,).
    """
    main = fit.model.main
    offset, contrast = fit.model.readout()
    start = model_density(fit.model, knots)
    known = [main["pulse_loss"], main["decay"], contrast * np.exp(-main["shrinkage"]), offset]
    spreads = [2e-3, np.nan_to_num(fit.error((0, "decay")), nan=1e-6), 0.02]
    spreads.append(fit.estimate(lambda model: model.readout()[0])[1])
    centre = np.append(start, known)
    widths = np.append(30 * (start + 0.1), spreads) + 1e-9

    def evaluate(values: np.ndarray) -> Evaluation:
        decay = cells.projection.real * np.exp(-(exponents @ values[:-2]))
        residuals, slopes = cells.residuals(values[-1] + values[-2] * decay)
        jacobian = np.column_stack([-values[-2] * decay[:, None] * exponents, decay, decay * 0 + 1])
        return (
            np.append(residuals, (values - centre) / widths),
            np.vstack([jacobian * slopes[:, None], np.diag(1 / widths)]),
        )

    parameters = least_squares.unnamed(centre, centre - 10 * widths, centre + 10 * widths)
    best, _ = least_squares.minimise(evaluate, parameters)
    jacobian = evaluate(best)[1]
    variances = least_squares.covariance(jacobian.T @ jacobian).diagonal() * fit.goodness.dispersion
    return best[: len(knots)], np.sqrt(variances[: len(knots)])
