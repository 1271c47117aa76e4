"""The model of every qubit of a device, and each coupling from both of its ends."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from loky import get_reusable_executor
from scipy.special import ndtri

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.estimate import Estimate, join_reasons
from qiskit_nonmarkov.inference.core.findings import Artifact, Context, Findings
from qiskit_nonmarkov.inference.core.verdict import MODEL, UNDETERMINED, verdict_row
from qiskit_nonmarkov.inference.decide import couplings
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.qubit import describe_main_qubit
from qiskit_nonmarkov.inference.results.twin import device_model, qubit_parameters
from qiskit_nonmarkov.inference.search.fit import Fit, why_no_fit
from qiskit_nonmarkov.inference.stability.steadiness import steadiness

# Below this many qubits, starting worker processes takes longer than the fits.
_MIN_QUBITS_FOR_WORKERS = 16
# The chance that any edge of a whole survey is called bad because its ends differ by noise.
_DISAGREEMENT_LEVEL = 0.01


@dataclass(frozen=True)
class _QubitResult:
    findings: Findings
    ends: list[Estimate]
    parameters: dict
    doubt: str | None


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
    results = []
    for result in spread(
        _analyse_qubit, neighbourhoods(dataset, edges), [context] * size, [size] * size
    ):
        results.append(result)
        on_progress()

    ends = {(end.qubits[0], end.qubits[1]): end for result in results for end in result.ends}
    combined = [combine_ends(ends[a, b], ends[b, a], len(edges)) for a, b in edges]
    findings = Findings([*combined, *map(couplings.as_f_zz, combined)])
    for result in results:
        findings += result.findings
    doubts = [f"qubit {r.parameters['qubit']}: {r.doubt}" for r in results if r.doubt]
    model = device_model(
        "the survey", list(dataset.qubits), [r.parameters for r in results], combined, doubts
    )
    findings.artifacts.append(Artifact("device_model", dataset.qubits, model))
    return findings


def _analyse_qubit(dataset: Dataset, context: Context, num_qubits: int) -> _QubitResult:
    main, *spectators = dataset.qubits
    if missing := why_no_fit(dataset):
        doubt = f"no fit: {missing}"
        source = Estimate("memory_source", "undetermined", (main,), doubt=doubt)
        ends = [Estimate("J_0q", np.nan, (main, q), np.nan, "rad/s", doubt) for q in spectators]
        return _QubitResult(
            Findings([verdict_row(UNDETERMINED, main, "", MODEL, 1.0, doubt), source]),
            ends,
            {"qubit": main},
            doubt,
        )
    with single_threaded():
        steady = steadiness(dataset, context, range(1), num_qubits)
        fit = Fit(steady.dataset, context, num_qubits)
        findings = steady.applied_to(describe_main_qubit(fit, context, num_qubits))
    ends = []
    for position, spectator in enumerate(spectators, 1):
        end = couplings.coupling(fit, position)
        unlabelled = "its neighbours cannot be told apart" if len(end.qubits) > 2 else None
        ends.append(replace(end, qubits=(main, spectator), doubt=end.doubt or unlabelled))
    return _QubitResult(findings, ends, qubit_parameters(fit, 0), fit.doubt)


def combine_ends(first: Estimate, second: Estimate, num_edges: int) -> Estimate:
    """The weighted mean of the ends that can be trusted. They come from different circuits."""
    both = (first, second)
    extra = {"ends": [[float(end.value), float(end.error or np.nan)] for end in both]}
    failures = join_reasons(*(f"from qubit {e.qubits[0]}: {e.doubt}" for e in both if e.doubt))
    trusted = [end for end in both if not end.doubt]
    if not trusted:
        better = min(both, key=lambda end: np.nan_to_num(end.error or np.nan, nan=np.inf))
        return replace(better, qubits=first.qubits, doubt=failures, extra=extra)
    if len(trusted) == 1:
        note = join_reasons(trusted[0].note, f"measured from one end only; {failures}")
        return replace(trusted[0], qubits=first.qubits, note=note, extra=extra)

    values, errors = np.transpose(extra["ends"])
    tension = abs(values[0] - values[1]) / np.hypot(*errors)
    error, doubt = np.sum(errors**-2) ** -0.5, None
    if tension > -ndtri(_DISAGREEMENT_LEVEL / 2 / num_edges):
        error, doubt = error * tension, f"the two ends disagree by {tension:.1f}σ"
    chisq = max(end.chisq or 0 for end in both)
    value = np.average(values, weights=errors**-2)
    return replace(first, value=value, error=error, doubt=doubt, chisq=chisq, extra=extra)
