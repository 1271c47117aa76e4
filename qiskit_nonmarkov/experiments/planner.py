"""The delays on which a budget of device time is best spent, from what the backend lists.

The listed values set the scale of each sweep. They may be far off, so the free sweep always starts
with very short delays, and no sweep is evenly spaced.
The outlooks say what a run's shots will not be enough for, before they are spent.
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

DEFAULT_BUDGET = 60.0
LONGEST_DEFAULT_DELAY = 120e-6
# Shares of the free sweep. They catch a qubit that is ten times shorter-lived than it is listed.
_GUARD_DELAYS = np.array([0.0021, 0.0053, 0.0137, 0.0311])
# A coupling that turns less often than this within T2 is worth most of the shots, under an echo.
_FEW_TURNS = 3.0
# The numbers of free, echoed, Hahn-echoed and late relaxation delays: for one qubit or a survey,
# and for fast or slow couplings. Free idles measure fast couplings well enough.
_MIXES = {
    (False, False): (50, 14, 6, 5),
    (False, True): (20, 90, 8, 5),
    (True, False): (30, 5, 16, 8),
    (True, True): (18, 11, 24, 10),
}
# Below this many shots in all, the sweeps are thinned, so that each circuit still gets dozens.
_FEW_SHOTS = 30_000
# So they are where a job holds fewer circuits than this, as each further job has its overhead.
_FEW_CIRCUITS = 200
# A qubit that lives longer than this is planned for as if it did not.
_LONGEST_LIFE = 1e-3


def default_delays(count: int, longest: float = LONGEST_DEFAULT_DELAY) -> np.ndarray:
    """Delays from zero: denser early, for short-lived qubits, and irregular, so nothing aliases."""
    share = _irregular(count)
    return (longest * share * (0.5 + 0.5 * share)).round(9)


@dataclass(frozen=True, eq=False)
class Plan:
    """The delays of each sweep, in seconds.

    Attributes:
        free: Ramsey idles, which find every frequency and mechanism.
        echo: Idles with an echo on all qubits, which keeps ZZ and removes slow noise and beats.
        hahn: Idles with an echo on the main qubit alone, beside spectators in |0⟩.
        relaxation: Idles from |1⟩.
        witness: For backflow and process tomography.
        pair: For the mutual information.
    """

    free: np.ndarray
    echo: np.ndarray
    hahn: np.ndarray
    relaxation: np.ndarray
    witness: np.ndarray
    pair: np.ndarray

    @classmethod
    def of(cls, delays: np.ndarray) -> Self:
        """Free idles at these delays, for every experiment."""
        return cls(delays, delays[:0], delays[:0], delays[::3], delays, delays)


@dataclass(frozen=True)
class Neighbourhood:
    """A main qubit as it is listed; for many qubits, the typical one."""

    t1: float
    t2: float
    couplings: tuple[float, ...]
    spectator_t1: tuple[float, ...]

    @classmethod
    def of(cls, listing: Listing, main: int, spectators: Sequence[int]) -> Self:
        """One qubit, with typical values for those that are not listed."""
        t1 = [min(listing.t1.get(q, TYPICAL_T1), _LONGEST_LIFE) for q in (main, *spectators)]
        t2 = min(listing.t2.get(main, LONGEST_DEFAULT_DELAY), _LONGEST_LIFE)
        return cls(t1[0], t2, tuple(listing.coupling(main, q) for q in spectators), tuple(t1[1:]))

    @classmethod
    def typical(cls, members: Sequence[Self]) -> Self:
        """The medians of several."""
        t1, t2 = np.median([(member.t1, member.t2) for member in members], axis=0).tolist()
        degree = round(np.mean([len(member.couplings) for member in members]))
        coupling = float(np.median([f for member in members for f in member.couplings] or 0))
        return cls(t1, t2, (coupling,) * degree, (t1,) * degree)

    def contrast(self, times: np.ndarray) -> np.ndarray:
        """Roughly what is left of the coherence, once the spectators' readings are known."""
        return np.exp(-times * (1 / self.t2 + sum(0.33 / t1 for t1 in self.spectator_t1)))

    def revival(self, times: np.ndarray) -> float:
        """Roughly the largest rise of the coherence over `times`, from the listed couplings."""
        curve = np.exp(-times / self.t2)
        for coupling, t1 in zip(self.couplings, self.spectator_t1, strict=True):
            curve = curve * np.abs(1 + np.exp((2j * np.pi * coupling - 1 / t1) * times)) / 2
        return float((curve - np.minimum.accumulate(curve)).max())


def plan_for(
    qubit: Neighbourhood, budget: float, pause: float, job_size: float, *, is_survey: bool
) -> Plan:
    """The plan for `budget` seconds, where each shot takes its delay plus `pause`."""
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


def train_delays(qubit: Neighbourhood, count: int) -> np.ndarray:
    """The idles for a train of `count` pulses: from where noise may cut it short, to beyond T2."""
    longest = min(2 * qubit.t1, 1.5 * qubit.t2 * count**0.25)
    return longest * (0.03 * count**0.25) ** (1 - _irregular(20)) ** 1.4


def _irregular(count: int) -> np.ndarray:
    """Shares from 0 to 1, each moved off the even grid by an amount that never repeats."""
    steps = np.arange(count, dtype=float)
    steps[1:-1] += 0.6 * ((steps[1:-1] ** 2 * (1 + 5**0.5) / 2) % 1 - 0.5)
    return steps / steps[-1]


# A coupling or a revival is seen reliably from this many standard errors.
_SEEN_FROM = 5.0


def coupling_outlook(qubit: Neighbourhood, settings: Sequence[Setting], shots: float) -> list[str]:
    """A sentence if a listed coupling is too weak for these circuits."""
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
    """A sentence if the listed couplings give no revival that the witnesses would see."""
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
    """A sentence if a shorter pause between shots would buy many more of them."""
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
    """The device time of one shot of each of these circuits. Each begins with a reset."""
    # Pulses beside a readout take no time of their own.
    pulsed = (s.pulses for s in settings if s.pulses and not any(map(parse_repeat, s.pulses)))
    layers = 2 * len(settings) + sum(len(segments(parse_pulses(trains))) for trains in pulsed)
    pulses = layers * max(listing.pulse_time.values(), default=0.0)
    fixed = listing.reset_time + listing.readout_time + rep_delay
    return sum(s.delay + fixed for s in settings) + pulses
