"""Further routings of a circuit, by the stages of a pass manager that the user may have changed."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.transpiler import PassManager, StagedPassManager, TranspilerError
from qiskit.transpiler.passes import Optimize1qGatesDecomposition

from qiskit_nonmarkov.circuits.estimate.noisy_target import (
    MeasuredDevice,
    foreign_operation,
    restricted_target,
)
from qiskit_nonmarkov.circuits.hardware.vendors import pulse_merging
from qiskit_nonmarkov.circuits.transpiler.routed import Routed

# The stage that chooses among the routings. Those before it make each of them.
PLACEMENT = "placement"
# The stages that depend on the seed, and must keep off dead gates.
SEEDED_STAGES = "layout", "routing"


class Router:
    """Routes a logical circuit again with other seeds.

    It reads the manager's stages each time that it runs, so passes that a user has added apply to
    every routing.

    Attributes:
        options: The arguments of `generate_preset_pass_manager` that made the manager's stages.
    """

    def __init__(
        self, manager: StagedPassManager, device: MeasuredDevice, options: Mapping[str, Any]
    ) -> None:
        self.options = options
        self._manager = manager
        self._device = device
        stages = {name: getattr(manager, name) for name in SEEDED_STAGES}
        self._as_built = {name: (stage, len(stage or ())) for name, stage in stages.items()}
        self._presets: list[StagedPassManager] = []

    @property
    def keeps_layout(self) -> bool:
        """Whether the user has chosen the layout, by an option or by a stage."""
        is_trivial = self.options.get("layout_method") == "trivial"
        is_given = self.options.get("initial_layout") is not None
        return is_trivial or is_given or self._is_changed("layout")

    def further(self, logical: QuantumCircuit, count: int) -> Iterator[Routed]:
        """Yield the routings of `count` other seeds, which avoid the device's dead edges.

        There are none if the circuit cannot do without those edges, or if the user has changed the
        stage ``layout`` or ``routing``.
        """
        if any(map(self._is_changed, SEEDED_STAGES)):
            return
        rng = np.random.default_rng(self.options.get("seed_transpiler"))
        for seed in rng.integers(2**31, size=count)[len(self._presets) :].tolist():
            options = {**self._options_around_dead_parts, "seed_transpiler": seed}
            self._presets.append(generate_preset_pass_manager(**options))
        names = takewhile(lambda name: name != PLACEMENT, self._manager.expanded_stages)
        usual = {name: getattr(self._manager, name) for name in names}
        with suppress(TranspilerError):
            for preset in self._presets[:count]:
                seeded = {name: getattr(preset, name) for name in SEEDED_STAGES}
                yield Routed.of(
                    StagedPassManager(self._manager.stages, **usual | seeded).run(logical)
                )

    def pinned(self, manager: StagedPassManager, places: list[int]) -> "Router":
        """Return the router for a copy of this one's manager with the initial layout `places`."""
        router = Router(manager, self._device, {**self.options, "initial_layout": places})
        router._as_built["routing"] = self._as_built["routing"]
        return router

    def placed(self, routed: Routed, places: Mapping[int, int]) -> Routed:
        """Move a circuit to other qubits, and translate it again if the target lacks a gate there.

        That happens where an edge has its two-qubit gate only in the other direction.
        """
        if all(qubit == place for qubit, place in places.items()):
            return routed
        moved = routed.moved(places)
        target = self._device.target
        if not foreign_operation(moved.dag, target):
            return moved
        merging = [Optimize1qGatesDecomposition(target=target), *pulse_merging(target)]
        turning = self._manager.translation + PassManager(merging)
        return moved._replace(dag=circuit_to_dag(turning.run(dag_to_circuit(moved.dag))))

    def _is_changed(self, name: str) -> bool:
        """Return whether the user has replaced a stage, or changed its number of passes."""
        stage, length = self._as_built[name]
        return getattr(self._manager, name) is not stage or len(stage or ()) != length

    @cached_property
    def _options_around_dead_parts(self) -> Mapping[str, Any]:
        """The options with a target that lacks the dead edges, unless a coupling map is given.

        Qiskit routes through any edge that its target has, whatever the error.
        """
        dead = self._device.dead_edges
        if not dead or self.options.get("coupling_map") is not None:
            return self.options
        whole = self.options.get("target") or self._device.target
        working = restricted_target(whole, lambda _, qubits: tuple(sorted(qubits)) not in dead)
        return {**self.options, "target": working}
