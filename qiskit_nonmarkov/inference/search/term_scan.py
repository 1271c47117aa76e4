"""A scan of a fit's residuals for a faint term, over all idles with and without pulses."""

import numpy as np

from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.numerics.spectrum import distance_cost, peaks
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism

# In radians over the longest idle. A peak is 2π wide.
_STEP = 1.5
# Beyond this many frequencies, the pulses of no train are near enough to resonate.
_MAX_POINTS = 1500
_PEAKS_TRIED = 2
# The best of a scan's chance peaks gains about 10 in χ², and a term costs twice that.
_LEAST_GAIN = 16.0


def scan_for_term(
    mechanism: Mechanism, model: Model, observations: Observations, limit: float, dispersion: float
) -> list[tuple[float, float]]:
    """The best frequencies up to `limit`, each with the multiple of the faint term that fits."""
    cells = observations.coherence
    grid = np.arange(1, _MAX_POINTS) * _STEP / cells.time.max()
    grid = grid[grid < limit]
    if (values := mechanism.scanned(grid[:, None])) is None:
        return []
    expected = Expectation(model, observations)
    signal = expected.ideal.real * model.readout()[1]
    weights = cells.information(expected.coherence) * signal / dispersion
    count = observations.prepared.shape[1]
    overlaps = np.bincount(cells.idle, weights * (cells.mean - expected.coherence), count)
    powers = np.bincount(cells.idle, weights * signal, count)
    effects = np.zeros((len(grid), count))
    for idles in observations.coherent_idles:
        effects[:, idles.places] = mechanism.factor(values, idles.time, idles.pulses[0]) - 1
    # The fit has taken up whatever looks like a smooth decay.
    times = np.concatenate([idles.time for idles in observations.idles])
    smooth = np.vander(times, 2) * np.sqrt(powers)[:, None]
    weighted = effects * np.sqrt(powers)
    weighted -= weighted @ smooth @ np.linalg.pinv(smooth)
    norms = (weighted**2).sum(axis=1) + 1e-30
    sizes = (effects @ overlaps / norms).clip(0)
    gains = sizes**2 * norms - distance_cost(grid)
    found = (k for k in peaks(gains, _PEAKS_TRIED) if gains[k] > _LEAST_GAIN)
    return [(float(grid[k]), float(sizes[k])) for k in found]
