"""The test of CP-divisibility by the maps between two delays, and the size of a violation.

If a CPTP map V takes the outputs at s to those at t, the measured transfer matrices obey
S_t·S_s⁻¹ = V + R·S_s⁻¹ exactly, where R is the 12 numbers of noise in S_t − V·S_s. So a negative
eigenvalue of the inferred Choi matrix is at most a linear function of R. Divided by that function's
standard error it cannot exceed a χ variable with 12 degrees of freedom, however ill conditioned S_s
is and however the eigenvector was chosen. Preparation errors cancel in S_t·S_s⁻¹.

One of two independent copies of the data picks the cells and their eigenvectors, and the other is
evaluated there, so that noise cannot pass for negativity. That is averaged over many such splits.
The error is the scatter of the whole procedure, picking included, on resampled data.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.numerics.tomography import linear_transfer, pseudo_inverse
from qiskit_nonmarkov.physics.channels import choi_from_transfer, transfer_from_choi, with_trace_row
from qiskit_nonmarkov.results.estimate import bounded_p_value

# How far the readout offset P(0|1) − P(1|0) may be from the one assumed. A calibration cannot tell
# it from unequal errors in preparing |0⟩ and |1⟩.
CALIBRATED_OFFSET_ALLOWANCE = 0.01
UNCALIBRATED_OFFSET_ALLOWANCE = 0.1

_NOISE_DIMENSIONS = 12
_MAX_CONDITION = 100.0
_MIN_SIGNAL_TO_NOISE = 4.0


@dataclass(frozen=True, eq=False)
class IntermediateMaps:
    """The maps between all pairs of delays s < t, by linear inversion.

    `outputs` and `variance` have the shape (delays, 3, inputs), with the readout offset removed.
    The contrast is left in: it only shrinks the maps' translation, which keeps a qubit map CP.
    """

    outputs: np.ndarray
    variance: np.ndarray
    inputs: np.ndarray
    readout: Readout

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices s and t of each cell."""
        earlier, later = np.triu_indices(len(self.outputs), 1)
        return earlier, later

    @cached_property
    def transfer(self) -> np.ndarray:
        """The transfer matrix of each delay."""
        return with_trace_row(linear_transfer(self.outputs, self.inputs))

    @cached_property
    def well_conditioned(self) -> np.ndarray:
        """For each delay, whether its map stands far enough above the noise to be inverted."""
        return self.is_invertible(self.transfer)

    def is_invertible(self, transfer: np.ndarray) -> np.ndarray:
        """Whether transfer matrices of the shape (..., delays, 4, 4) stand clear of this noise."""
        gain = pseudo_inverse(self.inputs)[:, 1:] ** 2
        noise = np.sqrt((self.variance @ gain).mean(axis=(1, 2)))
        block = transfer[..., 1:, 1:]
        weakest = np.sqrt(np.linalg.eigvalsh(block @ block.swapaxes(-1, -2))[..., 0].clip(0))
        return (weakest > _MIN_SIGNAL_TO_NOISE * noise) & (weakest > 1 / _MAX_CONDITION)

    @cached_property
    def maps(self) -> np.ndarray:
        """S_t·S_s⁻¹ of each cell."""
        return self.transfer[self.cells[1]] @ self.inverse[self.cells[0]]

    @cached_property
    def witness(self) -> np.ndarray:
        """The projector on each cell's least eigenvector, as a transfer matrix."""
        vector = np.linalg.eigh(choi_from_transfer(self.maps))[1][..., 0]
        return transfer_from_choi(vector[:, :, None] * vector[:, None, :].conj())

    @cached_property
    def least(self) -> np.ndarray:
        """Each cell's least Choi eigenvalue."""
        return (self.witness * self.maps).sum(axis=(1, 2))

    @cached_property
    def error(self) -> np.ndarray:
        """The standard error of `least`. A map that expands also amplifies the noise at s."""
        earlier, later = self.cells
        by_later = self._gradient
        by_earlier = -self.maps[:, 1:, 1:].swapaxes(1, 2) @ by_later
        shot_noise = by_later**2 * self.variance[later] + by_earlier**2 * self.variance[earlier]
        offset = (by_later + by_earlier).sum(axis=(1, 2)) * self.readout.stderr
        return np.sqrt(shot_noise.sum(axis=(1, 2)) + offset**2)

    @cached_property
    def null_error(self) -> np.ndarray:
        """A bound on the standard error of `least` that holds for every CPTP intermediate map."""
        earlier, later = self.cells
        squares = self._gradient**2
        unknown_map = (squares.sum(axis=1) * self.variance[earlier].max(axis=1)).sum(axis=1)
        return np.sqrt((squares * self.variance[later]).sum(axis=(1, 2)) + unknown_map)

    @cached_property
    def offset_sensitivity(self) -> np.ndarray:
        """A bound on the change of `least` per unit of unremoved readout offset."""
        total = self._gradient.sum(axis=2)
        return np.abs(total.sum(axis=1)) + np.sqrt(3) * np.linalg.norm(total, axis=1)

    @cached_property
    def p_values(self) -> np.ndarray:
        """Each cell's p-value, multiplied by the number of cells."""
        allowance = CALIBRATED_OFFSET_ALLOWANCE + 3 * self.readout.stderr
        if self.readout.origin == "none":
            allowance = UNCALIBRATED_OFFSET_ALLOWANCE
        z = (-self.least - allowance * self.offset_sensitivity).clip(0) / self.null_error
        return (len(z) * chdtrc(_NOISE_DIMENSIONS, z**2)).clip(max=1)

    @property
    def p_value(self) -> float:
        """The p-value of the whole experiment."""
        return bounded_p_value(self.p_values.min())

    @cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of each delay's transfer matrix."""
        # Few shots or dead data can give an exactly singular map; the floor is far below any noise.
        left, values, right = np.linalg.svd(self.transfer)
        return ((left / values.clip(1e-9)[:, None]) @ right).swapaxes(1, 2)

    @cached_property
    def _gradient(self) -> np.ndarray:
        """The derivative of `least` by the outputs at t, of shape (cells, 3, inputs)."""
        to_outputs = pseudo_inverse(self.inputs) @ self.inverse
        return self.witness[:, 1:] @ to_outputs[self.cells[0]].swapaxes(1, 2)


Measure = tuple[float, float]

_SPLITS = 60
_RESAMPLES = 30
_RESAMPLED_SPLITS = 20
_RESAMPLED_CELLS = 450
# A cell counts once it is this many standard errors below zero.
_COUNTED_Z = 4.0


def violation_measures(maps: IntermediateMaps, rng: np.random.Generator) -> tuple[Measure, Measure]:
    """The least Choi eigenvalue and the RHP measure, each with its error, from invertible cells.

    The RHP measure is the sum of ln(1 − λ) over intervals that do not overlap. It is a lower bound,
    as the true one diverges at a singular map.
    """
    earlier, later = maps.cells
    usable = maps.well_conditioned[earlier]
    if not usable.any():
        return (np.nan, np.nan), (np.nan, np.nan)
    bounds, picked, judged = [], [], []
    for noise in _noise(maps, _SPLITS, rng):
        picking, judging = (replace(maps, outputs=maps.outputs + sign * noise) for sign in (1, -1))
        invertible = picking.well_conditioned[earlier]
        bound = picking.least + _COUNTED_Z * picking.null_error
        bounds.append(np.where(invertible if invertible.any() else usable, bound, np.inf))
        picked.append(picking.least)
        judged.append(
            _judged(
                picking.witness, picking.inverse, picking.transfer, judging.transfer, maps.cells
            )
        )
    splits = _measures(earlier, later, *map(np.array, (bounds, picked, judged)))
    variances = _resampled_variances(maps, rng) + splits.var(axis=1) / _SPLITS
    least, rhp = splits.mean(axis=1)
    errors = np.sqrt(variances)
    # Where nothing is found, the error is that of the one cell that could have been missed.
    least_floor = maps.error[usable].min()
    rhp_floor = np.median(maps.error[usable]) * (rhp < errors[1] + 0.05)
    return (min(least, 0.0), max(errors[0], least_floor)), (
        max(rhp, 0.0),
        max(errors[1], rhp_floor),
    )


def _judged(
    witness: np.ndarray,
    inverse: np.ndarray,
    picking: np.ndarray,
    judging: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Each cell's eigenvalue on the judging copy, to first order: that copy may be singular."""
    inverse = inverse[..., cells[0], :, :]
    earlier, later = cells
    picked = picking[..., later, :, :] @ inverse
    change = (judging[..., later, :, :] - picked @ judging[..., earlier, :, :]) @ inverse
    return (witness * (picked + change)).sum(axis=(-2, -1))


def _noise(maps: IntermediateMaps, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of noise like the data's own, in opposite pairs."""
    half = np.sqrt(maps.variance) * rng.standard_normal((count // 2, *maps.outputs.shape))
    return np.concatenate([half, -half])


def _resampled_variances(maps: IntermediateMaps, rng: np.random.Generator) -> np.ndarray:
    """Those of both measures on resampled data, with each eigenvector held fixed for speed."""
    cells = np.sort(
        np.argsort((maps.least + _COUNTED_Z * maps.null_error) / maps.null_error)[:_RESAMPLED_CELLS]
    )
    earlier = maps.cells[0][cells]
    later = maps.cells[1][cells]
    splits = _noise(maps, _RESAMPLED_SPLITS, rng)
    found = []
    size = np.linalg.norm(
        maps.witness[cells, 1:] @ maps.inverse[earlier].swapaxes(1, 2), axis=(1, 2)
    )
    for noise in np.sqrt(maps.variance) * rng.standard_normal((_RESAMPLES, *maps.outputs.shape)):
        transfer = with_trace_row(linear_transfer(maps.outputs + noise + splits, maps.inputs))
        inverse = np.linalg.inv(transfer + 1e-9 * np.eye(4))
        gradient = maps.witness[cells] @ inverse[:, earlier].swapaxes(2, 3)
        least = (gradient * transfer[:, later]).sum(axis=(2, 3))
        error = maps.null_error[cells] * np.linalg.norm(gradient[:, :, 1:], axis=(2, 3)) / size
        bounds = np.where(
            maps.is_invertible(transfer)[:, earlier], least + _COUNTED_Z * error, np.inf
        )
        opposite = np.roll(transfer, len(transfer) // 2, axis=0)
        judged = _judged(maps.witness[cells], inverse, transfer, opposite, (earlier, later))
        found.append(_measures(earlier, later, bounds, least, judged))
    # So few splits add scatter of their own. Two sets of them share only that of the data.
    sets = np.reshape(found, (_RESAMPLES, 2, 2, 2, -1)).mean(axis=(2, 4))
    sets -= sets.mean(axis=0)
    shared = sets.prod(axis=2).sum(axis=0) / (_RESAMPLES - 1)
    # That estimate is noisy itself, and must not make an error much too small.
    return np.maximum(shared, sets.mean(axis=2).var(axis=0, ddof=1) / 2)


def _measures(
    earlier: np.ndarray,
    later: np.ndarray,
    bounds: np.ndarray,
    picked: np.ndarray,
    judged: np.ndarray,
) -> np.ndarray:
    """Both measures for each split. The arrays have the shape (splits, cells)."""
    splits = np.arange(len(bounds))
    gains = np.log1p(-picked.clip(max=0)) * (bounds < 0)
    values = np.log((1 - judged).clip(0.5))
    # For each delay, the intervals up to it with the largest picked gain, and their judged sum.
    best, total = np.zeros((2, later.max() + 1, len(splits)))
    for end in range(1, len(best)):
        best[end] = best[end - 1]
        total[end] = total[end - 1]
        if (ending_here := np.flatnonzero(later == end)).size:
            options = np.where(
                gains[:, ending_here] > 0, best[earlier[ending_here]].T + gains[:, ending_here], -1
            )
            cell = ending_here[options.argmax(axis=1)]
            is_better = options.max(axis=1) > best[end]
            best[end, is_better] = options.max(axis=1)[is_better]
            total[end, is_better] = (total[earlier[cell], splits] + values[splits, cell])[is_better]
    return np.array([judged[splits, bounds.argmin(axis=1)], total[-1]])
