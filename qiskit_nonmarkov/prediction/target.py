"""Measured values back into the transpiler's picture of the device."""

import copy
import math
import warnings
from collections import defaultdict
from typing import Any

from qiskit.circuit import Gate
from qiskit.providers import BackendV2, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.instructions import MEASURE, coherence_limit, coherence_times, kind_of
from qiskit_nonmarkov.noise.device import warn_of_doubts
from qiskit_nonmarkov.sources import Runs, noise_of

# A target's T2 is that of a Hahn echo.
_PROPERTIES = {"relaxation_time": "t1", "echo_time": "t2", "detuning": "frequency"}


def calibrated_target(data: Runs, backend: BackendV2) -> Target:
    """A copy of the backend's `Target` with the measured T1, T2 and frequency of each qubit.

    Only good results are written. T2 is the echo time, and no T2 exceeds 2·T1. The frequency is
    corrected where the target lists one. A layout is chosen by the errors of gates and
    measurements, so the part of each that is due to decay follows the new times. One warning names
    each measured qubit's values that were left as they were, and why; another names the qubits
    whose fits are in doubt. The backend is not changed.

    Args:
        data: An analysed run, a list of runs or a `DeviceNoise`.
        backend: The device that it ran on.

    Returns:
        The target, to be given to `transpile` or to a pass manager.

    Raises:
        InputError: If the run has none of these results, or is of qubits that the backend lacks.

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
    target = copy.deepcopy(backend.target)
    left = defaultdict(list)
    properties = target.qubit_properties or [None] * target.num_qubits
    values: list[dict[str, Any]] = [
        {name: getattr(of_qubit, name, None) for name in _PROPERTIES.values()}
        for of_qubit in properties
    ]
    for row in rows:
        qubit = row.qubits[0]
        name = _PROPERTIES[row.name]
        of_qubit = values[qubit]
        if name == "frequency" and of_qubit[name] is None:
            continue
        if row.doubts:
            left[name, row.doubt].append(qubit)
        else:
            # The detuning is the drive's frequency minus the qubit's.
            of_qubit[name] = of_qubit[name] - row.value if name == "frequency" else row.value
    for of_qubit in values:
        if of_qubit["t1"] and of_qubit["t2"]:
            of_qubit["t2"] = min(of_qubit["t2"], 2 * of_qubit["t1"])
    target.qubit_properties = [QubitProperties(**of_qubit) for of_qubit in values]
    _update_errors(target, backend.target)
    warn_of_doubts(
        "The target", {qubit: noise.qubit(qubit).doubts for qubit in noise.fitted_qubits}
    )
    if left:
        reasons = (f"{name} of qubits {qubits}, as {why}" for (name, why), qubits in left.items())
        warnings.warn(f"Left as listed: {'; '.join(reasons)}.", stacklevel=2)
    return target


def _update_errors(target: Target, listed: Target) -> None:
    """Exchange the part of each error that the listed times explain for that of the new ones."""
    for name in list(target.operation_names):
        if kind_of(name) != MEASURE and not isinstance(target.operation_from_name(name), Gate):
            continue
        for qubits, of_operation in list(target[name].items()):
            if not (qubits and of_operation and of_operation.duration) or of_operation.error == 1:
                continue
            old, new = (
                _decay_error(t, name, qubits, of_operation.duration) for t in (listed, target)
            )
            error = old if of_operation.error is None else of_operation.error
            # A snapshot can list less than its own times explain, which leaves nothing to take off.
            error = min(max(error + (new - old), min(error, new)), 1.0)
            if error != (of_operation.error or 0.0):
                properties = InstructionProperties(of_operation.duration, error)
                target.update_instruction_properties(name, qubits, properties)


def _decay_error(target: Target, name: str, qubits: tuple[int, ...], duration: float) -> float:
    if kind_of(name) != MEASURE:
        return coherence_limit(target, qubits, duration)
    # Of the two states only |1⟩ decays, and is misread if it does in the first half of the time.
    t1 = coherence_times(target, qubits[0])[0]
    return -math.expm1(-duration / 2 / t1) / 2
