"""Revivals of the distinguishability of two states."""

from qiskit_experiments.framework import Options

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import Setting
from qiskit_nonmarkov.data.preparations import EQUATORIAL, product_state
from qiskit_nonmarkov.data.pulse_names import scheme_pulses
from qiskit_nonmarkov.experiments.base import IdleExperiment, Sweep, Template
from qiskit_nonmarkov.experiments.planner import Plan, revival_outlook
from qiskit_nonmarkov.framework.analyses import BackflowAnalysis


class BackflowExperiment(IdleExperiment):
    """Test whether two opposite states ever become easier to tell apart while the qubit idles.

    The trace distance of two states with the Bloch vectors r and s is D = ‖r − s‖/2. Noise without
    memory can only lower it, so a rise is evidence of memory that needs no model. The pairs
    `|±⟩` and `|±i⟩` are prepared, idle, and are read in X, Y and Z.

    The results are ``memory_verdict``, ``backflow_p_value``, ``blp_measure`` and
    ``rms_trace_distance``, and the artifact ``backflow_curves``.

    Args:
        physical_qubits: The main qubit, then its spectators.
        delays: Seconds. By default they are planned from what the backend lists. Without a
            backend, they are 40 irregular ones up to 120 µs.
        backend: The backend to run on.
        experiment_options: Those of every experiment, and the following.

    Keyword Args:
        spectator_states: The preparations of the spectators to try, by default ``["+"]``. Each is
            one label for all spectators, or a list with one label each.
        decoupling: ``"simultaneous"`` puts X pulses on all qubits at 1/4 and 3/4 of the idle, and
            ``"staggered"`` moves the spectators' pulses to 1/2 and the end. By default there are
            no pulses.

    >>> experiment = BackflowExperiment([0, 1, 2], spectator_states=["+", ["1", "0"]])
    >>> len(experiment.circuits())
    976
    """

    _NUM_DELAYS = 40
    _ANALYSIS = BackflowAnalysis

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(spectator_states=["+"], decoupling=None)
        return options

    def _sweeps(self, plan: Plan) -> list[Sweep]:
        given = self.experiment_options.spectator_states
        count = self.num_qubits - 1
        pulses = scheme_pulses(self.experiment_options.decoupling, self.num_qubits)
        if not (states := [given] if isinstance(given, str) else list(given)):
            raise InputError("spectator_states needs at least one preparation.")
        templates = [
            Template((prep, *spectators), axis + self._spectator_basis(), pulses)
            for spectators in dict.fromkeys(product_state(state, count) for state in states)
            for prep in EQUATORIAL
            for axis in "XYZ"
        ]
        return [Sweep(plan.witness, templates)]

    def _outlook(self, settings: list[Setting]) -> list[str]:
        if self.experiment_options.decoupling:
            return []
        return revival_outlook(self._neighbourhood(), self._plan().witness, self._shots())
