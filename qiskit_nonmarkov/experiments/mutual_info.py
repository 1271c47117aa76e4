"""Correlations that build up between two idle qubits."""

from itertools import product

from qiskit_experiments.framework import Options

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import UNMEASURED
from qiskit_nonmarkov.data.preparations import EQUATORIAL, canonical, product_state
from qiskit_nonmarkov.experiments.base import IdleExperiment, Sweep, Template
from qiskit_nonmarkov.experiments.planner import Plan
from qiskit_nonmarkov.framework.analyses import MutualInfoAnalysis


class MutualInfoExperiment(IdleExperiment):
    """Test whether two idle qubits become correlated.

    Their mutual information is I = S(A) + S(B) − S(AB), where S is the entropy in bits. It starts
    at zero, and noise that acts on each qubit alone leaves it there. Both qubits are prepared in
    the same state, idle, and are read in all nine pairs of bases.

    The results are ``mutual_info_p_value`` and ``mutual_info_peak``, and the artifact
    ``mutual_info_curves``.

    Args:
        physical_qubits: The pair, then any further spectators.
        delays: Seconds. By default they are planned from what the backend lists. Without a
            backend, they are 30 irregular ones up to 120 µs.
        backend: The backend to run on.
        experiment_options: Those of every experiment, and the following.

    Keyword Args:
        states: Any of ``"+"``, ``"-"``, ``"+i"`` and ``"-i"``; by default ``["+"]``.
        spectator_state: The preparation of the further spectators, by default ``"0"``, or a list
            with one for each.

    >>> len(MutualInfoExperiment([80, 81], states=["+", "-i"]).circuits())
    556
    """

    _MIN_QUBITS = 2
    _NUM_DELAYS = 30
    _ANALYSIS = MutualInfoAnalysis

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(states=["+"], spectator_state="0")
        return options

    def _sweeps(self, plan: Plan) -> list[Sweep]:
        given = self.experiment_options.states
        count = self.num_qubits - 2
        states = dict.fromkeys(map(canonical, [given] if isinstance(given, str) else given))
        if not states or states.keys() - set(EQUATORIAL):
            raise InputError(f"states must be one or more of +, -, +i and -i, got {given!r}.")
        others = product_state(self.experiment_options.spectator_state, count)
        templates = [
            Template((state, state, *others), first + second + UNMEASURED * count)
            for state in states
            for first, second in product("XYZ", repeat=2)
        ]
        return [Sweep(plan.pair, templates)]
