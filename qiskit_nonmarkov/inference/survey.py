"""The model of every qubit of a device, and each coupling from both of its ends."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from loky import get_reusable_executor

from qiskit_nonmarkov.inference.core.findings import Artifact, Context, Findings
from qiskit_nonmarkov.inference.core.reasons import Reasons, Why, because
from qiskit_nonmarkov.inference.core.verdict import MODEL, UNDETERMINED, verdict_row
from qiskit_nonmarkov.inference.decide.couplings import beside_exchange, combine_ends, end_of
from qiskit_nonmarkov.inference.decide.rules import Judged
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.qubit import describe_main_qubit, obstacles_to_a_fit
from qiskit_nonmarkov.inference.results import rows, twin
from qiskit_nonmarkov.inference.results.wording import say
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.stability.steadiness import steadiness
from qiskit_nonmarkov.inference.witnesses.distant_zz import (
    DistantZZ,
    Pair,
    distant_couplings,
    next_nearest_pairs,
)
from qiskit_nonmarkov.readers.dataset import Dataset

# Below this many qubits, starting worker processes takes longer than the fits.
_MIN_QUBITS_FOR_WORKERS = 16
# A distant coupling is fitted from this gain in χ², which chance gives one pair in two thousand.
_DISTANT_GAIN = 13.0
# Each spectator doubles the cells of a fit.
_MOST_SPECTATORS = 6


@dataclass(frozen=True)
class _QubitResult:
    findings: Findings
    ends: dict[int, Judged]
    parameters: dict
    doubts: Reasons
    exchanges: bool = False


def neighbourhoods(dataset: Dataset, edges: Sequence[Sequence[int]]) -> Iterator[Dataset]:
    """For each qubit in turn, the data of it and its neighbours."""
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
    """One set of rows per qubit, and one ``J_0q`` and ``f_zz`` per edge."""
    size = len(dataset.qubits)
    if executor is None and size >= _MIN_QUBITS_FOR_WORKERS and (os.cpu_count() or 1) > 1:
        # Unlike the standard pool, this one needs no __main__ guard and does not fork our threads.
        executor = get_reusable_executor(timeout=30)
    context = replace(context, num_verdicts=size)
    probed = distant_couplings(dataset, next_nearest_pairs(edges))
    distant = _worth_fitting(probed, edges)
    contexts = [_context_of(qubit, context, probed, distant) for qubit in dataset.qubits]
    spread = map if executor is None else executor.map
    analysed = spread(_analyse_qubit, neighbourhoods(dataset, [*edges, *distant]), contexts)
    results = {}
    for qubit, result in zip(dataset.qubits, analysed, strict=True):
        results[qubit] = result
        on_progress()

    combined, couplings = {}, []
    for first, second in edges:
        ends = _ends(results, first, second)
        combined[first, second] = combine_ends(ends, len(edges))
        listed = [[float(end.value), float(end.error or np.nan)] for end in ends.values()]
        couplings.append(((first, second), combined[first, second], {"ends": listed}))
    findings = Findings(rows.coupling_rows(couplings))
    for pair in distant:
        coupling = rows.scaled(combine_ends(_ends(results, *pair), len(edges)), 1 / np.pi)
        findings.estimates.append(rows.row("next_nearest_f_zz", coupling, pair, "Hz"))
    for result in results.values():
        findings += result.findings
    entries = [result.parameters for result in results.values()]
    doubts = {qubit: result.doubts for qubit, result in results.items()}
    model = twin.device_model(
        "the survey", list(dataset.qubits), entries, combined, doubts, context
    )
    findings.artifacts.append(Artifact("device_model", dataset.qubits, model))
    return findings


def _worth_fitting(probed: dict[Pair, DistantZZ], edges: Sequence[Sequence[int]]) -> list[Pair]:
    """The distant pairs that show a coupling, the clearest first, as far as the fits have room."""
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
    """With a start for each of its distant couplings that is fitted, and the others' doubt."""
    own = {pair: found for pair, found in probed.items() if qubit in pair}
    starts = {f"J_{a}_{b}": own[a, b].coupling for a, b in own if (a, b) in fitted}
    constraints = replace(context.constraints, p0=starts | dict(context.constraints.p0))
    unseen = sum(found.mean_square for pair, found in own.items() if pair not in fitted)
    return replace(context, constraints=constraints, unseen_shifts=unseen)


def _ends(results: dict[int, _QubitResult], first: int, second: int) -> dict[int, Judged]:
    return {
        own: beside_exchange(results[own].ends[other], other, results[other].exchanges)
        for own, other in ((first, second), (second, first))
    }


def _analyse_qubit(dataset: Dataset, context: Context) -> _QubitResult:
    if obstacles := obstacles_to_a_fit(dataset):
        return _without_a_fit(dataset, because(Why.NO_FIT, reasons=obstacles))
    with single_threaded():
        steady = steadiness(dataset, context, range(1))
        fit = Fit.of(steady.dataset, steady.informing(context))
        decisions, findings = describe_main_qubit(fit)
    findings.estimates[:0] = rows.verdict_rows(fit, decisions)
    return _QubitResult(
        findings=steady.applied_to(findings),
        ends={fit.qubits[k]: end_of(coupling) for k, coupling in decisions.couplings.items()},
        parameters=twin.qubit_parameters(fit, decisions.imperfections, 0),
        doubts=decisions.quality.doubts,
        exchanges=fit.model.exchanges or bool(fit.partners),
    )


def _without_a_fit(dataset: Dataset, doubts: Reasons) -> _QubitResult:
    main, *spectators = dataset.qubits
    verdict = verdict_row(UNDETERMINED, main, "", MODEL, 1.0, say(doubts))
    source = rows.row("memory_source", Judged(UNDETERMINED, doubts=doubts), (main,))
    ends = dict.fromkeys(spectators, Judged(np.nan, np.nan, doubts))
    return _QubitResult(Findings([verdict, source]), ends, {"qubit": main}, doubts)
