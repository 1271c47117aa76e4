"""The channel and the error of an idle, and the choice of its dynamical decoupling (DD).

An idle multiplies the coherence by ξ₂ and the Z component of the Bloch vector by ξ₁. These are the
mode functions of equation 37 of the paper, here also under pulses. Once the mean phase is
corrected, the error, which is one minus the average fidelity, is

    e = 1/2 − (2·|ξ₂| + ξ₁)/6.

The advice, the error budget and the decoupling pass all use `IdleChannel` and `choose_sequence`, so
they choose a DD sequence by the same rule.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qiskit_nonmarkov.physics.channels import average_error
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import (
    ECHO_PAIR,
    MAX_DUTY,
    NO_PULSES,
    Pulses,
    PulseSequence,
    pdd,
    scheme_sequences,
    unechoed_share,
    xy,
)
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import READOUT_DEPHASING, READOUT_FLIP, READOUT_PHASE

# The candidate sequences. XY sequences cost no more than those on one axis, tolerate pulse errors,
# and remove both the XX and the YY half of an exchange with a defect.
_SEQUENCES = (NO_PULSES, ECHO_PAIR, *map(xy, (4, 8, 16, 32)))
# Further candidates beside a defect. A sequence removes the exchange only if it is faster than the
# defect's coupling and detuning, and a slow one can even bring a detuned defect into resonance.
_FAST_SEQUENCES = (xy(64), xy(128))
# The error that each pulse is assumed to add beyond its listed or measured one.
_UNLISTED_PULSE_ERROR = 2e-5
# A sequence is considered only if it removes this fraction of the idle's error.
LEAST_GAIN = 0.02
# The tolerance within which a shorter sequence is preferred to the best one. See `choose_sequence`.
_SLIGHT_LAG = 0.05
# The number of durations over which `predicted_gain` averages.
_GAIN_POINTS = 150
# The range of an `IdleTable`'s durations in seconds, and their number.
_SHORTEST_IDLE = 2e-7
_LONGEST_IDLE = 2e-3
_NUM_IDLES = 60
# An exchange makes the coherence oscillate under any pulses, which needs a finer grid.
_NUM_IDLES_BESIDE_AN_EXCHANGE = 300


@dataclass(frozen=True, eq=False)
class IdleChannel:
    """What an idle does to a qubit, with or without a DD sequence of imperfect pulses.

    The neighbours get as many pulses as the qubit, staggered so that their ZZ cancels. `coherence`,
    `population` and `error` take a sequence and a 1-D array of durations in seconds. They return
    arrays of shape (models, times), where models is 1 unless the environment is a batch.

    Attributes:
        environment: The qubit and all that acts on it, in SI units.
        pulse_loss: Each pulse shrinks the Bloch vector by the factor exp(−pulse_loss).
        pulse_time: The duration of a pulse, in seconds.
        detuning_spread: The standard deviation of an unknown static detuning, in rad/s.
    """

    environment: Environment
    pulse_loss: float = 0.0
    pulse_time: float = 0.0
    detuning_spread: float = 0.0

    @property
    def sequences(self) -> tuple[PulseSequence, ...]:
        """The candidate DD sequences by rising length. The first has no pulses."""
        return _SEQUENCES + _FAST_SEQUENCES if self.environment.exchanges else _SEQUENCES

    def coherence(self, sequence: PulseSequence, times: np.ndarray) -> np.ndarray:
        """Return the complex ξ₂, with the losses from the pulses and from an unknown detuning."""
        by_state = _coherence_by_state(self.environment, self._pulses(sequence), times)
        unknown_phase = self.detuning_spread * unechoed_share(sequence) * times
        kept = np.exp(-(unknown_phase**2) / 2) * self._left_by_pulses(sequence, times)
        return by_state.mean(axis=0) * kept

    def population(self, sequence: PulseSequence, times: np.ndarray) -> np.ndarray:
        """Return ξ₁, the remaining contrast between a start in |1⟩ and a start in |0⟩."""
        from_one = self.environment.excited(times, self._pulses(sequence))
        from_zero = self.environment.excited(times, self._pulses(sequence), start=0.0)
        return (from_one - from_zero) * self._left_by_pulses(sequence, times)

    def error(self, sequence: PulseSequence, times: np.ndarray) -> np.ndarray:
        """Return one minus the average fidelity, once the mean phase is corrected."""
        return average_error(
            np.abs(self.coherence(sequence, times)), self.population(sequence, times)
        )

    def best_sequence(self, time: float) -> tuple[PulseSequence, float, float]:
        """Choose the DD sequence for one idle of `time` seconds, by `choose_sequence`.

        Returns:
            The sequence, the error without pulses, and the error under the sequence.
        """
        return self.chosen_among(self.errors_by_sequence(time))

    def chosen_among(self, errors: list[float]) -> tuple[PulseSequence, float, float]:
        """Return the same as `best_sequence`, given the result of `errors_by_sequence`."""
        chosen = choose_sequence(
            errors, [len(sequence) for sequence in self.sequences[: len(errors)]]
        )
        return self.sequences[chosen], errors[0], errors[chosen]

    def errors_by_sequence(self, time: float) -> list[float]:
        """Return the error of an idle of `time` seconds under each of the `sequences`, in order.

        To save time, the list ends once no longer sequence could beat the best so far. Beside a
        defect it is always complete.
        """
        times = np.array([time])
        bending = tuple(term for term in self.environment.terms if term.bends_relaxation)
        plain = replace(self.environment, spectators=(), terms=bending)
        floor = IdleChannel(plain).error(NO_PULSES, times).item()
        errors = [self.error(NO_PULSES, times).item()]
        for sequence in self.sequences[1:]:
            # No sequence removes T1, white dephasing or the pulses' errors, so this is a lower
            # bound for this sequence and all longer ones.
            least = 0.5 - (0.5 - floor) * self._left_by_pulses(sequence, times).item()
            if least > min(errors) and not self.environment.exchanges:
                break
            errors.append(self.error(sequence, times).item())
        return errors

    def table(self) -> "IdleTable":
        """Tabulate ξ₂ and ξ₁ for the decoupling pass, which interpolates between the durations.

        The neighbours are left out, as if in |0⟩, because the pass adds their ZZ from the circuit.
        """
        count = _NUM_IDLES_BESIDE_AN_EXCHANGE if self.environment.exchanges else _NUM_IDLES
        times = np.geomspace(_SHORTEST_IDLE, _LONGEST_IDLE, count)
        alone = replace(self, environment=replace(self.environment, spectators=()))
        # To cancel ZZ, the pass shifts a pair of pulses, at most as far as their times in pdd(2).
        sequences = (*self.sequences, pdd(2))
        coherence = np.array([alone.coherence(sequence, times)[0] for sequence in sequences])
        # The grid is too coarse to trust a phase that comes back, so its cosine may only fall.
        in_phase = np.minimum.accumulate(np.cos(np.angle(coherence)), axis=-1)
        population = np.array([alone.population(sequence, times)[0] for sequence in sequences])
        return IdleTable(sequences, times, np.abs(coherence) * in_phase, population)

    def _pulses(self, sequence: PulseSequence) -> Pulses:
        """Return the qubit's sequence, followed by a staggered one for each spectator."""
        return scheme_sequences("staggered", 1 + len(self.environment.spectators), sequence)

    def _left_by_pulses(self, sequence: PulseSequence, times: np.ndarray) -> np.ndarray:
        """Return the fraction of the Bloch vector that survives the pulses' errors, for each time.

        It is 0 where the pulses would fill more than `MAX_DUTY` of the idle. That makes the error
        1/2, which rules the sequence out.
        """
        fits_in = len(sequence) * self.pulse_time <= MAX_DUTY * times
        return np.exp(-len(sequence) * self.pulse_loss) * fits_in


@dataclass(frozen=True, eq=False)
class IdleTable:
    """A qubit's idle channel on a grid of durations, for each DD sequence.

    Attributes:
        sequences: Those of `IdleChannel.sequences`, and then ``pdd2``.
        times: The durations in seconds, evenly spaced on a logarithmic scale.
        coherence: |ξ₂| times the least cosine of its phase so far, so that an uncorrected phase
            counts as an error. It is real, and has the shape (sequences, times).
        population: ξ₁, in the same shape.
    """

    sequences: tuple[PulseSequence, ...]
    times: np.ndarray
    coherence: np.ndarray
    population: np.ndarray


def choose_sequence(errors: ArrayLike, num_pulses: ArrayLike) -> int:
    """Choose the shortest DD sequence that is nearly as good as the best one.

    Every pulse carries some risk that no model describes. So we add 2e-5 per pulse to each error,
    and consider only sequences that remove over 2% of the error e_free without pulses. Of these we
    take the shortest whose error is within δ = 0.05·min(e_free − e_best, e_best) of the least error
    e_best. Among equally short sequences, the lower error wins.

    Args:
        errors: The idle's error under each sequence. The first sequence has no pulses, and an
            infinite error rules a sequence out.
        num_pulses: The number of pulses in each sequence.

    Returns:
        The index of the chosen sequence, which is 0 if DD does not pay.

    >>> choose_sequence([0.2, 0.1, 0.05, 0.048], [0, 2, 4, 8])
    2
    """
    num_pulses = np.asarray(num_pulses)
    charged = np.asarray(errors) + _UNLISTED_PULSE_ERROR * num_pulses
    free = charged[0]
    least = charged.min()
    pays = charged < (1 - LEAST_GAIN) * free
    if not pays.any():
        return 0
    is_nearly_best = pays & (charged <= least + _SLIGHT_LAG * np.clip(least, 0, free - least))
    is_shortest = is_nearly_best & (num_pulses == num_pulses[is_nearly_best].min())
    return int(np.where(is_shortest, charged, np.inf).argmin())


def predicted_gain(environment: Environment, scheme: str, duration: float) -> np.ndarray:
    """Predict the factor by which two ideal pulses raise the coherence over a sweep.

    It is the RMS of |ξ₂| with the pulses, divided by the RMS without them. This is the result
    ``decoupling_gain``.

    Args:
        environment: The qubit and its noise, which may be a batch of models.
        scheme: "simultaneous" or "staggered", for the pulses on the spectators.
        duration: The longest idle of the sweep, in the environment's unit of time.

    Returns:
        An array of shape (models,).
    """
    times = duration * (np.arange(_GAIN_POINTS) + 0.5) / _GAIN_POINTS
    pulses = scheme_sequences(scheme, 1 + len(environment.spectators))
    echoed = (np.abs(_coherence_by_state(environment, pulses, times)) ** 2).mean(axis=0)
    free = np.abs(environment.coherence(times)) ** 2
    return np.sqrt(echoed.sum(axis=1) / free.sum(axis=1))


def readout_error(estimates: Iterable[Estimate], *, is_undone: bool = False) -> float:
    """Return the error that one readout of other qubits causes on an idle qubit.

    With the phase φ, the phase-flip probability p_z and the bit-flip probability p_x, the idle
    qubit has ξ₂ = (1 − 2·p_z)·cos φ and ξ₁ = 1 − 2·p_x. Shot noise can make a measured probability
    negative, so the error is clipped at 0.

    Args:
        estimates: The results of a `ReadoutEffect`. One that is missing or in doubt counts as 0,
            and of two with the same name the later counts.
        is_undone: Whether an ``rz`` corrects the phase.
    """
    values = {estimate.name: estimate.value for estimate in estimates if not estimate.doubts}
    phase = 0.0 if is_undone else values.get(READOUT_PHASE, 0.0)
    coherence = (1 - 2 * values.get(READOUT_DEPHASING, 0.0)) * np.cos(phase)
    return max(float(average_error(coherence, 1 - 2 * values.get(READOUT_FLIP, 0.0))), 0.0)


def _coherence_by_state(environment: Environment, pulses: Pulses, times: np.ndarray) -> np.ndarray:
    """Return ξ₂ for each initial phase that matters, in the shape (phases, models, times)."""
    # Beside a defect, states along a pulse's axis and across it decay differently.
    starts = (1.0, 1j) if environment.exchanges and pulses[0] else (1.0,)
    return np.array([environment.coherence(times, pulses, start) for start in starts])
