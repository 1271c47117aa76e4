"""Information backflow: whether two states become easier to tell apart as they idle.

Noise without memory can only lower the trace distance and the relative entropy of two states
(equations 15 and 19 of the paper). For a qubit the trace distance is |v₁ − v₂|/2, with the Bloch
vectors v. The BLP (Breuer–Laine–Piilo) measure is the sum of its rises.
"""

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

# The two pairs of equation 80 of the paper, and |0⟩ with |1⟩.
_PAIRS = (("Xp", "Xm"), ("Yp", "Ym"), ("Zp", "Zm"))
# The number of resamples behind the error bars of the curves.
_DRAWS = 200


@dataclass(frozen=True, eq=False)
class StatePair:
    """Two opposite preparations, measured at the same delays with the same spectator states.

    Attributes:
        preps: The labels of the main qubit's two states, such as ``("Xp", "Xm")``.
        spectators: The label of each spectator's state.
        first: The Bloch vectors measured after the first preparation, uncorrected for readout.
        second: The same after the second preparation.
    """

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
    """Return the pairs of opposite states that were both read in X, Y and Z.

    Returns:
        Groups of pairs. The pairs of one group share their spectator preparation and their delays,
        of which there are at least `MIN_DELAYS`.
    """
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
    """Return a sentence on what the dataset lacks for the backflow test, or None."""
    if state_pairs(dataset):
        return None
    return (
        "it needs two opposite preparations of the main qubit, such as |+⟩ and |−⟩, "
        f"each read in X, Y and Z at {MIN_DELAYS} or more delays"
    )


def backflow_tests(
    groups: list[list[StatePair]], context: Context
) -> dict[tuple[str, ...], RiseTest]:
    """Test that no pair's trace distance ever rises.

    Readout errors only scale a distance, so the test needs no calibration.

    Args:
        groups: The result of `state_pairs`.
        context: It seeds the simulation of the null hypothesis.

    Returns:
        One test for each spectator preparation, keyed by the spectators' labels.
    """
    curves: dict[tuple[str, ...], list[list[Distance]]] = {}
    for group in groups:
        curves.setdefault(group[0].spectators, []).append([pair.distance for pair in group])
    return {
        spectators: rise_test(of_state, context.rng()) for spectators, of_state in curves.items()
    }


def measured_backflow(
    groups: list[list[StatePair]], context: Context
) -> tuple[float, float, StatePair]:
    """Return the BLP measure of the best pair, its standard error, and that pair.

    The measure is corrected for shot noise but not for readout, which `corrected_distance` does.
    """
    rng = context.rng()
    found = []
    for group in groups:
        value, error, best = summed_rises(_stacked(group), rng)
        found.append((value, error, group[best]))
    return max(found, key=lambda entry: entry[0])


def witness_verdicts(
    dataset: Dataset, tests: dict[tuple[str, ...], RiseTest], doubts: Reasons
) -> list[Estimate]:
    """Return a ``memory_verdict`` row for each spectator preparation in `tests`.

    A witness can show a revival but cannot rule one out. So the verdict is ``revival`` if the test
    rejects and there are no `doubts`, and otherwise ``undetermined``.
    """
    scheme = scheme_name(witnessed_pulses(dataset))
    return [
        witness_verdict(
            dataset.qubits[0], preparation_label(spectators, scheme), test.p_value, doubts
        )
        for spectators, test in tests.items()
    ]


def analyse_backflow(dataset: Dataset, context: Context) -> Findings:
    """Test the main qubit for backflow, and measure how much there is.

    Returns:
        The rows ``memory_verdict``, ``backflow_p_value``, ``blp_measure`` and
        ``rms_trace_distance``, and the artifact ``backflow_curves``. The BLP measure is a lower
        bound, since it misses rises between the delays and within the noise. Its ``extra["raw"]``
        is the plain sum of all rises, without the correction for shot noise. The RMS distance is
        for the first spectator preparation, and leaves out the pair |0⟩, |1⟩ if there is another.
    """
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
    """Return the pairs' distances as one `Distance` of shape (pairs, delays, 3)."""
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
    """Return the row of a trace distance, or of a sum of its rises, corrected for readout.

    Readout errors multiply every distance by the contrast 1 − P(1|0) − P(0|1). The value is divided
    by it, unless the readout is too poor to invert.

    Args:
        name: The name of the result.
        value: The quantity as read out.
        error: Its standard error, to which the error of the contrast is added.
        qubits: The physical qubits of the row.
        readout: The main qubit's readout errors.
        doubts: The reasons that make the row bad.
        **extra: Entries of the row's ``extra``.
    """
    contrast = 1.0 if readout.doubts else readout.contrast
    error = float(np.hypot(error, value * readout.stderr / contrast))
    return Estimate(
        name, value / contrast, qubits, error / contrast, "", doubts, readout.notes, extra=extra
    )


def _rms_distance(curves: Distance, delays: np.ndarray) -> tuple[float, float]:
    """Return the RMS of the trace distance over time and over the pairs, and its standard error.

    The mean over time follows the trapezoid rule. `curves` has the shape (pairs, delays, 3).
    """
    steps = np.diff(delays)
    weights = (np.append(steps, 0) + np.append(0, steps)) / (2 * steps.sum() * len(curves.vector))
    value = np.sqrt(max((weights * curves.squared).sum(), 0))
    error = 2 * np.linalg.norm(weights * np.maximum(curves.raw, curves.error) * curves.error)
    return float(value), float(error / max(2 * value, np.sqrt(error)))


def _curves(
    pair: StatePair, revivals: list[tuple[int, int]], readout: Readout, rng: np.random.Generator
) -> PairCurves:
    """Return one pair's entry in the artifact ``backflow_curves``, corrected for readout.

    The relative entropy and the raw trace distance are equation 15 of the paper on the nearest
    physical states (equation 64). ``trace_distance`` has the bias of shot noise removed instead.

    Args:
        pair: The measured states.
        revivals: The indices (valley, peak) of the delays of each significant rise.
        readout: The main qubit's readout errors, which are resampled along with the shot noise.
        rng: The source of the resamples.
    """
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
