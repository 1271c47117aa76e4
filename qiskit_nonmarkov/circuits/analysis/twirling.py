"""A circuit as it runs under gate twirling.

Samplomatic, and with it IBM's Sampler and Estimator, sorts the two-qubit gates into layers that run
one after the other. Before each layer, every qubit that has been used so far plays two `sx`, into
which its own one-qubit gates and the random Paulis are merged. That changes the circuit's timing
and its number of pulses, which this module accounts for. `Exposure` accounts for the Paulis.
"""

import math
from collections import defaultdict
from typing import Any

from qiskit.circuit import Barrier, Gate, Qubit
from qiskit.circuit.library import RZGate, SXGate
from qiskit.dagcircuit import DAGCircuit, DAGOpNode

from qiskit_nonmarkov.circuits.analysis.timed_instruction import MERGED_GATE

# Stands for the one-qubit gates between two layers: two `sx` pulses, with the identity as product.
_DRESSING = (SXGate(), RZGate(math.pi)) * 2


def as_twirled(dag: DAGCircuit) -> DAGCircuit:
    """Return a circuit with the same operator, but the layers and pulses of its twirled form.

    The circuit's own one-qubit gates get the label `MERGED_GATE`, and so take no time and have no
    error.
    """
    twirled = dag.copy_empty_like()
    used: dict[Qubit, None] = {}
    for before, layer in _layers(dag):
        for node in before:
            twirled.apply_operation_back(_merged(node.op), node.qargs, check=False)
        gates = (node for node in (*before, *layer) if node.name != "delay")
        used |= dict.fromkeys(qubit for node in gates for qubit in node.qargs)
        barrier = Barrier(len(used)), tuple(used)
        twirled.apply_operation_back(*barrier, check=False)
        for qubit in used:
            for gate in _DRESSING:
                twirled.apply_operation_back(gate, (qubit,), check=False)
        twirled.apply_operation_back(*barrier, check=False)
        for node in layer:
            twirled.apply_operation_back(node.op, node.qargs, node.cargs, check=False)
    return twirled


def _layers(dag: DAGCircuit) -> list[tuple[list[DAGOpNode], list[DAGOpNode]]]:
    """Sort a circuit into the layers that twirling runs one after the other.

    An instruction goes into the earliest layer that it can, but all final measurements go into the
    last. That layer is there even if it is empty, since the last Paulis must be undone.

    Returns:
        For each layer, the one-qubit gates and delays that lead up to it, and its instructions.
    """
    depth: dict[Any, int] = defaultdict(int)
    waiting: dict[Qubit, list[DAGOpNode]] = defaultdict(list)
    layers: dict[float, tuple[list[DAGOpNode], list[DAGOpNode]]] = defaultdict(lambda: ([], []))
    for node in dag.topological_op_nodes():
        wires = (*node.qargs, *node.cargs)
        if len(wires) == 1 and (node.name == "delay" or isinstance(node.op, Gate)):
            waiting[node.qargs[0]].append(node)
            continue
        earliest = max((depth[wire] for wire in wires), default=0)
        depth.update(dict.fromkeys(wires, earliest + (node.name != "barrier")))
        if node.name != "barrier":
            is_final = node.name == "measure" and not any(dag.op_successors(node))
            before, layer = layers[math.inf if is_final else earliest]
            before += (gate for qubit in node.qargs for gate in waiting.pop(qubit, ()))
            layer.append(node)
    layers[math.inf][0].extend(gate for gates in waiting.values() for gate in gates)
    return [layers[number] for number in sorted(layers)]


def _merged(operation: Any) -> Any:
    """Return a copy of a gate with the label `MERGED_GATE`. Delays and `rz` need none."""
    if operation.name in ("delay", "rz"):
        return operation
    labelled = operation.to_mutable()
    labelled.label = MERGED_GATE
    return labelled
