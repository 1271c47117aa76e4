"""A qubit with all that acts on it: its mode functions under any pulses, and their kernels.

Without a defect, the coherence is a product: exp(λ₂t), a factor for each spectator (equations 53
and C78 of the paper) and a factor for each noise mechanism.

A defect (a `Partner`) exchanges energy with the qubit. Any shift of the qubit's frequency then
changes the detuning between the two, and the product fails. So one defect is solved jointly with up
to five spectators and fluctuators, and two defects with up to three. Further two-state systems and
Gaussian noise remain factors. That is an approximation near resonance, where the qubit's lines
follow only half of a shift: a fit finds such noise too weak, and if the noise is strong, the fitted
γ↓ can be too high.
"""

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

# Each two-state system doubles the size of the joint state, so only this many are solved jointly
# with a defect. Further systems enter as factors.
_MAX_JOINT_SYSTEMS = 5
# A second defect makes the joint state about four times as large, so it displaces two systems.
_SYSTEMS_PER_PARTNER = 2
# The rates, relative to γ↓, of the exponentials in `_rate_mixture`. Their sum reproduces the decay
# to better than 0.003 for any spread of rates from 10% up.
_MIXED_RATES = 1.3 ** np.sinh(np.arange(-8, 8) / 2)

# A mode function as a linear system (generator, state, observed), which stands for ξ(t) = observed
# · exp(generator·t) · state.
_Mode = tuple[np.ndarray, np.ndarray, np.ndarray]


def joint_systems(num_partners: int) -> int:
    """Return how many two-state systems can be solved jointly with this number of defects."""
    if not num_partners:
        return 0
    return _MAX_JOINT_SYSTEMS - _SYSTEMS_PER_PARTNER * (num_partners - 1)


@dataclass(frozen=True, eq=False)
class Environment:
    """The main qubit, its spectators and its noise mechanisms.

    Attributes:
        frequency: The qubit's angular frequency with all spectators in |0⟩, which is ω₀ − ΣJ.
        decay: The relaxation rate γ↓. If the qubit has a second state, this is the rate in its
            usual state.
        dephasing: 2γφ, the part of the transverse rate Γ₀ that is not due to relaxation.
        spectators: The neighbours with a ZZ coupling, each with its initial population.
        terms: The noise mechanisms, each with the values of its parameters.
    """

    frequency: Value
    decay: Value
    dephasing: Value
    spectators: tuple[TwoState, ...] = ()
    terms: tuple[Term, ...] = ()

    @property
    def omega_0(self) -> Value:
        """ω₀ of equation 45 of the paper: the centre of the lines that the spectators make."""
        return self.frequency + sum(spectator.splitting / 2 for spectator in self.spectators)

    @property
    def mean_frequency(self) -> float:
        """The frequency with the spectators in |0⟩, averaged over the fluctuators' start states."""
        systems = [term.system for term in self.terms if isinstance(term.system, TwoState)]
        shifts = (system.offset + system.population * system.splitting for system in systems)
        return float(self.frequency + sum(shifts))

    @property
    def transverse_rate(self) -> Value:
        """Γ₀ = γ↓/2 + 2γφ, the memoryless decay rate of the coherence (the paper's equation 51)."""
        return self.decay / 2 + self.dephasing

    @property
    def mean_decay(self) -> Value:
        """γ↓ averaged over all shots, which is the initial slope of the relaxation curve."""
        if self._states:
            return sum(share * state.mean_decay for share, state in self._states)
        return self.decay

    def decay_over(self, time: float) -> float:
        """Return the effective relaxation rate −ln(ξ₁(time))/time of an idle of this length.

        It differs from `mean_decay` if the rate varies from shot to shot. Energy that is lost to a
        defect is not counted.
        """
        varying = tuple(term for term in self.terms if term.bends_relaxation)
        if not (varying and time):
            return float(self.mean_decay)
        kept = replace(self, spectators=(), terms=varying).excited(np.array([time])).item()
        return float(-np.log(max(kept, 1e-300)) / time)

    @property
    def eigenvalue(self) -> complex:
        """λ₂ = iω₀ − Γ₀, the coherence's memoryless eigenvalue (equation 52 of the paper)."""
        return complex(1j * self.omega_0 - self.transverse_rate)

    @property
    def exchanges(self) -> bool:
        """Whether a defect exchanges energy with the qubit."""
        return bool(self._partners)

    @cached_property
    def joint_spectators(self) -> int:
        """The number of leading `spectators` that are solved jointly with a defect, or 0."""
        return min(len(self.spectators), joint_systems(len(self._partners)))

    def core(
        self, times: np.ndarray, pulses: Pulses, start: complex | np.ndarray = 1.0
    ) -> np.ndarray:
        """Return ξ₂ without the factors of the spectators that factorise.

        The fit needs the coherence for each reading of the spectators. It gets the factor of an
        independent spectator from `TwoState.amplitudes`, and all the rest from here.

        Args:
            times: The durations of the idles, along the last axis.
            pulses: The sequence of the qubit, then of each spectator.
            start: The initial coherence ρ₀₁. Its phase matters only beside a defect, which feels
                the axes of the pulses.

        Returns:
            A complex array of shape (models, 2**joint_spectators, times). The middle axis is the
            final state of the joint spectators, with the first as the highest bit. The values are
            relative to the coherence that the pulses would leave without any noise.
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
        """Return the transverse mode function ξ₂, averaged over the spectators' final states.

        Without mechanisms, heating and pulses, this is equation C78 of the paper.

        Args:
            times: The durations of the idles, along the last axis.
            pulses: The sequence of the qubit, then of each spectator. By default there are none.
            start: The initial coherence ρ₀₁, as in `core`.

        Returns:
            A complex array of shape (models, times).
        """
        pulses = pulses or (NO_PULSES,) * (1 + len(self.spectators))
        mode = self.core(times, pulses, start).sum(axis=1)
        for k in range(self.joint_spectators, len(self.spectators)):
            mode = mode * self.spectators[k].amplitudes(times, pulses[0], pulses[k + 1]).sum(axis=0)
        return mode

    def envelope(self, times: np.ndarray, slowest_beat: float = 0.0) -> np.ndarray:
        """Return the envelope of |ξ₂| without pulses, spectators or the beats of fluctuators.

        Args:
            times: The durations of the idles, in rising order.
            slowest_beat: A fluctuator with a smaller splitting than this counts as a decay. Its
                factor follows the beat down, and does not revive.

        Returns:
            A real array of shape (models, times).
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
        """Return the qubit's excited population. With the default arguments, this is ξ₁.

        Args:
            times: The durations of the idles, along the last axis.
            pulses: The sequence of the qubit, then of each spectator. By default there are none.
            start: The initial excited population.
            thermal: The excited population in equilibrium.

        Returns:
            A real array of shape (models, times).
        """
        if self._states:
            return self._mean_over_states(lambda s: s.excited(times, pulses, start, thermal))
        pulses = pulses or (NO_PULSES,) * (1 + len(self.spectators))
        plain = relaxed(self._kept, times, pulses[0], start, thermal)
        if self._exchange is None:
            return np.atleast_2d(plain)
        joint = self._exchange.population(start, times, self._joint_pulses(pulses))
        # The joint evolution is at zero temperature. So take from it only the change that the
        # exchange makes, and add that change to the thermal curve.
        cold = TwoState(0.0, self.decay, start).excited(times, pulses[0])
        exchanged = joint.sum(axis=1) - cold
        return plain + reduce(np.multiply, self._survivals(self.decay, times), exchanged)

    def transverse_kernel(self) -> MemoryKernel:
        """Return the kernel k₂ of the coherence, relative to λ₂ (equation 38 of the paper).

        The kernel holds for the spectators' initial populations, and includes fluctuators, defects
        and second states. Gaussian noise, a noise line and a spread of rates have no finite set of
        poles. They are left out, and multiply the ξ₂ that the kernel gives.

        The kernel's `delta` is −iΣ⟨Z⟩J for polarised spectators. If the qubit has a second state,
        λ₂ belongs to the usual state and `delta` also holds the mean difference. The paper takes λ₂
        from a memoryless fit, which would change only `delta`.
        """
        return reduced_kernel(*self._transverse_mode(), self.eigenvalue, "closed_form")

    def longitudinal_kernel(self) -> MemoryKernel | None:
        """Return the kernel k₁ of the population, relative to λ₁ = −γ↓, or None if it is zero.

        ZZ alone leaves the relaxation exponential (equation 49 of the paper). Only a defect, or a
        rate that differs from shot to shot, gives a kernel.
        """
        is_bent = bool(self.decay) and any(term.bends_relaxation for term in self.terms)
        if not (is_bent or self.exchanges):
            return None
        return reduced_kernel(*self._longitudinal_mode(), complex(-self.decay), "closed_form")

    @cached_property
    def _states(self) -> list[tuple[Value, "Environment"]]:
        """The qubit's usual and second state, each as (fraction of the shots, environment).

        The list is empty if no mechanism gives a second state. Only the first such mechanism is
        resolved here. Both environments keep any others, and so split again.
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
        """Average `curve` over `_states`. The first axis of its result must be the models."""
        curves = [(share, curve(state)) for share, state in self._states]
        return np.asarray(sum((np.ravel(share) * values.T).T for share, values in curves))

    def _side_by_side(self, mode: Callable[["Environment"], _Mode]) -> _Mode:
        """Return the direct sum of the linear systems of `_states`, which gives their mean."""
        shares = [share for share, _ in self._states]
        generators, states, observed = zip(*(mode(state) for _, state in self._states), strict=True)
        weighted = [share * state for share, state in zip(shares, states, strict=True)]
        return block_diag(*generators), np.concatenate(weighted), np.concatenate(observed)

    def _transverse_mode(self) -> _Mode:
        """Return ξ₂ without pulses as a linear system, for a single model.

        Independent two-state systems enter as a Kronecker sum of their 2×2 generators. This is
        equation C54 of the paper, in the basis of the systems' states in place of Pauli operators.
        """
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
        """Return ξ₁ without pulses as a linear system, for a single model."""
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
        """Fit a sum of exponentials to the relaxation, and return their rates and weights.

        A continuous spread of rates has no finite set of poles, but the kernel needs one. The
        weights are positive and add up to 1.
        """
        decays = np.append(0, np.geomspace(0.01, 30, 60))
        rates = _MIXED_RATES * self.decay
        # Early times get the most weight, because the initial curvature sets k₁(0).
        emphasis = 1 / decays.clip(0.01, 1)
        curves = np.exp(-np.outer(decays, _MIXED_RATES)) * emphasis[:, None]
        kept = self._kept(decays / self.decay) * emphasis
        weights = lsq_linear(curves, kept, (0, np.inf), method="bvls").x
        is_used = weights > 1e-12
        return rates[is_used], weights[is_used] / weights[is_used].sum()

    def _survivals(self, rate: Value, times: np.ndarray) -> list[np.ndarray]:
        """Return `Mechanism.survival` of each mechanism that has such a factor."""
        found = (term.mechanism.survival(term.values, rate, times) for term in self.terms)
        return [survival for survival in found if survival is not None]

    def _kept(self, times: np.ndarray) -> np.ndarray:
        """Return exp(−γ↓t), averaged over any spread of rates."""
        return reduce(np.multiply, self._survivals(self.decay, times), np.exp(-self.decay * times))

    @cached_property
    def _partners(self) -> tuple[Partner, ...]:
        return tuple(term.system for term in self.terms if isinstance(term.system, Partner))

    @cached_property
    def _joint_terms(self) -> dict[Term, TwoState]:
        """The fluctuators that are solved jointly with a defect. Spectators take precedence."""
        room = joint_systems(len(self._partners)) - self.joint_spectators
        switching = [(t, t.system) for t in self.terms if isinstance(t.system, TwoState)]
        return dict(switching[:room])

    @cached_property
    def _exchange(self) -> Exchange | None:
        """The joint evolution of the qubit and its defects, or None if there is no defect."""
        if not self._partners:
            return None
        systems = (*self.spectators[: self.joint_spectators], *self._joint_terms.values())
        return Exchange(self.frequency, self.decay, self.dephasing, self._partners, systems)

    def _joint_pulses(self, pulses: Pulses) -> Pulses:
        """Return the sequences in the order that `Exchange` takes. Fluctuators get no pulses."""
        return (*pulses[: 1 + self.joint_spectators], *[NO_PULSES] * len(self._joint_terms))


def _with_shifted_beat(terms: tuple[Term, ...], shift: Value) -> tuple[Term, ...]:
    """Return the mechanisms with `shift` added to the splitting of the first static beat, if any.

    A model lists its fluctuators in order of strength, so the first is the strongest.
    """
    for place, term in enumerate(terms):
        if name := term.static_beat:
            shifted = Term(term.mechanism, term.values | {name: abs(term.values[name] + shift)})
            return (*terms[:place], shifted, *terms[place + 1 :])
    return terms
