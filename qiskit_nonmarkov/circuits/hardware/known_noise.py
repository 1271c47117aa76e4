"""The idle noise of every qubit and edge: measured where possible, and else listed or assumed.

A frequency can be *known*, so that an `rz` can undo its phase, or be only a size that calls for
dynamical decoupling (DD). Undoing a stale phase would be a new error, so a measured detuning or ZZ
counts as known only as far as it is significant and recent.
"""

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
# In Hz. Where no edge has a listed ZZ, the couplers may be fixed, which gives about this much. DD
# against ZZ that is not there costs far less than ZZ that is left alone.
_STRONG_ZZ = 60e3
# In Hz. A qubit that was not measured is taken to be off by this much, as a standard deviation.
# Without it, such a qubit would look better than any that was measured.
ASSUMED_DETUNING = 3e3
# In Hz. A run finds how much energy two colliding qubits swap, but not how fast. At this frequency
# a swap takes 5 µs, as a circuit does. A slower one costs less, and a faster one costs more
# only in shorter idles.
ASSUMED_SWAP_FREQUENCY = 100e3
# A measured frequency within so many standard deviations of 0 is not undone.
_SIGNIFICANT_FREQUENCY = 2.0
# In hours, the 1/e time of a known detuning. Devices are retuned between a few times a day and
# daily, which ends any detuning. This lifetime and the next are chosen, not measured.
_DETUNING_LIFETIME = 6.0
# In hours. ZZ follows from the design of the chip and the tuning of its couplers, and holds for
# weeks.
_ZZ_LIFETIME = 1000.0
# In seconds. A run sees the frequency's wander on time scales from a second up to this.
_USUAL_JOB = 60.0
# Candidate starts and ends of a readout pulse, as fractions of the measurement's duration.
_EDGES = np.linspace(0, 1, 41)
# The weight of a tie-break in that fit, towards a pulse that fills the measurement's first half.
_PREFERENCE = 1e-3


class NeighbourReadout(NamedTuple):
    """What the measurement of one qubit does to another, at a constant rate while its pulse lasts.

    Attributes:
        phase: The angle of the equivalent `rz`, in radians.
        dephasing: The probability of a phase flip.
        flip: The probability of a bit flip.
        start: When the readout pulse starts, as a fraction of the measurement's duration.
        end: When the pulse ends, likewise.
    """

    phase: float = 0.0
    dephasing: float = 0.0
    flip: float = 0.0
    start: float = 0.0
    end: float = 0.5


class KnownQubit(NamedTuple):
    """The idle noise of one qubit whose neighbours are in |0⟩.

    Attributes:
        channel: The channel of an idle once `detuning` is undone. The unknown rest of the detuning
            is its `detuning_spread`.
        detuning: The known part of the qubit's mean detuning, in rad/s.
        predicts_idles: Whether a run gave a model that is certain enough to choose DD by.
    """

    channel: IdleChannel
    detuning: float = 0.0
    predicts_idles: bool = False

    @property
    def uncorrected_channel(self) -> IdleChannel:
        """The channel of an idle if no `rz` undoes the known detuning."""
        environment = self.channel.environment
        detuned = replace(environment, frequency=environment.frequency + self.detuning)
        return replace(self.channel, environment=detuned)


@dataclass(frozen=True, eq=False)
class KnownNoise:
    """The idle noise of a whole device, as the decoupling pass and `circuit_noise` use it.

    Attributes:
        f_zz: The ZZ of every edge, in Hz. Where it was not measured, it is a size without a sign.
        known_zz: The part of `f_zz` that is known well enough to be undone, in Hz.
        qubits: The model of every qubit. It is empty for a named DD scheme such as "staggered",
            which follows a fixed rule.
        readout_effects: The effects of measurements, as `[affected qubit][measured qubit]`.
        seen_beside_readouts: The qubits for which a run has measured the phase from other qubits'
            readouts, even if it found none.
    """

    f_zz: Mapping[Edge, float]
    known_zz: Mapping[Edge, float] = field(default_factory=dict)
    qubits: Mapping[int, KnownQubit] = field(default_factory=dict, repr=False)
    readout_effects: Mapping[int, Mapping[int, NeighbourReadout]] = field(default_factory=dict)
    seen_beside_readouts: Collection[int] = ()

    @classmethod
    def assumed(cls, listed: Mapping[Edge, float]) -> Self:
        """Return the noise that a named DD scheme assumes, which is only ZZ.

        Args:
            listed: The listed f_zz of each edge in Hz, or 0. Each edge is given at least 5 kHz, or
                60 kHz if all are 0, so that short idles get pulses too.
        """
        least = LEAST_ASSUMED_ZZ if any(listed.values()) else _STRONG_ZZ
        return cls({edge: max(abs(f_zz), least) for edge, f_zz in listed.items()})

    @classmethod
    def measured(cls, noise: DeviceNoise, listing: Listing) -> Self:
        """Combine the measured noise with the listed calibration, which fills every gap.

        A good measurement of ZZ replaces the listed value, and a doubtful one does so only if it is
        larger. A listed ZZ is never undone, because its sign is not certain.

        Args:
            noise: The measured noise, already aged by `as_of_today`. It may be empty.
            listing: The backend's listed calibration.
        """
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
    """Return values by edge as `[qubit][neighbour]`. An uncoupled qubit gives an empty mapping."""
    around: dict[int, dict[int, float]] = defaultdict(dict)
    for (first, second), coupling in couplings.items():
        around[first][second] = around[second][first] = coupling
    return around


def collision_shares(noise: DeviceNoise) -> dict[int, float]:
    """Return by qubit the largest fraction of an excitation swapped in a frequency collision."""
    shares: dict[int, float] = {}
    for part in noise.all_of(Relaxation):
        for estimate in part.estimates:
            for qubit in estimate.qubits if estimate.name == COLLISION_SHARE else ():
                shares[qubit] = min(max(estimate.value, shares.get(qubit, 0.0)), 1.0)
    return shares


def _in_a_collision(qubit: KnownQubit, share: float) -> KnownQubit:
    """Return the qubit's model with a lossless defect in place of a neighbour in resonance.

    No fit describes a frequency collision. The defect's coupling g and detuning Δ are chosen so
    that the swap has the assumed frequency Ω = √(Δ² + 4g²) and the depth 4g²/Ω² = share/2. It
    replaces any fitted defect, and the qubit no longer has a known detuning. This rough model
    mainly serves to keep layouts from idling on such qubits.
    """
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
    """Return the RMS detuning in rad/s of an unmeasured qubit, from its edges' listed ZZ in Hz.

    A backend does not tell what the neighbours did while it tuned a qubit. If they were being tuned
    too, they were half excited, and the drive is off by s = ½·Σ|f_zz|. Any fraction of that shift
    is taken to be equally likely, so the result is 2π·√(ASSUMED_DETUNING² + s²/3).
    """
    shift = sum(map(abs, listed_zz.values())) / 2
    return 2 * np.pi * math.hypot(ASSUMED_DETUNING, shift / math.sqrt(3))


def _known_qubit(qubit: QubitNoise, listing: Listing, assumed_spread: float) -> KnownQubit:
    """Return one qubit's model, with the listed T1 and T2 wherever no run measured them.

    A listed T1 is also preferred to one that was measured only in passing, on a spectator.

    Args:
        qubit: What runs have measured of the qubit.
        listing: The backend's listed calibration.
        assumed_spread: The RMS detuning in rad/s to assume if the qubit had no Ramsey sweep.
    """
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
    """Return the environment with the listed relaxation rate `decay`, in 1/s.

    A measured T2 is kept, so the rate is capped at 2/T2 and pure dephasing makes up the rest.
    """
    if coherence is None:
        return replace(environment, decay=decay)
    transverse_rate = float(environment.transverse_rate)
    decay = min(decay, 2 * transverse_rate)
    return replace(environment, decay=decay, dephasing=transverse_rate - decay / 2)


def _known_detuning(coherence: Coherence, environment: Environment) -> tuple[float, float]:
    """Split a measured mean detuning into the part that still holds and an unknown rest.

    The variance is that of the fit plus that of the frequency's wander, which grows with the
    logarithm of the run's age. The significant part of the detuning then fades exponentially.
    Nothing is known of a detuning that is in doubt, or of one beside a defect.

    Returns:
        The known detuning and the RMS of the rest, both in rad/s.
    """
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
    """Return the part of a well-measured ZZ that can be undone today, in Hz.

    It is 0 if the measured splitting could as well be that of a hidden two-state system.
    """
    if not coupling.is_attributed:
        return 0.0
    variance = max(((estimate.error or 0.0) ** 2 for estimate in coupling.estimates), default=0.0)
    age = age_in_hours(coupling)
    return _significant_part(coupling.f_zz, variance) * math.exp(-age / _ZZ_LIFETIME)


def _significant_part(value: float, variance: float) -> float:
    """Shrink a value f of variance v to f − 4v/f, or to 0 within two standard deviations of 0."""
    threshold = _SIGNIFICANT_FREQUENCY**2 * variance
    return value - threshold / value if value**2 > threshold else 0.0


def _by_source(effects: Sequence[ReadoutEffect]) -> dict[int, NeighbourReadout]:
    """Return the significant effects of readouts on one qubit, by the qubit that is measured."""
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
    """Fit when the readout pulse starts and ends within a measurement.

    An echo cancels more or less of the readout's phase depending on when that phase is collected.
    So the two are found by least squares on a grid, from what two echoes have left.

    Args:
        phase: The phase that the readout gives without an echo, in radians.
        echoed: The remaining phase and its standard error under "cpmg" (pulses at 1/4 and 3/4) and
            "pdd" (at 1/2 and the end). Either may be missing.

    Returns:
        The start and the end, as fractions of the measurement's duration.
    """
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
