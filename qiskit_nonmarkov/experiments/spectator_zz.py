"""Couplings, rates and the memory kernel."""

import numpy as np
from qiskit_experiments.framework import Options

from qiskit_nonmarkov.data.dataset import UNMEASURED, Setting
from qiskit_nonmarkov.data.preparations import EQUATORIAL, product_state
from qiskit_nonmarkov.data.pulse_names import FREE, HAHN_ECHO
from qiskit_nonmarkov.experiments.base import (
    FIT_SENTINEL_QUANTILES,
    IdleExperiment,
    Sweep,
    Template,
)
from qiskit_nonmarkov.experiments.planner import Plan, coupling_outlook
from qiskit_nonmarkov.framework.analyses import SpectatorZZAnalysis
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS


class SpectatorZZCharacterization(IdleExperiment):
    """Fit a qubit's ZZ couplings, times and hidden noise, and reconstruct its memory kernel.

    A spectator that is excited shifts the main qubit by f_zz. One in a superposition therefore
    multiplies the coherence by about cos(π·f_zz·t), which dies and comes back. The main qubit idles
    in a superposition and is read in X and Y, and at some delays it relaxes from `|1⟩`. The
    spectators are read in Z in the same circuits, which gives each coupling its label and its sign.
    A planned run adds echoes, which measure T2 and keep slow noise out of the couplings.

    The results are ``memory_verdict``, ``memory_source``, ``f_zz``, ``relaxation_time``,
    ``ramsey_time``, ``echo_time``, ``detuning``, the rows of each mechanism that was found, the
    kernel, and the advice on decoupling.

    Args:
        physical_qubits: The main qubit, then its spectators.
        delays: Seconds. By default they are planned from what the backend lists. Without a
            backend, they are 50 irregular ones up to 120 µs.
        backend: The backend to run on.
        experiment_options: Those of every experiment, and the following.

    Keyword Args:
        spectator_state: One preparation for all spectators, by default ``"+"``, or a list with one
            for each.
        measure_spectators: False gives the paper's variant, with four preparations and only the
            main qubit read. By default True.
        probe_spectators: Also measure the spectators' own coherence, which a twin of the device
            needs. By default False.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3}, t1=2e-4, seed=1)
    >>> data = SpectatorZZCharacterization([0, 1]).run(backend)
    >>> round(data.analysis_results("f_zz", dataframe=True).value.item().n, -3)
    50000.0
    """

    _MIN_DELAYS = MIN_DELAYS
    _NUM_DELAYS = 50
    _FITS_RELAXATION = True
    _SENTINEL_QUANTILES = FIT_SENTINEL_QUANTILES
    _ANALYSIS = SpectatorZZAnalysis

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(spectator_state="+", measure_spectators=True, probe_spectators=False)
        return options

    def _sweeps(self, plan: Plan) -> list[Sweep]:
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
    """Echoes on all qubits, with each spectator in |0⟩ at half of the delays and else in |1⟩.

    From a known start, a spectator's reading tells whether it decayed and so scrambled the phase.
    That more than doubles the information on its coupling. One that is to stay in |0⟩ is left so.
    """
    sweeps = []
    pulses = (HAHN_ECHO, *(FREE if s == "Zp" else HAHN_ECHO for s in spectators))
    for step in range(len(delays)):
        # Rows of a Hadamard matrix, so that no two spectators follow each other.
        poles = ("Zm" if (step & k).bit_count() % 2 else "Zp" for k in range(1, len(pulses)))
        prep = (
            "Xp",
            *(s if s in ("Zp", "Zm") else pole for s, pole in zip(spectators, poles, strict=True)),
        )
        templates = [Template(prep, axis + "Z" * len(spectators), pulses) for axis in "XY"]
        sweeps.append(Sweep(delays[step : step + 1], templates))
    return sweeps
