"""The analyses of the four single-qubit experiments."""

from dataclasses import replace
from typing import ClassVar

from qiskit_experiments.framework import ExperimentData, Options

from qiskit_nonmarkov.analysis.base import IdleAnalysis
from qiskit_nonmarkov.analysis.constraints import no_constraints
from qiskit_nonmarkov.analysis.pooling import pool_of
from qiskit_nonmarkov.analysis.steps import BACKFLOW, MODEL, MUTUAL_INFO, PROCESS, Step
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.core.verdict import merge_verdicts


class StepAnalysis(IdleAnalysis):
    """Runs those of its steps that the data support, and the test for drift."""

    STEPS: ClassVar[tuple[Step, ...]]

    @classmethod
    def skipped(cls, dataset: Dataset) -> dict[Step, str]:
        """The steps that the data do not support, and why. Raises if that is all of them."""
        found = {
            step: f"Skipped {step.title}: {reason}."
            for step in cls.STEPS
            if (reason := step.why_not(dataset))
        }
        if len(found) == len(cls.STEPS):
            raise InputError(" ".join(["These data support no analysis.", *found.values()]))
        return found

    def _analyse(self, dataset: Dataset, context: Context, data: ExperimentData) -> Findings:
        pool = pool_of(data, dataset)
        dataset = pool.for_experiment(dataset, context)
        findings, skipped = Findings(), self.skipped(dataset)
        steady = pool.steadiness(context)
        for step in self.STEPS:
            if step not in skipped:
                findings += step.analyse(dataset, steady.informing(context))
        findings.estimates = merge_verdicts(findings.estimates)
        # In a batch, the first experiment reports on the stability of all.
        return replace(steady, is_reported=pool.reports(data)).applied_to(findings)


class SpectatorZZAnalysis(StepAnalysis):
    """Couplings, rates, the source of memory, the kernel and a recommendation."""

    STEPS: ClassVar[tuple[Step, ...]] = (MODEL,)

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(
            spectator_t1=None,
            kernel_route="auto",
            compare_models=False,
            detuning=None,
            idle_time=None,
            **no_constraints(),
        )
        return options


class BackflowAnalysis(StepAnalysis):
    """The trace distance and relative entropy of state pairs, and the test for revivals."""

    STEPS = (BACKFLOW,)


class IdleProcessAnalysis(StepAnalysis):
    """The idle channels, and the test of CP-divisibility."""

    STEPS = (PROCESS,)


class MutualInfoAnalysis(StepAnalysis):
    """The mutual information of two qubits, and the test that it grows."""

    STEPS = (MUTUAL_INFO,)
