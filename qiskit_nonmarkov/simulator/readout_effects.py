"""What the photons of a measurement do to other qubits, as faint gates among their own events."""

from bisect import bisect, bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from qiskit_nonmarkov.simulator.arguments import ReadoutEffect
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event


def with_readout_effects(events: Sequence[Event], device: Device) -> Iterator[Event]:
    """The events, with its effects after each measurement."""
    times: dict[int, list[float]] = defaultdict(list)
    for event in events:
        for qubit in event.qubits:
            times[qubit].append(event.time)
    for event in events:
        yield event
        for effect in device.readout_effects[event.qubits[0]] if event.kind == "measure" else ():
            # What comes after a qubit's last event, or along with its last measurement, is unseen.
            if (own := times.get(effect.qubit)) and own[-1] > event.time:
                yield from _pieces(effect, event, own)


def _pieces(effect: ReadoutEffect, measurement: Event, times: list[float]) -> Iterator[Event]:
    """The effect is spread evenly over the readout pulse, which the qubit's own gates cut up."""
    start, length = measurement.time, effect.pulse_share * measurement.duration
    cuts = times[bisect(times, start) : bisect_left(times, start + length)]
    ends = [start + length] if start + length <= times[-1] else []
    for since, until in pairwise([start, *cuts, *ends]):
        share = (until - since) / length if length else 1.0
        turn = np.diag([1, np.exp(1j * effect.phase * share)])
        piece = Event((since + until) / 2, (effect.qubit,), "gate", turn)
        piece.depolarizing = 1 - (1 - 2 * effect.flip) ** share
        piece.dephasing = (1 - (1 - 2 * effect.dephasing) ** share) / 2
        yield piece
