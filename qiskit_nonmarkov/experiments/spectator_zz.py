"""Couplings, rates and the memory kernel."""

from qiskit_experiments.framework import Options

from qiskit_nonmarkov.analysis.analyses import SpectatorZZAnalysis
from qiskit_nonmarkov.data.dataset import UNMEASURED
from qiskit_nonmarkov.data.preparations import EQUATORIAL, product_state
from qiskit_nonmarkov.experiments.base import FIT_SENTINEL_QUANTILES, IdleExperiment, Template
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS


class SpectatorZZCharacterization(IdleExperiment):
    """Fit the ZZ couplings, rates and local beat of a qubit, and reconstruct its memory kernel.

    The main qubit idles in an equal superposition and is read in X and Y, and at every third delay
    it relaxes from |1⟩. The spectators are read in Z in the same circuits, which gives each
    coupling its label and sign, and each spectator its T1.

    Args:
        physical_qubits: The main qubit, then its spectators.
        delays: Seconds. By default 50 irregular ones up to 120 µs.
        backend: The backend to run on.
        experiment_options: ``spectator_state`` (``"+"``): one preparation for all spectators, or
            a list with one each. ``measure_spectators`` (True): False gives the paper's variant,
            with four equatorial preparations and only the main qubit read.
            ``probe_spectators`` (False): also measure the spectators' own coherence, which a twin
            of the device needs.

    >>> len(SpectatorZZCharacterization([49, 48, 50, 55]).circuits())
    135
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

    def _templates(self, step: int) -> list[Template]:
        options, count = self.experiment_options, self.num_qubits - 1
        spectators = product_state(options.spectator_state, count)
        if options.measure_spectators:
            templates = [Template(("Xp", *spectators), axis + "Z" * count) for axis in "XY"]
            templates += [Template(("Zm", *spectators), "Z" * (1 + count))] * (step % 3 == 0)
        else:
            unread = UNMEASURED * count
            templates = [
                Template((prep, *spectators), axis + unread)
                for prep in EQUATORIAL
                for axis in "XYZ"
            ]
        if options.probe_spectators and count:
            templates += [Template(("Xp",) * self.num_qubits, "Z" + axis * count) for axis in "XY"]
        return templates
