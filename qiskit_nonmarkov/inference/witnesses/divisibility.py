"""The test of CP-divisibility by the maps between two delays, and the size of a violation.

An evolution is CP-divisible if the map from any time s to any later time t is completely positive
and trace preserving (CPTP; equation 2 of the paper). That map is S_t·S_s⁻¹, and it is completely
positive if its Choi matrix has no negative eigenvalue (equations 11 and 12). Here the S are Pauli
transfer matrices, and a "cell" is one pair of delays s < t. Preparation errors cancel in S_t·S_s⁻¹.

The test. If a CPTP map V takes the outputs at s to those at t, the measured matrices obey S_t·S_s⁻¹
= V + R·S_s⁻¹ exactly, where R = S_t − V·S_s holds 12 numbers of pure noise. So a negative
eigenvalue is bounded by a linear function of R. Divided by that function's standard error it cannot
exceed a χ variable with 12 degrees of freedom, however ill conditioned S_s is and however the
eigenvector was chosen.

The size. Picking the most negative cells and then reporting them would count noise as negativity.
So random noise is added to one copy of the data and subtracted from another, which makes the two
independent. One copy picks the cells and their eigenvectors, and the other is evaluated there. The
result is the mean over many such splits, and its error is the scatter of the whole procedure on
resampled data.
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
# A map is ill conditioned if its weakest singular value is under 1/100, or under four times the
# noise. The test still holds there, but the eigenvalue means little, so the measures skip it.
_MAX_CONDITION = 100.0
_MIN_SIGNAL_TO_NOISE = 4.0


@dataclass(frozen=True, eq=False)
class IntermediateMaps:
    """The maps between all pairs of delays s < t, by linear inversion.

    Attributes:
        outputs: The measured Bloch vectors, of shape (delays, 3, inputs), with the readout offset
            removed. The contrast is left in: it only shrinks the translation of each intermediate
            map, which keeps a qubit map completely positive.
        variance: The shot-noise variance of `outputs`, in the same shape.
        inputs: The prepared Bloch vectors, of shape (inputs, 3).
        readout: The readout errors, whose uncertainty limits how well the offset was removed.
    """

    outputs: np.ndarray
    variance: np.ndarray
    inputs: np.ndarray
    readout: Readout

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the earlier and the later delay of each cell, each of shape (cells,)."""
        earlier, later = np.triu_indices(len(self.outputs), 1)
        return earlier, later

    @cached_property
    def transfer(self) -> np.ndarray:
        """The Pauli transfer matrix S_t of each delay, of shape (delays, 4, 4)."""
        return with_trace_row(linear_transfer(self.outputs, self.inputs))

    @cached_property
    def well_conditioned(self) -> np.ndarray:
        """For each delay, whether its map stands far enough above the noise to be inverted."""
        return self.is_invertible(self.transfer)

    def is_invertible(self, transfer: np.ndarray) -> np.ndarray:
        """Return whether each transfer matrix is well conditioned, given the noise of these data.

        Args:
            transfer: Matrices of shape (..., delays, 4, 4). The weakest singular value of the 3×3
                block that acts on the Bloch vector decides.

        Returns:
            A mask of shape (..., delays).
        """
        gain = pseudo_inverse(self.inputs)[:, 1:] ** 2
        noise = np.sqrt((self.variance @ gain).mean(axis=(1, 2)))
        block = transfer[..., 1:, 1:]
        weakest = np.sqrt(np.linalg.eigvalsh(block @ block.swapaxes(-1, -2))[..., 0].clip(0))
        return (weakest > _MIN_SIGNAL_TO_NOISE * noise) & (weakest > 1 / _MAX_CONDITION)

    @cached_property
    def maps(self) -> np.ndarray:
        """The map S_t·S_s⁻¹ of each cell (equation 11 of the paper), of shape (cells, 4, 4)."""
        return self.transfer[self.cells[1]] @ self.inverse[self.cells[0]]

    @cached_property
    def witness(self) -> np.ndarray:
        """The projector on the eigenvector of each cell's least Choi eigenvalue.

        It is written as a transfer matrix, of shape (cells, 4, 4), so that the eigenvalue is the
        sum of its elementwise product with the map.
        """
        vector = np.linalg.eigh(choi_from_transfer(self.maps))[1][..., 0]
        return transfer_from_choi(vector[:, :, None] * vector[:, None, :].conj())

    @cached_property
    def least(self) -> np.ndarray:
        """The least eigenvalue of each cell's Choi matrix (equation 12), of shape (cells,)."""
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
        """Each cell's p-value, multiplied by the number of cells.

        Unequal readout errors do not cancel in S_t·S_s⁻¹. So each eigenvalue is first raised by the
        most that a wrong offset could cause: an offset of 1% plus three standard errors, or of 10%
        without a calibration.
        """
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
        """The inverse S_s⁻¹ of each delay's transfer matrix, of shape (delays, 4, 4)."""
        # Few shots or dead data can give an exactly singular map; the floor is far below any noise.
        left, values, right = np.linalg.svd(self.transfer)
        return ((left / values.clip(1e-9)[:, None]) @ right).swapaxes(1, 2)

    @cached_property
    def _gradient(self) -> np.ndarray:
        """The derivative of `least` by the outputs at t, of shape (cells, 3, inputs)."""
        to_outputs = pseudo_inverse(self.inputs) @ self.inverse
        return self.witness[:, 1:] @ to_outputs[self.cells[0]].swapaxes(1, 2)


# A value and its standard error.
Measure = tuple[float, float]

# The number of splits of the data into two independent copies.
_SPLITS = 60
# For the errors: the number of resamples, the splits of each, and the most cells that are kept.
_RESAMPLES = 30
_RESAMPLED_SPLITS = 20
_RESAMPLED_CELLS = 450
# A cell counts once it is this many standard errors below zero.
_COUNTED_Z = 4.0


def violation_measures(maps: IntermediateMaps, rng: np.random.Generator) -> tuple[Measure, Measure]:
    """Measure how far the maps are from CP-divisible, using only well-conditioned cells.

    The RHP (Rivas–Huelga–Plenio) measure is Σ ln(1 − λ) over intervals that do not overlap, where λ
    is an interval's least Choi eigenvalue. It is a lower bound, since the true measure diverges at
    a singular map.

    Returns:
        The most clearly negative eigenvalue, which is at most 0, and the RHP measure, which is at
        least 0. Each comes with its standard error. All are NaN if no map can be inverted.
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
            _held_out_eigenvalues(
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


def _held_out_eigenvalues(
    witness: np.ndarray,
    inverse: np.ndarray,
    picking: np.ndarray,
    judging: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Return each cell's eigenvalue on the held-out copy of the data.

    The held-out copy may be singular, so its map is expanded to first order around the map of the
    copy that picked the eigenvector.

    Args:
        witness: The projectors on the chosen eigenvectors, of shape (cells, 4, 4).
        inverse: The inverses of `picking`.
        picking: The transfer matrices of the picking copy, of shape (..., delays, 4, 4).
        judging: The transfer matrices of the held-out copy, in the same shape.
        cells: The indices of the earlier and the later delay of each cell.

    Returns:
        An array of shape (..., cells).
    """
    inverse = inverse[..., cells[0], :, :]
    earlier, later = cells
    picked = picking[..., later, :, :] @ inverse
    change = (judging[..., later, :, :] - picked @ judging[..., earlier, :, :]) @ inverse
    return (witness * (picked + change)).sum(axis=(-2, -1))


def _noise(maps: IntermediateMaps, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw shot noise of shape (count, delays, 3, inputs). The second half is minus the first."""
    half = np.sqrt(maps.variance) * rng.standard_normal((count // 2, *maps.outputs.shape))
    return np.concatenate([half, -half])


def _resampled_variances(maps: IntermediateMaps, rng: np.random.Generator) -> np.ndarray:
    """Return the variances of the least eigenvalue and the RHP measure over resampled data.

    For speed, only the most negative cells are kept, and each keeps its eigenvector.
    """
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
        judged = _held_out_eigenvalues(
            maps.witness[cells], inverse, transfer, opposite, (earlier, later)
        )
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
    """Return the least eigenvalue and the RHP measure of each split.

    Dynamic programming finds the non-overlapping intervals with the largest Σ ln(1 − λ) on the
    picking copy. The same sum is then taken on the held-out copy.

    Args:
        earlier: The index of each cell's earlier delay, of shape (cells,).
        later: The index of each cell's later delay.
        bounds: An upper confidence bound on each picked eigenvalue, of shape (splits, cells). A
            cell enters the RHP measure only if its bound is negative. The cell with the least bound
            gives the least eigenvalue.
        picked: The eigenvalues on the picking copy, in the same shape.
        judged: The eigenvalues on the held-out copy, in the same shape.

    Returns:
        An array of shape (2, splits).
    """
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
