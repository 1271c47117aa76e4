"""From a logical circuit to the scheduled one that the measured noise will harm least."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from inspect import signature
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import (
    Layout,
    PassManager,
    StagedPassManager,
    TransformationPass,
    TranspilerError,
)
from qiskit.transpiler.passes import Optimize1qGatesDecomposition

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.garbage import without_garbage_collection
from qiskit_nonmarkov.listing import edges_of
from qiskit_nonmarkov.prediction.circuits.channels import CircuitChannels
from qiskit_nonmarkov.prediction.circuits.device import MeasuredDevice, foreign_operation
from qiskit_nonmarkov.prediction.circuits.embeddings import EmbeddingSearch
from qiskit_nonmarkov.prediction.circuits.errors import ShotErrors
from qiskit_nonmarkov.prediction.circuits.exposure import Exposure
from qiskit_nonmarkov.prediction.decoupling.padding import PaddedCircuit, PadWithDecoupling
from qiskit_nonmarkov.prediction.known_noise import KnownNoise
from qiskit_nonmarkov.prediction.passes import layout_properties
from qiskit_nonmarkov.prediction.plugin import move_routing
from qiskit_nonmarkov.prediction.states import TracedCircuit
from qiskit_nonmarkov.prediction.timing import TYPICAL_FEEDFORWARD, Timer
from qiskit_nonmarkov.sources import Runs

METADATA_KEY = "noise_aware"
# At most so many routings are tried, and as many candidates are finished,
_MOST_TRIES = 8
# as far as they have no more instructions than this in all. Each takes about 0.1 ms.
_INSTRUCTION_BUDGET = 12_000
# The best embeddings of one routing differ little, so only this many of them are finished.
_EMBEDDINGS_PER_ROUTING = 3
# Errors that agree to so many digits, as all do near 1, are told apart by their errors per shot.
_DIGITS = 3


def noise_aware_pass_manager(
    backend: BackendV2,
    noise: "Runs | None" = None,
    *,
    feedforward_time: float = TYPICAL_FEEDFORWARD,
    use_stretch: bool = True,
    **options: Any,
) -> PassManager:
    """Transpile, place, schedule and protect logical circuits, by the device's measured noise.

    Each circuit is routed with several seeds, and the embeddings of each routing are screened. The
    best get their pulses and the `rz` that undo known phases, and are scored by `circuit_noise`.
    The transpiler's own choice is always among the candidates. A large circuit gets fewer tries.

    Args:
        backend: The device.
        noise: An analysed run, a list of runs or a `DeviceNoise`. A survey gives the most.
        feedforward_time: As for `decoupling_pass_manager`, and so is `use_stretch`.
        options: Those of Qiskit's `generate_preset_pass_manager`, with level 3 by default. An
            ``initial_layout`` is kept. A ``scheduling_method`` has no effect.

    Returns:
        A pass manager. Its circuits have their layout and their unbound parameters, and must not be
        optimized again. ``metadata["noise_aware"]`` has the foreseen ``error``, and as
        ``error_without`` that of the transpiler's own choice, scheduled as late as possible.
        Where both are near 1, compare ``errors_per_shot`` and ``errors_per_shot_without``.

    Raises:
        InputError: If an option is unknown, or the runs hold no results.

    >>> from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(3, f_zz={(0, 1): 5e4, (1, 2): 5e4}, t1=2e-4, seed=1)
    >>> manager = noise_aware_pass_manager(backend, DeviceSurvey([0, 1, 2]).run(backend))
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.h([0, 1]), circuit.delay(8000), circuit.cz(0, 1), circuit.h([0, 1])
    >>> foreseen = manager.run(circuit).metadata["noise_aware"]
    >>> foreseen["error"] < foreseen["error_without"] / 5
    True
    """
    allowed = set(signature(generate_preset_pass_manager).parameters)
    if unknown := sorted(options.keys() - allowed):
        raise InputError(f"These are no options of generate_preset_pass_manager: {unknown}.")
    target = options.get("target") or backend.target
    timer = Timer(target, feedforward_time, has_stretches=use_stretch)
    device = MeasuredDevice(backend, noise, timer)
    moves = move_routing(target)
    preset = {"optimization_level": 3, "backend": backend} | options
    # A backend's own scheduling stage would add the moves before the candidates are padded.
    preset["scheduling_method"] = "default" if moves else None
    return PassManager([ChooseLeastNoisy(device, preset), *moves])


class _Routed(NamedTuple):
    """A circuit on the device's qubits, with its layout as entries of a property set."""

    dag: DAGCircuit
    layout: dict[str, Any]

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Self:
        return cls(
            circuit_to_dag(circuit, copy_operations=False), layout_properties(circuit.layout)
        )

    def moved(self, places: Mapping[int, int]) -> Self:
        """The circuit with these qubits at their new places, and the idle ones at the others."""
        bits = self.dag.qubits
        free = iter(sorted(set(range(len(bits))).difference(places.values())))
        new = [places[k] if k in places else next(free) for k in range(len(bits))]
        dag = self.dag.copy_empty_like(vars_mode="drop")
        dag.global_phase = 0
        dag.compose(self.dag, [bits[place] for place in new])
        initial = self.layout["layout"].get_virtual_bits()
        layout = self.layout | {"layout": Layout({bit: new[k] for bit, k in initial.items()})}
        if final := self.layout["final_layout"]:
            layout["final_layout"] = Layout(
                {bits[new[k]]: new[final[b]] for k, b in enumerate(bits)}
            )
        return type(self)(dag, layout)


class _Candidate(NamedTuple):
    """A finished circuit with its layout, its noise and its errors."""

    padded: PaddedCircuit
    layout: dict[str, Any]
    channels: CircuitChannels
    errors: ShotErrors


class ChooseLeastNoisy(TransformationPass):
    """Replace a logical circuit by the best of several finished ones."""

    def __init__(self, device: MeasuredDevice, options: dict[str, Any]) -> None:
        super().__init__()
        self._device = device
        self._options = options
        self._preset = _without_scheduling(options)
        self._further_presets: list[StagedPassManager] = []
        self._keeps_layout = (
            options.get("initial_layout") is not None or options.get("layout_method") == "trivial"
        )
        qubits = range(device.target.num_qubits)
        self._padding = PadWithDecoupling(
            device.target, qubits, device.known, device.timer, correct_phases=True
        )

    @without_garbage_collection()
    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """The chosen circuit. Its layout and start times go into the property set."""
        logical = dag_to_circuit(dag)
        transpiled = _Routed.of(self._preset.run(logical))
        traced = self._scheduled(transpiled)
        unprotected = self._device.channels(traced)
        without = ShotErrors(unprotected)
        finalists = self._finalists(logical, transpiled, unprotected.exposure)
        finished = (
            self._finished(routed, self._padding, traced if routed is transpiled else None)
            for routed in finalists
        )
        best = min(finished, key=lambda candidate: _rank(candidate.errors))
        # In a code, pulses also protect the shots that have an error, which the score cannot see.
        if _rank(without) < _rank(best.errors) and not unprotected.exposure.reuses_read_qubits:
            device = self._device
            no_pulses = PadWithDecoupling(device.target, [], KnownNoise({}), device.timer)
            best = self._finished(transpiled, no_pulses, None)
        self._device.warn_of_doubts("The choice of this circuit", best.channels)
        best.padded.warn_of_what_is_left()
        self.property_set.update(best.layout, node_start_time=best.padded.start_times)
        foreseen = {
            "error": best.errors.error,
            "error_without": without.error,
            "errors_per_shot": best.errors.count,
            "errors_per_shot_without": without.count,
        }
        best.padded.dag.metadata = {**(dag.metadata or {}), METADATA_KEY: foreseen}
        return best.padded.dag

    def _finalists(
        self, logical: QuantumCircuit, transpiled: _Routed, exposure: Exposure
    ) -> list[_Routed]:
        """The most promising embeddings of the transpiler's routing and of further ones."""
        tries = min(max(_INSTRUCTION_BUDGET // max(len(exposure.steps), 1), 1), _MOST_TRIES)
        used_edges = edges_of(qubits for _, qubits in exposure.gates if len(qubits) == 2)
        least = 0 if used_edges.isdisjoint(self._device.dead_edges) else 1
        routings = [transpiled]
        for routed in self._further_routings(logical, max(tries - 1, least)):
            if routed not in routings:
                routings.append(routed)
        if self._keeps_layout or not transpiled.layout:
            return routings
        found = []
        for routed in routings:
            if routed is not transpiled:
                exposure = Exposure(self._scheduled(routed), self._device.timer.tick)
            best = self._search.best(routed.dag, exposure, _EMBEDDINGS_PER_ROUTING)
            found += [(cost, places, routed) for cost, places in best]
        found.sort(key=lambda entry: entry[0])
        finalists = [self._placed(routed, places) for _, places, routed in found[:tries]]
        if tries > 1 and transpiled not in finalists:
            finalists.append(transpiled)
        return finalists

    def _further_routings(self, logical: QuantumCircuit, count: int) -> Iterator[_Routed]:
        """Those of other seeds, around the dead parts. There are none if the circuit needs them."""
        rng = np.random.default_rng(self._options.get("seed_transpiler"))
        for seed in rng.integers(2**31, size=count)[len(self._further_presets) :].tolist():
            options = self._options_around_dead_parts | {"seed_transpiler": seed}
            self._further_presets.append(_without_scheduling(options))
        with suppress(TranspilerError):
            for preset in self._further_presets[:count]:
                yield _Routed.of(preset.run(logical))

    def _placed(self, routed: _Routed, places: Mapping[int, int]) -> _Routed:
        """A circuit on other qubits, with its gates turned where their direction differs."""
        if all(qubit == place for qubit, place in places.items()):
            return routed
        moved = routed.moved(places)
        target = self._device.target
        if not foreign_operation(moved.dag, target):
            return moved
        turning = self._preset.translation + PassManager(
            Optimize1qGatesDecomposition(target=target)
        )
        return moved._replace(dag=circuit_to_dag(turning.run(dag_to_circuit(moved.dag))))

    def _scheduled(self, routed: _Routed) -> TracedCircuit:
        return TracedCircuit.of(*self._device.timer.schedule(routed.dag))

    def _finished(
        self, routed: _Routed, padding: PadWithDecoupling, traced: TracedCircuit | None
    ) -> _Candidate:
        padded = padding.pad(routed.dag, traced)
        channels = self._device.channels(
            TracedCircuit.of(*self._device.timer.as_written(padded.dag))
        )
        return _Candidate(padded, routed.layout, channels, ShotErrors(channels))

    @cached_property
    def _options_around_dead_parts(self) -> dict[str, Any]:
        if not self._device.dead_edges or self._options.get("coupling_map") is not None:
            return self._options
        return self._options | {"target": self._device.target_without_dead_edges()}

    @cached_property
    def _search(self) -> EmbeddingSearch:
        coupling_map = self._options.get("coupling_map") or self._device.target.build_coupling_map()
        pairs = coupling_map or combinations(range(self._device.target.num_qubits), 2)
        return EmbeddingSearch(self._device, edges_of(pairs))


def _without_scheduling(options: Mapping[str, Any]) -> StagedPassManager:
    preset = generate_preset_pass_manager(**options)
    preset.scheduling = None
    return preset


def _rank(errors: ShotErrors) -> tuple[float, float]:
    return round(errors.error, _DIGITS), errors.count
