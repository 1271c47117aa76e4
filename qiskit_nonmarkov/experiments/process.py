"""`IdleProcessTomography`: the channel of an idle at each delay, to test CP-divisibility."""

from qiskit_experiments.framework import Options

from qiskit_nonmarkov.data.preparations import product_state
from qiskit_nonmarkov.experiments.base import IdleExperiment, Sweep, Template
from qiskit_nonmarkov.experiments.planner import Plan
from qiskit_nonmarkov.framework.analyses import IdleProcessAnalysis


class IdleProcessTomography(IdleExperiment):
    r"""Reconstruct the main qubit's idle channel at each delay, and test its CP-divisibility.

    The main qubit is prepared in :math:`|0\rangle`, :math:`|1\rangle`, :math:`|+\rangle` and
    :math:`|{+i}\rangle` (equation 66 of the paper), idles, and is read in X, Y and Z.

    .. rubric:: Test

    Let :math:`\Phi_t` be the channel of an idle of length :math:`t`. Without memory, the step from
    any :math:`s` to any later :math:`t` is a channel too. It is then completely positive (CP),
    which means that its Choi matrix :math:`\chi_{t,s}` has no negative eigenvalue (equations 2 and
    12 of the paper):

    .. math::

        \mathcal V_{t,s} = \Phi_t \circ \Phi_s^{-1}, \qquad \lambda_{\min}(\chi_{t,s}) \ge 0.

    Shot noise also pushes eigenvalues below zero, so each is compared with its standard error. A
    rise of the trace distance proves as well that some step is not CP, and needs fewer shots, so
    the p-value combines both tests.

    .. rubric:: Results

    - ``memory_verdict``: whether the qubit has memory.
    - ``cp_divisibility_p_value``: small if some step is not CP.
    - ``min_choi_eigenvalue``: the most clearly negative eigenvalue, or 0. Choi matrices have the
      trace 2.
    - ``rhp_measure``: the Rivas–Huelga–Plenio measure, :math:`\sum \ln(1 - \lambda_{\min})` over
      steps that do not overlap.
    - ``best_pair_blp_measure``: the summed rises of the trace distance, for the best of all pairs
      of opposite pure states.
    - The artifact ``idle_channels``: the Choi matrix of each delay, and the least eigenvalue of
      each step.

    Args:
        physical_qubits: The main qubit, followed by its spectators.
        delays: The durations of the idles, in seconds. By default they are planned from what the
            backend lists. Without a backend, they are 30 irregular ones up to 120 µs.
        backend: The backend to run on. It can also be given to ``run``.
        experiment_options: The keyword arguments below, and those of any Qiskit experiment.

    Keyword Args:
        spectator_state: One preparation for all spectators, by default ``"+"``, or a list with one
            for each.
        budget: The device time to fill, in seconds. By default 60.
        calibrate_readout: Whether to add circuits that calibrate the readout. By default True.
        monitor_drift: Whether to repeat a few circuits at the start and the end of the run, to
            reveal drift. By default True.

    Raises:
        InputError: If the qubits, the delays or an option are invalid, or the backend marks one of
            the qubits as faulty.

    Examples:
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
        # In a planned batch every second delay is enough, since the test also gets the states of
        # the backflow experiment at all delays.
        return [
            Sweep(plan.witness[:: 2 if self._is_batched and self._is_planned else 1], templates)
        ]
