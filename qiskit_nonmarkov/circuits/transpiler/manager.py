"""Qiskit's preset pass manager, extended by a choice by noise and by dynamical decoupling."""

from collections.abc import Mapping
from copy import copy
from typing import Any

from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import PassManager, StagedPassManager

from qiskit_nonmarkov.circuits.analysis.observables import bases_of
from qiskit_nonmarkov.circuits.estimate.noisy_target import MeasuredDevice
from qiskit_nonmarkov.circuits.hardware.vendors import move_routing, pulse_merging
from qiskit_nonmarkov.circuits.transpiler.placement import (
    ChooseLeastNoisy,
    Judge,
    KeepInput,
    Protect,
)
from qiskit_nonmarkov.circuits.transpiler.routings import PLACEMENT, SEEDED_STAGES, Router

_STAGES = "input", "init", *SEEDED_STAGES, "translation", "optimization", PLACEMENT, "scheduling"


class NoiseAwarePassManager(StagedPassManager):
    """The pass manager that `noise_aware_pass_manager` returns.

    The stages from ``init`` to ``optimization`` are Qiskit's. ``placement`` runs them again with
    other seeds on the circuit that ``input`` has kept, and moves the results over the chip.
    ``scheduling`` adds the delays, the pulses and the phase corrections.

    Args:
        device: The device with its noise.
        options: The arguments of Qiskit's `generate_preset_pass_manager`.
        observables: The observables on the logical qubits, or None.
        same_layout: Whether all circuits of a list get the same initial layout.
    """

    def __init__(
        self,
        device: MeasuredDevice,
        options: Mapping[str, Any],
        observables: list[SparsePauliOp] | None,
        *,
        same_layout: bool,
    ) -> None:
        preset = generate_preset_pass_manager(**options)
        super().__init__(
            _STAGES, **{name: getattr(preset, name) for name in preset.expanded_stages}
        )
        self._options = options
        self._judge = Judge(device, bases_of(observables) if observables else None)
        self._shares_layout = same_layout and options.get("initial_layout") is None
        if self._shares_layout:
            # Unless Qiskit is given a layout, each of these two stages moves a circuit once more.
            unmoving = self._preset_with_layout([0])
            self.routing, self.optimization = unmoving.routing, unmoving.optimization
        if merging := pulse_merging(device.target):
            self.optimization = (self.optimization or PassManager()) + PassManager(merging)
        self.input = PassManager(KeepInput(observables[0].num_qubits if observables else None))
        self._router = Router(self, device, options)
        self.placement = PassManager(ChooseLeastNoisy(self._judge, self._router))
        # A twirled circuit is scheduled by the runtime, so it ends as Qiskit's own would.
        last = preset.scheduling if device.twirls else PassManager(move_routing(device.target))
        self.scheduling = PassManager(Protect(self._judge)) + last

    def run(self, circuits: Any, *args: Any, **kwargs: Any) -> Any:
        """Transpile one circuit or a list of them.

        With ``same_layout``, the largest circuit of a list is placed first, and the others are
        pinned to its initial layout.
        """
        if not self._shares_layout or isinstance(circuits, QuantumCircuit) or not circuits:
            return super().run(circuits, *args, **kwargs)
        # The largest circuit has the most to lose, and is the likeliest to hold the others' gates.
        largest = max(circuits, key=lambda c: (c.num_qubits, c.num_nonlocal_gates(), c.size()))
        leader = super().run(largest, *args, **kwargs)
        if leader.layout is None:
            return super().run(circuits, *args, **kwargs)
        places = leader.layout.initial_index_layout(filter_ancillas=True)
        widths = {circuit.num_qubits for circuit in circuits}
        pinned = {width: self._pinned_to(places[:width]) for width in widths}
        return [
            leader
            if circuit is largest
            else pinned[circuit.num_qubits].run(circuit, *args, **kwargs)
            for circuit in circuits
        ]

    def append(self, passes: Any) -> None:
        """Add passes that run last, as with a pass manager that has no stages."""
        self.post_scheduling = (
            getattr(self, "post_scheduling", None) or PassManager()
        ) + PassManager(passes)

    def __add__(self, other: Any) -> PassManager:
        longer = copy(self)
        longer.append(other.to_flow_controller() if isinstance(other, PassManager) else other)
        return longer

    def _preset_with_layout(self, places: list[int]) -> StagedPassManager:
        return generate_preset_pass_manager(**{**self._options, "initial_layout": places})

    def _pinned_to(self, places: list[int]) -> StagedPassManager:
        """Return a manager with this one's present stages, but the initial layout `places`."""
        stages = {name: getattr(self, name) for name in self.expanded_stages}
        stages["layout"] = self._preset_with_layout(places).layout
        pinned = StagedPassManager(_STAGES, **stages)
        router = self._router.pinned(pinned, places)
        pinned.placement = PassManager(ChooseLeastNoisy(self._judge, router))
        return pinned
