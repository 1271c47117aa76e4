"""The idle channel at each delay."""

from qiskit_experiments.framework import Options

from qiskit_nonmarkov.data.preparations import product_state
from qiskit_nonmarkov.experiments.base import IdleExperiment, Sweep, Template
from qiskit_nonmarkov.experiments.planner import Plan
from qiskit_nonmarkov.framework.analyses import IdleProcessAnalysis


class IdleProcessTomography(IdleExperiment):
    """Reconstruct the main qubit's idle channel at each delay, and test whether it divides.

    Let Φ(t) be the channel of an idle of length t. Without memory, the step V = Φ(t)·Φ(s)⁻¹ from
    any s to any later t is a channel of its own: it is completely positive (CP), and its Choi
    matrix has no negative eigenvalue. Four states are prepared, idle, and are read in X, Y and Z.

    The results are ``memory_verdict``, ``cp_divisibility_p_value``, ``min_choi_eigenvalue``,
    ``rhp_measure`` and ``best_pair_blp_measure``, and the artifact ``idle_channels``.

    Args:
        physical_qubits: The main qubit, then its spectators.
        delays: Seconds. By default they are planned from what the backend lists. Without a
            backend, they are 30 irregular ones up to 120 µs.
        backend: The backend to run on.
        experiment_options: Those of every experiment, and the following.

    Keyword Args:
        spectator_state: One preparation for all spectators, by default ``"+"``, or a list with one
            for each.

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
