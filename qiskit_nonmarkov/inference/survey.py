"""The analysis of a whole chip: a model fit for every qubit, and one value for every coupling.

Each qubit is fitted as the main qubit, with its neighbours as spectators. So each ZZ coupling is
estimated twice, once from each end of its edge, and the two estimates are checked and combined. A
next-nearest ("distant") qubit that shows a coupling is fitted as a further spectator.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.decide.couplings import beside_exchange, combine_ends
from qiskit_nonmarkov.inference.drift.steadiness import steadiness
from qiskit_nonmarkov.inference.outputs import rows
from qiskit_nonmarkov.inference.pipeline import (
    MODEL_FIT,
    analyse_each,
    analyse_qubit,
    with_advice,
    without_a_fit,
)
from qiskit_nonmarkov.inference.qubit import obstacles_to_a_fit
from qiskit_nonmarkov.inference.witnesses.distant_zz import (
    DistantZZ,
    Pair,
    distant_couplings,
    next_nearest_pairs,
)
from qiskit_nonmarkov.inference.workers import local_workers
from qiskit_nonmarkov.noise.records import Part, ZZCoupling
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Why, because
from qiskit_nonmarkov.results.released_names import COLLISION_SHARE, SOURCE

# Below this many qubits, starting worker processes takes longer than the fits.
_MIN_QUBITS_FOR_WORKERS = 16
# A distant coupling is fitted from this gain in χ², which chance gives one pair in two thousand.
_DISTANT_GAIN = 13.0
# Each spectator doubles the cells of a fit, so no distant qubit is added beyond this many.
_MOST_SPECTATORS = 6


def neighbourhoods(dataset: Dataset, edges: Sequence[Sequence[int]]) -> Iterator[Dataset]:
    """Yield for each qubit the counts of that qubit, followed by its neighbours in `edges`."""
    position = {qubit: k for k, qubit in enumerate(dataset.qubits)}
    neighbours: dict[int, list[int]] = {qubit: [] for qubit in dataset.qubits}
    for first, second in edges:
        neighbours[first].append(second)
        neighbours[second].append(first)
    for qubit, around in neighbours.items():
        yield dataset.marginal([position[q] for q in (qubit, *sorted(around))])


def analyse_survey(
    dataset: Dataset,
    edges: Sequence[Sequence[int]],
    context: Context,
    executor: Executor | None = None,
    on_progress: Callable[[], object] = lambda: None,
) -> Findings:
    """Fit every qubit of a survey, and combine the couplings.

    Args:
        dataset: The counts of all qubits.
        edges: The pairs of physical qubits that are neighbours.
        context: The options of the analysis.
        executor: Runs the fits. By default a large survey uses one process for each core.
        on_progress: Called after each qubit.

    Returns:
        The findings of each qubit, and one ``J_0q`` and ``f_zz`` for each edge.
    """
    size = len(dataset.qubits)
    if executor is None and size >= _MIN_QUBITS_FOR_WORKERS and (os.cpu_count() or 1) > 1:
        executor = local_workers()
    context = replace(context, num_verdicts=size, fits_neighbours=True)
    probed = distant_couplings(dataset, next_nearest_pairs(edges))
    distant = _worth_fitting(probed, edges)
    contexts = [_context_of(qubit, context, probed, distant) for qubit in dataset.qubits]
    datasets = neighbourhoods(dataset, [*edges, *distant])
    of_qubits = analyse_each(_analyse_qubit, datasets, contexts, executor, on_progress)
    findings = _couplings(of_qubits, edges, distant)
    findings += of_qubits
    return with_advice(findings)


def _analyse_qubit(dataset: Dataset, context: Context) -> Findings:
    """Test one neighbourhood's main qubit for drift, correct its jumps, and fit it."""
    if obstacles := obstacles_to_a_fit(dataset):
        return without_a_fit(dataset.qubits[0], because(Why.NO_FIT, obstacles))
    steady = steadiness(dataset, context, range(1))
    return analyse_qubit(steady.dataset, context, [MODEL_FIT], steady)


def _couplings(
    of_qubits: Findings, edges: Sequence[Sequence[int]], distant: list[Pair]
) -> Findings:
    """Return the rows and records of all couplings, each from the fits at its two ends.

    Args:
        of_qubits: The joined findings of all qubits' fits.
        edges: The pairs of neighbours.
        distant: The next-nearest pairs that were fitted.
    """
    exchanging = {part.qubits[0] for part in of_qubits.parts if _exchanges_energy(part)}
    unfitted = {e.qubits[0]: e.doubts for e in of_qubits.estimates if e.name == SOURCE}

    def ends_of(first: int, second: int) -> dict[int, Judged]:
        ends = {}
        for qubit, other in ((first, second), (second, first)):
            end = of_qubits.ends.get((qubit, other), Judged(np.nan, np.nan, unfitted[qubit]))
            ends[qubit] = beside_exchange(end, other, other in exchanging)
        return ends

    couplings = []
    for first, second in edges:
        ends = ends_of(first, second)
        listed = [[float(end.value), float(end.error or np.nan)] for end in ends.values()]
        couplings.append(((first, second), combine_ends(ends, len(edges)), {"ends": listed}))
    estimates = rows.coupling_rows(couplings)
    for pair in distant:
        coupling = rows.scaled(combine_ends(ends_of(*pair), len(edges)), 1 / np.pi)
        estimates.append(rows.row("next_nearest_f_zz", coupling, pair))
    in_hertz = [estimate for estimate in estimates if estimate.unit == "Hz"]
    return Findings(estimates, parts=[ZZCoupling.of(e.qubits, e, in_survey=True) for e in in_hertz])


def _exchanges_energy(part: Part) -> bool:
    """Return whether a record shows a two-level system (TLS) or a frequency collision."""
    has_partner = any(term.term.exchanges for term in getattr(part, "terms", ()))
    return has_partner or part.estimate(COLLISION_SHARE) is not None


def _worth_fitting(probed: dict[Pair, DistantZZ], edges: Sequence[Sequence[int]]) -> list[Pair]:
    """Return the distant pairs that show a coupling, clearest first, while the fits have room."""
    sizes = Counter(qubit for edge in edges for qubit in edge)
    chosen = []
    for pair in sorted(probed, key=lambda pair: -probed[pair].gain):
        if (
            probed[pair].gain > _DISTANT_GAIN
            and max(map(sizes.__getitem__, pair)) < _MOST_SPECTATORS
        ):
            sizes.update(pair)
            chosen.append(pair)
    return chosen


def _context_of(
    qubit: int, context: Context, probed: dict[Pair, DistantZZ], fitted: list[Pair]
) -> Context:
    """Return one qubit's context, with what the test for distant couplings has found.

    A pair that is `fitted` gets its J as a starting value, unless the user gave one. The other
    `probed` pairs could still shift the qubit a little, so their mean J² goes to `unseen_shifts`,
    which widens the error of the detuning.
    """
    of_qubit = {pair: found for pair, found in probed.items() if qubit in pair}
    starts = {f"J_{a}_{b}": of_qubit[a, b].coupling for a, b in of_qubit if (a, b) in fitted}
    constraints = replace(context.constraints, p0=starts | dict(context.constraints.p0))
    unseen = sum(found.mean_square for pair, found in of_qubit.items() if pair not in fitted)
    return replace(context, constraints=constraints, unseen_shifts=unseen)
