"""Turn a measured `DeviceNoise` into arguments of the simulator, the device's "twin".

`noise.twin` converts each qubit's parameters, and this module assembles the device.
"""

import math
import warnings
from collections import defaultdict
from typing import Any

from qiskit.transpiler import InstructionProperties, Target

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.device_noise import ANALYZE_FIRST, DeviceNoise
from qiskit_nonmarkov.noise.records import (
    GatesAndReadout,
    ReadoutEffect,
    ZZCoupling,
    is_readout_effect,
    readout_shares,
)
from qiskit_nonmarkov.noise.twin import twin_doubts, twin_qubits


def twin_parameters(noise: DeviceNoise) -> dict[str, Any]:
    """Return the arguments of `IdleNoiseSimulator` that describe the measured device.

    One warning names the fits that are in doubt and the qubits whose dephasing was not measured. T2
    is capped at 2·T1, because a fitted value can exceed that bound and the simulator refuses it.

    Raises:
        InputError: If no qubit has a fitted T1 or T2.
    """
    entries = twin_qubits(noise)
    if not any(entry.keys() & {"t1", "t2"} for entry in entries):
        raise InputError(
            f"A twin needs a fit, and these data hold no fitted model. {ANALYZE_FIRST}"
        )
    qubits = [entry["qubit"] for entry in entries]
    doubts = twin_doubts(noise, qubits)
    if unprobed := [entry["qubit"] for entry in entries if "t2" not in entry]:
        doubts.append(
            f"the dephasing and detuning of qubits {unprobed} were not measured and are left at "
            "zero (DeviceSurvey and probe_spectators=True measure them)"
        )
    if doubts:
        warnings.warn(f"The twin is incomplete or in doubt: {'; '.join(doubts)}.", stacklevel=3)

    parameters: dict[str, Any] = defaultdict(dict)
    for qubit, entry in zip(qubits, entries, strict=True):
        if "t1" in entry and "t2" in entry:
            entry["t2"] = min(entry["t2"], 2 * entry["t1"])
        for source, shift in entry.pop("readout_crosstalk", []):
            parameters["readout_crosstalk"][source, qubit] = shift
        for name in entry.keys() - {"qubit"}:
            parameters[name][qubit] = entry[name]
    effects = _readout_effects(noise)
    f_zz = {coupling.qubits: coupling.f_zz for coupling in noise.all_of(ZZCoupling)}
    num_qubits = 1 + max([*qubits, *(qubit for pair in effects for qubit in pair)])
    return {"num_qubits": num_qubits, "f_zz": f_zz, "readout_effects": effects, **parameters}


def give_durations(target: Target, noise: DeviceNoise) -> None:
    """Set the durations of sx, x and cx in `target` to the device's, rounded to the grid."""
    gates = [gate for part in noise.all_of(GatesAndReadout) for gate in part.gate_durations]
    listed = {qubits: seconds for _, qubits, seconds in gates}
    # The twin's one entangling gate stands for the device's, also in the other direction.
    reverse = {qubits[::-1]: seconds for qubits, seconds in listed.items()}
    for qubits, seconds in (reverse | listed).items():
        duration = round(seconds / target.dt) * target.dt
        for name in ("sx", "x", "cx"):
            if target.instruction_supported(name, qubits):
                target.update_instruction_properties(name, qubits, InstructionProperties(duration))


def _readout_effects(noise: DeviceNoise) -> dict[tuple[int, int], dict[str, float]]:
    """Return the simulator's ``readout_effects``, with only the effects that were detected.

    The keys are (idle qubit, read qubit). Phases are wrapped to the range from −π to π.
    """
    found: dict[tuple[int, int], dict[str, float]] = defaultdict(dict)
    for idle in sorted({effect.qubits[0] for effect in noise.all_of(ReadoutEffect)}):
        estimates = [e for effect in noise.qubit(idle).readout_effects for e in effect.estimates]
        for estimate in filter(is_readout_effect, estimates):
            name = estimate.name.removeprefix("readout_")
            for read, share in readout_shares(estimate).items():
                found[idle, read][name] = math.remainder(share, math.tau)
    return dict(found)
