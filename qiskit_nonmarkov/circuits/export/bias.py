"""The bias that noise gives an expectation value, with an estimate of its truncation error."""

import math

import numpy as np
from qiskit.dagcircuit import DAGCircuit
from qiskit.quantum_info import SparsePauliOp
from uncertainties import UFloat, ufloat

from qiskit_nonmarkov.backend.instructions import MEASURE, kind_of
from qiskit_nonmarkov.circuits.analysis.observables import bases_of
from qiskit_nonmarkov.circuits.analysis.unrolling import unrolled
from qiskit_nonmarkov.circuits.estimate.errors import READOUT_ERROR, ShotErrors
from qiskit_nonmarkov.circuits.estimate.noisy_target import MeasuredDevice
from qiskit_nonmarkov.circuits.export.propagation import PauliSum, propagated
from qiskit_nonmarkov.circuits.export.to_paulis import PauliExport

# The propagation is repeated with so many times fewer strings, to see how far it has converged.
_COARSER = 4
# Expectation values are still right when most of the weight is cut, as it lies in long strings that
# average to nothing. So the fraction that is cut enters the error with this power.
_STEEPNESS = 8
# The error that remains if nothing is cut, because `to_paulis` moves noise past ZZ rotations.
_LEAST_ERROR = 1e-4


def bias_of(
    observable: SparsePauliOp, dag: DAGCircuit, device: MeasuredDevice, max_strings: int
) -> UFloat:
    """Return the noisy expectation value minus the ideal one, before any final measurements.

    The main part of its error is how far the bias moves when four times fewer strings are kept. But
    that change is also small if both truncations have lost everything. A unitary circuit conserves
    Σ coefficient², so the fraction of this sum that the ideal propagation has cut reveals that
    case. As the fraction nears 1, the error grows to the most that noise could do, which is
    Σ|coefficient|·(1 − exp(−2N)) for N errors in a shot.

    Args:
        observable: The observable, on the circuit's qubits. Its identity term has no bias.
        dag: The transpiled circuit, which may be changed.
        device: The device with its noise.
        max_strings: The number of Pauli strings that are kept.
    """
    dag = _without_final_measurements(unrolled(dag, device.timer, while_loops=False))
    dag = device.as_run(dag, while_loops=False)
    channels = device.channels(device.exposure(dag, bases_of([observable])))
    noisy, ideal = (PauliExport(dag, channels, is_noisy=flag).steps for flag in (True, False))
    whole = PauliSum.of(observable.simplify())
    whole = PauliSum(*(part[whole.strings.any(axis=1)] for part in whole))
    norm = float(np.linalg.norm(whole.coefficients))
    if not norm:
        return ufloat(0.0, _LEAST_ERROR)
    unit = whole._replace(coefficients=whole.coefficients / norm)
    biases = []
    for count in (max(max_strings // _COARSER, 1), max_strings):
        with_noise, without = (propagated(unit.largest(count), s, count) for s in (noisy, ideal))
        biases.append(with_noise.in_ground_state - without.in_ground_state)
    cut = max(1 - float(np.sum(without.largest(max_strings).coefficients ** 2)), 0.0)
    # A measurement or a reset lowers the weight too, so count the loss only if the sum is long
    # enough to have been truncated.
    cut *= len(without.coefficients) > max_strings / 2
    largest_value = float(np.abs(unit.coefficients).sum())
    counts = ShotErrors(channels).counts.items()
    errors = sum(count for (_, cause), count in counts if cause != READOUT_ERROR)
    unseen = cut**_STEEPNESS * largest_value * -math.expm1(-2 * errors)
    return norm * ufloat(biases[1], math.hypot(biases[1] - biases[0], unseen, _LEAST_ERROR))


def _without_final_measurements(dag: DAGCircuit) -> DAGCircuit:
    """Remove the final measurements in place, with the delays that pad other qubits meanwhile."""
    has_ended = set(dag.qubits)
    final = []
    for node in reversed(list(dag.topological_op_nodes())):
        if kind_of(node.name) in ("delay", MEASURE) and node.qargs[0] in has_ended:
            final.append(node)
        if node.name not in ("delay", "barrier"):
            has_ended.difference_update(node.qargs)
    for node in final if any(node.name != "delay" for node in final) else ():
        dag.remove_op_node(node)
    return dag
