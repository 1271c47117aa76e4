"""`BackflowExperiment`: state tomography of opposite states, to find revivals of their distance."""

from qiskit_experiments.framework import Options

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import Setting
from qiskit_nonmarkov.data.preparations import EQUATORIAL, product_state
from qiskit_nonmarkov.data.pulse_names import scheme_pulses
from qiskit_nonmarkov.experiments.base import IdleExperiment, Sweep, Template
from qiskit_nonmarkov.experiments.planner import Plan, revival_outlook
from qiskit_nonmarkov.framework.analyses import BackflowAnalysis


class BackflowExperiment(IdleExperiment):
    r"""Test whether two opposite states ever become easier to tell apart while the qubit idles.

    The main qubit is prepared in the pairs :math:`|\pm\rangle` and :math:`|{\pm i}\rangle`
    (equation 80 of the paper), idles, and is read in X, Y and Z.

    .. rubric:: Test

    The trace distance of two states with the Bloch vectors :math:`\vec r_1` and :math:`\vec r_2` is

    .. math::

        T(t) = \tfrac12 \lVert \rho_1(t) - \rho_2(t) \rVert_1
             = \tfrac12 \lvert \vec r_1(t) - \vec r_2(t) \rvert

    (equation 15 of the paper). No channel can raise it (equation 16), so without memory
    :math:`T(t) \le T(s)` for all :math:`s < t`. A rise is evidence of memory that needs no model.
    The p-value is the chance that a flat curve with the same shot noise shows a rise as significant
    as the clearest one in the data. Readout errors only scale :math:`T`, so they cannot fake a
    rise.

    .. rubric:: Results

    - ``memory_verdict``: one for each preparation of the spectators.
    - ``backflow_p_value``: small if the trace distance rises.
    - ``blp_measure``: the Breuer–Laine–Piilo measure, the sum of all rises, for the best pair.
    - ``rms_trace_distance``: the root mean square of :math:`T` over the sweep.
    - The artifact ``backflow_curves``: the trace distance and the relative entropy of each pair.

    Args:
        physical_qubits: The main qubit, followed by its spectators.
        delays: The durations of the idles, in seconds. By default they are planned from what the
            backend lists. Without a backend, they are 40 irregular ones up to 120 µs.
        backend: The backend to run on. It can also be given to ``run``.
        experiment_options: The keyword arguments below, and those of any Qiskit experiment.

    Keyword Args:
        spectator_states: The preparations of the spectators to try, by default ``["+"]``. Each is
            one label for all spectators, or a list with one label each.
        decoupling: The dynamical decoupling during the idle. ``"simultaneous"`` puts X pulses on
            all qubits at 1/4 and 3/4 of the idle, and ``"staggered"`` moves the spectators' pulses
            to 1/2 and the end. By default there are no pulses.
        budget: The device time to fill, in seconds. By default 60.
        calibrate_readout: Whether to add circuits that calibrate the readout. By default True.
        monitor_drift: Whether to repeat a few circuits at the start and the end of the run, to
            reveal drift. By default True.

    Raises:
        InputError: If the qubits, the delays or an option are invalid, or the backend marks one of
            the qubits as faulty.

    Examples:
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
        """Return a note if the listed ZZ gives no visible revival in a free idle."""
        if self.experiment_options.decoupling:
            return []
        return revival_outlook(self._neighbourhood(), self._plan().witness, self._shots())
