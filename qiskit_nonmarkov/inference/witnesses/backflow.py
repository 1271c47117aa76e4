"""Information backflow: the distinguishability of pairs of states against delay."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import scheme_name
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.core.series import BlochSeries, bloch_series, witnessed_pulses
from qiskit_nonmarkov.inference.numerics.tomography import nearest_bloch_vector
from qiskit_nonmarkov.inference.witnesses.revivals import (
    Distance,
    RiseTest,
    rise_test,
    summed_rises,
)
from qiskit_nonmarkov.physics.channels import relative_entropy
from qiskit_nonmarkov.results.artifacts import Artifact, BackflowCurves, PairCurves
from qiskit_nonmarkov.results.estimate import Estimate, least_p_value
from qiskit_nonmarkov.results.reasons import Reasons, Why, because
from qiskit_nonmarkov.results.verdict import preparation_label, witness_verdict

MIN_DELAYS = 3

# The share of I/2 mixed into both states, which keeps their relative entropy finite.
REGULARISER = 1e-3

_PAIRS = (("Xp", "Xm"), ("Yp", "Ym"), ("Zp", "Zm"))
_DRAWS = 200


@dataclass(frozen=True, eq=False)
class StatePair:
    """Two opposite preparations, measured at the same delays with the same spectator states."""

    preps: tuple[str, str]
    spectators: tuple[str, ...]
    first: BlochSeries
    second: BlochSeries

    @property
    def distance(self) -> Distance:
        """The trace distance as read out. Readout error scales it, and cannot make it rise."""
        variance = (self.first.variance + self.second.variance) / 4
        return Distance((self.first.mean - self.second.mean) / 2, variance)


def state_pairs(dataset: Dataset) -> list[list[StatePair]]:
    """The pairs with full tomography, grouped by spectator preparation and delays."""
    groups: dict[tuple, list[StatePair]] = {}
    for spectators, series in bloch_series(dataset).items():
        for first, second in _PAIRS:
            if first not in series or second not in series:
                continue
            delays = np.intersect1d(series[first].complete_delays, series[second].complete_delays)
            if len(delays) >= MIN_DELAYS:
                both = series[first].at(delays), series[second].at(delays)
                pair = StatePair((first, second), spectators, *both)
                groups.setdefault((spectators, delays.tobytes()), []).append(pair)
    return list(groups.values())


def why_no_backflow(dataset: Dataset) -> str | None:
    """What the dataset lacks for this analysis, if anything."""
    if state_pairs(dataset):
        return None
    return (
        "it needs two opposite preparations of the main qubit, such as |+⟩ and |−⟩, "
        f"each read in X, Y and Z at {MIN_DELAYS} or more delays"
    )


def backflow_tests(
    groups: list[list[StatePair]], context: Context
) -> dict[tuple[str, ...], RiseTest]:
    """For each spectator preparation, the test that no pair's trace distance ever rises."""
    curves: dict[tuple[str, ...], list[list[Distance]]] = {}
    for group in groups:
        curves.setdefault(group[0].spectators, []).append([pair.distance for pair in group])
    return {
        spectators: rise_test(of_state, context.rng()) for spectators, of_state in curves.items()
    }


def measured_backflow(
    groups: list[list[StatePair]], context: Context
) -> tuple[float, float, StatePair]:
    """The largest sum of rises among the pairs as read out, its error, and that pair."""
    rng = context.rng()
    found = []
    for group in groups:
        value, error, best = summed_rises(_stacked(group), rng)
        found.append((value, error, group[best]))
    return max(found, key=lambda entry: entry[0])


def witness_verdicts(
    dataset: Dataset, tests: dict[tuple[str, ...], RiseTest], doubts: Reasons
) -> list[Estimate]:
    """One ``memory_verdict`` for each spectator preparation that was tested."""
    scheme = scheme_name(witnessed_pulses(dataset))
    return [
        witness_verdict(
            dataset.qubits[0], preparation_label(spectators, scheme), test.p_value, doubts
        )
        for spectators, test in tests.items()
    ]


def analyse_backflow(dataset: Dataset, context: Context) -> Findings:
    """The backflow test, the BLP measure and the curves of every pair."""
    rng = context.rng()
    main = dataset.qubits[:1]
    groups = state_pairs(dataset)
    readout = Readout.of(dataset, 0, context.readouts)
    pairs = [pair for group in groups for pair in group]
    tests = backflow_tests(groups, context)
    doubts = readout.doubts
    if not doubts and all(np.all(pair.distance.raw < 5 * pair.distance.error) for pair in pairs):
        doubts = because(Why.STATES_ALIKE)

    revivals = [found for test in tests.values() for found in test.revivals]
    curves = [_curves(p, r, readout, rng) for p, r in zip(pairs, revivals, strict=True)]
    raw = max(float(np.diff(curve["raw_trace_distance"]).clip(0).sum()) for curve in curves)
    blp, blp_error, _ = measured_backflow(groups, context)
    equatorial = [pair for pair in groups[0] if pair.preps[0] != "Zp"] or groups[0]
    rms = _rms_distance(_stacked(equatorial), equatorial[0].first.delays)
    record: BackflowCurves = {"pairs": curves, "decoupling": scheme_name(witnessed_pulses(dataset))}
    p_value = least_p_value([test.p_value for test in tests.values()])
    return Findings(
        [
            *witness_verdicts(dataset, tests, doubts),
            Estimate("backflow_p_value", p_value, main, doubts=doubts),
            corrected_distance("blp_measure", blp, blp_error, main, readout, doubts, raw=raw),
            corrected_distance("rms_trace_distance", *rms, main, readout, doubts),
        ],
        [Artifact("backflow_curves", main, record)],
    )


def _stacked(pairs: list[StatePair]) -> Distance:
    curves = [pair.distance for pair in pairs]
    return Distance(np.array([c.vector for c in curves]), np.array([c.variance for c in curves]))


def corrected_distance(
    name: str,
    value: float,
    error: float,
    qubits: tuple[int, ...],
    readout: Readout,
    doubts: Reasons,
    **extra: Any,
) -> Estimate:
    """A row for a quantity that is proportional to the readout's contrast."""
    contrast = 1.0 if readout.doubts else readout.contrast
    error = float(np.hypot(error, value * readout.stderr / contrast))
    return Estimate(
        name, value / contrast, qubits, error / contrast, "", doubts, readout.notes, extra=extra
    )


def _rms_distance(curves: Distance, delays: np.ndarray) -> tuple[float, float]:
    """The root of the squared trace distance, averaged over time and over the pairs."""
    steps = np.diff(delays)
    weights = (np.append(steps, 0) + np.append(0, steps)) / (2 * steps.sum() * len(curves.vector))
    value = np.sqrt(max((weights * curves.squared).sum(), 0))
    error = 2 * np.linalg.norm(weights * np.maximum(curves.raw, curves.error) * curves.error)
    return float(value), float(error / max(2 * value, np.sqrt(error)))


def _curves(
    pair: StatePair, revivals: list[tuple[int, int]], readout: Readout, rng: np.random.Generator
) -> PairCurves:
    correction = readout.correction(rng, _DRAWS)
    scale = correction[:, 1, 1, None, None]
    shift = correction[:, 1, 0, None, None]
    states = []
    for series in (pair.first, pair.second):
        noise = np.sqrt(series.variance) * rng.standard_normal((_DRAWS + 1, *series.mean.shape))
        noise[0] = 0
        states.append(nearest_bloch_vector(scale * (series.mean + noise) + shift))
    entropy = relative_entropy(states[0], states[1], REGULARISER)
    distance = pair.distance.corrected * scale[0, 0]
    delays = pair.first.delays
    heights = pair.distance.smoothed()[0] * scale[0, 0]
    return {
        "preps": list(pair.preps),
        "spectators": list(pair.spectators),
        "delays": delays,
        "trace_distance": distance,
        "trace_distance_error": np.hypot(
            pair.distance.error * scale[0, 0], pair.distance.corrected * scale.std()
        ),
        "raw_trace_distance": np.linalg.norm(states[0][0] - states[1][0], axis=-1) / 2,
        "relative_entropy": entropy[0],
        "relative_entropy_error": entropy[1:].std(axis=0),
        "revivals": [
            {"start": float(delays[a]), "peak": float(delays[b]), "height": float(heights[b])}
            for a, b in revivals
        ],
    }
