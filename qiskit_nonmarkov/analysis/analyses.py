"""The analyses of the four single-qubit experiments."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from qiskit_experiments.framework import ExperimentData, Options

from qiskit_nonmarkov.analysis.base import IdleAnalysis
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.model.memory_model import analyse_memory_model
from qiskit_nonmarkov.inference.model.spectator_fit import why_no_fit
from qiskit_nonmarkov.inference.witnesses.backflow import analyse_backflow, why_no_backflow
from qiskit_nonmarkov.inference.witnesses.correlations import (
    analyse_mutual_info,
    why_no_mutual_info,
)
from qiskit_nonmarkov.inference.witnesses.process import analyse_process, why_no_process
from qiskit_nonmarkov.inference.witnesses.stability import drift_test, with_drift


class Step(NamedTuple):
    """A piece of inference, and the function that says what a dataset lacks for it."""

    title: str
    why_not: Callable[[Dataset], str | None]
    analyse: Callable[[Dataset, Context], Findings]


MODEL = Step("the spectator model", why_no_fit, analyse_memory_model)
BACKFLOW = Step("backflow", why_no_backflow, analyse_backflow)
PROCESS = Step("process tomography", why_no_process, analyse_process)
MUTUAL_INFO = Step("mutual information", why_no_mutual_info, analyse_mutual_info)


class StepAnalysis(IdleAnalysis):
    """Runs those of its steps that the data support, and the test for drift."""

    STEPS: ClassVar[tuple[Step, ...]]
    # How many analyses of one run test for drift, and so share its chance of a false warning.
    _num_drift_tests = 1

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
        findings, skipped = Findings(), self.skipped(dataset)
        for step in self.STEPS:
            if step not in skipped:
                findings += step.analyse(dataset, context)
        drift = drift_test(dataset, range(len(dataset.qubits)), self._num_drift_tests)
        findings.estimates = with_drift(findings.estimates, drift)
        return findings


class SpectatorZZAnalysis(StepAnalysis):
    """Couplings, rates, the source of memory, the kernel and a recommendation."""

    STEPS: ClassVar[tuple[Step, ...]] = (MODEL,)

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(spectator_t1=None, kernel_route="auto", compare_models=False)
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
