"""The idle channel at each delay."""

from qiskit_experiments.framework import Options

from qiskit_nonmarkov.analysis.analyses import IdleProcessAnalysis
from qiskit_nonmarkov.data.preparations import product_state
from qiskit_nonmarkov.experiments.base import IdleExperiment, Sweep, Template
from qiskit_nonmarkov.experiments.planner import Plan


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

    def _sweeps(self, plan: Plan) -> list[Sweep]:
        spectators = product_state(self.experiment_options.spectator_state, self.num_qubits - 1)
        templates = [
            Template((prep, *spectators), axis + self._spectator_basis())
            for prep in ("Zp", "Zm", "Xp", "Yp")
            for axis in "XYZ"
        ]
        # In a batch, the test also has the states of the backflow experiment, at all its delays.
        return [
            Sweep(plan.witness[:: 2 if self._is_batched and self._is_planned else 1], templates)
        ]
