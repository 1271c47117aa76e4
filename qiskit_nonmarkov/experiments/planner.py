"""Choose the delays on which a budget of device time is best spent, and estimate that time.

The T1, T2 and ZZ that the backend lists set the scale of each sweep. They may be far off. So the
free sweep always starts with very short delays, and no sweep is evenly spaced: a much shorter T1 or
a much stronger coupling is then still found or flagged.

Start with `plan_for`. The functions named `*_outlook` tell the user, before any shot is spent, what
the shots will not be enough for. All times are in seconds, and couplings are |f_zz| in Hz.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.data.dataset import Setting
from qiskit_nonmarkov.data.pulse_names import parse_pulses, parse_repeat
from qiskit_nonmarkov.physics.mechanisms.declarations import TYPICAL_T1
from qiskit_nonmarkov.physics.sequences import segments

# In seconds of device time: a tenth of IBM's free plan.
DEFAULT_BUDGET = 60.0
LONGEST_DEFAULT_DELAY = 120e-6
# Very short delays, as shares of the longest free delay. They catch a qubit that is ten times
# shorter-lived than it is listed.
_GUARD_DELAYS = np.array([0.0021, 0.0053, 0.0137, 0.0311])
# A coupling is slow if f_zz·T2, its number of periods within T2, is below this. It then gets more
# delays under an echo, which removes the slow noise that would hide it.
_FEW_TURNS = 3.0
# By (is a survey, has a slow coupling): the numbers of delays for free idles, for the echo on all
# qubits, for the Hahn echo, and for late relaxation. Free idles measure fast couplings well enough.
_MIXES = {
    (False, False): (50, 14, 6, 5),
    (False, True): (20, 90, 8, 5),
    (True, False): (30, 5, 16, 8),
    (True, True): (18, 11, 24, 10),
}
# Below this many shots in all, the sweeps are thinned, so that each circuit still gets dozens.
_FEW_SHOTS = 30_000
# The sweeps are also thinned if a job holds fewer circuits than this, since each further job costs
# an overhead.
_FEW_CIRCUITS = 200
# In seconds. A longer listed T1 or T2 is planned for as if it were this long.
_LONGEST_LIFE = 1e-3


def default_delays(count: int, longest: float = LONGEST_DEFAULT_DELAY) -> np.ndarray:
    """Return `count` delays from 0 to `longest`, in seconds and rounded to nanoseconds.

    They are t = longest·u(1 + u)/2, for irregular u from 0 to 1. So they are denser early, which
    serves short-lived qubits, and have no common step at which a frequency could alias.
    """
    share = _irregular(count)
    return (longest * share * (0.5 + 0.5 * share)).round(9)


@dataclass(frozen=True, eq=False)
class Plan:
    """The delays of each sweep, as one-dimensional arrays in seconds. An empty sweep does not run.

    Attributes:
        free: Ramsey idles, which find every frequency and noise mechanism.
        echo: Idles with an echo on all qubits, which keeps ZZ and removes slow noise and beats.
        hahn: Idles with an echo on the main qubit alone, beside spectators in |0⟩. They measure the
            echo time.
        relaxation: Idles from |1⟩, which measure T1 and reveal two-level systems (TLS).
        witness: Idles for backflow and process tomography.
        pair: Idles for the mutual information.
    """

    free: np.ndarray
    echo: np.ndarray
    hahn: np.ndarray
    relaxation: np.ndarray
    witness: np.ndarray
    pair: np.ndarray

    @classmethod
    def of(cls, delays: np.ndarray) -> Self:
        """Return the plan that uses the given delays: no echoes, and every third for relaxation."""
        return cls(delays, delays[:0], delays[:0], delays[::3], delays, delays)


@dataclass(frozen=True)
class Neighbourhood:
    """A main qubit and its spectators, as the backend lists them.

    Attributes:
        t1: The main qubit's T1, in seconds.
        t2: The main qubit's T2, in seconds.
        couplings: |f_zz| with each spectator in Hz, or 0 where none is listed.
        spectator_t1: Each spectator's T1, in seconds.
    """

    t1: float
    t2: float
    couplings: tuple[float, ...]
    spectator_t1: tuple[float, ...]

    @classmethod
    def of(cls, listing: Listing, main: int, spectators: Sequence[int]) -> Self:
        """Look up a qubit and its spectators, with typical times where none are listed."""
        t1 = [min(listing.t1.get(q, TYPICAL_T1), _LONGEST_LIFE) for q in (main, *spectators)]
        t2 = min(listing.t2.get(main, LONGEST_DEFAULT_DELAY), _LONGEST_LIFE)
        return cls(t1[0], t2, tuple(listing.coupling(main, q) for q in spectators), tuple(t1[1:]))

    @classmethod
    def typical(cls, members: Sequence[Self]) -> Self:
        """Return a qubit with the members' median values and mean number of neighbours."""
        t1, t2 = np.median([(member.t1, member.t2) for member in members], axis=0).tolist()
        degree = round(np.mean([len(member.couplings) for member in members]))
        coupling = float(np.median([f for member in members for f in member.couplings] or 0))
        return cls(t1, t2, (coupling,) * degree, (t1,) * degree)

    def contrast(self, times: np.ndarray) -> np.ndarray:
        """Estimate the coherence that is left at `times`, given the spectators' readings.

        The readings account for the beats of ZZ, but a spectator that decays during the idle still
        scrambles the phase. Roughly, C(t) = exp(−t·(1/T2 + Σ 0.33/T1_q)).
        """
        return np.exp(-times * (1 / self.t2 + sum(0.33 / t1 for t1 in self.spectator_t1)))

    def revival(self, times: np.ndarray) -> float:
        """Estimate the largest rise of the coherence over the ascending `times`, from 0 to 1.

        For spectators in |+⟩, the size of the coherence is about

            exp(−t/T2) · Π |1 + exp((2πi·f_zz − 1/T1_q)·t)| / 2.

        This is the size of equation 53 of the paper, without the shots in which a spectator decays
        during the idle.
        """
        curve = np.exp(-times / self.t2)
        for coupling, t1 in zip(self.couplings, self.spectator_t1, strict=True):
            curve = curve * np.abs(1 + np.exp((2j * np.pi * coupling - 1 / t1) * times)) / 2
        return float((curve - np.minimum.accumulate(curve)).max())


def plan_for(
    qubit: Neighbourhood, budget: float, pause: float, job_size: float, *, is_survey: bool
) -> Plan:
    """Choose the delays of every sweep.

    - Free idles reach 120 µs, but at least 0.6·T2 and at most 6·T2.
    - The echoes on all qubits lie around the delay that tells most about ZZ per second of device
      time. That delay maximises (t·C(t))² / (t + pause), where C is `Neighbourhood.contrast`.
    - The Hahn echoes lie around T2.
    - Relaxation takes every third free delay. It adds some around T1 and one at 3·T1, as far as
      these are longer than half the free sweep.
    - Backflow and process tomography reach past the first revival of the strongest coupling. They
      get only 8 delays if that revival is expected to be under 0.15.
    - The mutual information is measured around half a period of the first spectator's coupling.

    If there are few shots or a job holds few circuits, the free, all-qubit echo and witness sweeps
    are thinned to about 60%.

    Args:
        qubit: The listed times and couplings.
        budget: The device time to fill, in seconds.
        pause: The repetition delay, in seconds. A shot is taken to last its idle plus this.
        job_size: The most circuits that one job can hold, or infinity.
        is_survey: Whether the experiment is one for a whole chip.

    Returns:
        The delays in seconds, not yet rounded to the backend's time grid.
    """
    longest = float(np.clip(LONGEST_DEFAULT_DELAY, 0.6 * qubit.t2, 6 * qubit.t2))
    is_thin = budget / (pause + longest / 2) < _FEW_SHOTS or job_size < _FEW_CIRCUITS
    scale = 0.6 if is_thin else 1.0
    strongest = max(qubit.couplings, default=0.0)
    is_slow = 0 < min(filter(None, qubit.couplings), default=0) * qubit.t2 < _FEW_TURNS
    num_free, num_echo, num_hahn, num_late = _MIXES[is_survey, is_slow]
    free = np.union1d(
        default_delays(max(round(scale * num_free), 18), longest), _GUARD_DELAYS * longest
    )
    # The information on a coupling grows as the square of the delay and of the contrast.
    times = qubit.t2 * np.linspace(0.1, 2, 80)
    best = times[((times * qubit.contrast(times)) ** 2 / (times + pause)).argmax()]
    near_best = _irregular(max(round(scale * num_echo) - 2, 2))
    echo = best * np.append([0.17, 0.4], 0.68 + 0.62 * near_best)
    # A decay time is best measured a little before it has passed, and its asymptote well after.
    hahn = qubit.t2 * np.append([0.06, 0.25], 0.5 + 0.8 * _irregular(num_hahn - 2))
    late = qubit.t1 * np.append(0.6 + 0.9 * _irregular(num_late - 1), 3.0)
    witness = default_delays(round(24 * scale), longest)
    pair = default_delays(16, longest)
    if strongest:
        # Past the first revival of the strongest coupling, with eight delays to each turn.
        end = float(np.clip(1.6 / strongest, longest / 2, 1.4 * longest))
        witness = default_delays(round(scale * np.clip(8 * end * strongest, 14, 24)), end)
        if qubit.revival(witness) < 0.15:
            witness = default_delays(8, end)
    if qubit.couplings and qubit.couplings[0]:
        # Two qubits are most entangled after half a turn, if they live that long.
        pair = min(0.5 / qubit.couplings[0], 0.6 * qubit.t2) * np.array([0, 0.53, 0.79, 1, 1.27])
    return Plan(free, echo, hahn, np.union1d(free[::3], late[late > longest / 2]), witness, pair)


def cpmg_delays(qubit: Neighbourhood, count: int) -> np.ndarray:
    """Return 20 delays for a CPMG sequence of `count` pulses, in seconds.

    More pulses keep the coherence longer, so the longest delay is 1.5·T2·count^¼, but at most 2·T1.
    Noise near the sequence's frequency may end the decay far sooner, so the delays start at
    0.03·count^¼ of the longest, and are spaced roughly logarithmically.
    """
    longest = min(2 * qubit.t1, 1.5 * qubit.t2 * count**0.25)
    return longest * (0.03 * count**0.25) ** (1 - _irregular(20)) ** 1.4


def _irregular(count: int) -> np.ndarray:
    """Return `count` ascending numbers from 0 to 1 that are nearly, but not evenly, spaced.

    Each inner one is moved by up to 0.3 of a step. The shifts follow k² times the golden ratio,
    modulo 1, so they are reproducible and never repeat.
    """
    steps = np.arange(count, dtype=float)
    steps[1:-1] += 0.6 * ((steps[1:-1] ** 2 * (1 + 5**0.5) / 2) % 1 - 0.5)
    return steps / steps[-1]


# A coupling or a revival is seen reliably from this many standard errors.
_SEEN_FROM = 5.0


def coupling_outlook(qubit: Neighbourhood, settings: Sequence[Setting], shots: float) -> list[str]:
    """Return a note if the weakest listed coupling is too weak to detect, or else an empty list.

    A spectator turns the main qubit by ±π·f_zz·t. So the circuits that read both the main qubit's
    phase and a spectator, with the same pulses on all qubits, hold the Fisher information

        I = shots · Σ (π·t·C(t))² / 2

    on f_zz, where C is `Neighbourhood.contrast`. The weakest visible coupling is 5/√I.

    Args:
        qubit: The listed times and couplings.
        settings: All circuits of the run.
        shots: The shots of each circuit.
    """
    times = np.array(
        [
            s.delay
            for s in settings
            if s.basis[0] in "XY" and "Z" in s.basis[1:] and len(set(s.pulses)) < 2
        ]
    )
    weakest = min(filter(None, qubit.couplings), default=np.inf)
    information = shots * np.sum((np.pi * times * qubit.contrast(times)) ** 2) / 2
    if not information or (limit := _SEEN_FROM / np.sqrt(information)) < weakest:
        return []
    return [
        f"These shots cannot tell a coupling under {limit:.0f} Hz from none, and one is listed at "
        f"{weakest:.0f} Hz; that takes about {(limit / weakest) ** 2:.2g} times the device time."
    ]


def revival_outlook(qubit: Neighbourhood, delays: np.ndarray, shots: float) -> list[str]:
    """Return a note if the listed couplings give no visible revival, or else an empty list.

    A revival is visible to the tests of backflow and divisibility from a height of about
    5/√(4·shots).

    Args:
        qubit: The listed times and couplings.
        delays: The delays of those tests, in seconds.
        shots: The shots of each circuit.
    """
    # Two pairs of states, and about two delays each at the valley and at the peak.
    limit = _SEEN_FROM / np.sqrt(4 * shots)
    height = qubit.revival(delays)
    if not any(qubit.couplings) or height > limit:
        return []
    more = (
        f"; that takes about {(limit / height) ** 2:.2g} times the device time"
        if height > 0.01
        else ""
    )
    return [
        f"The listed ZZ alone would revive this qubit by only about {height:.0%}, too little for "
        f"the tests of backflow and divisibility with these shots{more}. Other noise may revive it "
        "by more."
    ]


def pause_outlook(listing: Listing, rep_delay: float, mean_shot: float) -> list[str]:
    """Return a note if a shorter repetition delay would double the shots, or else an empty list.

    A shorter one resets the qubits less well, so none below IBM's usual 250 µs is suggested.

    Args:
        listing: What the backend lists, including its range of repetition delays.
        rep_delay: The repetition delay of the run, in seconds.
        mean_shot: The mean duration of one shot in seconds, with that repetition delay.
    """
    least = (
        max(listing.rep_delay_range[0], Listing.rep_delay) if listing.rep_delay_range else np.inf
    )
    if (gain := mean_shot / (mean_shot - rep_delay + least)) < 2:
        return []
    return [
        f"The pause of {1e6 * rep_delay:.0f} µs between shots takes {rep_delay / mean_shot:.0%} of "
        f"the time. A repetition delay of {1e6 * least:.0f} µs would give {gain:.1f} times the "
        "shots, with a poorer reset."
    ]


def seconds_per_shot(settings: list[Setting], listing: Listing, rep_delay: float) -> float:
    """Return the device time of one shot of every circuit, summed over the circuits, in seconds.

    A shot takes a reset, the idle, the readout and the repetition delay. It also takes one layer of
    pulses each for the preparation and the final rotation, and about one for each time at which a
    pulse interrupts the idle. The slowest qubit sets each duration.

    Args:
        settings: What each circuit does.
        listing: The backend's listed durations.
        rep_delay: The repetition delay, in seconds.
    """
    # Pulses beside a readout take no time of their own.
    pulsed = (s.pulses for s in settings if s.pulses and not any(map(parse_repeat, s.pulses)))
    layers = 2 * len(settings) + sum(len(segments(parse_pulses(names))) for names in pulsed)
    pulses = layers * max(listing.pulse_time.values(), default=0.0)
    fixed = listing.reset_time + listing.readout_time + rep_delay
    return sum(s.delay + fixed for s in settings) + pulses
