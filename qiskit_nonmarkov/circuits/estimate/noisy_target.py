"""A target together with its noise, as measured or listed."""

import warnings
from collections.abc import Callable, Mapping
from inspect import isclass

from qiskit.circuit import CONTROL_FLOW_OP_NAMES, Qubit
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_nonmarkov.backend.listing import Listing, how_to_list_more
from qiskit_nonmarkov.circuits.analysis.exposure import Exposure, Operation
from qiskit_nonmarkov.circuits.analysis.observables import Bases
from qiskit_nonmarkov.circuits.analysis.states import TracedCircuit
from qiskit_nonmarkov.circuits.analysis.timing import Timer
from qiskit_nonmarkov.circuits.analysis.twirling import as_twirled
from qiskit_nonmarkov.circuits.analysis.unrolling import unrolled
from qiskit_nonmarkov.circuits.estimate.channels import CircuitChannels
from qiskit_nonmarkov.circuits.hardware.ageing import as_of_today
from qiskit_nonmarkov.circuits.hardware.known_noise import KnownNoise
from qiskit_nonmarkov.circuits.hardware.operations import OperationErrors
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.device_noise import warn_of_doubts
from qiskit_nonmarkov.noise.records import Coherence
from qiskit_nonmarkov.store.sources import Runs, noise_for

# Under this key, a circuit's metadata tells what `noise_aware_pass_manager` has predicted for it.
METADATA_KEY = "noise_aware"
_ALWAYS_ALLOWED = {"barrier", "delay", "store", "global_phase", *CONTROL_FLOW_OP_NAMES}


class MeasuredDevice:
    """A target with all that is known of its noise today, ready for any number of circuits.

    Args:
        backend: The source of the listed calibration.
        source: The runs that measured the noise, or None to use only the listed calibration.
        timer: The scheduler, which also gives the target.
        twirls: Whether circuits run with gate twirling.

    Attributes:
        noise: The measured noise, aged by `as_of_today`.
        known: The idle noise of every qubit and edge, with the gaps filled.
        operations: The errors of gates, preparation and measurements.
        measured_at: The dates of the runs, oldest first, including any that have expired.
        dead_qubits: The qubits that are listed as out of order, or gave a recent run no signal.
        dead_edges: The edges without a working gate, or with a dead qubit.
    """

    def __init__(
        self, backend: BackendV2, source: "Runs | None", timer: Timer, *, twirls: bool
    ) -> None:
        self.twirls = twirls
        self.target = target = timer.target
        listing = Listing.of(backend)
        if not any(map(any, listing.readout_error.values())) and (hint := how_to_list_more(target)):
            warnings.warn(f"{backend.name} lists no errors and no durations.{hint}", stacklevel=3)
        noise = noise_for(backend, source)
        if absent := sorted(set(noise.fitted_qubits) - set(range(target.num_qubits))):
            raise InputError(f"The noise is of the qubits {absent}, which the backend lacks.")
        self.measured_at = sorted({part.measured_at for part in noise.current.values()})
        noise = as_of_today(noise, listing)
        silent = {model.qubits[0] for model in noise.all_of(Coherence) if not model.has_signal}
        self.dead_qubits = listing.unusable | listing.dead | silent
        self.dead_edges = listing.disabled | {e for e in listing.f_zz if self.dead_qubits & set(e)}
        self.noise = noise
        self.timer = timer
        self.known = KnownNoise.measured(noise, listing)
        self.operations = OperationErrors(target, listing, noise, self.known)

    def as_run(self, dag: DAGCircuit, *, while_loops: bool = True) -> DAGCircuit:
        """Return the circuit with boxes and loops `unrolled`, and `as_twirled` under twirling."""
        dag = unrolled(dag, self.timer, while_loops=while_loops)
        return as_twirled(dag) if self.twirls else dag

    def exposure(
        self,
        dag: DAGCircuit,
        bases: Bases | None = None,
        *,
        as_late_as_possible: bool = False,
    ) -> Exposure:
        """Time a circuit, trace its ideal state, and return how much each error would matter.

        Args:
            dag: A transpiled circuit, as `as_run` returns it.
            bases: The axes along which an Estimator reads the qubits afterwards, if one does.
            as_late_as_possible: Whether to schedule the circuit so. Otherwise each instruction
                starts as early as the delays allow, unless the circuit is twirled.
        """
        # A twirled qubit's own gates are merged into the pulses that follow them, however late.
        timing = (
            self.timer.schedule if as_late_as_possible or self.twirls else self.timer.as_written
        )
        traced = TracedCircuit.of(*timing(dag))
        return Exposure(traced, self.timer.tick, bases, is_twirled=self.twirls)

    def channels(self, exposure: Exposure) -> CircuitChannels:
        """Return this device's noise at each place of a circuit."""
        return CircuitChannels(exposure, self.known, self.operations)

    def warn_of_doubts(self, built: str, channels: CircuitChannels) -> None:
        """Warn that the result named by `built` rests on qubits whose fits are in doubt."""
        warn_of_doubts(built, {qubit: self.noise.qubit(qubit).doubts for qubit in channels.wires})


def target_of(backend: BackendV2) -> Target:
    """Return a backend's target, or raise an `InputError`, as for arguments in the wrong order."""
    if not hasattr(backend, "target"):
        raise InputError(f"backend must be a Qiskit backend, got a {type(backend).__name__}.")
    return backend.target


def restricted_target(whole: Target, is_kept: Callable[[str, tuple[int, ...]], bool]) -> Target:
    """Return a copy of a target with only the instructions for which `is_kept(name, qubits)`.

    Qiskit does not tell a gate's bounds on its angles, so the copy has none. It is fit for choosing
    a layout and a routing, or for a circuit that will not use a bounded gate.
    """
    restricted = Target(
        num_qubits=whole.num_qubits,
        dt=whole.dt,
        granularity=whole.granularity,
        min_length=whole.min_length,
        pulse_alignment=whole.pulse_alignment,
        acquire_alignment=whole.acquire_alignment,
        qubit_properties=whole.qubit_properties,
    )
    for name in whole.operation_names:
        operation = whole.operation_from_name(name)
        entries = {on: entry for on, entry in whole[name].items() if is_kept(name, on or ())}
        if entries:
            restricted.add_instruction(
                operation, None if isclass(operation) else entries, name=name
            )
    return restricted


def foreign_operation(dag: DAGCircuit, target: Target) -> Operation | None:
    """Return the name and the qubits of an instruction that the target lacks, or None."""
    index = {qubit: k for k, qubit in enumerate(dag.qubits)}
    return _foreign_among(dag, index, target)


def _foreign_among(dag: DAGCircuit, index: Mapping[Qubit, int], target: Target) -> Operation | None:
    """Search a circuit and its nested blocks. `index` maps its qubits to the device's."""
    for name, wires in dict.fromkeys((node.name, node.qargs) for node in dag.op_nodes()):
        qubits = tuple(index[wire] for wire in wires)
        if name not in _ALWAYS_ALLOWED and not target.instruction_supported(name, qubits):
            return name, qubits
    for node in dag.control_flow_op_nodes():
        for block in node.op.blocks:
            inner = {bit: index[wire] for bit, wire in zip(block.qubits, node.qargs, strict=True)}
            if found := _foreign_among(circuit_to_dag(block), inner, target):
                return found
    return None
