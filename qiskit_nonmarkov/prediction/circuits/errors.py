"""The chance that noise changes a shot, from all the errors that could happen in it.

Each error happens with its chance times its risk, independently of the others. A shot is unchanged
if the signatures of the errors that happened cancel, which they also do if there are none.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import hadamard

from qiskit_nonmarkov.noise.idle import DEPHASING, RELAXATION, ZZ
from qiskit_nonmarkov.noise.released_names import EXCHANGE_CAUSE
from qiskit_nonmarkov.prediction.circuits.channels import (
    DETUNING,
    MID_CIRCUIT_READOUT,
    PHASE_CAUSES,
    CircuitChannels,
    flip_chance,
)
from qiskit_nonmarkov.prediction.circuits.exposure import X, Y, Z
from qiskit_nonmarkov.prediction.states import HASH_BITS

GATES = "gates"
PREPARATION = "preparation"
READOUT_ERROR = "readout_error"
# Each cause, with its words.
CAUSES = {
    GATES: "gates",
    PREPARATION: "preparation",
    READOUT_ERROR: "readout errors",
    RELAXATION: "relaxation",
    DEPHASING: "dephasing",
    DETUNING: "detuning",
    ZZ: "ZZ",
    EXCHANGE_CAUSE: "exchange of energy",
    MID_CIRCUIT_READOUT: "readouts of neighbours",
}
# Signatures are cut to 16 bits, which index a square of this side. Errors then cancel by chance in
# one shot of 65,536.
_SIDE = 256
# An error with a chance of exactly ½ leaves nothing, whose logarithm must still be finite.
_LEAST_FACTOR = 1e-12


class ShotErrors:
    """The errors of one circuit.

    Attributes:
        counts: By qubit and cause, the expected number of errors that matter in a shot.
    """

    def __init__(self, channels: CircuitChannels) -> None:
        self.counts: dict[tuple[int, str], float] = defaultdict(float)
        self._chances: list[np.ndarray] = [np.zeros(0)]
        self._signatures: list[np.ndarray] = [np.zeros(0, dtype=int)]
        self._channels = channels
        self._rng = np.random.default_rng(0)
        self._add_operations()
        self._add_known_phases()
        for qubit in channels.wires:
            self._add_idles(qubit)

    @cached_property
    def error(self) -> float:
        """The chance that a shot is changed.

        That of no change is the mean, over all masks, of the product of 1 − 2p over the errors
        whose signature has odd parity under the mask. A Hadamard transform gives all those at once.
        """
        factors = 1 - 2 * np.concatenate(self._chances)
        cells = np.concatenate(self._signatures) % _SIDE**2
        transform = hadamard(_SIDE, float)

        def sums_over_odd_parity(values: np.ndarray) -> np.ndarray:
            square = np.bincount(cells, values, _SIDE**2).reshape(_SIDE, _SIDE)
            return (square.sum() - transform @ square @ transform) / 2

        logarithms = sums_over_odd_parity(np.log(np.abs(factors).clip(_LEAST_FACTOR)))
        signs = 1 - 2 * (sums_over_odd_parity(1.0 * (factors < 0)) % 2)
        return float(np.clip(1 - (signs * np.exp(logarithms)).mean(), 0, 1))

    @property
    def count(self) -> float:
        """The expected number of errors that matter in a shot."""
        return sum(self.counts.values())

    def _add(
        self, qubits: tuple[int, ...], cause: str, chances: ArrayLike, signatures: ArrayLike
    ) -> None:
        """Add errors, which count for these qubits in equal shares."""
        chances = np.ravel(chances) * (np.ravel(signatures) != 0)
        self._chances.append(chances[chances > 0])
        self._signatures.append(np.ravel(signatures)[chances > 0])
        for qubit in qubits:
            self.counts[qubit, cause] += float(chances.sum()) / len(qubits)

    def _add_operations(self) -> None:
        channels = self._channels
        exposure = channels.exposure
        for (name, qubits), uses in exposure.gates.items():
            if depolarizing := channels.operations.depolarizing(name, qubits):
                # Half of all Paulis anticommute with any one, and together shrink it by this much.
                kept = (1 - depolarizing) ** (2 * uses.runs[:, None] / 4 ** len(qubits))
                self._add(qubits, GATES, uses.risks * (1 - kept) / 2, uses.signatures)
        for step, excitation, signature in exposure.readings:
            false_one, false_zero = channels.misreading(step)
            chance = (1 - excitation) * false_one + excitation * false_zero
            self._add(step.qubits, READOUT_ERROR, chance, signature)
        for qubit, signatures in exposure.signatures.items():
            chance = channels.operations.preparation_error(qubit)
            self._add((qubit,), PREPARATION, chance, signatures[0, X])

    def _add_known_phases(self) -> None:
        channels = self._channels
        for edge in channels.couplings:
            overlaps, chances = channels.pair_flips(edge)
            self._add(edge, ZZ, chances, overlaps.signatures)
        for qubit, angles in channels.leftover_phases.angles.items():
            risks, signatures = channels.exposure.phase_risks(qubit)
            self._add((), DETUNING, np.sin(angles / 2) ** 2 * risks, signatures)
            for cause, shares in zip(
                PHASE_CAUSES, channels.leftover_phases.shares[qubit], strict=True
            ):
                self.counts[qubit, cause] += float(shares.sum())

    def _add_idles(self, qubit: int) -> None:
        exposure = self._channels.exposure
        noise = self._channels.wires[qubit]
        risks = exposure.risks[qubit]
        signatures = exposure.signatures[qubit]
        self._add_decay(qubit, RELAXATION, noise.relaxation)
        self._add_decay(qubit, EXCHANGE_CAUSE, noise.exchange)
        self._add((qubit,), DEPHASING, flip_chance(noise.dephasing) * risks[:, Z], signatures[:, Z])
        phase_risks, phase_signatures = exposure.phase_risks(qubit)
        self._add((qubit,), noise.slow_cause, noise.slow_flips * phase_risks, phase_signatures)
        # A flip is that of a depolarizing channel, as a measurement's is seen to be.
        chances = noise.readout_flips[:, None] / 2 * risks
        chances[:, Z] += noise.readout_dephasing * risks[:, Z]
        self._add((qubit,), MID_CIRCUIT_READOUT, chances, signatures)

    def _add_decay(self, qubit: int, cause: str, exponents: np.ndarray) -> None:
        if not exponents.any():
            return
        exposure = self._channels.exposure
        risks = exposure.decay_risks(qubit)
        has_phase = exposure.risks[qubit][:, Z] > 0
        chances = 4 * risks * flip_chance(exponents / 2)[:, None]
        signatures = exposure.signatures[qubit][:, [X, Y]]
        self._add((qubit,), cause, chances[has_phase].clip(0, 1), signatures[has_phase])
        # A bit that has decayed stays so, and no later error of its kind undoes that.
        decayed = (risks.sum(axis=1) * -np.expm1(-exponents))[~has_phase]
        self._add((qubit,), cause, decayed, self._rng.integers(1, 1 << HASH_BITS, len(decayed)))
