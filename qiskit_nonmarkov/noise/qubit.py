"""One qubit with all that acts on it, put together from the parts that describe the device now."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.idle import IdleChannel, choose_train
from qiskit_nonmarkov.noise.records import (
    Coherence,
    NoiseTerm,
    ReadoutEffect,
    Relaxation,
    Support,
    ZZCoupling,
)
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.sequences import PulseSequence
from qiskit_nonmarkov.physics.two_state import TwoState
from qiskit_nonmarkov.results.causes import (
    DEPHASING,
    READOUT,
    RELAXATION,
    UNDECIDED,
    ZZ,
    all_causes,
)
from qiskit_nonmarkov.results.reasons import Reasons, Why, distinct, when
from qiskit_nonmarkov.results.released_names import NO_SCHEME, SOURCE

# In seconds. It is that of a few readouts with their resets.
DEFAULT_IDLE = 10e-6
# No superconducting qubit lives this long, so a longer idle was given in another unit.
_LONGEST_IDLE = 0.02
# A model is trusted up to this many times the longest delay that it was fitted to.
_FARTHEST_EXTRAPOLATION = 2.0
# The excited population of a neighbour in a circuit of which nothing is known.
UNKNOWN_STATE = 0.5
# A coupling calls for a staggered echo from this many standard errors.
_SIGNIFICANT_COUPLING = 3.3
# The idles at which pulses are tried, as shares of the sweep.
_EXAMPLES = np.arange(1, 17) / 24
# Where pulses lower the error by less than this at all of them, the example is half the sweep.
_LEAST_HELP = 0.003
_HALF_THE_SWEEP = 12


class Neighbour(NamedTuple):
    """A qubit that shifts another by ZZ, with its own relaxation if that is known."""

    qubit: int
    coupling: ZZCoupling
    relaxation: Relaxation | None

    @property
    def cause(self) -> str:
        """Its column of the error budget."""
        return ZZ if self.coupling.is_attributed else UNDECIDED

    def starting_with(self, population: float) -> TwoState:
        """What it is to the other qubit, when it starts with that excited population."""
        splitting = 2 * np.pi * self.coupling.f_zz
        if self.relaxation is None:
            return TwoState(splitting, population=population)
        decay = self.relaxation
        return TwoState(splitting, decay.rate, population, decay.thermal_population)


@dataclass(frozen=True)
class QubitNoise:
    """The parts that bear on one qubit. They may come from different runs."""

    qubit: int
    relaxation: Relaxation | None
    coherence: Coherence | None
    neighbours: tuple[Neighbour, ...]
    readout_effects: tuple[ReadoutEffect, ...]

    @property
    def doubts(self) -> Reasons:
        """Why what is built from its model may be wrong."""
        parts = filter(None, (self.coherence, self.relaxation))
        return distinct(tuple(doubt for part in parts for doubt in part.doubts))

    @property
    def decay(self) -> float:
        """γ↓ in 1/s, or 0 if it was not measured."""
        return self.relaxation.rate if self.relaxation else 0.0

    @cached_property
    def terms(self) -> tuple[NoiseTerm, ...]:
        """Its mechanisms. A run without a T1 sweep may have seen what takes the energy, too."""
        of_coherence = self.coherence.terms if self.coherence else ()
        if self.relaxation is None:
            return of_coherence
        of_relaxation = self.relaxation.terms
        if self.coherence and self.coherence.measured_at < self.relaxation.measured_at:
            of_coherence = tuple(term for term in of_coherence if not term.takes_energy)
        elif any(term.takes_energy for term in of_coherence):
            of_relaxation = tuple(term for term in of_relaxation if not term.term.exchanges)
        return of_coherence + of_relaxation

    @cached_property
    def measured_neighbours(self) -> list[Neighbour]:
        """The neighbours whose coupling some run could see, if only as zero."""
        return [n for n in self.neighbours if n.coupling.support != Support.UNMEASURED]

    @property
    def shifting_neighbours(self) -> list[Neighbour]:
        """The spectators of `channel`. A coupling acts only on a coherence that is known too."""
        return [n for n in self.measured_neighbours if n.coupling.f_zz and self.coherence]

    @cached_property
    def measured_causes(self) -> list[str]:
        """The columns of its error budget that were looked for, without that of readouts."""
        if not (leading := self.coherence or self.relaxation) or not leading.has_signal:
            return []
        measured = {term.cause for term in self.terms}
        if self.relaxation:
            measured.add(RELAXATION)
        if self.coherence:
            measured.add(DEPHASING)
            shifting = {neighbour.cause for neighbour in self.shifting_neighbours}
            measured |= shifting or {ZZ for _ in self.measured_neighbours}
        if self.coherence and self.coherence.has_ramsey_sweep:
            measured |= set(all_causes()) - {RELAXATION, ZZ, READOUT}
        return [cause for cause in all_causes() if cause in measured]

    @property
    def scheme_if_pulsed(self) -> str:
        """A staggered echo removes whatever a simultaneous one does, so it is the one in doubt."""
        source = self.coherence.estimate(SOURCE) if self.coherence else None
        if self.neighbours and source and source.doubts:
            return "staggered"
        if self.measured_neighbours and all(term.term.bends_relaxation for term in self.terms):
            # ZZ is all that pulses could remove.
            return "staggered"
        for neighbour in self.measured_neighbours:
            for coupling in neighbour.coupling.estimates:
                if abs(coupling.value) > _SIGNIFICANT_COUPLING * (coupling.error or 0.0):
                    return "staggered"
        return "simultaneous"

    def environment(self, populations: Mapping[int, float]) -> Environment:
        """Its model, where these neighbours start so far excited, and the others in |0⟩."""
        spectators = tuple(
            neighbour.starting_with(populations[neighbour.qubit])
            for neighbour in self.neighbours
            if neighbour.qubit in populations and neighbour.coupling.f_zz
        )
        terms = tuple(term.term for term in self.terms)
        if self.coherence is None:
            return Environment(0.0, self.decay, 0.0, (), terms)
        dephasing = self.coherence.dephasing
        if self.coherence.includes_relaxation:
            dephasing = max(dephasing - self.decay / 2, 0.0)
        return Environment(self.coherence.frequency, self.decay, dephasing, spectators, terms)

    @cached_property
    def channel(self) -> IdleChannel:
        """Its idle beside neighbours in an unknown state."""
        populations = {neighbour.qubit: UNKNOWN_STATE for neighbour in self.measured_neighbours}
        environment = self.environment(populations)
        if self.coherence is None:
            return IdleChannel(environment)
        return IdleChannel(environment, self.coherence.pulse_loss, self.coherence.pulse_time)

    def doubts_for(self, time: float) -> Reasons:
        """Why its model may be wrong about an idle of so many seconds."""
        reach = _FARTHEST_EXTRAPOLATION * self.coherence.longest_delay if self.coherence else 0
        return self.doubts + when(0 < reach < time, Why.IDLE_TOO_LONG)

    @cached_property
    def example_idle(self) -> tuple[float, bool]:
        """The seconds of the idle in which pulses help most, and whether they pay in any."""
        assert self.coherence is not None
        times = np.array([float(f"{t:.2g}") for t in self.coherence.sweep_length * _EXAMPLES])
        errors = np.array([self.channel.error(train, times)[0] for train in self.channel.trains])
        num_pulses = [len(train) for train in self.channel.trains]
        pays = np.array([choose_train(column, num_pulses) > 0 for column in errors.T])
        helps = np.where(pays, errors[0] - errors.min(axis=0), 0.0)
        is_slight = helps.max() <= _LEAST_HELP and (pays[_HALF_THE_SWEEP] or not pays.any())
        return float(times[_HALF_THE_SWEEP if is_slight else helps.argmax()]), bool(pays.any())

    def scheme(self, train: PulseSequence) -> str:
        """The scheme to use, given the train of one idle. It is none if no idle gets pulses."""
        return self.scheme_if_pulsed if train or self.example_idle[1] else NO_SCHEME

    def blind_spots(self, scheme: str) -> Reasons:
        """What the advice of that scheme must admit about ZZ that no run has seen."""
        is_seen = bool(self.neighbours) and len(self.measured_neighbours) == len(self.neighbours)
        if scheme == NO_SCHEME:
            return when(not is_seen, Why.ZZ_UNSEEN)
        is_known = is_seen and all(n.coupling.support == Support.GOOD for n in self.neighbours)
        return when(scheme == "simultaneous" and not is_known, Why.ZZ_UNMEASURED)

    def equation(self) -> dict[str, Any]:
        """The terms of its master equation, for the state that its spectators were prepared in.

        Noise with no kernel of finitely many poles is averaged outside: as a static detuning of
        the width ``slow_noise``, or as the terms of ``envelope``.
        """
        assert self.coherence is not None
        environment = self.environment(dict(self.coherence.prepared))
        fitted = self.coherence.kernel
        outside: list[Term] = [term for term in environment.terms if term.is_outside_the_kernel]
        if fitted and fitted.route == "exponentials":
            # That sum is fitted to the data as they are, envelope included.
            outside = []
        static = {term: term.mechanism.static_variance(term.values) for term in outside}
        decay = self.relaxation
        return {
            "omega_0": fitted.frequency if fitted else float(environment.omega_0),
            "transverse_rate": float(environment.transverse_rate),
            "gamma_down": decay.rate if decay else None,
            "thermal_population": decay.thermal_population if decay and decay.is_heated else 0.0,
            "slow_noise": float(np.sqrt(sum(static.values())) / (2 * np.pi)),
            "envelope": [term for term in outside if not static[term]],
            "k1": decay.kernel.kernel
            if decay and decay.kernel
            else environment.longitudinal_kernel(),
            "k2": fitted.kernel if fitted else environment.transverse_kernel(),
        }


def checked_idle_time(time: object) -> float:
    """The length of an idle that the user gave. Raises unless it is a time in seconds."""
    if not isinstance(time, Real) or not 0 < float(time) < _LONGEST_IDLE:
        raise InputError(f"idle_time must be a number in seconds, got {time!r}.")
    return float(time)
