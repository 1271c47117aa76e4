"""Process tomography of the idle: the channel at each delay, and whether it is CP-divisible.

The channel is that of the main qubit with the spectators' preparation held fixed (equation 65 of
the paper). Two things disprove divisibility: a rise of any trace distance, which `revivals` tests,
and a negative Choi eigenvalue of a map between two delays, which `divisibility` tests.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.preparations import bloch_vector, bloch_vectors
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.core.series import bloch_series
from qiskit_nonmarkov.inference.numerics import tomography
from qiskit_nonmarkov.inference.numerics.tomography import feasibility_residuals
from qiskit_nonmarkov.inference.witnesses import divisibility
from qiskit_nonmarkov.inference.witnesses.backflow import (
    MIN_DELAYS,
    StatePair,
    corrected_distance,
    measured_backflow,
    state_pairs,
    witness_verdicts,
)
from qiskit_nonmarkov.inference.witnesses.divisibility import violation_measures
from qiskit_nonmarkov.inference.witnesses.revivals import (
    Distance,
    RiseTest,
    rise_test,
    summed_rises,
)
from qiskit_nonmarkov.physics import channels
from qiskit_nonmarkov.results.artifacts import Artifact, IdleChannels
from qiskit_nonmarkov.results.estimate import SIGNIFICANCE, Estimate, least_p_value
from qiskit_nonmarkov.results.reasons import Reasons, Why, because

# The work grows with the square of the number of delays; longer sweeps are thinned evenly.
MAX_DELAYS = 150
# Each pair of delays with an ill-conditioned earlier map needs a convex problem of its own. Only so
# many are solved, the most negative first.
MAX_FEASIBILITY_PROBLEMS = 1500

# The share of the test's level that goes to negative eigenvalues. The rest goes to rises of a
# distance, which also rule out divisibility, and which are seen with far fewer shots.
_EIGENVALUE_SHARE = 0.2

# Every subset of the prepared states is tried, so only so many states are considered.
_MAX_INPUTS = 8
# The number of draws of shot noise, and of directions on the Bloch sphere in `_best_pair`.
_DRAWS = 60
_DIRECTIONS = 60


@dataclass(frozen=True, eq=False)
class ProcessData:
    """The process tomography of the main qubit for one spectator preparation.

    Attributes:
        spectators: The label of each spectator's state.
        delays: The delays in seconds, of shape (delays,).
        inputs: The prepared Bloch vectors, of shape (inputs, 3).
        outputs: The Bloch vectors as read out, of shape (delays, 3, inputs).
        variance: The shot-noise variance of `outputs`, in the same shape.
    """

    spectators: tuple[str, ...]
    delays: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    variance: np.ndarray

    def intermediate_maps(self, readout: Readout) -> divisibility.IntermediateMaps:
        """Return the maps between all pairs of delays, with the readout offset removed."""
        outputs = self.outputs - readout.offset
        return divisibility.IntermediateMaps(outputs, self.variance, self.inputs, readout)


def process_data(dataset: Dataset) -> list[ProcessData]:
    """Return the tomography of each spectator preparation whose input states span all states.

    Equation 66 of the paper is one such set. If the inputs were measured at different delays, the
    spanning set that shares the most delays is taken, and of several the largest.
    """
    found = []
    for spectators, by_prep in bloch_series(dataset).items():
        ranked = sorted(by_prep, key=lambda prep: -len(by_prep[prep].complete_delays))[:_MAX_INPUTS]
        options = []
        for preps in (
            chosen for count in range(4, len(ranked) + 1) for chosen in combinations(ranked, count)
        ):
            delays = reduce(np.intersect1d, (by_prep[prep].complete_delays for prep in preps))
            inputs = bloch_vectors(np.array(preps))
            spans = np.linalg.matrix_rank(tomography.input_matrix(inputs), tol=0.05) == 4
            if spans and len(delays) >= MIN_DELAYS:
                options.append((len(delays), len(preps), preps, delays, inputs))
        if options:
            size, _, preps, delays, inputs = max(options, key=lambda option: option[:2])
            delays = delays[:: 1 + (size - 1) // MAX_DELAYS]
            series = [by_prep[prep].at(delays) for prep in preps]
            outputs = np.stack([one.mean for one in series], axis=2)
            variance = np.stack([one.variance for one in series], axis=2)
            found.append(ProcessData(spectators, delays, inputs, outputs, variance))
    return found


def why_no_process(dataset: Dataset) -> str | None:
    """Return a sentence on what the dataset lacks for process tomography, or None."""
    if process_data(dataset):
        return None
    return (
        "it needs four preparations of the main qubit that span all states, such as |0⟩, |1⟩, |+⟩ "
        f"and |+i⟩, each read in X, Y and Z at {MIN_DELAYS} or more delays"
    )


def divisibility_test(
    dataset: Dataset, context: Context
) -> tuple[float, dict[tuple[str, ...], RiseTest]]:
    """Test that the idle is CP-divisible.

    Backflow already disproves divisibility, and needs fewer shots. So the test for rises gets 80%
    of the allowed chance of a false alarm, and the Choi eigenvalues get 20%.

    Returns:
        The p-value of the whole experiment, and the test for rises of each spectator preparation,
        keyed by the spectators' labels.
    """
    readout = Readout.of(dataset, 0, context.readouts)
    groups = process_data(dataset)
    pairs = state_pairs(dataset)
    tests = {data.spectators: _distance_test(data, pairs, context) for data in groups}
    rises = least_p_value([test.p_value for test in tests.values()])
    negativity = least_p_value([data.intermediate_maps(readout).p_value for data in groups])
    return least_p_value([rises, negativity], [1 - _EIGENVALUE_SHARE, _EIGENVALUE_SHARE]), tests


def analyse_process(dataset: Dataset, context: Context) -> Findings:
    """Test the main qubit for CP-divisibility, and reconstruct its channels.

    Returns:
        The rows ``memory_verdict``, ``cp_divisibility_p_value``, ``min_choi_eigenvalue``,
        ``rhp_measure`` and ``best_pair_blp_measure``. Each measure is that of the spectator
        preparation in which it is most extreme. The verdicts rest on the rises alone. Each
        preparation also gets an artifact ``idle_channels``.
    """
    rng = context.rng()
    main = dataset.qubits[:1]
    readout = Readout.of(dataset, 0, context.readouts)
    groups = process_data(dataset)
    maps = [data.intermediate_maps(readout) for data in groups]
    pairs = state_pairs(dataset)
    p_value, tests = divisibility_test(dataset, context)
    measures = np.array([violation_measures(one, rng) for one in maps])
    least = measures[np.nan_to_num(measures[:, 0, 0], nan=1).argmin(), 0]
    rhp = measures[np.nan_to_num(measures[:, 1, 0], nan=-1).argmax(), 1]
    candidates = [_best_pair(data, rng) for data in groups]
    if pairs:
        # A pair that was measured directly has less noise, and so shows more of its backflow.
        value, error, pair = measured_backflow(pairs, context)
        candidates.append((value, error, list(bloch_vector(pair.preps[0]))))
    blp, blp_error, direction = max(candidates, key=lambda candidate: candidate[0])
    records = [_record(data, one, len(maps), rng) for data, one in zip(groups, maps, strict=True)]
    raw = min(float(np.nanmin(record["min_eigenvalue"])) for record in records)

    doubts = readout.doubts
    notes: Reasons = ()
    if not doubts and np.isnan(least[0]):
        doubts = because(Why.NOT_INVERTIBLE)
    if readout.origin == "none":
        allowed = divisibility.UNCALIBRATED_OFFSET_ALLOWANCE
        notes = because(Why.OFFSET_ALLOWED, allowed=allowed)
    return Findings(
        [
            *witness_verdicts(dataset, tests, doubts),
            Estimate("cp_divisibility_p_value", p_value, main, doubts=doubts, notes=notes),
            Estimate(
                "min_choi_eigenvalue", least[0], main, least[1], doubts=doubts, extra={"raw": raw}
            ),
            Estimate("rhp_measure", rhp[0], main, rhp[1], doubts=doubts),
            corrected_distance(
                "best_pair_blp_measure", blp, blp_error, main, readout, doubts, direction=direction
            ),
        ],
        [Artifact("idle_channels", main, record) for record in records],
    )


def _distance_test(data: ProcessData, pairs: list[list[StatePair]], context: Context) -> RiseTest:
    """Test for rises of the trace distance between opposite states along X, Y and Z.

    An axis uses the pair of states that was measured, if there is one. Otherwise its distance is
    inferred from the channel, as the length of that column of the transfer matrix.
    """
    alike = [group for group in pairs if group[0].spectators == data.spectators]
    measured = {pair.preps[0][0] for group in alike for pair in group}
    weights = tomography.pseudo_inverse(data.inputs)[:, 1:].T
    inferred = [
        Distance(data.outputs @ row, data.variance @ row**2)
        for axis, row in zip("XYZ", weights, strict=True)
        if axis not in measured
    ]
    groups = [[pair.distance for pair in group] for group in alike] + [inferred] * bool(inferred)
    return rise_test(groups, context.rng())


def _best_pair(data: ProcessData, rng: np.random.Generator) -> tuple[float, float, list[float]]:
    """Find the pair of opposite pure states that the channels give the most backflow.

    The directions lie on a golden-angle spiral over a hemisphere, denser near the equator.

    Returns:
        The BLP measure as read out, its standard error, and the Bloch vector of one of the states.
    """
    height = np.linspace(0, 1, _DIRECTIONS) ** 2
    angle = np.arange(_DIRECTIONS) * 2.399963
    radius = np.sqrt(1 - height**2)
    directions = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    weights = tomography.pseudo_inverse(data.inputs)[:, 1:] @ directions.T
    noise = np.sqrt(data.variance) * rng.standard_normal((_DRAWS, *data.outputs.shape))
    vector, variance, noise = (
        np.moveaxis(array, -1, -3)
        for array in (data.outputs @ weights, data.variance @ weights**2, noise @ weights)
    )
    value, error, best = summed_rises(Distance(vector, variance), rng, noise)
    return value, error, directions[best].round(3).tolist()


def _record(
    data: ProcessData, maps: divisibility.IntermediateMaps, num_tests: int, rng: np.random.Generator
) -> IdleChannels:
    """Build the artifact ``idle_channels`` of one spectator preparation.

    The values follow the paper: the CPTP channels that fit best (equation 77), the Choi matrices of
    the maps between them by the pseudoinverse (equations 78 and 79), and the feasibility problem
    (equation 14) where the earlier map is ill conditioned. The errors of the eigenvalues and the
    mask ``significant`` come from the linear inversion in `maps`.

    Args:
        data: The tomography.
        maps: The intermediate maps of `data`.
        num_tests: The number of spectator preparations, which multiplies each p-value.
        rng: The source of the resamples behind ``choi_error``.

    Returns:
        The record. Its square arrays are indexed [s, t], and hold NaN or False unless s < t.
    """
    correction = maps.readout.correction(rng, _DRAWS)
    scale = correction[:, 1, 1, None, None, None]
    shift = correction[:, 1, 0, None, None, None]
    noise = np.sqrt(data.variance) * rng.standard_normal((_DRAWS, *data.outputs.shape))
    choi = tomography.constrained_choi(scale[0] * data.outputs + shift[0], data.inputs)
    resampled = scale[1:] * (data.outputs + noise) + shift[1:]
    draws = tomography.constrained_choi(resampled, data.inputs, tolerance=1e-4)

    transfer = channels.transfer_from_choi(choi)
    earlier, later = maps.cells
    intermediate = channels.choi_from_transfer(transfer[later] @ np.linalg.pinv(transfer)[earlier])
    singular = np.flatnonzero(~maps.well_conditioned[earlier])
    most_negative_first = np.argsort((maps.least / maps.null_error)[singular])
    singular = singular[most_negative_first[:MAX_FEASIBILITY_PROBLEMS]]
    residuals = np.full(len(earlier), np.nan)
    residuals[singular] = feasibility_residuals(
        transfer[earlier[singular]], transfer[later[singular]]
    )

    def square(values: np.ndarray) -> np.ndarray:
        matrix = np.full((len(choi), len(choi)), np.nan)
        matrix[earlier, later] = values
        return matrix

    with np.errstate(divide="ignore"):
        condition = np.linalg.cond(transfer)
    return {
        "spectators": list(data.spectators),
        "delays": data.delays,
        "choi": choi,
        "choi_error": draws.real.std(axis=0) + 1j * draws.imag.std(axis=0),
        "condition_number": condition,
        "well_conditioned": maps.well_conditioned,
        "min_eigenvalue": square(np.linalg.eigvalsh(intermediate)[:, 0]),
        "min_eigenvalue_error": square(maps.error),
        "trace_residual": square(channels.trace_residual(intermediate)),
        "feasibility_residual": square(residuals),
        "significant": square(maps.p_values * num_tests) < SIGNIFICANCE * _EIGENVALUE_SHARE,
    }
