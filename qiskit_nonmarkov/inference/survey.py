"""The model of every qubit of a device, and each coupling from both of its ends."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from loky import get_reusable_executor

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Artifact, Context, Findings
from qiskit_nonmarkov.inference.core.reasons import Reasons, Why, because
from qiskit_nonmarkov.inference.core.verdict import MODEL, UNDETERMINED, verdict_row
from qiskit_nonmarkov.inference.decide.edges import combine_ends, end_of
from qiskit_nonmarkov.inference.decide.rules import Judged
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.qubit import describe_main_qubit, obstacles_to_a_fit
from qiskit_nonmarkov.inference.results import rows, twin
from qiskit_nonmarkov.inference.results.wording import say
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.stability.steadiness import steadiness

# Below this many qubits, starting worker processes takes longer than the fits.
_MIN_QUBITS_FOR_WORKERS = 16


@dataclass(frozen=True)
class _QubitResult:
    findings: Findings
    ends: dict[int, Judged]
    parameters: dict
    doubts: Reasons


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
    spread = map if executor is None else executor.map
    analysed = spread(
        _analyse_qubit, neighbourhoods(dataset, edges), [context] * size, [size] * size
    )
    results = {}
    for qubit, result in zip(dataset.qubits, analysed, strict=True):
        results[qubit] = result
        on_progress()

    combined, couplings = {}, []
    for first, second in edges:
        ends = {first: results[first].ends[second], second: results[second].ends[first]}
        combined[first, second] = combine_ends(ends, len(edges))
        listed = [[float(end.value), float(end.error or np.nan)] for end in ends.values()]
        couplings.append(((first, second), combined[first, second], {"ends": listed}))
    findings = Findings(rows.coupling_rows(couplings))
    for result in results.values():
        findings += result.findings
    entries = [result.parameters for result in results.values()]
    doubts = {qubit: result.doubts for qubit, result in results.items()}
    model = twin.device_model(
        "the survey", list(dataset.qubits), entries, combined, doubts, context
    )
    findings.artifacts.append(Artifact("device_model", dataset.qubits, model))
    return findings


def _analyse_qubit(dataset: Dataset, context: Context, num_qubits: int) -> _QubitResult:
    if obstacles := obstacles_to_a_fit(dataset):
        return _without_a_fit(dataset, because(Why.NO_FIT, reasons=obstacles))
    with single_threaded():
        steady = steadiness(dataset, context, range(1), num_qubits)
        fit = Fit.of(steady.dataset, steady.informing(context), num_qubits)
        decisions, findings = describe_main_qubit(fit, num_qubits)
    findings.estimates[:0] = rows.verdict_rows(fit, decisions)
    return _QubitResult(
        findings=steady.applied_to(findings),
        ends={fit.qubits[k]: end_of(coupling) for k, coupling in decisions.couplings.items()},
        parameters=twin.qubit_parameters(fit, decisions.imperfections, 0),
        doubts=decisions.standing.doubts,
    )


def _without_a_fit(dataset: Dataset, doubts: Reasons) -> _QubitResult:
    main, *spectators = dataset.qubits
    verdict = verdict_row(UNDETERMINED, main, "", MODEL, 1.0, say(doubts))
    source = rows.row("memory_source", Judged(UNDETERMINED, doubts=doubts), (main,))
    ends = dict.fromkeys(spectators, Judged(np.nan, np.nan, doubts))
    return _QubitResult(Findings([verdict, source]), ends, {"qubit": main}, doubts)
