"""`MutualInfoExperiment`: two-qubit tomography of the correlations that build up in an idle."""

from itertools import product

from qiskit_experiments.framework import Options

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import UNMEASURED
from qiskit_nonmarkov.data.preparations import EQUATORIAL, canonical, product_state
from qiskit_nonmarkov.experiments.base import IdleExperiment, Sweep, Template
from qiskit_nonmarkov.experiments.planner import Plan
from qiskit_nonmarkov.framework.analyses import MutualInfoAnalysis


class MutualInfoExperiment(IdleExperiment):
    r"""Test whether two idle qubits become correlated.

    Both qubits are prepared in the same state (equation 81 of the paper), idle, and are read in all
    nine pairs of bases. Correlations grow long before the first revival, so this test sees
    couplings that are too weak for `BackflowExperiment` and `IdleProcessTomography`.

    .. rubric:: Test

    The mutual information of the qubits :math:`A` and :math:`B`, in bits, is

    .. math::

        I(t) = S(\rho_A) + S(\rho_B) - S(\rho_{AB}), \qquad
        S(\rho) = -\operatorname{Tr} \rho \log_2 \rho

    (equations 22 and 23 of the paper). It starts at zero, and noise that acts on each qubit alone
    leaves it there. Shot noise biases it upwards, so the bias is estimated by resampling and
    subtracted. Each delay is then compared with the first, and the least p-value is multiplied by
    the number of comparisons.

    .. rubric:: Results

    - ``mutual_info_p_value``: small if the mutual information grows.
    - ``mutual_info_peak``: its peak, in bits.
    - The artifact ``mutual_info_curves``: :math:`I(t)` for each state.

    Args:
        physical_qubits: The main qubit, followed by its spectators. The main qubit and the first
            spectator are the pair that is measured.
        delays: The durations of the idles, in seconds. By default they are planned from what the
            backend lists. Without a backend, they are 30 irregular ones up to 120 µs.
        backend: The backend to run on. It can also be given to ``run``.
        experiment_options: The keyword arguments below, and those of any Qiskit experiment.

    Keyword Args:
        states: The states in which to prepare the pair: any of ``"+"``, ``"-"``, ``"+i"`` and
            ``"-i"``. By default ``["+"]``.
        spectator_state: The preparation of the further spectators, by default ``"0"``, or a list
            with one for each.
        budget: The device time to fill, in seconds. By default 60.
        calibrate_readout: Whether to add circuits that calibrate the readout. By default True.
        monitor_drift: Whether to repeat a few circuits at the start and the end of the run, to
            reveal drift. By default True.

    Raises:
        InputError: If the qubits, the delays or an option are invalid, or the backend marks one of
            the qubits as faulty.

    Examples:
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
