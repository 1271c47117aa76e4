"""Write measured coherence times and frequencies into a copy of a backend's `Target`."""

import copy
import math
import warnings
from collections import defaultdict
from typing import Any

from qiskit.circuit import Gate
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qiskit_nonmarkov.backend.instructions import MEASURE, coherence_limit, coherence_times, kind_of
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.device_noise import warn_of_doubts
from qiskit_nonmarkov.results.reasons import Why
from qiskit_nonmarkov.store.sources import Runs, noise_of, warn_if_of_another_device

# The qubit property that each result updates. A target's T2 is the Hahn echo time, and not T2*.
_PROPERTIES = {"relaxation_time": "t1", "echo_time": "t2", "detuning": "frequency"}
# A result with only these doubts is still written. Beside a defect the decay is not exponential,
# but its 1/e time is far nearer to the truth than the listed time, by which the qubit looks
# healthy.
_STILL_A_DECAY_TIME = (Why.EXCHANGE_BENDS_RELAXATION, Why.EXCHANGE_OSCILLATES)


def calibrated_target(data: Runs, backend: BackendV2) -> Target:
    """Return a copy of the backend's `Target` with the measured T1, T2 and qubit frequencies.

    T2 is the Hahn echo time, and is capped at 2·T1. A frequency is corrected only where the target
    lists one. A result that is in doubt is not written, except for the 1/e times of a qubit beside
    a defect (a two-level system), whose decay is not exponential.

    The transpiler chooses a layout by the errors of gates and measurements alone, so these errors
    are updated too. The part that the listed T1 and T2 explain is replaced by what the measured
    times give.

    One warning names the values that were left as listed, and why. Another names the qubits whose
    fits are in doubt.

    Args:
        data: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these.
        backend: The backend that the circuit is for. It should be the device that was measured, and
            is not changed.

    Returns:
        The target, to be given to ``transpile`` or to a pass manager.

    Raises:
        InputError: If the runs have no relaxation time, echo time or detuning, or are of qubits
            that the backend lacks.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
    >>> data = SpectatorZZCharacterization([0]).run(IdleNoiseSimulator(1, t1=1e-4, t2=1e-4, seed=1))
    >>> listed = IdleNoiseSimulator(1, t1=2e-4, t2=2e-4)
    >>> round(calibrated_target(data, listed).qubit_properties[0].t1, 5)
    0.0001
    """
    noise = noise_of(data)
    fitted = [row for row in noise.estimates if row.qubits[0] in noise.fitted_qubits]
    rows = [row for name in _PROPERTIES for row in fitted if row.name == name]
    if not rows:
        raise InputError(
            f"This run has none of the results {list(_PROPERTIES)}; analyze() gives them."
        )
    if absent := sorted({row.qubits[0] for row in rows} - set(range(backend.num_qubits))):
        raise InputError(f"The run is of the qubits {absent}, which {backend.name} does not have.")
    warn_if_of_another_device(noise, backend)
    target = copy.deepcopy(backend.target)
    left = defaultdict(list)
    properties = target.qubit_properties or [None] * target.num_qubits
    listed = [{name: getattr(p, name, None) for name in _PROPERTIES.values()} for p in properties]
    values: list[dict[str, Any]] = copy.deepcopy(listed)
    for row in rows:
        qubit = row.qubits[0]
        name = _PROPERTIES[row.name]
        of_qubit = values[qubit]
        if name == "frequency" and of_qubit[name] is None:
            continue
        if not all(doubt.kind in _STILL_A_DECAY_TIME for doubt in row.doubts):
            left[name, row.doubt].append(qubit)
        else:
            # The detuning is the drive's frequency minus the qubit's.
            of_qubit[name] = of_qubit[name] - row.value if name == "frequency" else row.value
    for of_qubit in values:
        if of_qubit["t1"] and of_qubit["t2"]:
            of_qubit["t2"] = min(of_qubit["t2"], 2 * of_qubit["t1"])
    target.qubit_properties = [QubitProperties(**of_qubit) for of_qubit in values]
    _update_errors(target, listed)
    warn_of_doubts(
        "The target", {qubit: noise.qubit(qubit).doubts for qubit in noise.fitted_qubits}
    )
    if left:
        reasons = (f"{name} of qubits {qubits}, as {why}" for (name, why), qubits in left.items())
        warnings.warn(f"Left as listed: {'; '.join(reasons)}.", stacklevel=2)
    return target


def _update_errors(target: Target, listed: list[dict[str, Any]]) -> None:
    """Update the errors of gates and measurements, in place, for the target's new T1 and T2.

    Each error changes by the difference between the decay errors of the new and the listed times.
    Where no time was listed, the error is assumed to include the measured decay already, and rises
    only if that decay alone exceeds it. An error of 1 marks a disabled instruction, and stays.

    Args:
        target: The target, which already has the new qubit properties.
        listed: Each qubit's "t1" and "t2" before the update, in seconds, or None if not listed.
    """
    assumed = [
        QubitProperties(t1=old["t1"] or new.t1, t2=old["t2"] or new.t2)
        for old, new in zip(listed, target.qubit_properties, strict=True)
    ]
    before = Target(num_qubits=target.num_qubits, qubit_properties=assumed)
    for name in list(target.operation_names):
        if kind_of(name) != MEASURE and not isinstance(target.operation_from_name(name), Gate):
            continue
        for qubits, entry in list(target[name].items()):
            if not (qubits and entry and entry.duration) or entry.error == 1:
                continue
            old = _decay_error(before, name, qubits, entry.duration)
            new = _decay_error(target, name, qubits, entry.duration)
            error = old if entry.error is None else entry.error
            has_times = all(listed[qubit]["t1"] and listed[qubit]["t2"] for qubit in qubits)
            # A snapshot can list less than its own times explain, which leaves nothing to take off.
            least = min(error, new) if has_times else new
            error = min(max(error + (new - old), least), 1.0)
            if error != (entry.error or 0.0):
                properties = InstructionProperties(entry.duration, error)
                target.update_instruction_properties(name, qubits, properties)


def _decay_error(target: Target, name: str, qubits: tuple[int, ...], duration: float) -> float:
    """Return the error that the target's T1 and T2 give an instruction of `duration` seconds."""
    if kind_of(name) != MEASURE:
        return coherence_limit(target, qubits, duration)
    # Only |1⟩ decays, and it is misread if it does so in the first half of the measurement. The
    # error is the mean over both states.
    t1 = coherence_times(target, qubits[0])[0]
    return -math.expm1(-duration / 2 / t1) / 2
