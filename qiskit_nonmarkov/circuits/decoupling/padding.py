"""The transpiler pass that schedules a circuit and adds dynamical decoupling (DD)."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import Target, TransformationPass

from qiskit_nonmarkov.backend.listing import colour_classes
from qiskit_nonmarkov.circuits.analysis.states import PhaseInterval, State, TracedCircuit
from qiskit_nonmarkov.circuits.analysis.timed_instruction import TimedInstruction
from qiskit_nonmarkov.circuits.analysis.timing import Timer, check_width
from qiskit_nonmarkov.circuits.decoupling.choice import (
    PulsedQubit,
    StateHistory,
    choose_pulses,
)
from qiskit_nonmarkov.circuits.decoupling.idles import Idle, idles_of
from qiskit_nonmarkov.circuits.decoupling.phases import Corrections, phase_corrections
from qiskit_nonmarkov.circuits.decoupling.writer import PiPulse, Writer
from qiskit_nonmarkov.circuits.hardware.known_noise import KnownNoise, by_qubit


class PaddedCircuit(NamedTuple):
    """The result of the pass.

    Attributes:
        dag: The circuit with its delays, pulses and phase corrections.
        start_times: The start of each instruction in dt, or in seconds on a target without dt. It
            is None if the circuit is dynamic or a duration is not known.
        left_without_pulses: For each kind of place that could get no pulses, the words for it and
            its qubits.
    """

    dag: DAGCircuit
    start_times: dict[DAGOpNode, float] | None
    left_without_pulses: Mapping[str, set[int]]

    def warn_of_what_is_left(self) -> None:
        """Give one warning that names all the places that could get no pulses, if any."""
        if left := self.left_without_pulses:
            named = "; ".join(f"{what}, on qubits {sorted(left[what])}" for what in left)
            warnings.warn(f"Left without pulses: {named}.", stacklevel=2)


class PadWithDecoupling(TransformationPass):
    """Schedule a circuit on the target's qubits, and fill its idles with DD.

    Args:
        target: The device's gates and time grid.
        qubits: The qubits that may get pulses and phase corrections. The others get only delays.
        noise: The device's noise. If it has no models of qubits, the pass follows a named scheme:
            it moves no gates, and does not park qubits that are in |1⟩.
        timer: The scheduler for the target.
        correct_phases: Whether to undo the phases of known detunings and ZZ. Measured phases from
            readouts are undone in any case. Both need an `rz` that takes no time.
    """

    def __init__(
        self,
        target: Target,
        qubits: Sequence[int],
        noise: KnownNoise,
        timer: Timer,
        *,
        correct_phases: bool = False,
    ) -> None:
        super().__init__()
        self._target = target
        self._noise = noise
        self._timer = timer
        self._correct_phases = correct_phases
        self._waiting = {
            q for q in range(target.num_qubits) if target.instruction_supported("delay", (q,))
        }
        self._is_informed = bool(noise.qubits)
        self._pulsed_qubits = self._find_pulsed_qubits(qubits)
        self._without_pi_pulse = set(qubits) - self._pulsed_qubits.keys()
        self._with_free_rz = {q for q in qubits if timer.duration("rz", (q,)) == 0}

    def _find_pulsed_qubits(self, qubits: Sequence[int]) -> dict[int, PulsedQubit]:
        """Describe each of `qubits` on which the target has both a delay and a π pulse.

        A phase that an `rz` will undo needs no pulses, so it is left out of the qubit's noise.
        """
        noise = self._noise
        to_angle = 2 * np.pi * self._timer.tick
        couplings = by_qubit({edge: f_zz * to_angle for edge, f_zz in noise.f_zz.items()})
        known = by_qubit({edge: f_zz * to_angle for edge, f_zz in noise.known_zz.items()})
        found = {}
        for colour, members in enumerate(colour_classes(qubits, noise.f_zz)):
            for qubit in self._waiting.intersection(members):
                pi_pulse = PiPulse.of(self._target, self._timer, qubit)
                if pi_pulse is None:
                    continue
                is_corrected = self._correct_phases and pi_pulse.has_free_rz
                channel = None
                if (model := noise.qubits.get(qubit)) and model.predicts_idles:
                    channel = model.channel if is_corrected else model.uncorrected_channel
                uncorrected = {
                    neighbour: coupling - is_corrected * known[qubit].get(neighbour, 0.0)
                    for neighbour, coupling in couplings[qubit].items()
                }
                assumes_phase = self._is_informed and qubit not in noise.seen_beside_readouts
                decay = float(model.channel.environment.decay) if model else 0.0
                found[qubit] = PulsedQubit(
                    channel, decay, pi_pulse, couplings[qubit], uncorrected, colour, assumes_phase
                )
        return found

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the padded circuit, set ``node_start_time``, and warn of what got no pulses."""
        padded = self.pad(dag)
        self.property_set["node_start_time"] = padded.start_times
        padded.warn_of_what_is_left()
        return padded.dag

    def pad(self, dag: DAGCircuit, traced: TracedCircuit | None = None) -> PaddedCircuit:
        """Pad a circuit without warnings, for a caller that pads several and keeps one.

        Args:
            dag: The transpiled circuit.
            traced: The same circuit from `Timer.schedule` with its ideal states, if the caller has
                it already. The starts of its steps are changed.
        """
        check_width(dag, self._target)
        steps, ends, ideal = traced or TracedCircuit.of(*self._timer.schedule(dag))
        idles = []
        histories = {}
        for qubit, (of_qubit, states) in enumerate(zip(ideal.steps, ideal.states, strict=True)):
            states = states if self._is_informed else _without_detail(states)
            idles += idles_of(
                qubit,
                of_qubit,
                states,
                ends[qubit],
                may_move=self._is_informed,
                may_stretch=self._timer.has_stretches,
            )
            if of_qubit:
                histories[qubit] = StateHistory(of_qubit, states)
        choose_pulses(idles, self._pulsed_qubits, histories, self._timer.tick)
        corrections: Corrections = {}
        if self._correct_phases or self._noise.readout_effects:
            corrections = phase_corrections(
                ideal,
                idles,
                self._noise,
                self._with_free_rz,
                end=max(ends, default=0),
                tick=self._timer.tick,
                readouts_only=not self._correct_phases,
            )
        writer = self._written(dag, steps, idles, corrections, ends)
        is_exact = all(step.is_timed and not step.is_dynamic for step in steps)
        starts = writer.starts if is_exact else None
        return PaddedCircuit(writer.dag, starts, self._left_without_pulses(steps, idles))

    def _written(
        self,
        dag: DAGCircuit,
        steps: list[TimedInstruction],
        idles: list[Idle],
        corrections: Corrections,
        ends: list[int],
    ) -> Writer:
        """Write the instructions, each after its idles and corrections, and return the writer.

        The circuit's own delays are part of the idles, and so are not copied.
        """
        writer = Writer(dag, self._target, self._timer.tick)
        before: dict[TimedInstruction | None, list[Idle]] = defaultdict(list)
        for idle in idles:
            if idle.qubit in self._waiting:
                before[idle.before].append(idle)
        # IBM resolves a stretch only between two barriers, and only one for each qubit there. The
        # barriers go after instructions that bring their qubits into step anyway.
        stretched = [idle for idle in idles if idle.stretch and idle.qubit in self._waiting]
        fenced = {tie for idle in stretched for tie in idle.between}
        writer.add_barrier([idle.qubit for idle in stretched if idle.between[0] is None])
        for step in [*steps, None]:
            for idle in before.get(step, ()):
                writer.add_idle(
                    idle, self._pulsed_qubits[idle.qubit].pi_pulse if idle.pulses else None
                )
            for qubit, angle in corrections.get(step, ()):
                writer.add_correction(qubit, angle, step.start if step else ends[qubit])
            if step and not (
                step.kind == "delay" and step.is_timed and step.qubits[0] in self._waiting
            ):
                writer.add_step(step)
            if step and step in fenced and step.kind != "barrier":
                writer.add_barrier(step.qubits)
        return writer

    def _left_without_pulses(
        self, steps: list[TimedInstruction], idles: list[Idle]
    ) -> dict[str, set[int]]:
        """Return the places that could get no pulses, as `PaddedCircuit` holds them."""
        left: dict[str, set[int]] = defaultdict(set)
        for step in steps:
            if not step.is_timed:
                name = "stretch" if step.is_stretched else step.name
                left[f"the waits around {name}, whose duration is not known"].update(step.qubits)
            elif step.kind in CONTROL_FLOW_OP_NAMES and _may_hold_idles(step):
                left[f"the inside of {step.kind}"].update(step.qubits)
        for idle in idles:
            if idle.qubit in self._without_pi_pulse and idle.before and idle.state.value != 0:
                left["idles for which the target has no π pulse or no delay"].add(idle.qubit)
        return left


def _may_hold_idles(step: TimedInstruction) -> bool:
    """Return whether control flow, whose inside gets no pulses, deserves a warning.

    A branch with only one-qubit gates is too short to matter.
    """
    inner = [instruction for block in step.node.op.blocks for instruction in block.data]
    is_correction = all(
        len(instruction.qubits) == 1 and instruction.is_standard_gate() for instruction in inner
    )
    return step.kind != "if_else" or not is_correction


def _without_detail(states: list[State]) -> list[State]:
    """Reduce a qubit's states to what a named scheme tells apart.

    That is a qubit in |0⟩, one that has just been read, and any other, whose phase is taken to
    matter.
    """
    intervals = {
        state.interval: PhaseInterval(not state.interval.follows_a_readout) for state in states
    }
    return [
        state if state.value == 0 else State(None, intervals[state.interval], state.reversals)
        for state in states
    ]
