"""The transpiler pass."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Target, TransformationPass

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.listing import Edge, colour_classes
from qiskit_nonmarkov.noise.idle import IdleChannel
from qiskit_nonmarkov.prediction.decoupling.choice import (
    PulsedQubit,
    StateHistory,
    choose_pulses,
)
from qiskit_nonmarkov.prediction.decoupling.idles import Idle, idles_of
from qiskit_nonmarkov.prediction.decoupling.readout_phases import ReadoutPhase, add_phases
from qiskit_nonmarkov.prediction.decoupling.states import PhaseInterval, State, traced_states
from qiskit_nonmarkov.prediction.decoupling.timing import TimedInstruction, Timer
from qiskit_nonmarkov.prediction.decoupling.writer import PiPulse, Writer

# In Hz. An edge that was not measured is taken to have at least the ZZ of a tunable coupler.
_LEAST_ASSUMED_ZZ = 5e3
# Where nothing is known of any edge, the couplers may be fixed. Pulses against ZZ that is not there
# cost far less than ZZ that is left alone.
_STRONG_ZZ = 60e3


@dataclass(frozen=True, eq=False)
class KnownNoise:
    """What the pass knows of a device.

    Attributes:
        f_zz: In Hz.
        channels: Those of the qubits with a fitted model. Without any, it follows a plain rule.
        readout_phases: By the qubit that is read, the known phases that it gives others.
        seen_beside_readouts: The qubits for which those phases are known, if only as zero.
    """

    f_zz: Mapping[Edge, float]
    channels: Mapping[int, IdleChannel] = field(default_factory=dict, repr=False)
    readout_phases: Mapping[int, Sequence[ReadoutPhase]] = field(default_factory=dict)
    seen_beside_readouts: Collection[int] = ()

    @classmethod
    def assumed(cls, listed: Mapping[Edge, float], *, has_run: bool = False) -> Self:
        """The noise that is taken for granted on these edges, whose ZZ is 0 if none is listed."""
        least = _LEAST_ASSUMED_ZZ if has_run or any(listed.values()) else _STRONG_ZZ
        return cls({edge: max(abs(f_zz), least) for edge, f_zz in listed.items()})


class PadWithDecoupling(TransformationPass):
    """Schedule a circuit on the target's qubits, and fill the idles of `qubits` with pulses."""

    def __init__(
        self, target: Target, qubits: Sequence[int], noise: KnownNoise, timer: Timer
    ) -> None:
        super().__init__()
        self._target = target
        self._timer = timer
        self._waiting = {
            q for q in range(target.num_qubits) if target.instruction_supported("delay", (q,))
        }
        self._is_informed = bool(noise.channels)
        couplings: dict[int, dict[int, float]] = defaultdict(dict)
        for (a, b), f_zz in noise.f_zz.items():
            couplings[a][b] = couplings[b][a] = 2 * np.pi * f_zz * self._timer.tick
        classes = colour_classes(qubits, noise.f_zz)
        self._pulsed_qubits: dict[int, PulsedQubit] = {}
        self._without_pi_pulse = set(qubits)
        for colour, members in enumerate(classes):
            for qubit in members:
                if qubit in self._waiting and (pi_pulse := PiPulse.of(target, self._timer, qubit)):
                    assumes_phase = self._is_informed and qubit not in noise.seen_beside_readouts
                    self._pulsed_qubits[qubit] = PulsedQubit(
                        noise.channels.get(qubit), pi_pulse, couplings[qubit], colour, assumes_phase
                    )
                    self._without_pi_pulse.remove(qubit)
        turnable = {
            qubit for qubit, pulsed in self._pulsed_qubits.items() if pulsed.pi_pulse.has_free_rz
        }
        self._readout_phases = {
            read: [effect for effect in readout_phases if effect.qubit in turnable]
            for read, readout_phases in noise.readout_phases.items()
        }

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """The padded circuit. It has start times unless some are not known."""
        if dag.num_qubits() > self._target.num_qubits:
            raise InputError(
                f"The circuit has {dag.num_qubits()} qubits and the target "
                f"{self._target.num_qubits}. Transpile it for the same backend first."
            )
        steps, ends = self._timer.schedule(dag)
        wires: list[list[TimedInstruction]] = [[] for _ in dag.qubits]
        for step in steps:
            for qubit in step.qubits:
                wires[qubit].append(step)
        idles, histories = [], {}
        for qubit, states in enumerate(traced_states(steps, len(wires))):
            states = states if self._is_informed else _without_detail(states)
            idles += idles_of(
                qubit,
                wires[qubit],
                states,
                ends[qubit],
                may_move=self._is_informed,
                may_stretch=self._timer.has_stretches,
            )
            if wires[qubit]:
                histories[qubit] = StateHistory(wires[qubit], states)
        choose_pulses(idles, self._pulsed_qubits, histories, self._timer.tick)
        add_phases(idles, steps, self._readout_phases)
        writer = self._written(dag, steps, idles)
        is_exact = all(step.is_timed and not step.is_dynamic for step in steps)
        self.property_set["node_start_time"] = writer.starts if is_exact else None
        self._name_what_is_left(steps, idles)
        return writer.dag

    def _written(self, dag: DAGCircuit, steps: list[TimedInstruction], idles: list[Idle]) -> Writer:
        writer = Writer(dag, self._target, self._timer.tick)
        before: dict[TimedInstruction | None, list[Idle]] = defaultdict(list)
        for idle in idles:
            if idle.qubit in self._waiting:
                before[idle.before].append(idle)
        # IBM resolves a stretch only between two barriers, and only one for each qubit there.
        stretched = [idle for idle in idles if idle.stretch and idle.qubit in self._waiting]
        fenced = {tie for idle in stretched for tie in idle.between}
        writer.add_barrier([idle.qubit for idle in stretched if idle.between[0] is None])
        for step in [*steps, None]:
            for idle in before.get(step, ()):
                writer.add_idle(
                    idle, self._pulsed_qubits[idle.qubit].pi_pulse if idle.pulses else None
                )
            if step and not (
                step.kind == "delay" and step.is_timed and step.qubits[0] in self._waiting
            ):
                writer.add_step(step)
            if step and step in fenced and step.kind != "barrier":
                writer.add_barrier(step.qubits)
        return writer

    def _name_what_is_left(self, steps: list[TimedInstruction], idles: list[Idle]) -> None:
        left: dict[str, set[int]] = defaultdict(set)
        for step in steps:
            if not step.is_timed:
                name = "stretch" if step.is_stretched else step.node.name
                left[f"the waits around {name}, whose duration is not known"].update(step.qubits)
            elif step.kind in CONTROL_FLOW_OP_NAMES and _may_hold_idles(step):
                left[f"the inside of {step.kind}"].update(step.qubits)
        for idle in idles:
            if idle.qubit in self._without_pi_pulse and idle.before and idle.state.value != 0:
                left["idles for which the target has no π pulse or no delay"].add(idle.qubit)
        if left:
            named = "; ".join(
                f"{what}, on qubits {sorted(waiting)}" for what, waiting in left.items()
            )
            warnings.warn(f"Left without pulses: {named}.", stacklevel=2)


def _may_hold_idles(step: TimedInstruction) -> bool:
    """A branch that only corrects single qubits is too short to matter."""
    inner = [instruction for block in step.node.op.blocks for instruction in block.data]
    is_correction = all(
        len(instruction.qubits) == 1 and instruction.is_standard_gate() for instruction in inner
    )
    return step.kind != "if_else" or not is_correction


def _without_detail(states: list[State]) -> list[State]:
    """A named scheme tells only |0⟩, and a qubit that has just been read, from the rest."""
    intervals = {
        state.interval: PhaseInterval(not state.interval.follows_a_readout) for state in states
    }
    return [
        state if state.value == 0 else State(None, intervals[state.interval], state.reversals)
        for state in states
    ]
