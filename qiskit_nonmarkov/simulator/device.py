"""The parameters of a simulated device."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qiskit_nonmarkov.errors import InputError

PerQubit = float | Sequence[Any] | Mapping[int, Any] | np.ndarray


@dataclass(frozen=True, eq=False)
class Device:
    """Per-qubit arrays in 1/s and rad/s, and each qubit's couplings J by neighbour.

    `frequency` is the detuning while every neighbour is in its ground state. `readout_error` has
    the columns P(1|0) and P(0|1).
    """

    couplings: tuple[dict[int, float], ...]
    relaxation: np.ndarray
    dephasing: np.ndarray
    frequency: np.ndarray
    beat: np.ndarray
    beat_imbalance: np.ndarray
    slow_noise: np.ndarray
    readout_error: np.ndarray
    preparation_error: np.ndarray

    @classmethod
    def from_lab_units(
        cls, num_qubits: int, f_zz: Mapping[tuple[int, int], float], **given: PerQubit | None
    ) -> Self:
        """Validate and convert the arguments of `IdleNoiseSimulator`."""

        def read(name: str, default: float, low: float, high: float) -> np.ndarray:
            values = _per_qubit(name, given[name], num_qubits, default)
            if not np.all((values >= low) & (values <= high)):
                bad = values[~((values >= low) & (values <= high))][0]
                raise InputError(f"{name} must lie between {low:g} and {high:g}, got {bad:g}.")
            return values

        t1, t2 = read("t1", np.inf, 1e-12, np.inf), read("t2", np.inf, 1e-12, np.inf)
        if (impossible := np.flatnonzero(np.isfinite(t2) & (t2 > 2 * t1 * (1 + 1e-9)))).size:
            raise InputError(f"t2 cannot exceed 2·t1, but does on qubit {impossible[0]}.")
        return cls(
            couplings=_couplings(f_zz, num_qubits),
            relaxation=1 / t1,
            dephasing=(1 / t2 - 0.5 / t1).clip(0),
            frequency=2 * np.pi * read("detuning", 0, -1e10, 1e10),
            beat=2 * np.pi * read("beat_frequency", 0, 0, 1e10),
            beat_imbalance=read("beat_imbalance", 0, -1, 1),
            slow_noise=2 * np.pi * read("slow_noise", 0, 0, 1e10),
            readout_error=read("readout_error", 0, 0, 1),
            preparation_error=read("preparation_error", 0, 0, 1),
        )

    def initial_state(self, qubit: int) -> np.ndarray:
        """The density matrix in which a qubit starts."""
        error = self.preparation_error[qubit]
        return np.diag([1 - error, error]).astype(complex)

    def static_average(self, qubit: int, time: float) -> complex:
        """⟨exp(iδt)⟩ over the offsets δ that stay fixed within a shot: beat and slow noise."""
        upper = (1 + self.beat_imbalance[qubit]) / 2
        turn = np.exp(1j * self.beat[qubit] * time)
        envelope = np.exp(-((self.slow_noise[qubit] * time) ** 2) / 2)
        return (upper * turn + (1 - upper) / turn) * envelope

    def static_offsets(self, qubit: int, duration: float) -> list[tuple[float, float]]:
        """Offsets δ and weights whose sum reproduces `static_average` up to `duration`."""
        offsets, weights = np.zeros(1), np.ones(1)
        if width := self.slow_noise[qubit]:
            spacing = 2 * np.pi / (duration + 6.5 / width)
            reach = np.ceil(6.5 * width / spacing)
            offsets = spacing * np.arange(-reach, reach + 1)
            weights = np.exp(-((offsets / width) ** 2) / 2)
        if beat := self.beat[qubit]:
            imbalance = self.beat_imbalance[qubit]
            offsets = np.concatenate([offsets + beat, offsets - beat])
            weights = np.concatenate([weights * (1 + imbalance), weights * (1 - imbalance)])
        return list(zip(offsets, weights / weights.sum(), strict=True))


def _per_qubit(name: str, given: PerQubit | None, num_qubits: int, default: float) -> np.ndarray:
    values = np.full((num_qubits, 2) if name == "readout_error" else num_qubits, float(default))
    if given is None:
        return values
    if isinstance(given, Mapping):
        entries = dict(given)
    elif not np.iterable(given):
        entries = dict.fromkeys(range(num_qubits), given)
    elif len(entries := dict(enumerate(np.asarray(given, dtype=object)))) != num_qubits:
        raise InputError(f"{name} needs one value per qubit ({num_qubits}), got {len(entries)}.")
    for qubit, value in entries.items():
        if qubit not in range(num_qubits):
            raise InputError(f"{name} names qubit {qubit}, but there are {num_qubits} qubits.")
        try:
            values[qubit] = value
        except (TypeError, ValueError):
            raise InputError(f"{name} of qubit {qubit} cannot be {value!r}.") from None
    return values


def _couplings(
    f_zz: Mapping[tuple[int, int], float], num_qubits: int
) -> tuple[dict[int, float], ...]:
    couplings: tuple[dict[int, float], ...] = tuple({} for _ in range(num_qubits))
    for edge, frequency in f_zz.items():
        if np.shape(edge) != (2,) or edge[0] == edge[1] or min(edge) < 0 or max(edge) >= num_qubits:
            raise InputError(f"f_zz needs pairs of different qubits below {num_qubits}: {edge}.")
        first, second = edge
        if second in couplings[first] or not np.isfinite(frequency):
            raise InputError(f"f_zz needs one finite value for the edge {edge}.")
        couplings[first][second] = couplings[second][first] = np.pi * frequency
    return couplings
