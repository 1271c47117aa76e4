"""A circuit on a device's qubits together with its layout, which can be moved to other qubits."""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple, Self

from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Layout, PassManager, PropertySet, TranspileLayout

from qiskit_nonmarkov.circuits.analysis.observables import Bases
from qiskit_nonmarkov.circuits.decoupling.pass_manager import layout_properties

# The entries of a property set that say where a circuit's qubits start and end.
_RECORDS = (
    "layout",
    "final_layout",
    "virtual_permutation_layout",
    "original_layout",
    "original_qubit_indices",
    "num_input_qubits",
)


class Routed(NamedTuple):
    """A routed circuit in the device's own gates, with its layout.

    Attributes:
        dag: The circuit.
        layout: The layout as entries of a pass manager's property set. It is empty without one.
        outputs: The device's qubit on which each logical qubit ends.
    """

    dag: DAGCircuit
    layout: dict[str, Any]
    outputs: list[int]

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Self:
        """Wrap a circuit that a pass manager has returned."""
        return cls._with_layout(circuit_to_dag(circuit, copy_operations=False), circuit.layout)

    @classmethod
    def underway(cls, dag: DAGCircuit, property_set: PropertySet) -> Self:
        """Wrap the circuit that a pass is given while its pass manager is still running.

        Qiskit keeps several records of the layout until the run ends. They are merged into an
        initial and a final layout, also in `property_set`.
        """
        # Before Qiskit 2.2, only the end of a run makes a layout of those records.
        records = {name: copy(property_set[name]) for name in _RECORDS if property_set[name]}
        empty = dag_to_circuit(dag.copy_empty_like())
        layout = PassManager().run(empty, property_set=records).layout
        property_set.update(dict.fromkeys(_RECORDS) | layout_properties(layout) if layout else {})
        return cls._with_layout(dag, layout)

    @classmethod
    def _with_layout(cls, dag: DAGCircuit, layout: TranspileLayout | None) -> Self:
        outputs = layout.final_index_layout() if layout else list(range(dag.num_qubits()))
        return cls(dag, layout_properties(layout), outputs)

    def physical(self, bases: Bases | None) -> Bases | None:
        """Translate measurement bases from the logical qubits to the qubits on which they end."""
        return bases and {self.outputs[qubit]: axes for qubit, axes in bases.items()}

    def moved(self, places: Mapping[int, int]) -> Self:
        """Return the circuit and its layout with each qubit moved to `places[qubit]`.

        Qubits that `places` lacks fill the remaining places in order. The directions of gates are
        not mended, which `Router.placed` does.
        """
        bits = self.dag.qubits
        free = iter(sorted(set(range(len(bits))).difference(places.values())))
        new = [places[k] if k in places else next(free) for k in range(len(bits))]
        dag = self.dag.copy_empty_like(vars_mode="drop")
        dag.global_phase = 0
        dag.compose(self.dag, [bits[place] for place in new])
        initial = self.layout["layout"].get_virtual_bits()
        layout = self.layout | {"layout": Layout({bit: new[k] for bit, k in initial.items()})}
        if final := self.layout["final_layout"]:
            layout["final_layout"] = Layout(
                {bits[new[k]]: new[final[b]] for k, b in enumerate(bits)}
            )
        return type(self)(dag, layout, [new[qubit] for qubit in self.outputs])
