"""A qubit with all that acts on it: its mode functions under any pulses, and their kernels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from qiskit_nonmarkov.physics.exchange import Exchange, Partner
from qiskit_nonmarkov.physics.kernel import MemoryKernel, reduced_kernel
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.sequences import NO_PULSES, Pulses, unechoed_share
from qiskit_nonmarkov.physics.two_state import TwoState, Value, relaxed

# Each two-state system doubles the joint state. Further ones are taken to factorise.
_MAX_JOINT_SYSTEMS = 5
# A further partner makes it about four times as large, and so takes the place of two.
_SYSTEMS_PER_PARTNER = 2
# Relative to γ↓. Among these, a mixture draws any spread from 10% up to better than 0.003.
_MIXED_RATES = 1.3 ** np.sinh(np.arange(-8, 8) / 2)

# A mode ξ(t) = observed · exp(generator·t) · state, as its generator, state and observed vector.
_Mode = tuple[np.ndarray, np.ndarray, np.ndarray]


def joint_systems(num_partners: int) -> int:
    """How many two-state systems are solved jointly with so many partners."""
    if not num_partners:
        return 0
    return _MAX_JOINT_SYSTEMS - _SYSTEMS_PER_PARTNER * (num_partners - 1)


@dataclass(frozen=True, eq=False)
class Environment:
    """The main qubit, its spectators and the hidden mechanisms.

    Attributes:
        frequency: The qubit's, with all spectators in |0⟩.
        decay: γ↓. If a term gives the qubit a second state, this is the rate in the usual one.
        dephasing: 2γφ, the part of Γ₀ that is not due to relaxation.
    """

    frequency: Value
    decay: Value
    dephasing: Value
    spectators: tuple[TwoState, ...] = ()
    terms: tuple[Term, ...] = ()

    @property
    def omega_0(self) -> Value:
        """The centre of the qubit's lines."""
        return self.frequency + sum(spectator.splitting / 2 for spectator in self.spectators)

    @property
    def mean_frequency(self) -> float:
        """The qubit's frequency with its spectators in |0⟩, as a mean over its hidden systems."""
        systems = [term.system for term in self.terms if isinstance(term.system, TwoState)]
        shifts = (system.offset + system.population * system.splitting for system in systems)
        return float(self.frequency + sum(shifts))

    @property
    def transverse_rate(self) -> Value:
        """Γ₀."""
        return self.decay / 2 + self.dephasing

    @property
    def mean_decay(self) -> Value:
        """γ↓ as a mean over all shots, which is the initial slope of the relaxation."""
        if self._states:
            return sum(share * state.mean_decay for share, state in self._states)
        return self.decay

    def decay_over(self, time: float) -> float:
        """The constant rate that loses as much in this time as the rates that vary do on average.

        What a partner takes is not counted.
        """
        varying = tuple(term for term in self.terms if term.bends_relaxation)
        if not (varying and time):
            return float(self.mean_decay)
        kept = replace(self, spectators=(), terms=varying).excited(np.array([time])).item()
        return float(-np.log(max(kept, 1e-300)) / time)

    @property
    def eigenvalue(self) -> complex:
        """λ₂ = iω₀ − Γ₀."""
        return complex(1j * self.omega_0 - self.transverse_rate)

    @property
    def exchanges(self) -> bool:
        """Whether a partner exchanges energy with the qubit."""
        return bool(self._partners)

    @cached_property
    def joint_spectators(self) -> int:
        """How many spectators, from the first, evolve jointly with a partner."""
        return min(len(self.spectators), joint_systems(len(self._partners)))

    def core(
        self, times: np.ndarray, pulses: Pulses, start: complex | np.ndarray = 1.0
    ) -> np.ndarray:
        """ξ₂ without the factors of the spectators that evolve on their own.

        It has the shape (models, final states of the joint spectators, times). `pulses` has the
        sequence of the qubit and of each spectator. ξ₂ multiplies what perfect pulses alone
        would make of the initial coherence, whose phase is that of `start`.
        """
        if self._states:
            return self._mean_over_states(lambda state: state.core(times, pulses, start))
        if self._exchange is None:
            rate = 1j * self.frequency * unechoed_share(pulses[0]) - self.transverse_rate
            mode = np.atleast_2d(np.exp(rate * times))[:, None]
        else:
            mode = self._exchange.coherence(start, times, self._joint_pulses(pulses))
            mode = mode.reshape(len(mode), 2**self.joint_spectators, -1, mode.shape[-1]).sum(axis=2)
            mode = mode / pulses[0].turned(start)
        for term in self.terms:
            if not term.exchanges and term not in self._joint_terms:
                mode = mode * np.atleast_2d(term.factor(times, pulses[0]))[:, None]
        for survival in self._survivals(self.decay / 2, times):
            mode = mode * np.atleast_2d(survival)[:, None]
        return mode

    def coherence(self, times: np.ndarray, pulses: Pulses = (), start: complex = 1.0) -> np.ndarray:
        """ξ₂, of shape (models, times)."""
        pulses = pulses or (NO_PULSES,) * (1 + len(self.spectators))
        mode = self.core(times, pulses, start).sum(axis=1)
        for k in range(self.joint_spectators, len(self.spectators)):
            mode = mode * self.spectators[k].amplitudes(times, pulses[0], pulses[k + 1]).sum(axis=0)
        return mode

    def envelope(self, times: np.ndarray, slowest_beat: float = 0.0) -> np.ndarray:
        """|ξ₂| of a free idle without the beating of two-state systems, and without spectators.

        A system with a smaller splitting than `slowest_beat` counts as a decay, up to its zero.
        """
        if self._states:
            return self._mean_over_states(lambda state: state.envelope(times, slowest_beat))
        systems = [term.system for term in self.terms if isinstance(term.system, TwoState)]
        others = tuple(term for term in self.terms if not isinstance(term.system, TwoState))
        envelope = np.abs(replace(self, spectators=(), terms=others).coherence(times))
        for system in systems:
            falling = np.minimum.accumulate(np.abs(system.amplitudes(times).sum(axis=0)), axis=-1)
            is_slow = np.abs(system.splitting) < slowest_beat
            envelope = envelope * np.where(is_slow, falling, system.envelope(times))
        return envelope

    def excited(
        self,
        times: np.ndarray,
        pulses: Pulses = (),
        start: Value = 1.0,
        thermal: Value = 0,
    ) -> np.ndarray:
        """The qubit's excited population, of shape (models, times). By default this is ξ₁."""
        if self._states:
            return self._mean_over_states(lambda s: s.excited(times, pulses, start, thermal))
        pulses = pulses or (NO_PULSES,) * (1 + len(self.spectators))
        plain = relaxed(self._kept, times, pulses[0], start, thermal)
        if self._exchange is None:
            return np.atleast_2d(plain)
        joint = self._exchange.population(start, times, self._joint_pulses(pulses))
        # The joint evolution knows nothing of heat, so only what the exchange changes is taken.
        cold = TwoState(0.0, self.decay, start).excited(times, pulses[0])
        exchanged = joint.sum(axis=1) - cold
        return plain + reduce(np.multiply, self._survivals(self.decay, times), exchanged)

    def transverse_kernel(self) -> MemoryKernel:
        """k₂ relative to λ₂. Mechanisms with no poles are an average outside the kernel."""
        return reduced_kernel(*self._transverse_mode(), self.eigenvalue, "closed_form")

    def longitudinal_kernel(self) -> MemoryKernel | None:
        """k₁ relative to −γ↓, or None if the relaxation is one exponential."""
        is_bent = bool(self.decay) and any(term.bends_relaxation for term in self.terms)
        if not (is_bent or self.exchanges):
            return None
        return reduced_kernel(*self._longitudinal_mode(), complex(-self.decay), "closed_form")

    @cached_property
    def _states(self) -> list[tuple[Value, "Environment"]]:
        """The qubit in its usual and in another state, each with its share of the shots.

        The list is empty if no term gives it another state. Further such terms split both again.
        """
        for term in self.terms:
            if other := term.other_state:
                usual = replace(self, terms=tuple(t for t in self.terms if t is not term))
                changed = usual
                if other.rate_factor is not None:
                    changed = replace(changed, decay=self.decay * other.rate_factor)
                if other.shift is not None:
                    changed = replace(changed, terms=_with_shifted_beat(usual.terms, other.shift))
                return [(1 - other.share, usual), (other.share, changed)]
        return []

    def _mean_over_states(self, curve: Callable[["Environment"], np.ndarray]) -> np.ndarray:
        """The weighted mean of a curve whose first axis is the models."""
        curves = [(share, curve(state)) for share, state in self._states]
        return np.asarray(sum((np.ravel(share) * values.T).T for share, values in curves))

    def _side_by_side(self, mode: Callable[["Environment"], _Mode]) -> _Mode:
        """One mode that holds the modes of both states, with their shares as starting weights."""
        shares = [share for share, _ in self._states]
        generators, states, observed = zip(*(mode(state) for _, state in self._states), strict=True)
        weighted = [share * state for share, state in zip(shares, states, strict=True)]
        return block_diag(*generators), np.concatenate(weighted), np.concatenate(observed)

    def _transverse_mode(self) -> _Mode:
        if self._states:
            return self._side_by_side(Environment._transverse_mode)
        state: np.ndarray
        if self._exchange is None:
            generator = np.full((1, 1, 1), 1j * self.frequency - self.transverse_rate)
            state = observed = np.ones(1)
        else:
            generator, state, observed = self._exchange.free_mode(self._exchange.algebra.coherence)
        systems = [term.system for term in self.terms if term not in self._joint_terms]
        for system in (*self.spectators[self.joint_spectators :], *systems):
            if not isinstance(system, TwoState):
                continue
            generator = generator + 1j * system.offset * np.eye(len(state))
            up = system.rate * system.equilibrium
            if system.splitting and (system.population or up):
                down = system.rate - up
                switching = np.array([[[-up, down], [up, 1j * system.splitting - down]]])
                generator = np.kron(generator, np.eye(2)) + np.kron(np.eye(len(state)), switching)
                state = np.kron(state, [1 - system.population, system.population])
                observed = np.repeat(observed, 2)
        return generator[0], state, observed

    def _longitudinal_mode(self) -> _Mode:
        if self._states:
            return self._side_by_side(Environment._longitudinal_mode)
        state: np.ndarray
        if self._exchange is not None:
            generators, state, observed = self._exchange.free_mode(
                self._exchange.algebra.population
            )
            generator = generators[0]
        else:
            generator = np.full((1, 1), -self.decay)
            state = observed = np.ones(1)
        if self.decay and any(term.bends_relaxation for term in self.terms):
            rates, weights = self._rate_mixture()
            excess = np.kron(np.eye(len(state)), np.diag(rates - self.decay))
            generator = np.kron(generator, np.eye(len(rates))) - excess
            state = np.kron(state, weights)
            observed = np.repeat(observed, len(rates))
        return generator, state, observed

    def _rate_mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """A few rates and their weights, whose exponentials add up to the bent relaxation."""
        decays = np.append(0, np.geomspace(0.01, 30, 60))
        rates = _MIXED_RATES * self.decay
        # The early times count most, as their curvature is the kernel's first value.
        emphasis = 1 / decays.clip(0.01, 1)
        curves = np.exp(-np.outer(decays, _MIXED_RATES)) * emphasis[:, None]
        kept = self._kept(decays / self.decay) * emphasis
        weights = lsq_linear(curves, kept, (0, np.inf), method="bvls").x
        is_used = weights > 1e-12
        return rates[is_used], weights[is_used] / weights[is_used].sum()

    def _survivals(self, rate: Value, times: np.ndarray) -> list[np.ndarray]:
        found = (term.mechanism.survival(term.values, rate, times) for term in self.terms)
        return [survival for survival in found if survival is not None]

    def _kept(self, times: np.ndarray) -> np.ndarray:
        return reduce(np.multiply, self._survivals(self.decay, times), np.exp(-self.decay * times))

    @cached_property
    def _partners(self) -> tuple[Partner, ...]:
        return tuple(term.system for term in self.terms if isinstance(term.system, Partner))

    @cached_property
    def _joint_terms(self) -> dict[Term, TwoState]:
        room = joint_systems(len(self._partners)) - self.joint_spectators
        switching = [(t, t.system) for t in self.terms if isinstance(t.system, TwoState)]
        return dict(switching[:room])

    @cached_property
    def _exchange(self) -> Exchange | None:
        if not self._partners:
            return None
        systems = (*self.spectators[: self.joint_spectators], *self._joint_terms.values())
        return Exchange(self.frequency, self.decay, self.dephasing, self._partners, systems)

    def _joint_pulses(self, pulses: Pulses) -> Pulses:
        return (*pulses[: 1 + self.joint_spectators], *[NO_PULSES] * len(self._joint_terms))


def _with_shifted_beat(terms: tuple[Term, ...], shift: Value) -> tuple[Term, ...]:
    """The terms, with `shift` added to the splitting of the first static beat, if there is one."""
    for place, term in enumerate(terms):
        if name := term.static_beat:
            shifted = Term(term.mechanism, term.values | {name: abs(term.values[name] + shift)})
            return (*terms[:place], shifted, *terms[place + 1 :])
    return terms
