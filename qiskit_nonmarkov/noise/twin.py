"""Convert each qubit of a `DeviceNoise` to arguments of `IdleNoiseSimulator`.

The simulator that is built from a run is called the device's "twin". `simulator.twin` assembles it
from these arguments, and adds the couplings and the effects of readouts.
"""

from typing import Any

import numpy as np

from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.qubit import QubitNoise
from qiskit_nonmarkov.noise.records import Coherence, GatesAndReadout, Relaxation, ZZCoupling
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.results.reasons import say

# A floor on the transverse rate in 1/s, which keeps T2 finite for a qubit that does not decay.
_SLOWEST_RATE = 1e-6


def twin_qubits(noise: DeviceNoise) -> list[dict[str, Any]]:
    """Return the simulator's arguments for each qubit that took part in a fit, in rising order.

    Each dictionary has the qubit's number under ``qubit``, and lacks what was not measured.
    """
    kinds = Relaxation, Coherence, GatesAndReadout, ZZCoupling
    qubits = {q for part in noise.current.values() if isinstance(part, kinds) for q in part.qubits}
    return [_entry(noise.qubit(q), noise.part(GatesAndReadout, q)) for q in sorted(qubits)]


def twin_doubts(noise: DeviceNoise, qubits: list[int]) -> list[str]:
    """Return phrases for a warning: one for each of `qubits` in doubt, and each such coupling."""
    doubts = {qubit: noise.qubit(qubit).doubts for qubit in qubits}
    phrases = [f"qubit {qubit}: {say(reasons)}" for qubit, reasons in doubts.items() if reasons]
    unsure = [list(coupling.qubits) for coupling in noise.all_of(ZZCoupling) if coupling.doubts]
    return phrases + [f"the coupling {pair} is in doubt" for pair in unsure]


def _entry(qubit: QubitNoise, operations: GatesAndReadout | None) -> dict[str, Any]:
    """Return one qubit's arguments of the simulator, with times in seconds and detunings in Hz.

    The simulator's ``detuning`` has the sign of the model's frequency, which is opposite to the
    sign of the result ``detuning``.
    """
    entry: dict[str, Any] = {"qubit": qubit.qubit}
    if operations and operations.readout_error:
        entry["readout_error"] = list(operations.readout_error)
        entry["preparation_error"] = operations.preparation_error
    if operations and operations.over_rotation:
        entry["over_rotation"] = operations.over_rotation
    if operations and operations.crosstalk:
        entry["readout_crosstalk"] = [list(pair) for pair in operations.crosstalk]
    if qubit.relaxation:
        entry["thermal_population"] = qubit.relaxation.thermal_population
    if qubit.decay:
        entry["t1"] = 1 / qubit.decay
    environment = qubit.environment({})
    if qubit.coherence:
        entry["t2"] = 1 / max(environment.transverse_rate, _SLOWEST_RATE)
    if qubit.coherence or qubit.terms:
        entry["detuning"] = environment.frequency / (2 * np.pi)
        _add_terms(environment, entry)
    return entry


def _add_terms(environment: Environment, entry: dict[str, Any]) -> None:
    """Add the qubit's noise mechanisms to its arguments `entry`, in place.

    A mechanism may change the entry's ``detuning``. A defect's detuning is counted from the qubit's
    frequency, so defects are added last, and corrected for that shift.
    """
    for term in environment.terms:
        if not term.exchanges:
            term.mechanism.add_to_twin(term.values, entry)
    shift = 2 * np.pi * entry["detuning"] - environment.frequency
    for term in environment.terms:
        if term.exchanges:
            relative = [name for name in term.values if term.mechanism.parameters[name].is_relative]
            moved = {name: term.values[name] - shift for name in relative}
            term.mechanism.add_to_twin(term.values | moved, entry)
