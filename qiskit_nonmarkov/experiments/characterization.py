"""The four experiments as one batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BatchExperiment, Options

from qiskit_nonmarkov.analysis.characterization import CharacterizationAnalysis
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.experiments.backflow import BackflowExperiment
from qiskit_nonmarkov.experiments.base import Delays, store_plain_arguments
from qiskit_nonmarkov.experiments.mutual_info import MutualInfoExperiment
from qiskit_nonmarkov.experiments.process import IdleProcessTomography
from qiskit_nonmarkov.experiments.spectator_zz import SpectatorZZCharacterization

PRESETS = ("default", "paper")

_PAPER_DELAYS = np.linspace(0, 147e-6, 50).tolist()
_FORWARDED = {"delays", "preset", "spectator_state", "calibrate_readout", "monitor_drift"}


class NonMarkovianCharacterization(BatchExperiment):
    """The whole method for one qubit and its spectators, with one summary.

    It batches `SpectatorZZCharacterization`, `BackflowExperiment`, `IdleProcessTomography` and,
    if there is a spectator, `MutualInfoExperiment`.

    Args:
        physical_qubits: The main qubit, then its spectators.
        delays: Seconds, for all four. By default each has its own.
        backend: The backend to run on.
        experiment_options: ``preset`` (``"default"``): ``"paper"`` is the paper's protocol, with
            50 even delays up to 147 µs, no spectator readout, backflow also with excited
            spectators, and four states for the mutual information. ``spectator_state``
            (``"+"``): one preparation for all spectators, or a list with one each.

    >>> len(NonMarkovianCharacterization([49, 48, 50, 55]).circuits())
    1393
    """

    def __init__(
        self,
        physical_qubits: Sequence[int],
        delays: Delays = None,
        backend: BackendV2 | None = None,
        **experiment_options: Any,
    ) -> None:
        model = SpectatorZZCharacterization(physical_qubits)
        model.analysis.set_options(compare_models=True)
        qubits = list(model.physical_qubits)
        parts = [model, BackflowExperiment(qubits), IdleProcessTomography(qubits)]
        if len(qubits) > 1:
            parts.append(MutualInfoExperiment(qubits[:2]))
        analysis = CharacterizationAnalysis([part.analysis for part in parts])
        super().__init__(parts, backend=backend, analysis=analysis)
        self.set_experiment_options(delays=delays, **experiment_options)
        store_plain_arguments(self, qubits)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(
            delays=None,
            preset="default",
            spectator_state="+",
            calibrate_readout=True,
            monitor_drift=True,
        )
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set experiment options, and with them those of the four experiments."""
        if fields.keys() & _FORWARDED:
            self._configure_parts(dict(self.experiment_options.items()) | fields)
        if fields.get("delays") is not None:
            fields["delays"] = self.component_experiment(0).experiment_options.delays
        super().set_experiment_options(**fields)

    def _configure_parts(self, options: dict[str, Any]) -> None:
        if options["preset"] not in PRESETS:
            raise InputError(f"preset must be one of {PRESETS}, got {options['preset']!r}.")
        paper, state = options["preset"] == "paper", options["spectator_state"]
        shared = {name: options[name] for name in ("delays", "calibrate_readout", "monitor_drift")}
        if paper and shared["delays"] is None:
            shared["delays"] = _PAPER_DELAYS
        own = [
            {
                "spectator_state": state,
                "measure_spectators": not paper,
                "probe_spectators": not paper,
            },
            {"spectator_states": [state, "1"] if paper else [state]},
            {"spectator_state": state},
            {"states": ["+", "-", "+i", "-i"] if paper else ["+"]},
        ]
        for part, fields in zip(self.component_experiment(), own, strict=False):
            part.set_experiment_options(**shared, **fields)
