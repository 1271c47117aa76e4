"""Run the analyses on a dataset: for one qubit, for many, or for a readout run.

`analyse_qubit` takes one qubit through a list of steps. `analyse_each` repeats an analysis for many
qubits, so that one which fails does not stop the others. Callers finish with `with_advice`, because
the advice on dynamical decoupling needs the couplings of the whole run.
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
    """One analysis that a dataset may support, such as the model fit or the test of backflow.

    Attributes:
        title: The step's name in messages, and the heading of its rows in the report.
        why_not: Returns what a dataset lacks for the step, in words, or None if it can run.
        analyse: Runs the step.
    """

    title: str
    why_not: Callable[[Dataset], str | None]
    analyse: Callable[[Dataset, Context], Findings]


def _witness(
    title: str,
    why_not: Callable[[Dataset], str | None],
    test: Callable[[Dataset, Context], Findings],
) -> Step:
    """Return the step for a test of memory that fits no model.

    Such a test has no residuals from which to estimate the noise, so it is skipped if the number of
    shots is unknown. Its rows are judged against the context's concerns, such as drift.
    """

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
    """Run several steps on one qubit, and merge their findings.

    Args:
        dataset: The counts, with the main qubit first.
        context: The options of the analysis.
        steps: The steps to run. The caller has checked that the dataset supports them.
        steady: The result of the test for drift, if it was made. Drift becomes a concern of every
            step, and the test's rows are added to the findings.

    Returns:
        The findings of all steps, with their verdicts merged, and with each result entered in the
        record of `DeviceNoise` that it belongs to.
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
    """Analyse many qubits independently, and join their findings.

    Args:
        analyse: The analysis of one qubit.
        datasets: One dataset for each qubit.
        contexts: One context for each qubit.
        executor: Runs the analyses in parallel. Without one, they run in turn in this thread.
        on_progress: Called after each qubit.

    Returns:
        The findings in the order of the datasets. A qubit whose analysis raised gets a row that
        names the error.

    Raises:
        Exception: The first qubit's error, if every qubit has failed.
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
    """Return the effect of readouts on each idle qubit of a run.

    Args:
        dataset: The counts of the whole run.
        groups: Lists of physical qubits: an idle qubit, followed by the qubits read beside it.
        context: The options of the analysis.
    """
    contexts = [replace(context, read_qubits=tuple(group)) for group in groups]
    return analyse_each(partial(analyse_qubit, steps=[READOUTS]), [dataset] * len(groups), contexts)


def with_advice(findings: Findings) -> Findings:
    """Return the findings with the rows of each qubit's advice on dynamical decoupling.

    The values are computed from the `DeviceNoise` that the findings make up, so that the rows agree
    with the error budget and the passes. The standard errors come from `findings.advice`.
    """
    noise = DeviceNoise.of(None, findings.parts)
    advice = [
        replace(estimate, extra={**errors.extra, **estimate.extra})
        for errors in findings.advice
        for estimate in advice_rows(noise.qubit(errors.qubit), errors)
    ]
    return replace(findings, estimates=findings.estimates + advice, advice=[])


def without_a_fit(qubit: int, doubts: Reasons) -> Findings:
    """Return an undetermined verdict and source for a qubit that was not fitted, with `doubts`."""
    estimates = [
        verdict_row(UNDETERMINED, qubit, "", MODEL, 1.0, doubts),
        Estimate(SOURCE, UNDETERMINED, (qubit,), doubts=doubts),
    ]
    parts = [replace(part, in_survey=True) for part in with_estimates([], estimates)]
    return Findings(estimates, parts=parts)


class _Failure(NamedTuple):
    """An exception that the analysis raised, returned as a value so that it is not retried.

    `run_each` retries whatever raises, which helps only if a worker was lost.
    """

    error: Exception


@without_garbage_collection()
def _isolated(
    analyse: Callable[[Dataset, Context], Findings], dataset: Dataset, context: Context
) -> Findings | _Failure:
    """Run one qubit's analysis on one BLAS thread, and return any exception as a `_Failure`."""
    try:
        with single_threaded():
            return analyse(dataset, context)
    except Exception as error:
        return _Failure(error)


def _failed(error: Exception, dataset: Dataset, context: Context) -> Findings:
    """Return the findings that stand in for a qubit whose analysis raised `error`."""
    qubit = (context.read_qubits or dataset.qubits)[0]
    doubts = because(Why.ANALYSIS_FAILED, error=f"{type(error).__name__}: {error}")
    findings = Findings() if context.read_qubits else without_a_fit(qubit, doubts)
    findings.estimates.append(Estimate(FAILURE, type(error).__name__, (qubit,), doubts=doubts))
    return findings
