"""Free, echoed and CPMG decays, which resolve the dephasing noise by frequency."""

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
    FIT_SENTINEL_QUANTILES,
    Delays,
    IdleExperiment,
    Sweep,
    Template,
)
from qiskit_nonmarkov.experiments.planner import Neighbourhood, Plan, train_delays
from qiskit_nonmarkov.framework.analyses import SpectatorZZAnalysis, SurveyAnalysis
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS
from qiskit_nonmarkov.physics.sequences import cpmg, xy
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY


class NoiseSpectroscopy(IdleExperiment):
    """Measure the spectrum of each qubit's dephasing noise, and how fast its fluctuators switch.

    Each qubit decays freely, and under Carr–Purcell–Meiboom–Gill (CPMG) trains of N pulses. An idle
    of length t then feels the noise near N/(2t): for Gaussian noise with the one-sided spectrum
    S(f), the coherence is exp(−t/2T1 − 2π² ∫ S(f) F(f) df), where F is the train's filter function.
    All qubits run in parallel, except that neighbours take turns.

    The results are those of the fitted model, ``cpmg_time`` for each train, and the artifact
    ``noise_spectrum``.

    Args:
        physical_qubits: The qubits to measure.
        delays: Seconds, for the free idle and for every train. By default they are planned.
        backend: The backend to run on.
        experiment_options: Those of every experiment, and the following.

    Keyword Args:
        pulses: The numbers of pulses of the trains, by default 1, 2, 4, 8, 16 and 32. A spectrum
            needs at least three.
        axes: ``"x"`` by default. With ``"xy"``, the trains of a multiple of four pulses are XY4,
            XY8 and so on, which also remove an exchange with a defect.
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
    _SENTINEL_QUANTILES = FIT_SENTINEL_QUANTILES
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
            delays = plan.free if is_given else train_delays(self._neighbourhood(), count)
            sweeps.append(Sweep(delays, templates))
        return [*sweeps, Sweep(plan.relaxation, [Template(("Zm",) * size, "Z" * size)])]

    def _rounds(self) -> list[set[int]]:
        return [set(colour) for colour in colour_classes(self.physical_qubits, self._listing.f_zz)]

    def _template(self, active: set[int], axis: str, sequence: str) -> Template:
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

    def _sentinels(self, templates: list[Template]) -> list[Template]:
        return templates

    def _metadata(self) -> dict[str, Any]:
        metadata = super()._metadata()
        if self.num_qubits > 1:
            # No two neighbours are excited together, so each qubit is analysed alone.
            metadata[METADATA_KEY]["edges"] = []
        return metadata
