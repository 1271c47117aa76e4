"""The probability that noise changes a shot, from all the errors that could happen in it.

An error's *risk* is the probability that it changes the ideal state (see `analysis.exposure`), and
its *signature* tells which readings it flips (see `analysis.reach`). Each error is taken to happen
with its probability times its risk, independently of the others. A shot is unchanged if the
signatures of the errors that happened XOR to zero, as they do if there are none.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import hadamard

from qiskit_nonmarkov.circuits.analysis.exposure import X, Y, Z
from qiskit_nonmarkov.circuits.analysis.reach import EXACT_READINGS, READING_BITS
from qiskit_nonmarkov.circuits.estimate.channels import (
    DETUNING,
    MID_CIRCUIT_READOUT,
    PHASE_CAUSES,
    CircuitChannels,
    flip_chance,
)
from qiskit_nonmarkov.results.causes import DEPHASING, RELAXATION, ZZ
from qiskit_nonmarkov.results.released_names import EXCHANGE_CAUSE

GATES = "gates"
PREPARATION = "preparation"
READOUT_ERROR = "readout_error"
# The columns of `CircuitNoise.table`, each with its words in the printed summary.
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
_SIDE = 2 ** (EXACT_READINGS // 2)
# A floor on |1 − 2p|, so that its logarithm is finite at p = ½.
_LEAST_FACTOR = 1e-12


class ShotErrors:
    """All the independent errors that could happen in one shot of a circuit.

    Attributes:
        counts: By (qubit, cause), the expected number of errors that matter in a shot.
    """

    def __init__(self, channels: CircuitChannels) -> None:
        self.counts: dict[tuple[int, str], float] = defaultdict(float)
        self._chances: list[np.ndarray] = [np.zeros(0)]
        self._signatures: list[np.ndarray] = [np.zeros(0, dtype=int)]
        self._channels = channels
        self._add_operations()
        self._add_known_phases()
        for qubit in channels.wires:
            self._add_idles(qubit)

    @cached_property
    def error(self) -> float:
        """The probability that a shot is changed.

        A scrambled error (see `analysis.reach`) is taken to turn the outcome into any of the d − 1
        others, where d = 2^bits. So the probability of no change is

            1/d + (P − 1/d)·Π (1 − p·d/(d − 1)),

        where the product is over the scrambled errors, and P is the probability of no change
        without them. A deep circuit thus tends to a random outcome, with the error 1 − 1/d.
        """
        chances, signatures = np.concatenate(self._chances), np.concatenate(self._signatures)
        is_scrambled = signatures >> READING_BITS != 0
        unchanged = _chance_of_cancelling(chances[~is_scrambled], signatures[~is_scrambled])
        if is_scrambled.any():
            # Two errors with the same signature still cancel.
            distinct, which = np.unique(signatures[is_scrambled], return_inverse=True)
            factors = np.ones(len(distinct))
            np.multiply.at(factors, which, 1 - 2 * chances[is_scrambled])
            by_luck = 0.5 ** max(self._channels.exposure.num_bits, 1)
            spared = np.prod(1 - (1 - factors) / 2 / (1 - by_luck))
            unchanged = by_luck + (unchanged - by_luck) * spared
        return float(np.clip(1 - unchanged, 0, 1))

    @property
    def count(self) -> float:
        """The expected number of errors that matter in a shot."""
        return sum(self.counts.values())

    def _add(
        self, qubits: tuple[int, ...], cause: str, chances: ArrayLike, signatures: ArrayLike
    ) -> None:
        """Record independent errors, and drop any that no reading sees.

        Args:
            qubits: The qubits that share the errors equally in `counts`. It may be empty.
            cause: The key of `CAUSES` under which they count.
            chances: The probability of each error, already multiplied by its risk.
            signatures: The signature of each error, in the same shape.
        """
        chances = np.ravel(chances) * (np.ravel(signatures) != 0)
        self._chances.append(chances[chances > 0])
        self._signatures.append(np.ravel(signatures)[chances > 0])
        for qubit in qubits:
            self.counts[qubit, cause] += float(chances.sum()) / len(qubits)

    def _add_operations(self) -> None:
        """Add the errors of gates, measurements and preparation."""
        channels = self._channels
        exposure = channels.exposure
        for (name, qubits), uses in exposure.gates.items():
            if depolarizing := channels.operations.depolarizing(name, qubits):
                # Depolarizing is written as 4ⁿ independent Pauli errors. Half of them anticommute
                # with any given Pauli, so each must shrink it by the (4ⁿ/2)-th root of the total.
                kept = (1 - depolarizing) ** (2 * uses.runs[:, None] / 4 ** len(qubits))
                self._add(qubits, GATES, uses.risks * (1 - kept) / 2, uses.signatures)
        for name, qubit, start, excitation, signature in exposure.readings:
            false_one, false_zero = channels.misreading(name, qubit, start)
            chance = (1 - excitation) * false_one + excitation * false_zero
            self._add((qubit,), READOUT_ERROR, chance, signature)
        for qubit, signatures in exposure.signatures.items():
            chance = channels.operations.preparation_error(qubit)
            self._add((qubit,), PREPARATION, chance, signatures[0, X])

    def _add_known_phases(self) -> None:
        """Add the entangling part of ZZ, and the known phases that are not undone."""
        channels = self._channels
        for edge in channels.couplings:
            overlaps, chances = channels.pair_flips(edge)
            self._add(edge, ZZ, chances, overlaps.signatures)
        for qubit, angles in channels.leftover_phases.angles.items():
            risks, signatures = channels.exposure.phase_risks(qubit)
            # One error can have several qubits and causes, so it enters `counts` by its shares.
            self._add((), DETUNING, np.sin(angles / 2) ** 2 * risks, signatures)
            for cause, shares in zip(
                PHASE_CAUSES, channels.leftover_phases.shares[qubit], strict=True
            ):
                self.counts[qubit, cause] += float(shares.sum())

    def _add_idles(self, qubit: int) -> None:
        """Add a qubit's decay and dephasing, and the errors from other qubits' measurements."""
        exposure = self._channels.exposure
        noise = self._channels.wires[qubit]
        risks = exposure.risks[qubit]
        signatures = exposure.signatures[qubit]
        self._add_decay(qubit, RELAXATION, noise.relaxation)
        self._add_decay(qubit, EXCHANGE_CAUSE, noise.exchange)
        self._add((qubit,), DEPHASING, flip_chance(noise.dephasing) * risks[:, Z], signatures[:, Z])
        phase_risks, phase_signatures = exposure.phase_risks(qubit)
        self._add((qubit,), noise.slow_cause, noise.slow_flips * phase_risks, phase_signatures)
        # Readouts are seen to flip a qubit as depolarizing does, so X, Y and Z each get half of the
        # probability of a flip.
        chances = noise.readout_flips[:, None] / 2 * risks
        chances[:, Z] += noise.readout_dephasing * risks[:, Z]
        self._add((qubit,), MID_CIRCUIT_READOUT, chances, signatures)

    def _add_decay(self, qubit: int, cause: str, exponents: np.ndarray) -> None:
        """Add a qubit's amplitude damping, whose `exponents` are γ·t by slot, as X and Y errors."""
        if not exponents.any():
            return
        exposure = self._channels.exposure
        risks = exposure.decay_risks(qubit)
        has_phase = exposure.risks[qubit][:, Z] > 0
        # The risks are per unit of γ·t, of which `flip_chance` gives a quarter in a short slot.
        chances = 4 * risks * flip_chance(exponents / 2)[:, None]
        signatures = exposure.signatures[qubit][:, [X, Y]]
        self._add((qubit,), cause, chances[has_phase].clip(0, 1), signatures[has_phase])
        # A bit that has decayed stays so until a gate acts on it, so its slots make one error.
        shares = risks.sum(axis=1) * ~has_phase
        is_new = (np.diff(shares, prepend=-1) != 0) | (np.diff(signatures[:, 0], prepend=-1) != 0)
        firsts = np.flatnonzero(is_new)
        decayed = shares[firsts] * -np.expm1(-np.add.reduceat(exponents, firsts))
        self._add((qubit,), cause, decayed, signatures[firsts, 0])


def _chance_of_cancelling(chances: np.ndarray, signatures: np.ndarray) -> float:
    """Return the probability that the signatures of the errors which happen XOR to zero.

    It is the mean, over all 16-bit masks, of Π (1 − 2p) over the errors whose signature has odd
    parity under the mask. A Walsh–Hadamard transform of the logarithms gives all those products at
    once.

    Args:
        chances: The probability p of each independent error.
        signatures: The signature of each error.
    """
    factors = 1 - 2 * chances
    cells = signatures % _SIDE**2
    transform = hadamard(_SIDE, float)

    def sums_over_odd_parity(values: np.ndarray) -> np.ndarray:
        square = np.bincount(cells, values, _SIDE**2).reshape(_SIDE, _SIDE)
        return (square.sum() - transform @ square @ transform) / 2

    logarithms = sums_over_odd_parity(np.log(np.abs(factors).clip(_LEAST_FACTOR)))
    signs = 1 - 2 * (sums_over_odd_parity(1.0 * (factors < 0)) % 2)
    return float((signs * np.exp(logarithms)).mean())
