"""The idle channel at each delay."""

from qiskit_experiments.framework import Options

from qiskit_nonmarkov.analysis.analyses import IdleProcessAnalysis
from qiskit_nonmarkov.data.dataset import UNMEASURED
from qiskit_nonmarkov.data.preparations import product_state
from qiskit_nonmarkov.experiments.base import IdleExperiment, Template


class IdleProcessTomography(IdleExperiment):
    """Reconstruct the main qubit's idle channel at each delay, and test its CP-divisibility.

    Args:
        physical_qubits: The main qubit, then its spectators.
        delays: Seconds. By default 30 irregular ones up to 120 µs.
        backend: The backend to run on.
        experiment_options: ``spectator_state`` (``"+"``): one preparation for all spectators, or
            a list with one each.

    >>> len(IdleProcessTomography([0, 1]).circuits())
    376
    """

    _NUM_DELAYS = 30
    _ANALYSIS = IdleProcessAnalysis

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(spectator_state="+")
        return options

    def _templates(self, step: int) -> list[Template]:
        count = self.num_qubits - 1
        spectators = product_state(self.experiment_options.spectator_state, count)
        return [
            Template((prep, *spectators), axis + UNMEASURED * count)
            for prep in ("Zp", "Zm", "Xp", "Yp")
            for axis in "XYZ"
        ]
