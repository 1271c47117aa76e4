"""Readout errors: from calibration rows or from the user, with their uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.results.reasons import Reasons, Why, when

# Below this contrast a reading says next to nothing about the qubit.
MIN_CONTRAST = 0.1


@dataclass(frozen=True)
class Readout:
    """One qubit's readout errors. A measured expectation is offset + contrast × the true one.

    Attributes:
        errors: P(1|0) and P(0|1), the probabilities of a false 1 and of a false 0.
        stderrs: Their standard errors.
        origin: "calibration", "user", or "none" for a readout that is only assumed.
    """

    errors: tuple[float, float] = (0.0, 0.0)
    stderrs: tuple[float, float] = (0.0, 0.0)
    origin: str = "none"

    @classmethod
    def of(cls, dataset: Dataset, position: int, supplied: Mapping[int, Self]) -> Self:
        """Return a qubit's readout: as supplied, else as calibrated, else a perfect one.

        The calibration is the rows that read |0⟩ and |1⟩ in Z at zero delay. The errors describe
        the dataset's counts, and so include the `compression` that a reader has applied to them.

        Args:
            dataset: The counts.
            position: The qubit's position in the dataset.
            supplied: The user's readouts, by physical qubit.
        """
        compression = dataset.compression or 1.0
        if dataset.qubits[position] in supplied:
            return supplied[dataset.qubits[position]].compressed(compression)
        counts = dataset.histogram([position])
        rows = (dataset.delays == 0) & (dataset.bases[:, position] == "Z") & ~dataset.parity_only
        ground, excited = (
            counts[rows & (dataset.preps[:, position] == label)].sum(axis=0)
            for label in ("Zp", "Zm")
        )
        shots = np.array([ground.sum(), excited.sum()])
        if not shots.all():
            return cls().compressed(compression)
        wrong = np.array([ground[1], excited[0]])
        smoothed = (wrong + 0.5) / (shots + 1)
        stderrs = np.sqrt(smoothed * (1 - smoothed) / shots)
        return cls(tuple((wrong / shots).tolist()), tuple(stderrs.tolist()), "calibration")

    def compressed(self, factor: float) -> Self:
        """Return the readout whose measured expectation values are `factor` times this one's."""
        false_one, false_zero = (factor * error + (1 - factor) / 2 for error in self.errors)
        return replace(self, errors=(false_one, false_zero))

    @property
    def contrast(self) -> float:
        """1 − P(1|0) − P(0|1)."""
        return 1 - self.errors[0] - self.errors[1]

    @property
    def offset(self) -> float:
        """P(0|1) − P(1|0)."""
        return self.errors[1] - self.errors[0]

    @property
    def stderr(self) -> float:
        """The standard error of the contrast, and equally of the offset."""
        return float(np.hypot(*self.stderrs))

    @property
    def doubts(self) -> Reasons:
        """Why the readout cannot be inverted: its contrast is too low, or within 5σ of zero."""
        is_clear = self.contrast > max(MIN_CONTRAST, 5 * self.stderr)
        return when(not is_clear, Why.UNREADABLE, contrast=self.contrast, error=self.stderr)

    @property
    def notes(self) -> Reasons:
        """A note that results are not corrected for readout error, if there is no calibration."""
        return when(self.origin == "none", Why.UNCALIBRATED)

    def correction(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """Return matrices that undo the readout on a vector (1, x, y, z).

        Args:
            rng: The source of the resamples.
            draws: How many times to resample the readout errors within their standard errors.

        Returns:
            An array of shape (1 + draws, 4, 4), with the estimate first. If the readout cannot be
            inverted, every matrix is the identity.
        """
        errors = self.errors + self.stderrs * rng.standard_normal((draws + 1, 2))
        errors[0] = self.errors
        if self.doubts:
            errors[:] = 0
        contrast = 1 - errors.sum(axis=1)
        matrices = np.eye(4) / contrast[:, None, None]
        matrices[:, 0, 0] = 1
        matrices[:, 1:, 0] = ((errors[:, 0] - errors[:, 1]) / contrast)[:, None]
        return matrices


def supplied_readouts(matrices: Mapping[int, ArrayLike]) -> dict[int, Readout]:
    """Convert the user's 2×2 assignment matrices A[read, prepared] to readouts, by qubit.

    Raises:
        InputError: If a matrix is not 2×2, has a negative entry, or has a column that does not sum
            to 1.
    """
    readouts = {}
    for qubit, given in matrices.items():
        matrix = np.asarray(given, dtype=float)
        if matrix.shape != (2, 2) or matrix.min() < 0 or not np.allclose(matrix.sum(axis=0), 1):
            raise InputError(
                f"The assignment matrix of qubit {qubit} must be 2×2 with A[read, prepared] ≥ 0 "
                f"and columns that sum to 1, got {matrix.tolist()}."
            )
        readouts[int(qubit)] = Readout((float(matrix[1, 0]), float(matrix[0, 1])), origin="user")
    return readouts
