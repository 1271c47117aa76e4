"""`noise_aware_pass_manager` as a staged one, with observables, families and long chains."""

from itertools import pairwise, permutations

import numpy as np
import pytest
from qiskit import QuantumCircuit, generate_preset_pass_manager
from qiskit.circuit.classical import expr
from qiskit.circuit.library import XGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap, PassManager, StagedPassManager, TransformationPass
from qiskit.transpiler.passes import CountOps, RemoveBarriers
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakePittsburgh

from qiskit_nonmarkov import InputError, decoupling_pass_manager, noise_aware_pass_manager
from qiskit_nonmarkov.circuits.transpiler.beam_search import BeamSearch, Costs
from tests.circuits.test_noise_aware import line, used_qubits
from tests.support import algorithms
from tests.support.helpers import listing, snapshot
from tests.support.known_devices import exactly_known, line_target
from tests.support.runtime_checks import random_job, refusal, with_fractional_gates


class MarkWithX(TransformationPass):
    """Two X gates behind barriers on the first qubit that is used, which change no outcome."""

    def run(self, dag):
        (qubit, *_) = dag.op_nodes(include_directives=False)[0].qargs
        marks = QuantumCircuit(1)
        for _ in range(2):
            marks.append(XGate(label="mark"), [0])
            marks.barrier()
        for step in reversed(marks.data):
            dag.apply_operation_front(step.operation, [qubit])
        return dag


def marks(circuit):
    return sum(step.name == "barrier" and len(step.qubits) == 1 for step in circuit.data)


@pytest.mark.parametrize(
    "stage", ["pre_init", "post_routing", "post_optimization", "pre_scheduling", "post_scheduling"]
)
def test_a_users_stage_acts_once_on_whichever_routing_wins(stage):
    backend, noise = line(7, t1=[5e-6] * 3 + [2e-4] * 4)
    manager = noise_aware_pass_manager(backend, noise, seed_transpiler=1)
    assert isinstance(manager, StagedPassManager)
    setattr(manager, stage, PassManager([MarkWithX(), ForgetStartTimes()]))
    logical = algorithms.fourier_transform(4)
    ours = manager.run(logical)
    assert marks(ours) == 2
    assert used_qubits(ours) == {3, 4, 5, 6}
    assert backend.probabilities(ours)[algorithms.right_outcome(logical)] > 0.9


class ForgetStartTimes(TransformationPass):
    def run(self, dag):
        self.property_set.pop("node_start_time", None)
        return dag


def test_a_stage_that_the_user_replaces_is_theirs():
    backend, noise = line(6, t1=[5e-6] * 3 + [2e-4] * 3)
    circuit = algorithms.ghz_echo(3)
    manager = noise_aware_pass_manager(backend, noise)
    manager.scheduling = generate_preset_pass_manager(
        1, backend, scheduling_method="alap"
    ).scheduling
    assert used_qubits(manager.run(circuit)) == {3, 4, 5}
    manager = noise_aware_pass_manager(backend, noise, optimization_level=0)
    manager.layout = generate_preset_pass_manager(0, backend, initial_layout=[2, 1, 0]).layout
    assert manager.run(circuit).layout.initial_index_layout(True) == [2, 1, 0]
    manager = noise_aware_pass_manager(backend, noise)
    manager.placement = None
    assert "error" in manager.run(circuit).metadata["noise_aware"]


def test_it_still_takes_passes_as_a_plain_pass_manager_does():
    backend, noise = line(3)
    circuit = algorithms.ghz_echo(3)
    manager = noise_aware_pass_manager(backend, noise, seed_transpiler=1)
    expected = manager.run(circuit)
    assert (manager + PassManager(CountOps())).run(circuit) == expected
    assert "barrier" not in (PassManager(RemoveBarriers()) + manager).run(circuit).count_ops()
    assert manager.run([circuit, circuit], num_processes=2) == [expected] * 2
    manager.append(CountOps())
    manager.run(circuit)
    assert manager.property_set["count_ops"] == dict(expected.count_ops())


@pytest.mark.parametrize("seed", range(3))
def test_the_runtime_accepts_fractional_gates_beside_dead_edges(seed):
    backend = with_fractional_gates(FakePittsburgh)
    assert listing(FakePittsburgh).disabled
    ours = noise_aware_pass_manager(backend, seed_transpiler=seed).run(random_job(seed))
    assert "rzz" in ours.count_ops()
    assert not refusal(ours, backend)


def test_a_layout_protects_the_qubits_that_an_observable_sees():
    backend, noise = line(6, t1=[2e-4] * 3 + [1e-5] * 3)
    circuit = algorithms.ising(6, 1, field=2.0)
    for qubit in (0, 5):
        observable = SparsePauliOp.from_sparse_list([("X", [qubit], 1)], 6)
        ours = noise_aware_pass_manager(backend, noise, observables=observable).run(circuit)
        assert ours.layout.final_index_layout()[qubit] == 0


def test_the_readout_of_an_observed_qubit_counts():
    backend, noise = line(3, t1=[3e-4, 2e-4, 1e-4])
    backend.target["measure"][0,].error = 0.2
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.barrier()
    circuit.sx(0)
    noise = type(noise).of(
        noise.device, [p for p in noise.parts if p.subject != "gates_and_readout"]
    )
    layouts = [
        noise_aware_pass_manager(backend, noise, observables=given).run(circuit).layout
        for given in (None, "Y")
    ]
    assert [layout.final_index_layout() for layout in layouts] == [[0], [1]]


def test_pulses_go_only_where_an_observable_needs_them():
    backend, noise = exactly_known(
        3, f_zz={(0, 1): 0, (1, 2): 0}, t1=1e-3, wander=8e3, target=line_target(3)
    )
    circuit = QuantumCircuit(3)
    circuit.sx(range(3))
    circuit.barrier()
    circuit.delay(20, unit="us")
    circuit.barrier()

    def pulsed(observables):
        ours = noise_aware_pass_manager(
            backend, noise, observables=observables, initial_layout=[2, 1, 0]
        ).run(circuit)
        return {ours.find_bit(step.qubits[0]).index for step in ours.data if step.name == "x"}

    assert pulsed(None) == {0, 1, 2}
    assert pulsed("IZY") == {2}
    assert pulsed([["XII"], [SparsePauliOp(["IIZ", "ZII"])]]) == {0}
    with pytest.raises(InputError, match="on 2 qubits, and the circuit has 3"):
        pulsed("ZZ")


@pytest.mark.parametrize("twirling", [False, True])
def test_a_family_shares_one_layout(twirling):
    backend = snapshot(FakePittsburgh)
    family = [algorithms.ising(size, steps) for size, steps in ((5, 0), (5, 1), (5, 6), (3, 2))]
    family.append(
        algorithms.wave(3, 5).compose(algorithms.ring_cut(5).decompose(reps=2), front=True)
    )
    options = {"twirling": twirling, "seed_transpiler": 1}
    apart, shared = (
        noise_aware_pass_manager(backend, same_layout=flag, **options).run(family)
        for flag in (False, True)
    )
    places = [circuit.layout.initial_index_layout(True) for circuit in shared]
    assert places == [places[2][: circuit.num_qubits] for circuit in family]
    assert len({tuple(circuit.layout.initial_index_layout(True)[:3]) for circuit in apart}) > 1
    assert [circuit.name for circuit in shared] == [circuit.name for circuit in family]
    assert not any(refusal(circuit, backend) for circuit in shared)


def test_a_family_keeps_the_users_passes():
    backend, noise = line(7, t1=[5e-6] * 3 + [2e-4] * 4)
    manager = noise_aware_pass_manager(backend, noise, same_layout=True, seed_transpiler=1)
    manager.routing.append(MarkWithX())
    family = [algorithms.fourier_transform(4), algorithms.ghz_echo(4), algorithms.adder(4)]
    shared = (manager + PassManager(CountOps())).run(family)
    assert list(map(marks, shared)) == [2] * 3
    assert len({tuple(circuit.layout.initial_index_layout(True)) for circuit in shared}) == 1


@pytest.mark.parametrize("options", [{}, {"twirling": True}, {"observables": "IZZ"}])
def test_a_circuit_without_gates(options):
    ours = noise_aware_pass_manager(snapshot(FakePittsburgh), **options).run(QuantumCircuit(3))
    assert len(ours.layout.final_index_layout()) == 3
    assert ours.metadata["noise_aware"]["error"] == 0


def test_swapped_arguments_are_named():
    with pytest.raises(InputError, match="backend must be a Qiskit backend, got a str"):
        noise_aware_pass_manager("chip", line(2)[0])


def test_a_dead_qubit_can_be_asked_for():
    backend, _ = line(2)
    backend.target["x"][0,].error = 1
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(5, unit="us")
    ours = noise_aware_pass_manager(backend, initial_layout=[0]).run(circuit)
    assert "x" not in ours.count_ops()


@pytest.mark.parametrize("seed", range(8))
def test_the_beam_search_is_exact_on_small_graphs(seed):
    rng = np.random.default_rng(seed)
    chip = {tuple(sorted(edge)) for edge in CouplingMap.from_grid(2, 4)}
    patterns = (
        [(0, 1), (1, 2), (2, 3), (0, 3)],
        [(0, 1), (1, 2), (1, 3)],
        [(0, 2), (1, 3)],
        [(2, 3)],
    )
    on_edges = np.full((8, 8), 1e9)
    for edge in chip:
        on_edges[edge] = on_edges[edge[::-1]] = rng.random()
    costs = Costs(dict(enumerate(rng.random((4, 8)))), dict.fromkeys(patterns[seed % 4], on_edges))
    least = sorted(costs.of(dict(enumerate(places))) for places in permutations(range(8), 4))
    assert list(map(costs.of, BeamSearch(8, chip).cheapest(costs, 3))) == pytest.approx(least[:3])


def test_a_chain_of_a_hundred_qubits_gets_a_better_layout():
    backend = snapshot(FakeKingston)
    ours = noise_aware_pass_manager(backend, seed_transpiler=1).run(
        algorithms.ising(100, 2).measure_all(inplace=False)
    )
    places = ours.layout.initial_index_layout(True)
    assert all(backend.target["cz"][pair].error < 0.4 for pair in pairwise(places))
    predicted = ours.metadata["noise_aware"]
    assert predicted["errors_per_shot"] < 0.97 * predicted["errors_per_shot_without"]


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_branch_on_a_stored_bit_waits_for_its_measurement(is_stored):
    backend, _ = line(3)
    circuit = QuantumCircuit(3, 2)
    circuit.sx([0, 2])
    circuit.cz(1, 2)
    circuit.cz(0, 1)
    circuit.measure(0, 0)
    bit = expr.lift(circuit.clbits[0])
    with circuit.if_test(circuit.add_var("seen", bit) if is_stored else bit):
        circuit.x(2)
    padded = decoupling_pass_manager(backend, "staggered").run(circuit)
    waits = [
        s.params[0] for s in padded.data if s.name == "delay" and s.qubits[0] == padded.qubits[2]
    ]
    assert padded.count_ops()["x"] >= 2
    assert sum(wait for wait in waits if isinstance(wait, int)) * backend.dt > 1.1e-6
