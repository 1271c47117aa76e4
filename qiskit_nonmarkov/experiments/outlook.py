"""What a run's shots will not be enough for, said before they are spent."""

from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.data.dataset import Setting
from qiskit_nonmarkov.experiments.planner import Neighbourhood
from qiskit_nonmarkov.listing import Listing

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
    limit, height = _SEEN_FROM / np.sqrt(4 * shots), qubit.revival(delays)
    if not any(qubit.couplings) or height > limit:
        return []
    more = (
        f"; that takes about {(limit / height) ** 2:.2g} times the device time"
        if height > 0.01
        else ""
    )
    return [
        f"The listed couplings revive this qubit by about {height:.2f}, which backflow and "
        f"CP-divisibility cannot show with these shots{more}."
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
