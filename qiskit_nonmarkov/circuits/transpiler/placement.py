"""The passes that choose the least noisy of several circuits, and then add its decoupling."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass, TransformationPass
from qiskit.transpiler.passes.layout.vf2_layout import VF2LayoutStopReason

from qiskit_nonmarkov.backend.listing import edges_of
from qiskit_nonmarkov.circuits.analysis.exposure import Exposure
from qiskit_nonmarkov.circuits.analysis.observables import Bases
from qiskit_nonmarkov.circuits.analysis.reach import ignore_unobserved_phases
from qiskit_nonmarkov.circuits.analysis.states import TracedCircuit
from qiskit_nonmarkov.circuits.decoupling.padding import PaddedCircuit, PadWithDecoupling
from qiskit_nonmarkov.circuits.estimate.channels import CircuitChannels
from qiskit_nonmarkov.circuits.estimate.errors import ShotErrors
from qiskit_nonmarkov.circuits.estimate.noisy_target import METADATA_KEY, MeasuredDevice
from qiskit_nonmarkov.circuits.hardware.known_noise import KnownNoise
from qiskit_nonmarkov.circuits.transpiler.embeddings import EmbeddingSearch
from qiskit_nonmarkov.circuits.transpiler.routed import Routed
from qiskit_nonmarkov.circuits.transpiler.routings import Router
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.garbage import without_garbage_collection

# The keys of the property set under which the logical circuit and the choice are handed on.
_LOGICAL = "noise_aware_input"
_CHOICE = "noise_aware_choice"
# The most embeddings that are padded and scored in full, besides Qiskit's own.
_MOST_TRIES = 8
# Fewer are tried if they would have more instructions than this in all. Each takes about 0.1 ms.
_INSTRUCTION_BUDGET = 12_000
# A routing is cheaper than a finished candidate, so this many are tried for each further candidate.
_ROUTINGS_PER_TRY = 3
# The best embeddings of one routing differ little, so only this many of them are finished.
_EMBEDDINGS_PER_ROUTING = 3
# Errors that agree to so many digits, as all do near 1, are told apart by their errors per shot.
_DIGITS = 3


class Candidate(NamedTuple):
    """A circuit that has been padded and scored.

    Attributes:
        routed: The circuit with its layout, before scheduling.
        padded: The circuit as it would run.
        channels: The noise of the padded circuit.
        errors: Its predicted errors.
    """

    routed: Routed
    padded: PaddedCircuit
    channels: CircuitChannels
    errors: ShotErrors


class _Choice(NamedTuple):
    """What `ChooseLeastNoisy` hands on to `Protect`.

    Attributes:
        best: The winner.
        circuit: A copy of its routed circuit, by which a later change is noticed.
        without: The errors of Qiskit's own circuit without pulses.
    """

    best: Candidate
    circuit: QuantumCircuit
    without: ShotErrors


@dataclass(eq=False)
class Judge:
    """Pads and scores circuits for one device.

    Attributes:
        device: The device with its noise.
        bases: The axes along which the user's observables read the logical qubits, or None.
    """

    device: MeasuredDevice
    bases: Bases | None

    def unprotected(self, routed: Routed) -> Exposure:
        """Return the exposure of a circuit scheduled as late as possible, without pulses."""
        bases = routed.physical(self.bases)
        return self.device.exposure(self.device.as_run(routed.dag), bases, as_late_as_possible=True)

    def finished(self, routed: Routed, *, with_pulses: bool = True) -> Candidate:
        """Add a circuit's delays, pulses and phase corrections, and predict its errors.

        Under twirling nothing is added, because it would end up between the twirled layers. Without
        `with_pulses`, only the delays are added.
        """
        device = self.device
        bases = routed.physical(self.bases)
        if device.twirls:
            padded = PaddedCircuit(routed.dag, None, {})
        elif with_pulses:
            traced = TracedCircuit.of(*device.timer.schedule(routed.dag))
            if bases is not None:
                ignore_unobserved_phases(traced, bases)
            padded = self._padding.pad(routed.dag, traced)
        else:
            no_pulses = PadWithDecoupling(device.target, [], KnownNoise({}), device.timer)
            padded = no_pulses.pad(routed.dag)
        channels = device.channels(device.exposure(device.as_run(padded.dag), bases))
        return Candidate(routed, padded, channels, ShotErrors(channels))

    @cached_property
    def _padding(self) -> PadWithDecoupling:
        device = self.device
        qubits = range(device.target.num_qubits)
        return PadWithDecoupling(
            device.target, qubits, device.known, device.timer, correct_phases=True
        )


class KeepInput(AnalysisPass):
    """Keep a copy of the logical circuit, from which further routings can start."""

    def __init__(self, observed_qubits: int | None) -> None:
        super().__init__()
        self._observed_qubits = observed_qubits

    def run(self, dag: DAGCircuit) -> None:
        """Store the circuit, or raise an `InputError` if the observables have another width."""
        if self._observed_qubits not in (None, dag.num_qubits()):
            raise InputError(
                f"The observables are on {self._observed_qubits} qubits, and the circuit has "
                f"{dag.num_qubits()}. Give them on the logical qubits of every circuit."
            )
        self.property_set[_LOGICAL] = dag_to_circuit(dag)


class ChooseLeastNoisy(TransformationPass):
    """Replace Qiskit's circuit by the routing and the layout that noise will harm least."""

    def __init__(self, judge: Judge, router: Router) -> None:
        super().__init__()
        self._judge = judge
        self._router = router

    @without_garbage_collection()
    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the best circuit, not yet scheduled, and put its layout into the property set."""
        judge = self._judge
        transpiled = Routed.underway(dag, self.property_set)
        exposure = judge.unprotected(transpiled)
        without = ShotErrors(judge.device.channels(exposure))
        finished = map(judge.finished, self._finalists(transpiled, exposure))
        best = min(finished, key=lambda candidate: _rank(candidate.errors))
        # A circuit that uses a measured qubit again may be an error-correcting code. Decoupling
        # helps a code in shots that already have an error, which the score does not model. So only
        # other circuits may go without it.
        if _rank(without) < _rank(best.errors) and not exposure.reuses_read_qubits:
            best = judge.finished(transpiled, with_pulses=False)
        self.property_set.update(best.routed.layout)
        self.property_set[_CHOICE] = _Choice(best, dag_to_circuit(best.routed.dag), without)
        best.routed.dag.metadata = dag.metadata
        return best.routed.dag

    def _finalists(self, transpiled: Routed, exposure: Exposure) -> list[Routed]:
        """Return the routed and placed circuits that deserve a full score.

        These are the cheapest embeddings of all routings, and Qiskit's own circuit if the budget
        allows more than one. If the user has fixed the layout, they are the routings as they are. A
        circuit that could otherwise not leave a dead edge gets one more routing.

        Args:
            transpiled: Qiskit's own circuit.
            exposure: The exposure of that circuit without pulses.
        """
        tries = min(
            max(_INSTRUCTION_BUDGET // max(len(transpiled.dag.op_nodes()), 1), 1), _MOST_TRIES
        )
        # Where Qiskit has found a layout that needs no swaps, other seeds give the same routing.
        is_perfect = (
            self.property_set["VF2Layout_stop_reason"] == VF2LayoutStopReason.SOLUTION_FOUND
        )
        count = (
            0
            if is_perfect
            else (tries - 1) * (1 if self._router.keeps_layout else _ROUTINGS_PER_TRY)
        )
        routings = [transpiled, *self._further_routings(transpiled, count)]
        if self._router.keeps_layout or not transpiled.layout:
            is_stuck = len(routings) == 1 and self._uses_dead_edges(exposure)
            return routings + self._further_routings(transpiled, int(is_stuck))
        found = self._embeddings(transpiled, exposure)
        if len(routings) == len(found) == 1 and self._uses_dead_edges(exposure):
            routings += self._further_routings(transpiled, 1)
        for routed in routings[1:]:
            found += self._embeddings(routed, self._judge.unprotected(routed))
        found.sort(key=lambda entry: entry[0])
        finalists = [self._router.placed(routed, places) for _, places, routed in found[:tries]]
        if tries > 1 and all(routed is not transpiled for routed in finalists):
            finalists.append(transpiled)
        return finalists

    def _further_routings(self, transpiled: Routed, count: int) -> list[Routed]:
        """Route with `count` more seeds, and return the distinct results except `transpiled`."""
        distinct = [transpiled]
        for routed in self._router.further(self.property_set[_LOGICAL], count):
            if routed not in distinct:
                distinct.append(routed)
        return distinct[1:]

    def _embeddings(
        self, routed: Routed, exposure: Exposure
    ) -> list[tuple[float, dict[int, int], Routed]]:
        """Return the best embeddings of one routing, each as (cost, places, routing)."""
        best = self._search.best(exposure, _EMBEDDINGS_PER_ROUTING)
        return [(cost, places, routed) for cost, places in best]

    def _uses_dead_edges(self, exposure: Exposure) -> bool:
        used = edges_of(qubits for _, qubits in exposure.gates if len(qubits) == 2)
        return not used.isdisjoint(self._judge.device.dead_edges)

    @cached_property
    def _search(self) -> EmbeddingSearch:
        """The search on the user's coupling map, or else the target's, or else on all pairs."""
        device = self._judge.device
        coupling_map = (
            self._router.options.get("coupling_map") or device.target.build_coupling_map()
        )
        pairs = coupling_map or combinations(range(device.target.num_qubits), 2)
        return EmbeddingSearch(device, edges_of(pairs))


class Protect(TransformationPass):
    """Schedule the circuit, add its pulses and phase corrections, and note its predicted error."""

    def __init__(self, judge: Judge) -> None:
        super().__init__()
        self._judge = judge

    @without_garbage_collection()
    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the padded circuit, and put its start times into the property set."""
        judge = self._judge
        choice: _Choice | None = self.property_set.pop(_CHOICE, None)
        # The choice has finished its circuit already, but a pass of the user's may have changed it.
        if choice and choice.circuit.data == dag_to_circuit(dag, copy_operations=False).data:
            best = choice.best
        else:
            best = judge.finished(Routed.underway(dag, self.property_set))
        without = (
            choice.without
            if choice
            else ShotErrors(judge.device.channels(judge.unprotected(best.routed)))
        )
        judge.device.warn_of_doubts("The choice of this circuit", best.channels)
        best.padded.warn_of_what_is_left()
        self.property_set["node_start_time"] = best.padded.start_times
        predicted = {
            "error": best.errors.error,
            "error_without": without.error,
            "errors_per_shot": best.errors.count,
            "errors_per_shot_without": without.count,
        }
        predicted |= {"twirling": True} if judge.device.twirls else {}
        best.padded.dag.metadata = {**(dag.metadata or {}), METADATA_KEY: predicted}
        return best.padded.dag


def _rank(errors: ShotErrors) -> tuple[float, float]:
    """Return the sort key of a candidate: its rounded error, then its errors per shot."""
    return round(errors.error, _DIGITS), errors.count
