"""The mutual information of a dataset's first two qubits against delay, and the test that it grows.

The mutual information I(A:B) = S(A) + S(B) − S(AB) is in bits (equations 22 and 23 of the paper).
It grows long before the first revival, so it shows couplings that are too weak for the other
witnesses. Shot noise biases it upward, and a bootstrap estimates that bias. In the arrays of draws
below, the first entry is the data and the others are resamples.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr

from qiskit_nonmarkov.data.dataset import UNMEASURED, Dataset
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.core.series import in_one_frame, witnessed_rows
from qiskit_nonmarkov.inference.numerics.tomography import nearest_state
from qiskit_nonmarkov.inference.witnesses.backflow import MIN_DELAYS
from qiskit_nonmarkov.physics.channels import mutual_information, two_qubit_state
from qiskit_nonmarkov.results.artifacts import Artifact, MutualInfoCurve, MutualInfoCurves
from qiskit_nonmarkov.results.estimate import SIGNIFICANCE, Estimate, bounded_p_value
from qiskit_nonmarkov.results.reasons import Why, because, distinct

_DRAWS = 200
# How much one qubit's state may plausibly shift the other's reading, as an expectation value.
_CROSSTALK_SPREAD = 0.03
# The sign of each outcome 00, 10, 01, 11 in ⟨II⟩, ⟨σI⟩, ⟨Iσ⟩ and ⟨σσ⟩.
_SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


@dataclass(frozen=True, eq=False)
class PairData:
    """Two-qubit tomography of one prepared state. A row is a circuit, and rows are sorted by delay.

    Attributes:
        prep: The label of each qubit's prepared state.
        delays: The distinct delays in seconds, of shape (delays,).
        counts: The counts of the outcomes 00, 10, 01 and 11, of shape (rows, 4).
        signs: The sign with which each outcome enters each Pauli expectation, of shape (rows, 4,
            16). It is zero for a Pauli that the row does not measure. σ_i σ_j has the index 4i + j,
            in the order I, X, Y, Z.
        starts: The first row of each delay, of shape (delays,).
    """

    prep: tuple[str, ...]
    delays: np.ndarray
    counts: np.ndarray
    signs: np.ndarray
    starts: np.ndarray

    @property
    def shots(self) -> np.ndarray:
        """The shots behind each Pauli expectation, of shape (delays, 16)."""
        return np.add.reduceat(self.counts.sum(axis=1)[:, None] * self.signs[:, 0], self.starts)

    def expectations(self, rng: np.random.Generator) -> np.ndarray:
        """Return ⟨σ_i σ_j⟩ as read out, for the data and for multinomial resamples of them.

        Returns:
            An array of shape (1 + draws, delays, 4, 4), whose first entry is the data.
        """
        totals = self.counts.sum(axis=1, keepdims=True)
        whole = np.ceil(totals).astype(int)
        drawn = rng.multinomial(whole[:, 0], self.counts / totals, size=(_DRAWS, len(totals)))
        counts = np.concatenate([self.counts[None], drawn * totals / whole])
        sums = np.add.reduceat(counts.swapaxes(0, 1) @ self.signs, self.starts).swapaxes(0, 1)
        return (sums / self.shots).reshape(-1, len(self.delays), 4, 4)


def pair_data(dataset: Dataset) -> list[PairData]:
    """Return the data of each prepared state that has all 15 Pauli expectations.

    Delays that lack a Pauli are dropped, and so are states with fewer than `MIN_DELAYS` left.
    """
    if len(dataset.qubits) < 2:
        return []
    dataset = witnessed_rows(dataset.unordered())
    dataset = in_one_frame(dataset, dataset.preps).merged()
    counts = dataset.histogram([0, 1])
    axes = np.searchsorted([UNMEASURED, "X", "Y", "Z"], dataset.bases[:, :2])
    signs = np.zeros((len(dataset), 4, 16))
    for kind, (first, second) in enumerate([(0, 0), (1, 0), (0, 1), (1, 1)]):
        measured = (axes >= [first, second]).all(axis=1) & counts.any(axis=1)
        # A parity gives the expectation of all the qubits in it, and nothing else.
        whole = (dataset.bases != UNMEASURED).sum(axis=1) == first + second
        rows = np.flatnonzero(measured & (~dataset.parity_only | whole))
        signs[rows, :, 4 * first * axes[rows, 0] + second * axes[rows, 1]] = _SIGNS[kind]

    found = []
    for prep in np.unique(dataset.preps, axis=0):
        rows = np.flatnonzero((dataset.preps == prep).all(axis=1) & signs.any(axis=(1, 2)))
        delays, index = np.unique(dataset.delays[rows], return_inverse=True)
        covered = np.zeros((len(delays), 16))
        np.add.at(covered, index, signs[rows, 0])
        complete = covered.min(axis=1) > 0
        if np.count_nonzero(complete) >= MIN_DELAYS:
            rows = rows[complete[index]]
            delays, starts = np.unique(dataset.delays[rows], return_index=True)
            found.append(PairData(tuple(prep.tolist()), delays, counts[rows], signs[rows], starts))
    return found


def why_no_mutual_info(dataset: Dataset) -> str | None:
    """Return a sentence on what the dataset lacks for the mutual information, or None."""
    if pair_data(dataset):
        return None
    return (
        f"it needs the first two qubits in all nine pairs of bases at {MIN_DELAYS} or more delays"
    )


def without_crosstalk(data: PairData, expectations: np.ndarray) -> np.ndarray:
    """Subtract the correlations that readout crosstalk creates in every basis.

    Crosstalk correlates the two readings even in a product state. It has two sizes, one for each
    direction. They are fitted to the connected correlators ⟨σσ⟩ − ⟨σ⟩⟨σ⟩ that the idle cannot have
    caused: all nine at zero delay, and ZZ at any delay, since ZZ coupling leaves the populations
    independent. Each size has a Gaussian prior of width `_CROSSTALK_SPREAD`, and is cut off at
    twice that width.

    Args:
        data: The tomography, which gives the delays and the shots.
        expectations: The result of `PairData.expectations`, of shape (1 + draws, delays, 4, 4).

    Returns:
        The corrected expectations, in the same shape.
    """
    first = expectations[..., 1:, :1]
    second = expectations[..., :1, 1:]
    connected = expectations[..., 1:, 1:] - first * second
    spread = [
        1 - of_qubit * of_qubit.mean(axis=(-2, -1), keepdims=True)
        for of_qubit in (first[0], second[0])
    ]
    shapes = np.array([np.broadcast_to(shape, connected.shape[1:]) for shape in spread])
    is_product = (data.delays == 0)[:, None, None] | (np.arange(9) == 8).reshape(3, 3)
    weights = is_product * data.shots.reshape(-1, 4, 4)[:, 1:, 1:]
    information = (
        np.einsum("adij,dij,bdij->ab", shapes, weights, shapes) + np.eye(2) / _CROSSTALK_SPREAD**2
    )
    sizes = np.einsum("ndij,adij->na", connected * weights, shapes) @ np.linalg.inv(information)
    corrected = expectations.copy()
    corrected[..., 1:, 1:] -= np.tensordot(
        sizes.clip(-2 * _CROSSTALK_SPREAD, 2 * _CROSSTALK_SPREAD), shapes, 1
    )
    return corrected


def growth_p_values(data: PairData, expectations: np.ndarray) -> np.ndarray:
    """Test each later delay for more mutual information than the first delay has.

    Readout errors are left in. Independent errors cannot create correlations, and they keep the
    state away from pure states, where the bootstrap is least reliable.

    Args:
        data: The tomography, which gives the shots.
        expectations: Pauli expectations without crosstalk, of shape (1 + draws, delays, 4, 4).

    Returns:
        One-sided p-values of shape (delays − 1,), not yet multiplied by their number.
    """
    information = _information(expectations)
    value, deviations = _corrected(information)
    # Near pure states a bootstrap finds only part of the bias, so the correction is uncertain by
    # its own size. Nor does it see any spread in outcomes that never occurred.
    variance = deviations.var(axis=0) + (information[0] - value) ** 2 + data.shots.min(axis=1) ** -2
    z = (value[1:] - max(value[0], 0)) / np.sqrt(variance[1:] + variance[0])
    return stdtr(_DRAWS - 1, -z)


def analyse_mutual_info(dataset: Dataset, context: Context) -> Findings:
    """Test whether the mutual information of the first two qubits grows, and measure its peak.

    Returns:
        The rows ``mutual_info_p_value`` and ``mutual_info_peak``, and the artifact
        ``mutual_info_curves``. The p-value is the least one times the number of comparisons, over
        all delays and prepared states. The peak and the curves are corrected for readout errors,
        crosstalk and shot noise. The raw values are corrected for readout errors alone.
    """
    rng = context.rng()
    pair = dataset.qubits[:2]
    groups = pair_data(dataset)
    readouts = [Readout.of(dataset, position, context.readouts) for position in (0, 1)]
    first, second = (readout.correction(rng, _DRAWS)[:, None] for readout in readouts)
    num_tests = sum(len(data.delays) - 1 for data in groups)

    curves: list[MutualInfoCurve] = []
    spreads = []
    p_value = 1.0
    alive = np.zeros(2, dtype=bool)
    for data in groups:
        as_read = data.expectations(rng)
        measured = without_crosstalk(data, as_read)
        p_values = num_tests * growth_p_values(data, measured)
        p_value = min(p_value, p_values.min())
        alive |= _responds(data, measured[0])
        information = _information(first @ measured @ second.swapaxes(-1, -2))
        value, deviations = _corrected(information)
        spreads.append((value, deviations))
        curves.append(
            {
                "prep": list(data.prep),
                "delays": data.delays,
                "mutual_info": value.clip(0),
                "mutual_info_error": deviations.std(axis=0),
                "raw_mutual_info": _information(first[0] @ as_read[0] @ second[0].swapaxes(-1, -2)),
                "significant": np.append(False, p_values < SIGNIFICANCE),
            }
        )
    doubts = distinct(readouts[0].doubts + readouts[1].doubts)
    if not doubts and not alive.all():
        doubts = because(Why.SAME_IN_EVERY_BASIS, qubit=pair[alive.argmin()])
    test = Estimate("mutual_info_p_value", bounded_p_value(p_value), pair, doubts=doubts)
    peak, error = _peak(*(np.hstack(part) for part in zip(*spreads, strict=True)))
    raw = max(float(curve["raw_mutual_info"].max()) for curve in curves)
    notes = distinct(readouts[0].notes + readouts[1].notes)
    row = replace(test, name="mutual_info_peak", value=peak, error=error, unit="bit", notes=notes)
    return Findings(
        [test, replace(row, extra={"raw": raw})],
        [Artifact("mutual_info_curves", pair, MutualInfoCurves(curves=curves))],
    )


def _information(expectations: np.ndarray) -> np.ndarray:
    """Return the mutual information in bits of Pauli expectations of shape (..., 4, 4).

    This is equation 22 of the paper, evaluated on the nearest physical state.
    """
    return mutual_information(nearest_state(two_qubit_state(expectations)))


def _corrected(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Remove the bootstrap's estimate of the bias from a statistic.

    Args:
        draws: The statistic on the data and then on the resamples, of shape (1 + draws, delays).

    Returns:
        The corrected value, of shape (delays,), and each resample's deviation from the mean of the
        resamples, of shape (draws, delays).
    """
    mean = draws[1:].mean(axis=0)
    return 2 * draws[0] - mean, draws[1:] - mean


def _peak(values: np.ndarray, deviations: np.ndarray) -> tuple[float, float]:
    """Return the maximum of noisy values and its standard error, without the bias of selection.

    The largest of many noisy values is too large on average. So values + deviation picks the place,
    and values − deviation, whose noise is independent, gives the height.

    Args:
        values: The values, of shape (points,).
        deviations: Draws of noise like that of the values, of shape (draws, points).
    """
    places = (values + deviations).argmax(axis=1)
    heights = values[places] - deviations[np.arange(len(places)), places]
    return max(float(heights.mean()), 0.0), float(np.sqrt(deviations.var(axis=0)[places].mean()))


def _responds(data: PairData, expectations: np.ndarray) -> np.ndarray:
    """Return for each of the two qubits whether its reading ever depends on the basis.

    A dead qubit reads the same in X, Y and Z at every delay. `expectations` has the shape (delays,
    4, 4).
    """
    marginals = np.array([expectations[:, 1:, 0], expectations[:, 0, 1:]])
    return (np.ptp(marginals, axis=2) * np.sqrt(data.shots.min(axis=1)) > 6).any(axis=1)
