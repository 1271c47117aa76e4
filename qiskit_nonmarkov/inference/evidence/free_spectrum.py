"""The spectrum of the dephasing noise, from the fitted mechanisms and free of any model.

It is one-sided, in Hz²/Hz, and includes white dephasing but not relaxation. Under N pulses, an idle
of length t feels the noise near N/(2t).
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

# Fewer trains cannot tell a slope of the spectrum from a knee.
_MIN_TRAINS = 3
_KNOTS_PER_DECADE = 2.5
# A spectrum that is not 1/f bends between the knots, which shifts their values by about this share.
_INTERPOLATION_ERROR = 0.07
# Where the model's own decays would be misread by this share, the noise is not Gaussian.
_NOT_GAUSSIAN = 0.25


@dataclass(frozen=True, eq=False)
class FreeSpectrum:
    """The density at each frequency: free of any model, and of the fitted one."""

    frequencies: np.ndarray
    density: np.ndarray
    density_error: np.ndarray
    model_density: np.ndarray
    model_density_error: np.ndarray
    is_constrained: np.ndarray
    is_gaussian: np.ndarray


def has_spectrum(fit: Fit) -> bool:
    """Whether the data hold enough pulse trains for one."""
    return len(fit.observations.trains) >= _MIN_TRAINS


def model_density(model: Model, frequencies: np.ndarray) -> np.ndarray:
    """The spectrum of a model, or of a batch of them, in any consistent units."""
    omega = 2 * np.pi * frequencies
    coloured = sum((t.mechanism.density(t.values, omega) for t in model.terms), 0 * omega)
    return coloured / (2 * np.pi) + model.main["dephasing"] / np.pi**2


def free_spectrum(fit: Fit) -> FreeSpectrum | None:
    """The spectrum, if enough decays under pulse trains stand out from the noise."""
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
    """The decay exponent per unit of the spectrum at each knot.

    Between knots the spectrum is 1/f times a straight line in log f, and above the last it is flat.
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
    """Turns per idle, and the filter function's integral around each. They add up to 1/2."""
    turns = np.arange(0.05, 6 * len(sequence) + 20, 0.1)
    response = 0.1 * filter_function(sequence, turns)
    return np.append(turns, 2 * turns[-1]), np.append(response, 0.5 - response.sum())


def _inverted(
    fit: Fit, exponents: np.ndarray, knots: np.ndarray, cells: CoherenceCells
) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum at the knots and its errors. It may come out negative, which keeps it unbiased.

    The columns of `exponents` belong to the knots, to the loss per pulse and to the relaxation.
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
