"""The model of one qubit and its neighbours, assembled from a device's current parts.

The relaxation, the coherence and each coupling may come from different runs. `QubitNoise` combines
them into an `Environment`, from which the error of an idle, the advice on dynamical decoupling (DD)
and the master equation follow.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.idle import IdleChannel, choose_sequence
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

# The default duration of an idle in seconds, about that of a few readouts with their resets.
DEFAULT_IDLE = 10e-6
# In seconds. No superconducting qubit lives this long, so a longer idle was given in another unit.
_LONGEST_IDLE = 0.02
# A model is trusted up to this many times the longest delay that it was fitted to.
_FARTHEST_EXTRAPOLATION = 2.0
# The excited population of a neighbour in a circuit of which nothing is known.
UNKNOWN_STATE = 0.5
# A coupling calls for staggered DD if it is more than this many standard errors from zero.
_SIGNIFICANT_COUPLING = 3.3
# The durations that `example_idle` tries, as fractions of the main sweep.
_EXAMPLES = np.arange(1, 17) / 24
# If DD never lowers the error by more than this, the example is about half the sweep instead.
_LEAST_HELP = 0.003
# The index of that example in `_EXAMPLES`, where it is 13/24 of the sweep.
_HALF_THE_SWEEP = 12


class Neighbour(NamedTuple):
    """A qubit that shifts the main qubit's frequency by ZZ.

    Attributes:
        qubit: The neighbour's number.
        coupling: Its ZZ coupling to the main qubit.
        relaxation: The neighbour's relaxation, or None if that is not known.
    """

    qubit: int
    coupling: ZZCoupling
    relaxation: Relaxation | None

    @property
    def cause(self) -> str:
        """The coupling's column of the error budget: undecided if a fluctuator fits as well."""
        return ZZ if self.coupling.is_attributed else UNDECIDED

    def starting_with(self, population: float) -> TwoState:
        """Return the neighbour as a two-state system that starts with this excited population.

        Its splitting is 2π·f_zz, which is 2J for the J of equation 45 of the paper. A neighbour
        whose relaxation is not known does not decay.
        """
        splitting = 2 * np.pi * self.coupling.f_zz
        if self.relaxation is None:
            return TwoState(splitting, population=population)
        decay = self.relaxation
        return TwoState(splitting, decay.rate, population, decay.thermal_population)


@dataclass(frozen=True)
class QubitNoise:
    """The current parts that bear on one qubit. They may come from different runs.

    Attributes:
        qubit: The qubit's number.
        relaxation: Its relaxation, or None if no run has one.
        coherence: Its frequency and dephasing, or None if no run has them.
        neighbours: The qubits with a `ZZCoupling` to it, even an unmeasured one, in rising order.
        readout_effects: What the readouts of other qubits do to it.
    """

    qubit: int
    relaxation: Relaxation | None
    coherence: Coherence | None
    neighbours: tuple[Neighbour, ...]
    readout_effects: tuple[ReadoutEffect, ...]

    @property
    def doubts(self) -> Reasons:
        """Why predictions from this model may be wrong."""
        parts = filter(None, (self.coherence, self.relaxation))
        return distinct(tuple(doubt for part in parts for doubt in part.doubts))

    @property
    def decay(self) -> float:
        """γ↓ in 1/s, or 0 if it was not measured."""
        return self.relaxation.rate if self.relaxation else 0.0

    @cached_property
    def terms(self) -> tuple[NoiseTerm, ...]:
        """The noise mechanisms of the coherence, followed by those of the relaxation.

        A run without a T1 sweep stores a defect with the coherence, so two runs may each hold the
        same defect. It must not count twice. So a newer relaxation displaces the coherence's terms
        that take energy. Otherwise any such term displaces the relaxation's defects.
        """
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
        """The neighbours whose coupling some run has measured, even if it came out as zero."""
        return [n for n in self.neighbours if n.coupling.support != Support.UNMEASURED]

    @property
    def shifting_neighbours(self) -> list[Neighbour]:
        """The neighbours with a nonzero measured coupling, in the order of `channel`'s spectators.

        The list is empty if the coherence is not known, since ZZ acts on nothing else.
        """
        return [n for n in self.measured_neighbours if n.coupling.f_zz and self.coherence]

    @cached_property
    def measured_causes(self) -> list[str]:
        """The causes of the error budget that the runs could have seen, apart from readouts.

        The budget gives 0 for such a cause if it was not found, and has no value for the others. A
        Ramsey sweep looks for every mechanism. A qubit without a signal has no measured causes.
        """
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
        """The DD scheme to use if the qubit gets pulses: "staggered" or "simultaneous".

        Staggered pulses remove ZZ as well as all that simultaneous pulses remove. So they are
        chosen if a coupling is significant, if the source of the memory is in doubt and there are
        neighbours, or if ZZ is the only noise that pulses could remove.
        """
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
        """Build the qubit's model, in SI units, for one initial state of its neighbours.

        If the coherence comes from a run without a T1 sweep, its rate is all of 1/T2. We then take
        away γ↓/2, as far as another run has measured it, to get the pure dephasing 2γφ (equation 51
        of the paper). Without a coherence, the model has no dephasing and no spectators.

        Args:
            populations: The initial excited population by neighbour. Neighbours that are not listed
                stay in |0⟩, and are left out of the model.
        """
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
        """The channel of an idle, with each measured neighbour equally likely in |0⟩ and |1⟩."""
        populations = {neighbour.qubit: UNKNOWN_STATE for neighbour in self.measured_neighbours}
        environment = self.environment(populations)
        if self.coherence is None:
            return IdleChannel(environment)
        return IdleChannel(environment, self.coherence.pulse_loss, self.coherence.pulse_time)

    def doubts_for(self, time: float) -> Reasons:
        """Return the `doubts`, and one more if `time` (seconds) is over twice the longest delay."""
        reach = _FARTHEST_EXTRAPOLATION * self.coherence.longest_delay if self.coherence else 0
        return self.doubts + when(0 < reach < time, Why.IDLE_TOO_LONG)

    @cached_property
    def example_idle(self) -> tuple[float, bool]:
        """The idle that the advice is for by default: (its seconds, whether DD pays in any idle).

        We try 16 durations up to two thirds of the sweep, rounded to two digits, and take the one
        in which DD lowers the error most. If DD hardly helps in any, we take about half the sweep,
        unless DD pays elsewhere and not there. The qubit must have a coherence.
        """
        assert self.coherence is not None
        times = np.array([float(f"{t:.2g}") for t in self.coherence.sweep_length * _EXAMPLES])
        errors = np.array(
            [self.channel.error(sequence, times)[0] for sequence in self.channel.sequences]
        )
        num_pulses = [len(sequence) for sequence in self.channel.sequences]
        pays = np.array([choose_sequence(column, num_pulses) > 0 for column in errors.T])
        helps = np.where(pays, errors[0] - errors.min(axis=0), 0.0)
        is_slight = helps.max() <= _LEAST_HELP and (pays[_HALF_THE_SWEEP] or not pays.any())
        return float(times[_HALF_THE_SWEEP if is_slight else helps.argmax()]), bool(pays.any())

    def scheme(self, sequence: PulseSequence) -> str:
        """Return the DD scheme to advise, given the `sequence` that was chosen for one idle.

        It is ``"none"`` only if neither that idle nor any that `example_idle` tries gets pulses.
        """
        return self.scheme_if_pulsed if sequence or self.example_idle[1] else NO_SCHEME

    def blind_spots(self, scheme: str) -> Reasons:
        """Return a caveat for advice of this scheme, if ZZ that no run has seen could overturn it.

        Staggered pulses remove any ZZ, and need no caveat. Advice against DD needs one unless all
        couplings were measured, and advice of simultaneous pulses unless all are also good. A qubit
        without known neighbours gets the caveat in both cases.
        """
        is_seen = bool(self.neighbours) and len(self.measured_neighbours) == len(self.neighbours)
        if scheme == NO_SCHEME:
            return when(not is_seen, Why.ZZ_UNSEEN)
        is_known = is_seen and all(n.coupling.support == Support.GOOD for n in self.neighbours)
        return when(scheme == "simultaneous" and not is_known, Why.ZZ_UNMEASURED)

    def equation(self) -> dict[str, Any]:
        """Return the coefficients of the qubit's master equation (equation 34 of the paper).

        They hold for the state in which the run prepared the spectators. Some noise has no kernel
        with finitely many poles, so the solution is averaged over that noise afterwards. The qubit
        must have a coherence.

        Returns:
            A dictionary with these keys.

            - ``omega_0``: ω₀ in rad/s.
            - ``transverse_rate``: Γ₀ in 1/s.
            - ``gamma_down``: γ↓ in 1/s, or None if the qubit has no relaxation record.
            - ``thermal_population``: The excited population in equilibrium, or 0 unless it is
              significant.
            - ``slow_noise``: The standard deviation of a static Gaussian detuning, in Hz.
            - ``envelope``: The other mechanisms that act outside the kernel, as a list of `Term`.
            - ``k1``: The `MemoryKernel` of the population, or None if it is zero.
            - ``k2``: The `MemoryKernel` of the coherence.
        """
        assert self.coherence is not None
        environment = self.environment(dict(self.coherence.prepared))
        fitted = self.coherence.kernel
        outside: list[Term] = [term for term in environment.terms if term.is_outside_the_kernel]
        if fitted and fitted.route == "exponentials":
            # The sum of exponentials was fitted to the whole decay, so it includes this noise.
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
    """Return a user's ``idle_time`` as a float.

    Raises:
        InputError: Unless it is a number between 0 and 0.02, as a duration in seconds would be.
    """
    if not isinstance(time, Real) or not 0 < float(time) < _LONGEST_IDLE:
        raise InputError(f"idle_time must be a number in seconds, got {time!r}.")
    return float(time)
