"""What is known of a device's idles today: what was measured and still holds, or else is listed."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from qiskit_nonmarkov.backend.listing import Edge, Listing
from qiskit_nonmarkov.circuits.hardware.ageing import age_in_hours
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.idle import IdleChannel
from qiskit_nonmarkov.noise.qubit import QubitNoise
from qiskit_nonmarkov.noise.records import (
    Coherence,
    ReadoutEffect,
    Relaxation,
    Support,
    ZZCoupling,
    is_readout_effect,
    readout_shares,
)
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.results.released_names import (
    COLLISION_SHARE,
    EXCHANGE_CAUSE,
    READOUT_DEPHASING,
    READOUT_FLIP,
    READOUT_PHASE,
)

# In Hz. An edge whose ZZ is neither measured nor listed is taken to have that of a tunable coupler.
LEAST_ASSUMED_ZZ = 5e3
# Where nothing is known of any edge, the couplers may be fixed. Pulses against ZZ that is not there
# cost far less than ZZ that is left alone.
_STRONG_ZZ = 60e3
# In Hz. A qubit that was not measured is taken to be off by this much, as a standard deviation.
# Without it, such a qubit would look better than any that was measured.
ASSUMED_DETUNING = 3e3
# In Hz. A run finds how much energy two colliding qubits swap, but not how fast. At this frequency
# a swap takes 5 µs, as a circuit does. A slower one costs less, and a faster one costs more
# only in shorter idles.
ASSUMED_SWAP_FREQUENCY = 100e3
# A measured frequency is used from this many standard deviations on, and nearly whole far beyond.
_SIGNIFICANT_FREQUENCY = 2.0
# In hours. Devices are retuned between a few times a day and daily, which ends any detuning.
_DETUNING_LIFETIME = 6.0
# ZZ follows from the design of the chip and the tuning of its couplers, and holds for weeks.
_ZZ_LIFETIME = 1000.0
# In seconds. A run sees the wander on the time scales from a second up to this.
_USUAL_JOB = 60.0
# The shares of an instruction at which its readout pulse is tried to start and to end.
_EDGES = np.linspace(0, 1, 41)
# Where the echoes leave it open, the pulse is taken to start with the instruction.
_PREFERENCE = 1e-3


class NeighbourReadout(NamedTuple):
    """What a measurement does to another qubit, evenly between two shares of its duration.

    Attributes:
        phase: The angle of the `rz` that it amounts to.
        dephasing: The chance that it flips the phase, and `flip` that it flips the qubit.
    """

    phase: float = 0.0
    dephasing: float = 0.0
    flip: float = 0.0
    start: float = 0.0
    end: float = 0.5


class KnownQubit(NamedTuple):
    """One qubit beside neighbours in |0⟩.

    Attributes:
        channel: Its idle, once `detuning` is undone.
        detuning: In rad/s, the part of its mean frequency that is still known.
        predicts_idles: Whether a run has a model of it that is certain enough to choose pulses by.
    """

    channel: IdleChannel
    detuning: float = 0.0
    predicts_idles: bool = False

    @property
    def uncorrected_channel(self) -> IdleChannel:
        """Its idle if the detuning is not undone."""
        environment = self.channel.environment
        detuned = replace(environment, frequency=environment.frequency + self.detuning)
        return replace(self.channel, environment=detuned)


@dataclass(frozen=True, eq=False)
class KnownNoise:
    """What the pass and `circuit_noise` go by. The mappings of mappings are by the affected qubit.

    Attributes:
        f_zz: In Hz, for every edge. Where it was not measured, it is a size without a sign.
        known_zz: The part of it that is known well enough to be undone.
        qubits: All qubits of the device. A named scheme has none, and follows a plain rule.
        readout_effects: What the measurement of each other qubit does.
        seen_beside_readouts: The qubits for which those effects are known, if only as zero.
    """

    f_zz: Mapping[Edge, float]
    known_zz: Mapping[Edge, float] = field(default_factory=dict)
    qubits: Mapping[int, KnownQubit] = field(default_factory=dict, repr=False)
    readout_effects: Mapping[int, Mapping[int, NeighbourReadout]] = field(default_factory=dict)
    seen_beside_readouts: Collection[int] = ()

    @classmethod
    def assumed(cls, listed: Mapping[Edge, float]) -> Self:
        """What a named scheme takes for granted on these edges, whose ZZ is 0 if none is listed."""
        least = LEAST_ASSUMED_ZZ if any(listed.values()) else _STRONG_ZZ
        return cls({edge: max(abs(f_zz), least) for edge, f_zz in listed.items()})

    @classmethod
    def measured(cls, noise: DeviceNoise, listing: Listing) -> Self:
        """What was measured, and what is listed wherever nothing was."""
        f_zz = {edge: abs(listed) or LEAST_ASSUMED_ZZ for edge, listed in listing.f_zz.items()}
        known_zz = {}
        for coupling in noise.all_of(ZZCoupling):
            edge = coupling.qubits[0], coupling.qubits[1]
            if coupling.support == Support.GOOD:
                f_zz[edge] = coupling.f_zz
                known_zz[edge] = _known_zz(coupling)
            elif coupling.support != Support.UNMEASURED:
                f_zz[edge] = max(coupling.f_zz, f_zz.get(edge, 0.0), key=abs)
        around = by_qubit(listing.f_zz)
        qubits = {
            qubit: _known_qubit(noise.qubit(qubit), listing, _unknown_detuning(around[qubit]))
            for qubit in range(listing.num_qubits)
        }
        for qubit, share in collision_shares(noise).items():
            qubits[qubit] = _in_a_collision(qubits[qubit], share)
        disturbed = {effect.qubits[0] for effect in noise.all_of(ReadoutEffect)}
        effects = {qubit: noise.qubit(qubit).readout_effects for qubit in disturbed}
        phases = [effect.estimate(READOUT_PHASE) for found in effects.values() for effect in found]
        seen = {phase.qubits[0] for phase in phases if phase and not phase.doubts}
        by_source = {qubit: _by_source(found) for qubit, found in effects.items()}
        return cls(f_zz, known_zz, qubits, by_source, seen)


def by_qubit(couplings: Mapping[Edge, float]) -> dict[int, dict[int, float]]:
    """Each qubit's couplings by neighbour. A qubit without any gives an empty dictionary."""
    around: dict[int, dict[int, float]] = defaultdict(dict)
    for (first, second), coupling in couplings.items():
        around[first][second] = around[second][first] = coupling
    return around


def collision_shares(noise: DeviceNoise) -> dict[int, float]:
    """For each qubit of a frequency collision, the largest share of energy that either hands on."""
    shares: dict[int, float] = {}
    for part in noise.all_of(Relaxation):
        for estimate in part.estimates:
            for qubit in estimate.qubits if estimate.name == COLLISION_SHARE else ():
                shares[qubit] = min(max(estimate.value, shares.get(qubit, 0.0)), 1.0)
    return shares


def _in_a_collision(qubit: KnownQubit, share: float) -> KnownQubit:
    """No fit describes a collision, so the neighbour counts as a defect that takes energy."""
    # One swap spoils both qubits at once, so each is charged half of it.
    mixing = share / 2
    swap = 2 * np.pi * ASSUMED_SWAP_FREQUENCY
    values = {
        "coupling": swap * math.sqrt(mixing) / 2,
        "detuning": swap * math.sqrt(1 - mixing),
        "rate": 0.0,
    }
    environment = qubit.channel.environment
    others = tuple(term for term in environment.terms if not term.exchanges)
    colliding = replace(environment, terms=(*others, Term(MECHANISMS[EXCHANGE_CAUSE], values)))
    return KnownQubit(replace(qubit.channel, environment=colliding))


def _unknown_detuning(listed_zz: Mapping[int, float]) -> float:
    """In rad/s, the RMS detuning of a qubit that was not measured, beside neighbours in |0⟩.

    A backend does not tell what the neighbours did while it tuned a qubit. If they were being tuned
    too, they were half excited, and the drive is off by ½·Σ f_zz. Any share of that shift is taken
    to be equally likely, which gives 1/√3 of it.
    """
    shift = sum(map(abs, listed_zz.values())) / 2
    return 2 * np.pi * math.hypot(ASSUMED_DETUNING, shift / math.sqrt(3))


def _known_qubit(qubit: QubitNoise, listing: Listing, assumed_spread: float) -> KnownQubit:
    listed_decay = 1 / listing.t1.get(qubit.qubit, math.inf)
    environment = qubit.environment({})
    coherence = qubit.coherence
    relaxation = qubit.relaxation
    if relaxation is None or (relaxation.support == Support.INDIRECT and listed_decay):
        environment = _with_listed_decay(environment, coherence, listed_decay)
    if coherence is None:
        dephasing = max(1 / listing.t2.get(qubit.qubit, math.inf) - listed_decay / 2, 0.0)
        environment = replace(environment, dephasing=dephasing)
        return KnownQubit(IdleChannel(environment, detuning_spread=assumed_spread))
    mean = environment.mean_frequency
    detuning, spread = 0.0, assumed_spread
    if coherence.has_ramsey_sweep:
        detuning, spread = _known_detuning(coherence, environment)
    centred = replace(environment, frequency=environment.frequency - mean)
    channel = IdleChannel(centred, coherence.pulse_loss, coherence.pulse_time, spread)
    return KnownQubit(channel, detuning, coherence.predicts_idles)


def _with_listed_decay(
    environment: Environment, coherence: Coherence | None, decay: float
) -> Environment:
    """A measured T2 stays as it is, and so limits the decay."""
    if coherence is None:
        return replace(environment, decay=decay)
    transverse_rate = float(environment.transverse_rate)
    decay = min(decay, 2 * transverse_rate)
    return replace(environment, decay=decay, dephasing=transverse_rate - decay / 2)


def _known_detuning(coherence: Coherence, environment: Environment) -> tuple[float, float]:
    """The part of the mean frequency that still holds, and the spread of the rest, in rad/s."""
    mean = environment.mean_frequency
    detuning = coherence.estimate("detuning")
    wander = coherence.estimate("frequency_wander")
    hours = age_in_hours(coherence)
    # Under 1/f noise, each further factor of the time adds as much variance.
    growth = 1 + math.log1p(3600 * hours / _USUAL_JOB) / math.log(_USUAL_JOB)
    variance = growth * (2 * np.pi * wander.value) ** 2 if wander else 0.0
    variance += (2 * np.pi * (detuning.error or 0.0)) ** 2 if detuning else 0.0
    known = _significant_part(mean, variance) * math.exp(-hours / _DETUNING_LIFETIME)
    # An exchange turns the phase unevenly in time, so no one frequency stands for it.
    if detuning is None or detuning.doubts or environment.exchanges:
        known = 0.0
    return known, math.sqrt(variance + (mean - known) ** 2)


def _known_zz(coupling: ZZCoupling) -> float:
    if not coupling.is_attributed:
        return 0.0
    variance = max(((estimate.error or 0.0) ** 2 for estimate in coupling.estimates), default=0.0)
    age = age_in_hours(coupling)
    return _significant_part(coupling.f_zz, variance) * math.exp(-age / _ZZ_LIFETIME)


def _significant_part(value: float, variance: float) -> float:
    """A value that may be chance gives 0, and one that cannot be is kept nearly whole."""
    threshold = _SIGNIFICANT_FREQUENCY**2 * variance
    return value - threshold / value if value**2 > threshold else 0.0


def _by_source(effects: Sequence[ReadoutEffect]) -> dict[int, NeighbourReadout]:
    """The effects on one qubit that stand out, for each qubit that is read."""
    found: dict[int, NeighbourReadout] = defaultdict(NeighbourReadout)
    estimates = (estimate for effect in effects for estimate in effect.estimates)
    for estimate in filter(is_readout_effect, estimates):
        for source, share in readout_shares(estimate).items():
            if estimate.name == READOUT_PHASE:
                start, end = _pulse_within(estimate.value, estimate.extra["echoed"])
                found[source] = found[source]._replace(phase=share, start=start, end=end)
            elif estimate.name == READOUT_DEPHASING:
                found[source] = found[source]._replace(dephasing=share)
            elif estimate.name == READOUT_FLIP:
                found[source] = found[source]._replace(flip=share)
    return dict(found)


def _pulse_within(phase: float, echoed: Mapping[str, Sequence[float]]) -> tuple[float, float]:
    """When the phase is collected, from what the two echoes left of it."""
    start, end = _EDGES[np.array(np.triu_indices(len(_EDGES), 1))]
    quarter, half, most = (
        ((share - start) / (end - start)).clip(0, 1) for share in (0.25, 0.5, 0.75)
    )
    left = {"cpmg": 1 - 2 * (most - quarter), "pdd": 2 * half - 1}
    misfit = _PREFERENCE * (10 * start + np.abs(end - 0.5))
    for family, (value, error) in echoed.items():
        misfit += ((phase * left[family] - value) / np.hypot(error, 0.03 * phase)) ** 2
    best = misfit.argmin()
    return float(start[best]), float(end[best])
