"""How far CP-divisibility is violated, in measures that are free of shot-noise bias.

One of two independent copies of the data picks the cells and their eigenvectors, and the other is
evaluated there, so that noise cannot pass for negativity. That is averaged over many such splits.
The error is the scatter of the whole procedure, picking included, on resampled data.
"""

from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.inference.numerics.tomography import linear_transfer
from qiskit_nonmarkov.inference.witnesses.divisibility import IntermediateMaps
from qiskit_nonmarkov.physics.channels import with_trace_row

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
    (least, rhp), errors = splits.mean(axis=1), np.sqrt(variances)
    # Where nothing is found, the error is that of the one cell that could have been missed.
    least_floor, rhp_floor = (
        maps.error[usable].min(),
        np.median(maps.error[usable]) * (rhp < errors[1] + 0.05),
    )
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
    inverse, (earlier, later) = inverse[..., cells[0], :, :], cells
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
    earlier, later = maps.cells[0][cells], maps.cells[1][cells]
    splits, found = _noise(maps, _RESAMPLED_SPLITS, rng), []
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
    gains, values = np.log1p(-picked.clip(max=0)) * (bounds < 0), np.log((1 - judged).clip(0.5))
    # For each delay, the intervals up to it with the largest picked gain, and their judged sum.
    best, total = np.zeros((2, later.max() + 1, len(splits)))
    for end in range(1, len(best)):
        best[end], total[end] = best[end - 1], total[end - 1]
        if (own := np.flatnonzero(later == end)).size:
            options = np.where(gains[:, own] > 0, best[earlier[own]].T + gains[:, own], -1)
            cell = own[options.argmax(axis=1)]
            is_better = options.max(axis=1) > best[end]
            best[end, is_better] = options.max(axis=1)[is_better]
            total[end, is_better] = (total[earlier[cell], splits] + values[splits, cell])[is_better]
    return np.array([judged[splits, bounds.argmin(axis=1)], total[-1]])
