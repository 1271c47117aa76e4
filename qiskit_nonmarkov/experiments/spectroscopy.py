"""`NoiseSpectroscopy`: free, echoed and CPMG decays, which resolve dephasing by frequency."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit_experiments.framework import Options

from qiskit_nonmarkov.backend.listing import colour_classes
from qiskit_nonmarkov.backend.validation import checked_qubits
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import UNMEASURED
from qiskit_nonmarkov.data.pulse_names import FREE, MAX_PULSES
from qiskit_nonmarkov.experiments.base import (
    FIT_DRIFT_PROBE_QUANTILES,
    Delays,
    IdleExperiment,
    Sweep,
    Template,
)
from qiskit_nonmarkov.experiments.planner import Neighbourhood, Plan, cpmg_delays
from qiskit_nonmarkov.framework.analyses import SpectatorZZAnalysis, SurveyAnalysis
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS
from qiskit_nonmarkov.physics.sequences import cpmg, xy
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY


class NoiseSpectroscopy(IdleExperiment):
    r"""Measure the spectrum of each qubit's dephasing noise, and how fast its fluctuators switch.

    Each qubit decays freely, and under Carr–Purcell–Meiboom–Gill (CPMG) sequences of :math:`N`
    evenly spaced π pulses. An idle of length :math:`t` then feels the noise near the frequency
    :math:`N/2t`. All qubits run in parallel, except that neighbours take turns.

    .. rubric:: Fit model

    Gaussian noise of the qubit's frequency, with the one-sided spectrum :math:`S(f)` in Hz²/Hz,
    leaves the coherence

    .. math::

        C(t) = \exp\left( -\frac{t}{2T_1} - 2\pi^2 \int_0^\infty S(f) F(f) \, df \right), \qquad
        F(f) = \left| \int_0^t y(s) \, e^{2\pi i f s} \, ds \right|^2.

    :math:`F` is the filter function of the sequence, in which :math:`y = \pm 1` changes sign at
    each pulse. The spectrum is given twice: from the noise mechanisms that fit the decays, as in
    `SpectatorZZCharacterization`, and without a model, from values of :math:`S` that are fitted to
    all decays through this equation. A strong fluctuator is not Gaussian, so no spectrum describes
    it fully.

    .. rubric:: Results

    - The results of the fitted model, such as ``fluctuator_rate`` and ``flicker_noise``.
    - ``cpmg_time``: the coherence time in seconds, for each number of pulses.
    - ``spectrum_from`` and ``spectrum_to``: the band in Hz in which the data constrain :math:`S`.
    - The artifact ``noise_spectrum``, with ``model_density`` from the mechanisms and ``density``
      without a model.

    Args:
        physical_qubits: The qubits to measure.
        delays: The durations of the idles, in seconds. By default they are planned from what the
            backend lists. Delays that you give apply to the free idle and to every sequence.
        backend: The backend to run on. It can also be given to ``run``.
        experiment_options: The keyword arguments below, and those of any Qiskit experiment.

    Keyword Args:
        pulses: The number of pulses of each sequence, by default 1, 2, 4, 8, 16 and 32. A spectrum
            needs at least three sequences.
        axes: The axes of the pulses, by default ``"x"``. With ``"xy"``, the sequences of a multiple
            of four pulses are XY4, XY8 and so on, which also remove an exchange of energy with a
            two-level system (TLS).
        budget: The device time to fill, in seconds. By default 60.
        calibrate_readout: Whether to add circuits that calibrate the readout. By default True.
        monitor_drift: Whether to repeat a few circuits at the start and the end of the run, to
            reveal drift. By default True.

    Raises:
        InputError: If the qubits, the delays or an option are invalid, or the backend marks one of
            the qubits as faulty.

    Examples:
        >>> from qiskit_nonmarkov import IdleNoiseSimulator
        >>> telegraph = {0: {"splitting": 30e3, "rate": 2e4}}
        >>> backend = IdleNoiseSimulator(1, t1=2e-4, fluctuators=telegraph, seed=1)
        >>> data = NoiseSpectroscopy([0]).run(backend)
        >>> round(data.analysis_results("fluctuator_rate", dataframe=True).value.item().n, -4)
        20000.0
    """

    _MAX_QUBITS = None
    _MIN_DELAYS = MIN_DELAYS
    _NUM_DELAYS = 30
    _FITS_RELAXATION = True
    _DRIFT_PROBE_QUANTILES = FIT_DRIFT_PROBE_QUANTILES
    _ANALYSIS = SpectatorZZAnalysis

    def __init__(
        self,
        physical_qubits: Sequence[int],
        delays: Delays = None,
        backend: BackendV2 | None = None,
        **experiment_options: Any,
    ) -> None:
        super().__init__(
            checked_qubits(physical_qubits, 1, None), delays, backend, **experiment_options
        )
        if self.num_qubits > 1:
            self.analysis = SurveyAnalysis()

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(pulses=[1, 2, 4, 8, 16, 32], axes="x")
        return options

    def _sweeps(self, plan: Plan) -> list[Sweep]:
        """Return a Ramsey sweep, one sweep for each number of pulses, and a relaxation sweep."""
        counts = self.experiment_options.pulses
        size = self.num_qubits
        if not np.iterable(counts) or not all(
            isinstance(n, int | np.integer) and 0 < n <= MAX_PULSES for n in counts
        ):
            raise InputError(
                f"pulses must be whole numbers from 1 to {MAX_PULSES}, got {counts!r}."
            )
        if (axes := self.experiment_options.axes) not in ("x", "xy"):
            raise InputError(f"axes must be 'x' or 'xy', got {axes!r}.")
        rounds = self._rounds()
        sweeps = [
            Sweep(
                plan.free,
                [self._template(probed, axis, FREE) for probed in rounds for axis in "XY"],
            )
        ]
        for count in sorted(set(counts)):
            family = xy if axes == "xy" and count % 4 == 0 else cpmg
            templates = [self._template(probed, "X", family(count).name) for probed in rounds]
            is_given = self.experiment_options.delays is not None
            delays = plan.free if is_given else cpmg_delays(self._neighbourhood(), count)
            sweeps.append(Sweep(delays, templates))
        return [*sweeps, Sweep(plan.relaxation, [Template(("Zm",) * size, "Z" * size)])]

    def _rounds(self) -> list[set[int]]:
        """Split the qubits into sets that are probed together, with no neighbours in one set."""
        return [set(colour) for colour in colour_classes(self.physical_qubits, self._listing.f_zz)]

    def _template(self, active: set[int], axis: str, sequence: str) -> Template:
        """Return the circuit of one round, in which all other qubits rest in |0⟩, unmeasured.

        Args:
            active: The qubits that are probed. They start in |+⟩.
            axis: The basis in which they are read.
            sequence: The name of their pulse sequence.
        """

        def by_qubit(probing: str, resting: str) -> tuple[str, ...]:
            return tuple(probing if qubit in active else resting for qubit in self.physical_qubits)

        pulses = () if sequence == FREE else by_qubit(sequence, FREE)
        return Template(by_qubit("Xp", "Zp"), "".join(by_qubit(axis, UNMEASURED)), pulses)

    def _mains(self) -> Sequence[int]:
        return self.physical_qubits

    def _neighbourhood(self) -> Neighbourhood:
        return Neighbourhood.typical(
            [Neighbourhood.of(self._listing, q, ()) for q in self._mains()]
        )

    def _drift_probes(self, templates: list[Template]) -> list[Template]:
        """Repeat the Ramsey circuits of every round, so that each qubit's drift is seen."""
        return templates

    def _metadata(self) -> dict[str, Any]:
        metadata = super()._metadata()
        if self.num_qubits > 1:
            # No two neighbours are excited together, so each qubit is analysed alone.
            metadata[METADATA_KEY]["edges"] = []
        return metadata
