"""Draw at random the noise that real chips have and that their calibrations do not list.

No vendor publishes distributions of this noise, so the numbers are our choices. Real data guide
some of them:

- The 1/f noise follows the Gaussian envelopes of ibm_brussels.
- The wandering and switching of T1 follow the bent T1 curves of ibm_algiers, and the second state
  with a short T1 follows the quick loss at the start of those curves.
- The beats follow the shifts of 2 to 15 kHz on ibm_cusco, ibm_brussels and ibm_strasbourg. The
  second state with another beat follows a beat that changed during a run on ibm_brussels.
- The stray excitation, which is the reset error and the thermal population, is under 1% on
  ibm_algiers and 3 to 10% on ibm_brussels.

No data decide the rest. Noise lines lie where decoupling sequences resonate, defects are strong
enough to matter, and next-nearest ZZ is well below that of neighbours. The dephasing and the flips
that a readout causes on a neighbour stay below the published errors per readout, which reach 2%.

Frequencies are in Hz and times in seconds, as in the arguments of `IdleNoiseSimulator`.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np

from qiskit_nonmarkov.backend.listing import Edge, Listing

# Log-normal values that every qubit or edge has, as (median, standard deviation of the logarithm).
_FLICKER_NOISE = 500.0, 0.4
_RELAXATION_WANDER = 0.15, 0.4
_STRAY_EXCITATION = 0.007, 0.6
_CROSSTALK = 0.002, 0.7
# Over a minute, 1/f noise below 1 Hz has this many times its amplitude as its RMS.
_WANDER_PER_AMPLITUDE = 2.2

# The fraction of the qubits, pairs or edges that have each of the rarer kinds of noise. A "quick
# loss" is a second state with a short T1.
_BEAT_SHARE = 0.3
_SWITCH_SHARE = 0.15
_LINE_SHARE = 0.03
_DEFECT_SHARE = 0.025
_SECOND_DEFECT_SHARE = 0.25
_NEXT_NEAREST_SHARE = 0.1
_COLLISION_SHARE = 0.005
_DISTURBED_SHARE = 0.25
_QUICK_LOSS_SHARE = 0.1
# This one is a share of the qubits that have a beat.
_SECOND_BEAT_SHARE = 0.1
# The ranges of the rarer kinds of noise. Values are uniform in the logarithm.
_BEAT = 1e3, 30e3
_SWITCH_FACTOR = 1.3, 2.5
_SWITCH_DWELL = 1.0, 10.0
_LINE_FREQUENCY = 20e3, 100e3
_LINE_AMPLITUDE = 1e3, 3e3
_COUPLING = 10e3, 50e3
_DEFECT_LIFETIME = 5e-6, 50e-6
_NEXT_NEAREST_ZZ = 50.0, 1500.0
_READOUT_PHASE = 0.02, 0.5
_READOUT_DEPHASING = 3e-4, 1e-2
_READOUT_FLIP = 3e-5, 1e-3
_READOUT_PULSE_SHARE = 0.3, 0.8
_QUICK_LOSS_SHOTS = 0.05, 0.2
_QUICK_LOSS_TIME = 6e-6, 30e-6
_SECOND_BEAT_SHOTS = 0.2, 0.45
_SECOND_BEAT_RATIO = 0.5, 0.85
# A qubit has a quick loss only if its usual T1 is at least so many times as long.
_LEAST_T1_RATIO = 4
# No backend lists its feedforward time.
_FEEDFORWARD_TIME = 600e-9
# The detuning of a defect or a colliding qubit is uniform within plus or minus this value.
_LARGEST_DETUNING = 150e3


def realistic_noise(listing: Listing, num_qubits: int, seed: int | None) -> dict[str, Any]:
    """Draw the unlisted noise of one chip.

    The noise adds to the listed T1 and T2, so the chip's echo times are shorter than listed. To
    keep a whole chip narrow enough to simulate, defects and collisions are at least three edges
    apart, and a qubit has at most one next-nearest coupling. A real chip makes no such promise.

    Args:
        listing: What the backend lists.
        num_qubits: The size of the chip.
        seed: The seed that decides the chip, or None for a random chip.

    Returns:
        Arguments of `IdleNoiseSimulator`. Their ``f_zz`` includes the listed couplings.
    """
    rng = np.random.default_rng(seed)
    qubits = range(num_qubits)
    edges = list(listing.f_zz)

    def typical(median: float, width: float, count: int = num_qubits) -> np.ndarray:
        return median * np.exp(width * rng.standard_normal(count))

    def within(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def some(candidates: Iterable[Any], share: float) -> list[Any]:
        return [candidate for candidate in candidates if rng.random() < share]

    def partner() -> dict[str, float]:
        return {"coupling": within(*_COUPLING), "detuning": _LARGEST_DETUNING * rng.uniform(-1, 1)}

    def defects() -> list[dict[str, float]]:
        count = 1 + (rng.random() < _SECOND_DEFECT_SHARE)
        return [partner() | {"lifetime": within(*_DEFECT_LIFETIME)} for _ in range(count)]

    def disturbance() -> dict[str, float]:
        return {
            "phase": rng.choice([-1, 1]) * within(*_READOUT_PHASE),
            "dephasing": within(*_READOUT_DEPHASING),
            "flip": within(*_READOUT_FLIP),
            "pulse_share": within(*_READOUT_PULSE_SHARE),
        }

    def second_states(beats: dict[int, float]) -> dict[int, list[dict[str, float]]]:
        states: dict[int, list[dict[str, float]]] = {}
        for qubit in some(qubits, _QUICK_LOSS_SHARE):
            loss = {"share": within(*_QUICK_LOSS_SHOTS), "t1": within(*_QUICK_LOSS_TIME)}
            if _LEAST_T1_RATIO * loss["t1"] <= listing.t1.get(qubit, 0):
                states[qubit] = [loss]
        for qubit in some(beats, _SECOND_BEAT_SHARE):
            share, beat = within(*_SECOND_BEAT_SHOTS), beats[qubit] * within(*_SECOND_BEAT_RATIO)
            states.setdefault(qubit, []).append({"share": share, "beat_frequency": beat})
        return states

    spacing = _Spacing(listing)
    collisions = spacing.apart(some(edges, _COLLISION_SHARE), reach=2)
    hosts = spacing.apart(some(((qubit,) for qubit in qubits), _DEFECT_SHARE), reach=2)
    distant = spacing.apart(some(_next_nearest(listing, qubits), _NEXT_NEAREST_SHARE), reach=0)
    flicker = typical(*_FLICKER_NOISE)
    with_line = some(qubits, _LINE_SHARE)
    directed = [*edges, *(edge[::-1] for edge in edges)]
    further_zz = {pair: rng.choice([-1, 1]) * within(*_NEXT_NEAREST_ZZ) for pair in distant}
    noise: dict[str, Any] = {
        "flicker_noise": flicker,
        "frequency_wander": _WANDER_PER_AMPLITUDE * flicker,
        "relaxation_wander": typical(*_RELAXATION_WANDER),
        "relaxation_switches": {
            qubit: {"factor": within(*_SWITCH_FACTOR), "dwell": within(*_SWITCH_DWELL)}
            for qubit in some(qubits, _SWITCH_SHARE)
        },
        "beat_frequency": {qubit: within(*_BEAT) for qubit in some(qubits, _BEAT_SHARE)},
        "line_frequency": {qubit: within(*_LINE_FREQUENCY) for qubit in with_line},
        "line_amplitude": {qubit: within(*_LINE_AMPLITUDE) for qubit in with_line},
        "defects": {qubit: defects() for (qubit,) in hosts},
        "collisions": {pair: partner() for pair in collisions},
        "preparation_error": typical(*_STRAY_EXCITATION),
        "thermal_population": typical(*_STRAY_EXCITATION),
        "readout_crosstalk": dict(zip(directed, typical(*_CROSSTALK, len(directed)), strict=True)),
        "f_zz": listing.f_zz | further_zz,
        "readout_effects": {pair: disturbance() for pair in some(directed, _DISTURBED_SHARE)},
        "listed_operations": True,
        "feedforward_time": _FEEDFORWARD_TIME,
    }
    # A draw changes all later ones, so new noise goes last and a seed keeps the rest of its chip.
    return noise | {"second_states": second_states(noise["beat_frequency"])}


class _Spacing:
    """Keeps defects, collisions and extra couplings apart, so that no cluster gets too wide."""

    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self._taken: set[int] = set()

    def apart(self, groups: list[Any], reach: int) -> list[Any]:
        """Return the groups of qubits that overlap no reserved qubit.

        Each group that is kept reserves all qubits within `reach` edges, also for later calls.
        """
        kept = []
        for group in groups:
            if self._taken.isdisjoint(group):
                kept.append(group)
                near = set(group)
                for _ in range(reach):
                    near = near.union(*map(self._listing.neighbours, near))
                self._taken |= near
        return kept


def _next_nearest(listing: Listing, qubits: range) -> list[Edge]:
    """Return the pairs of qubits that share a neighbour and are not neighbours themselves."""
    pairs = {pair for qubit in qubits for pair in combinations(listing.neighbours(qubit), 2)}
    return sorted(pairs - listing.f_zz.keys())
