"""Tell the user, in sentences, what the predicted error of a circuit had to assume."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from qiskit.circuit import CONTROL_FLOW_OP_NAMES

from qiskit_nonmarkov.circuits.analysis.exposure import Exposure, Z
from qiskit_nonmarkov.circuits.estimate.channels import CircuitChannels
from qiskit_nonmarkov.circuits.estimate.noisy_target import MeasuredDevice
from qiskit_nonmarkov.circuits.hardware.ageing import persistence
from qiskit_nonmarkov.circuits.hardware.known_noise import (
    ASSUMED_SWAP_FREQUENCY,
    LEAST_ASSUMED_ZZ,
    collision_shares,
)
from qiskit_nonmarkov.common.phrases import dashed, named
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.records import Coherence, Relaxation, Support, ZZCoupling

# In seconds. A shorter wait is no more than the alignment of a gate, and cannot matter.
_SHORTEST_WAIT = 20e-9


def unmeasured_qubits(noise: DeviceNoise, qubits: Iterable[int]) -> list[int]:
    """Return the qubits among `qubits` whose relaxation or coherence no run has measured."""
    return [q for q in qubits if not (noise.part(Relaxation, q) and noise.part(Coherence, q))]


def assumptions(channels: CircuitChannels, device: MeasuredDevice) -> tuple[str, ...]:
    """Return a sentence for each assumption, beginning with where the noise comes from."""
    return (
        _about_the_runs(device),
        *(_about_the_device(channels, device.noise) if device.noise.parts else ()),
        *_about_the_operations(channels),
        *_about_the_circuit(channels.exposure),
    )


def _about_the_runs(device: MeasuredDevice) -> str:
    """Return the sentence on when the noise was measured, or that it is only as listed."""
    dates = " to ".join(
        dict.fromkeys(
            f"{d:%Y-%m-%d %H:%M}" for d in device.measured_at[:1] + device.measured_at[-1:]
        )
    )
    if not device.noise.parts:
        expired = f", as the runs of {dates} UTC have expired" if dates else ""
        return (
            f"All noise is as the backend lists it{expired}. Each qubit is taken to have an "
            "unknown detuning, and an edge without a listed ZZ to have "
            f"{LEAST_ASSUMED_ZZ / 1e3:g} kHz. A survey (DeviceSurvey) would add today's T1 and T2, "
            "any noise with memory, and the detunings and ZZ whose phases can be undone."
        )
    lasting = min(map(persistence, device.noise.current.values()))
    where = f", on {device.noise.device}" if device.noise.device else ""
    faded = ", and has been faded towards the listed calibration" if lasting < 1 else ""
    return f"The noise was measured on {dates} UTC{where}{faded}."


def _about_the_device(channels: CircuitChannels, noise: DeviceNoise) -> Iterator[str]:
    """Yield a sentence for each gap or doubt in the measurements of the circuit's qubits."""
    if unmeasured := unmeasured_qubits(noise, channels.wires):
        yield (
            f"The idle noise of {named('qubit', unmeasured)} was not measured, or only in part. "
            "The listed T1 and T2, if there are any, and an unknown detuning stand in for what is "
            "missing."
        )
    if doubted := [qubit for qubit in channels.wires if noise.qubit(qubit).doubts]:
        yield f"The fit is in doubt for {named('qubit', doubted)}, and was used all the same."
    if colliding := sorted(collision_shares(noise).keys() & channels.wires):
        yield (
            f"A frequency collision takes energy from {named('qubit', colliding)}. How fast was "
            f"not measured, so a swap at {ASSUMED_SWAP_FREQUENCY / 1e3:g} kHz stands in for it."
        )
    couplings = {edge: noise.part(ZZCoupling, *edge) for edge in sorted(channels.couplings)}
    if unsure := [e for e, part in couplings.items() if not part or part.support != Support.GOOD]:
        edges = named("edge", list(map(dashed, unsure)))
        yield (
            f"There is no good measurement of the ZZ of {edges}. "
            "The listed value, or without one "
            f"{LEAST_ASSUMED_ZZ / 1e3:g} kHz, stands in for it unless the measured one is larger."
        )
    if unseen := _beside_unmeasured_readouts(channels):
        yield (
            f"What the readouts of neighbours do to {named('qubit', unseen)} was not measured, and "
            "is left out. ReadoutIdleExperiment measures it."
        )


def _beside_unmeasured_readouts(channels: CircuitChannels) -> list[int]:
    """Return the qubits that hold a phase during a neighbour's readout of unmeasured effect."""
    exposure = channels.exposure
    found = set()
    for edge in channels.couplings:
        for idle, read in (edge, edge[::-1]):
            slots = exposure.wires[idle].slots_at(exposure.wires[read].readouts[:, 0])
            if exposure.risks[idle][slots, Z].any():
                found.add(idle)
    return sorted(found.difference(channels.known.seen_beside_readouts))


def _about_the_operations(channels: CircuitChannels) -> Iterator[str]:
    """Yield sentences on the instructions whose error or duration the target does not list."""
    exposure = channels.exposure
    listed = {operation: channels.operations.listed(*operation) for operation in exposure.gates}
    unlisted = {name for (name, _), gate in listed.items() if gate.error is None}
    if unlisted:
        yield f"No error is listed for the {named('gate', sorted(unlisted))}, so none is counted."
    untimed = {step.name for step in exposure.steps if not (step.is_timed or step.is_stretched)}
    if untimed:
        instructions = named("instruction", sorted(untimed))
        yield f"No duration is known for the {instructions}, so none is counted."


def _about_the_circuit(exposure: Exposure) -> Iterator[str]:
    """Yield a sentence for each approximation that the circuit's own structure forces."""
    if exposure.is_twirled:
        yield (
            "The circuit is twirled: its two-qubit gates run in aligned layers, with two pulses on "
            "each qubit between them, and without decoupling."
        )
    if not exposure.is_measured:
        yield "The circuit measures nothing, so every change of its final state counts."
    if not exposure.is_twirled and _has_unscheduled_waits(exposure):
        yield (
            "The circuit is not scheduled, so each instruction is taken to start as early as it "
            "can. If the device starts them as late as it can, transpile with "
            'scheduling_method="alap".'
        )
    if blocks := {step.name for step in exposure.steps} & CONTROL_FLOW_OP_NAMES:
        yield (
            f"Within each {' and '.join(sorted(blocks))}, only the time and the errors of gates "
            "count. A branch is taken in half of the shots, and errors that it would "
            "correct count all the same."
        )
    unknown = [
        qubit
        for qubit, wire in exposure.wires.items()
        if not all(interval.is_exact for interval in wire.intervals)
    ]
    if unknown:
        yield (
            f"The ideal state of {named('qubit', unknown)} could not be followed to the end. From "
            "there on, 0 and 1 are taken to be equally likely, and every error to change the state."
            + " Bind any parameters for a closer estimate."
            * any(s.node.is_parameterized() for s in exposure.steps)
        )


def _has_unscheduled_waits(exposure: Exposure) -> bool:
    """Return whether a qubit waits for another without a delay or feedforward to account for it."""
    if any(step.is_dynamic for step in exposure.steps):
        return not any(step.kind == "delay" for step in exposure.steps)
    for qubit in exposure.wires:
        steps = exposure.ideal.steps[qubit]
        waits = (later.start - earlier.end for earlier, later in pairwise(steps))
        if max(waits, default=0) * exposure.tick > _SHORTEST_WAIT:
            return True
    return False
