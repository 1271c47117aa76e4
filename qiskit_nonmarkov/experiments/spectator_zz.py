"""`SpectatorZZCharacterization`: the sweeps from which one qubit's noise model is fitted."""

import numpy as np
from qiskit_experiments.framework import Options

from qiskit_nonmarkov.data.dataset import UNMEASURED, Setting
from qiskit_nonmarkov.data.preparations import EQUATORIAL, product_state
from qiskit_nonmarkov.data.pulse_names import FREE, HAHN_ECHO
from qiskit_nonmarkov.experiments.base import (
    FIT_DRIFT_PROBE_QUANTILES,
    IdleExperiment,
    Sweep,
    Template,
)
from qiskit_nonmarkov.experiments.planner import Plan, coupling_outlook
from qiskit_nonmarkov.framework.analyses import SpectatorZZAnalysis
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS


class SpectatorZZCharacterization(IdleExperiment):
    r"""Fit a qubit's ZZ couplings, T1, T2 and hidden noise, and reconstruct its memory kernel.

    An excited spectator shifts the main qubit's frequency by :math:`f_{zz}`. A spectator in a
    superposition therefore multiplies the coherence by about :math:`\cos(\pi f_{zz} t)`, which dies
    and comes back.

    The main qubit idles in a superposition and is read in X and Y, and at some delays it relaxes
    from :math:`|1\rangle`. The spectators are read in Z in the same circuits, which tells which
    coupling belongs to which spectator, and gives its sign. With planned delays the run also has
    echoes, which measure T2 and keep slow noise out of the couplings.

    .. rubric:: Fit model

    Every qubit relaxes and dephases without memory, under the Hamiltonian (equations 44 and 45 of
    the paper)

    .. math::

        H = -\tfrac12 \omega_0 Z_0 + \tfrac12 \sum_q J_{0q} Z_0 Z_q, \qquad J_{0q} = \pi f_{zz}.

    The main qubit's population decays as :math:`\xi_1(t) = e^{-\gamma_\downarrow t}` (equation 48).
    Beside spectators in :math:`|+\rangle` that relax at the rates :math:`\Gamma_q`, its coherence,
    relative to the initial one, is (equations 53 and 54)

    .. math::

        \xi_2(t) = e^{(i\omega_0 - \Gamma_0) t} \prod_q e^{-\Gamma_q t/2}
        \left[ \cosh \Omega_q t + \frac{\Gamma_q}{2\Omega_q} \sinh \Omega_q t \right],

    with :math:`\Omega_q = \Gamma_q/2 - i J_{0q}` and
    :math:`\Gamma_0 = \gamma_\downarrow/2 + 2\gamma_\phi`. The fit splits each factor by the
    spectator's reading, and allows for errors of the preparation, the pulses and the readout. It
    adds further noise mechanisms, such as a fluctuator, 1/f noise or a two-level system (TLS), only
    where they improve it enough.

    The memory kernel follows from the Laplace transform of the coherence (equation 38):

    .. math::

        \tilde k_2(z) = z - (i\omega_0 - \Gamma_0) - 1/\tilde\xi_2(z).

    .. rubric:: Results

    - ``memory_verdict`` and ``memory_source``: whether the qubit has memory, and from what.
    - ``f_zz`` in Hz and ``J_0q`` in rad/s, for each spectator.
    - ``relaxation_time`` (T1), ``ramsey_time`` (T2*) and ``echo_time`` in seconds, and ``detuning``
      in Hz.
    - The parameters of each noise mechanism that was found, such as ``fluctuator_splitting``.
    - ``kernel_poles`` and ``kernel_residues``, and the artifact ``memory_kernel``, which is a
      `MemoryKernel`.
    - The advice on dynamical decoupling, such as ``decoupling_scheme`` and ``idle_pulses``.

    :doc:`/results` lists them all.

    Args:
        physical_qubits: The main qubit, followed by its spectators.
        delays: The durations of the idles, in seconds. By default they are planned from what the
            backend lists. Without a backend, they are 50 irregular ones up to 120 µs. The fit needs
            at least 8 distinct ones.
        backend: The backend to run on. It can also be given to ``run``.
        experiment_options: The keyword arguments below, and those of any Qiskit experiment.

    Keyword Args:
        spectator_state: One preparation for all spectators, by default ``"+"``, or a list with one
            for each.
        measure_spectators: Whether to read the spectators. By default True. False gives the paper's
            variant, with four preparations and only the main qubit read.
        probe_spectators: Whether to measure the spectators' own coherence too, which a simulator
            built from the run needs. By default False.
        budget: The device time to fill, in seconds. By default 60.
        calibrate_readout: Whether to add circuits that calibrate the readout. By default True.
        monitor_drift: Whether to repeat a few circuits at the start and the end of the run, to
            reveal drift. By default True.

    Raises:
        InputError: If the qubits, the delays or an option are invalid, or the backend marks one of
            the qubits as faulty.

    Examples:
        >>> from qiskit_nonmarkov import IdleNoiseSimulator
        >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3}, t1=2e-4, seed=1)
        >>> data = SpectatorZZCharacterization([0, 1]).run(backend)
        >>> round(data.analysis_results("f_zz", dataframe=True).value.item().n, -3)
        50000.0
    """

    _MIN_DELAYS = MIN_DELAYS
    _NUM_DELAYS = 50
    _FITS_RELAXATION = True
    _DRIFT_PROBE_QUANTILES = FIT_DRIFT_PROBE_QUANTILES
    _ANALYSIS = SpectatorZZAnalysis

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(spectator_state="+", measure_spectators=True, probe_spectators=False)
        return options

    def _sweeps(self, plan: Plan) -> list[Sweep]:
        """Return the Ramsey, echo and relaxation sweeps, or else the paper's state tomography."""
        options = self.experiment_options
        count = self.num_qubits - 1
        spectators = product_state(options.spectator_state, count)
        if options.measure_spectators:
            free = [Template(("Xp", *spectators), axis + "Z" * count) for axis in "XY"]
            alone = Template(("Xp", *["Zp"] * count), free[0].basis, (HAHN_ECHO, *[FREE] * count))
            excited = [Template(("Zm", *spectators), "Z" * (1 + count))]
            sweeps = [
                Sweep(plan.free, free),
                *_echo_sweeps(plan.echo, spectators),
                Sweep(plan.hahn, [alone]),
                Sweep(plan.relaxation, excited),
            ]
        else:
            templates = [
                Template((prep, *spectators), axis + UNMEASURED * count)
                for prep in EQUATORIAL
                for axis in "XYZ"
            ]
            sweeps = [Sweep(plan.free, templates)]
        if options.probe_spectators and count:
            probes = [Template(("Xp",) * self.num_qubits, "Z" + axis * count) for axis in "XY"]
            sweeps.append(Sweep(plan.free[:: 2 if self._is_planned else 1], probes))
        return sweeps

    def _outlook(self, settings: list[Setting]) -> list[str]:
        return coupling_outlook(self._neighbourhood(), settings, self._shots())


def _echo_sweeps(delays: np.ndarray, spectators: tuple[str, ...]) -> list[Sweep]:
    """Return the sweeps with an echo on all qubits, which keeps ZZ and removes slow noise.

    Each spectator starts in |0⟩ at half of the delays and in |1⟩ at the others. From a known start,
    its reading tells whether it decayed during the idle and so scrambled the phase. That more than
    doubles the information on its coupling.

    Args:
        delays: The durations of the idles, in seconds.
        spectators: The preparations that the user chose. A spectator that is to start in |0⟩ or |1⟩
            always does, and one in |0⟩ gets no pulse.

    Returns:
        One sweep for each delay, since the preparation changes from delay to delay.
    """
    sweeps = []
    pulses = (HAHN_ECHO, *(FREE if s == "Zp" else HAHN_ECHO for s in spectators))
    for step in range(len(delays)):
        # The starting states follow rows of a Hadamard matrix, so that those of any two spectators
        # are uncorrelated.
        poles = ("Zm" if (step & k).bit_count() % 2 else "Zp" for k in range(1, len(pulses)))
        prep = (
            "Xp",
            *(s if s in ("Zp", "Zm") else pole for s, pole in zip(spectators, poles, strict=True)),
        )
        templates = [Template(prep, axis + "Z" * len(spectators), pulses) for axis in "XY"]
        sweeps.append(Sweep(delays[step : step + 1], templates))
    return sweeps
