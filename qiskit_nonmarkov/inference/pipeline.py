"""The one way from a dataset to findings, for a qubit, a chip and a readout run.

`analyse_qubit` takes one qubit through its steps, and `analyse_each` does so for many, of which any
may fail alone. `with_advice` ends both, once all the parts of the device are known.
"""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from qiskit_nonmarkov.common.garbage import without_garbage_collection
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.drift.steadiness import Steadiness
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.outputs.rows import advice_rows
from qiskit_nonmarkov.inference.quality.data_concerns import concerns_of_drift
from qiskit_nonmarkov.inference.quality.judge import Judge
from qiskit_nonmarkov.inference.qubit import analyse_memory_model, why_no_fit
from qiskit_nonmarkov.inference.readout_effects import analyse_readouts, why_no_readouts
from qiskit_nonmarkov.inference.witnesses.backflow import analyse_backflow, why_no_backflow
from qiskit_nonmarkov.inference.witnesses.correlations import (
    analyse_mutual_info,
    why_no_mutual_info,
)
from qiskit_nonmarkov.inference.witnesses.process import analyse_process, why_no_process
from qiskit_nonmarkov.inference.workers import run_each
from qiskit_nonmarkov.noise.assignment import with_estimates
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Reasons, Why, because
from qiskit_nonmarkov.results.released_names import FAILURE, SOURCE
from qiskit_nonmarkov.results.verdict import MODEL, UNDETERMINED, merge_verdicts, verdict_row


@dataclass(frozen=True, eq=False)
class Step:
    """A piece of inference.

    Attributes:
        title: Its name in messages, and the heading of its rows in the report.
        why_not: Says what a dataset lacks for it, if anything.
    """

    title: str
    why_not: Callable[[Dataset], str | None]
    analyse: Callable[[Dataset, Context], Findings]


def _witness(
    title: str,
    why_not: Callable[[Dataset], str | None],
    test: Callable[[Dataset, Context], Findings],
) -> Step:
    """The step of a test that assumes no model, and so takes its noise from the shots alone."""

    def lacking(dataset: Dataset) -> str | None:
        unknown = "it needs the number of shots (--shots)" if dataset.shots_are_nominal else None
        return why_not(dataset) or unknown

    def judged(dataset: Dataset, context: Context) -> Findings:
        findings = test(dataset, context)
        return replace(
            findings, estimates=list(map(Judge(context.concerns).row, findings.estimates))
        )

    return Step(title, lacking, judged)


MODEL_FIT = Step("the model of the noise", why_no_fit, analyse_memory_model)
BACKFLOW = _witness("backflow", why_no_backflow, analyse_backflow)
PROCESS = _witness("process tomography", why_no_process, analyse_process)
MUTUAL_INFO = _witness("mutual information", why_no_mutual_info, analyse_mutual_info)
READOUTS = Step("readouts", why_no_readouts, analyse_readouts)
MEMORY_STEPS = (MODEL_FIT, BACKFLOW, PROCESS, MUTUAL_INFO)
STEPS = (*MEMORY_STEPS, READOUTS)


def analyse_qubit(
    dataset: Dataset, context: Context, steps: Sequence[Step], steady: Steadiness | None = None
) -> Findings:
    """Run these steps on one qubit, and give the parts of its noise their results.

    Args:
        steady: What is known of the stability of these counts, if that was tested.
    """
    if steady:
        concerns = [*context.concerns, *concerns_of_drift(steady.drift)]
        context = replace(steady.informing(context), concerns=concerns)
    findings = Findings()
    for step in steps:
        findings += step.analyse(dataset, context)
    findings.estimates = merge_verdicts(findings.estimates)
    if steady:
        findings = steady.added_to(findings)
    return replace(findings, parts=with_estimates(findings.parts, findings.estimates))


def analyse_each(
    analyse: Callable[[Dataset, Context], Findings],
    datasets: Iterable[Dataset],
    contexts: Sequence[Context],
    executor: Executor | None = None,
    on_progress: Callable[[], object] = lambda: None,
) -> Findings:
    """The findings of many qubits. One whose analysis raises gets a row that says so.

    Raises:
        Exception: The first qubit's, if all have failed.
    """
    cases = list(zip(datasets, contexts, strict=True))
    task = partial(_isolated, analyse)
    outcomes: list[Findings | _Failure | Exception] = []
    if executor is None:
        for case in cases:
            outcomes.append(task(*case))
            on_progress()
    else:
        outcomes += run_each(task, cases, executor, on_progress)
    findings = Findings()
    errors = []
    for case, outcome in zip(cases, outcomes, strict=True):
        if isinstance(outcome, Findings):
            findings += outcome
            continue
        errors.append(outcome.error if isinstance(outcome, _Failure) else outcome)
        findings += _failed(errors[-1], *case)
    if errors and len(errors) == len(cases):
        raise errors[0]
    return findings


def analyse_readout_run(
    dataset: Dataset, groups: Sequence[Sequence[int]], context: Context
) -> Findings:
    """Each of the `groups` is an idle qubit, and then the qubits that are read beside it."""
    contexts = [replace(context, read_qubits=tuple(group)) for group in groups]
    return analyse_each(partial(analyse_qubit, steps=[READOUTS]), [dataset] * len(groups), contexts)


def with_advice(findings: Findings) -> Findings:
    """The findings with the rows of each qubit's advice, which follow from their noise."""
    noise = DeviceNoise.of(None, findings.parts)
    advice = [
        replace(estimate, extra={**errors.extra, **estimate.extra})
        for errors in findings.advice
        for estimate in advice_rows(noise.qubit(errors.qubit), errors)
    ]
    return replace(findings, estimates=findings.estimates + advice, advice=[])


def without_a_fit(qubit: int, doubts: Reasons) -> Findings:
    """The findings on a qubit of a survey that has no model, for these reasons."""
    estimates = [
        verdict_row(UNDETERMINED, qubit, "", MODEL, 1.0, doubts),
        Estimate(SOURCE, UNDETERMINED, (qubit,), doubts=doubts),
    ]
    parts = [replace(part, in_survey=True) for part in with_estimates([], estimates)]
    return Findings(estimates, parts=parts)


class _Failure(NamedTuple):
    """An error of the analysis itself. Unlike a lost worker, it would only happen again."""

    error: Exception


@without_garbage_collection()
def _isolated(
    analyse: Callable[[Dataset, Context], Findings], dataset: Dataset, context: Context
) -> Findings | _Failure:
    try:
        with single_threaded():
            return analyse(dataset, context)
    except Exception as error:
        return _Failure(error)


def _failed(error: Exception, dataset: Dataset, context: Context) -> Findings:
    qubit = (context.read_qubits or dataset.qubits)[0]
    doubts = because(Why.ANALYSIS_FAILED, error=f"{type(error).__name__}: {error}")
    findings = Findings() if context.read_qubits else without_a_fit(qubit, doubts)
    findings.estimates.append(Estimate(FAILURE, type(error).__name__, (qubit,), doubts=doubts))
    return findings
