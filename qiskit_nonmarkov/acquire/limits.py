"""Checks of a job against the device's limits, and the quota that is left.

IBM's client makes none of these checks, so without them a job would be refused later, or be charged
for in vain.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_nonmarkov.backend.listing import Grid, Listing
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import named


class Quota(NamedTuple):
    """The device time that an IBM instance has left.

    Attributes:
        seconds: The time that is left.
        text: The same amount for a message, in the unit in which IBM states it.
    """

    seconds: float
    text: str

    @classmethod
    def of(cls, usage: Mapping[str, Any]) -> Self | None:
        """Return the tightest limit in an answer of ``service.usage()``, or None if it has none.

        A plan can be used up while its instance has seconds left, and that counts as zero. A limit
        may also be in resource units, for which IBM states no rate. We take the rate from what has
        been spent in both units, and otherwise count each unit as a second.
        """
        if usage.get("usage_limit_reached"):
            return cls(0.0, "0 s of its plan")
        found = []
        if (seconds := _left(usage, "seconds")) is not None:
            found.append(cls(seconds, f"{seconds:.0f} s"))
        if (units := _left(usage, "ru")) is not None:
            spent = usage.get("usage_consumed_seconds"), usage.get("usage_consumed_ru")
            # In seconds per resource unit.
            rate = spent[0] / spent[1] if spent[0] and spent[1] else 1.0
            found.append(
                cls(units * rate, f"{units:.3g} resource units, taken as {rate:.3g} s each")
            )
        return min(found, default=None)


def check_shots_and_pause(
    backend: BackendV2, listing: Listing, shots: int, pause: float | None
) -> None:
    """Check the shots and the repetition delay of a job against the device's limits.

    Args:
        backend: The device. A simulated one takes any number of shots.
        listing: What the backend lists. If it has no range of repetition delays, 0 to 1 s is
            allowed.
        shots: The shots per circuit.
        pause: The repetition delay between shots in seconds, or None for the backend's default.

    Raises:
        InputError: If either value is out of range.
    """
    low, high = listing.rep_delay_range or (0.0, 1.0)
    if pause is not None and not low * (1 - 1e-9) <= pause <= high * (1 + 1e-9):
        raise InputError(
            f"{backend.name} takes a repetition delay of {1e6 * low:g} to {1e6 * high:g} µs, "
            f"got {1e6 * pause:g} µs."
        )
    if shots > listing.max_shots and not is_simulated(backend):
        raise InputError(f"{backend.name} takes at most {listing.max_shots} shots, got {shots}.")


def check_circuits(backend: BackendV2, circuits: Sequence[QuantumCircuit]) -> None:
    """Check that a real device can run the circuits as they are. Simulators are not checked.

    Raises:
        InputError: If the device lacks an instruction on the qubits that it is used on, or a delay
            in dt is off the device's time grid.
    """
    if is_simulated(backend):
        return
    used = set()
    delays = set()
    for circuit in circuits:
        index = {qubit: k for k, qubit in enumerate(circuit.qubits)}
        for step in circuit.data:
            if step.name != "barrier":
                used.add((step.name, tuple(index[qubit] for qubit in step.qubits)))
            if step.name == "delay" and step.operation.unit == "dt":
                delays.add(step.params[0])
    advice = "Check the transpile options."
    for name, qubits in sorted(used):
        if not backend.target.instruction_supported(name, qubits):
            raise InputError(f"{backend.name} has no {name} on {named('qubit', qubits)}. {advice}")
    if off := [delay for delay in delays if delay % Grid.of(backend).samples]:
        raise InputError(f"A delay of {off[0]} dt is off the grid of {backend.name}. {advice}")


def is_simulated(backend: BackendV2) -> bool:
    """Return whether the backend is simulated in this process, where nothing is paid for."""
    return isinstance(backend, AerSimulator | FakeBackendV2)


def _left(usage: Mapping[str, Any], unit: str) -> float | None:
    """Return what is left of the limit in `unit`, "seconds" or "ru", or None if there is none."""
    limits = (usage.get(f"usage_{kind}_{unit}") for kind in ("limit", "allocation"))
    if (limit := next(filter(None, limits), None)) is None:
        return None
    return max(limit - (usage.get(f"usage_consumed_{unit}") or 0), 0.0)
