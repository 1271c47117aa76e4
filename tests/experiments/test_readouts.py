"""Idles during the readout of other qubits: simulator, experiment, command and pass."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_experiments.library import T1
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeManilaV2

from qiskit_nonmarkov import (
    IdleNoiseSimulator,
    InputError,
    ReadoutIdleExperiment,
    SpectatorZZCharacterization,
    SQLiteExperimentService,
    analyze,
    decoupling_pass_manager,
    summarize,
)
from qiskit_nonmarkov.inference.readout_effects import Pair, Point, fitted_factor
from qiskit_nonmarkov.noise.records import is_readout_effect
from qiskit_nonmarkov.results.released_names import (
    READOUT_DEPHASING,
    READOUT_FLIP,
    READOUT_PHASE,
    READOUT_RESULTS,
)
from tests.support.helpers import pull, row, rows, run, simulator, snapshot
from tests.support.readouts import true_effects

EFFECTS = {
    (25, 24): {"phase": -0.9, "dephasing": 0.004, "flip": 0.002, "pulse_share": 0.4},
    (25, 26): {"phase": 0.2, "pulse_share": 0.4},
}


def disturbed(effects=EFFECTS, **changes):
    """Qubit 25 of Boston, detuned and strongly coupled to a short-lived neighbour."""
    noise = {"f_zz": {(24, 25): 90e3, (25, 26): 5e3}, "t1": {24: 4e-5, 25: 3e-4}, "t2": {25: 2e-4}}
    noise |= {"detuning": {25: 7e3}, "listed_operations": True, "readout_effects": effects}
    return simulator(FakeBoston, **noise | changes)


@pytest.fixture(scope="module")
def measured():
    return run(ReadoutIdleExperiment([25]), disturbed(), None)


def ramsey(reads):
    """Qubit 25 ends in 1 unless the readouts between its two pulses disturb it."""
    circuit = QuantumCircuit(38, 4)
    measure = snapshot(FakeBoston).target.operation_from_name("measure_2")
    circuit.sx(25)
    for read in reads:
        circuit.barrier()
        for bit, qubit in enumerate(read, 1):
            circuit.append(measure, [qubit], [bit])
    circuit.barrier()
    circuit.sx(25)
    circuit.measure(25, 0)
    return circuit


def chance_of_one(backend, circuit):
    return sum(p for key, p in backend.probabilities(circuit).items() if key[-1] == "1")


def test_both_methods_of_the_simulator_give_the_hand_solution():
    effects = {(0, 1): {"phase": 0.4, "dephasing": 0.05, "flip": 0.02}}
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    for _ in range(3):
        circuit.barrier()
        circuit.measure(1, 1)
        circuit.delay(100)
    circuit.sdg(0)
    circuit.h(0)
    circuit.measure(0, 0)
    backend = IdleNoiseSimulator(2, readout_effects=effects, seed=0)
    expected = (1 + (0.9 * 0.96) ** 3 * np.sin(1.2)) / 2
    assert backend.probabilities(circuit)["00"] == pytest.approx(expected)
    counts = backend.run(circuit, shots=40_000).result().get_counts()
    assert counts["00"] / 40_000 == pytest.approx(expected, abs=0.006)


def test_the_effect_is_told_from_zz_and_decay(measured):
    truth = true_effects(disturbed(), 25, (24, 26, 37))
    for name in READOUT_RESULTS:
        own = row(measured, name, 25, 24, 26, 37)
        assert is_readout_effect(own)
        assert pull(own, truth[name]) < 4
    assert row(measured, READOUT_PHASE).error < 2e-3
    assert row(measured, READOUT_PHASE).extra["instruction"] == "measure_2"
    assert row(measured, READOUT_PHASE).extra["shares"] == pytest.approx([-0.9, 0.2, 0], abs=0.01)


def test_an_echo_is_measured_and_need_not_help(measured):
    """The photons are gone before the middle, and 5/8 of them come before the first quarter."""
    echoed = row(measured, READOUT_PHASE).extra["echoed"]
    assert (echoed["pdd"][0], echoed["cpmg"][0]) == pytest.approx((-0.7, -0.7 / 4), abs=0.015)


def test_the_phase_has_the_sign_of_the_detuning():
    backend = IdleNoiseSimulator(2, f_zz={(0, 1): 0}, detuning=20e3, t1=2e-4, seed=0)
    detuning = row(run(SpectatorZZCharacterization([0]), backend), "detuning").value
    phase = 2 * np.pi * detuning * 1e-6
    kicked = IdleNoiseSimulator(
        2, f_zz={(0, 1): 0}, readout_effects={(0, 1): {"phase": phase}}, seed=0
    )
    circuit = QuantumCircuit(2, 2)
    circuit.sx(0)
    circuit.barrier()
    circuit.measure(1, 1)
    circuit.delay(1000)
    circuit.h(0)
    circuit.measure(0, 0)
    assert kicked.probabilities(circuit) == pytest.approx(backend.probabilities(circuit), abs=2e-3)
    assert pull(row(run(ReadoutIdleExperiment([0]), kicked), READOUT_PHASE), phase) < 4


def test_an_offender_that_is_no_neighbour_is_found_by_name():
    backend = disturbed({(25, 3): {"phase": 0.1}})
    assert not is_readout_effect(row(run(ReadoutIdleExperiment([25]), backend, 300), READOUT_PHASE))
    experiment = ReadoutIdleExperiment([25], read_qubits=[2, 3, 25], instruction="measure")
    found = row(run(experiment, backend, 300), READOUT_PHASE, 25, 2, 3)
    assert found.extra["shares"] == pytest.approx([0, 0.1], abs=0.02)


def test_a_neighbour_that_readouts_keep_excited_gives_no_phase():
    """Unread, it would swap its energy with a defect, and its ZZ would come and go."""
    noise = {"defects": {24: {"coupling": 20e3}}, "f_zz": {(24, 25): 8e3}, "detuning": None}
    phase = row(run(ReadoutIdleExperiment([25]), disturbed({}, **noise), 1000), READOUT_PHASE)
    assert not phase.doubt
    assert pull(phase, 0) < 3
    assert "where their ZZ enters too" in phase.note


def exact_pairs(turn, counts=(1, 5, 14, 40)):
    spread = np.full(2, 1e-4)
    return [Pair(n, Point(0.8 * np.exp(1j * turn(n)), spread), Point(0.8, spread)) for n in counts]


@pytest.mark.parametrize("phase", [-3.0, -1.0, 0.0, 0.003, 2.0])
def test_any_phase_is_fitted_without_an_alias(phase):
    factor = fitted_factor(exact_pairs(lambda n: n * phase), 0.0)
    assert factor.phase == pytest.approx((phase, 2**0.5 * 0.01 / 0.8 / 1822**0.5), abs=1e-5)
    assert factor.lead > 30
    assert fitted_factor(exact_pairs(lambda n: n * phase, (20, 40)), 0.0).lead < 1


def test_an_error_that_does_not_add_up_is_doubted():
    experiment = ReadoutIdleExperiment([0], IdleNoiseSimulator(2, f_zz={(0, 1): 0}))
    data = ExperimentData(experiment)
    for circuit in experiment.circuits():
        # Photons pile up, so that more readouts each turn the qubit by more.
        effects = {(0, 1): {"phase": 0.02 + 1e-3 * circuit.count_ops()["measure"]}}
        backend = IdleNoiseSimulator(2, readout_effects=effects, seed=0)
        counts = backend.run(circuit, shots=2000).result().get_counts()
        data.add_data({"counts": counts, "metadata": circuit.metadata})
    data = experiment.analysis.run(data, plot=False).block_for_results()
    assert "does not add up linearly" in row(data, READOUT_PHASE).doubt
    assert not row(data, READOUT_FLIP).doubt
    assert "do not tell what a readout" in summarize(data)


def with_poor_gates(error, t2, seed=0):
    """A readout run on a qubit whose gates spoil the calibration of its readout."""
    listed = GenericBackendV2(2, coupling_map=[[0, 1], [1, 0]], dt=4e-9, seed=0)
    for name in ("x", "sx"):
        listed.target.update_instruction_properties(name, (0,), InstructionProperties(32e-9, error))
    effects = {(0, 1): {"phase": -0.4, "dephasing": 0.003}}
    backend = IdleNoiseSimulator.from_backend(
        listed, listed_operations=True, t1=2e-4, t2=t2, readout_effects=effects, seed=seed
    )
    return run(ReadoutIdleExperiment([0], listed), backend, None)


@pytest.mark.parametrize("t2", [2e-5, 2e-4])
@pytest.mark.parametrize("error", [0.05, 0.15])
def test_poor_gates_do_not_bias_the_effect(error, t2):
    data = with_poor_gates(error, t2)
    for name, truth in ((READOUT_PHASE, -0.4), (READOUT_DEPHASING, 0.003)):
        assert not row(data, name).doubt
        assert pull(row(data, name), truth) < 3


@pytest.mark.parametrize(("error", "t2"), [(1.0, 2e-4), (0.15, 2e-7)])
def test_a_readouts_offset_does_not_pass_for_a_coherence(error, t2):
    data = with_poor_gates(error, t2)
    assert "no coherent signal" in row(data, READOUT_PHASE).doubt
    assert "no coherent signal" in row(data, READOUT_DEPHASING).doubt
    assert "no coherent signal" in summarize(data)


def test_a_qubit_that_cannot_be_read_is_doubted():
    data = run(ReadoutIdleExperiment([25]), disturbed(readout_error={25: 0.5}), 300)
    assert all("not shown to tell 0 from 1" in row(data, name).doubt for name in READOUT_RESULTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"read_qubits": "3"}, "read_qubits must be a list"),
        ({"read_qubits": [9]}, "Unknown qubit 9"),
        ({"instruction": "x"}, "instruction must be"),
        ({"instruction": "measure_2"}, "lists no duration of measure_2"),
        ({"edges": [(3, 4)]}, "no neighbour to read"),
        ({"delays": [0.01]}, "may hold 512 readouts"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        ReadoutIdleExperiment([0], snapshot(FakeManilaV2), **options)


def test_a_whole_chip_takes_one_job_within_the_budget():
    experiment = ReadoutIdleExperiment(range(156), snapshot(FakeBoston))
    assert 55 < experiment.device_time() < 60
    assert experiment.run_options.shots * len(experiment._settings()) < 10_000_000
    small = ReadoutIdleExperiment([25], snapshot(FakeBoston), budget=5)
    lengths = [own.estimate_duration(small.backend.target) for own in small._transpiled_circuits()]
    between = 250e-6 + small.backend.target["reset"][25,].duration
    sent = small.run_options.shots * (sum(lengths) + between * len(lengths))
    assert small.device_time() == pytest.approx(sent, rel=1e-3)


def test_it_runs_in_a_batch_and_is_stored(tmp_path):
    parts = [T1([25], np.linspace(0, 6e-4, 12)), ReadoutIdleExperiment([25], read_qubits=[24])]
    assert ReadoutIdleExperiment.from_config(parts[1].config()).physical_qubits == (25, 24)
    data = BatchExperiment(parts).run(disturbed(), shots=200, backend_run=True).block_for_results()
    data.service = SQLiteExperimentService(tmp_path / "runs.sqlite")
    data.save()
    again = analyze(ExperimentData.load(data.experiment_id, data.service), plot=False)
    assert row(again, READOUT_PHASE).value == pytest.approx(row(data, READOUT_PHASE).value)
    assert rows(again, "relaxation_time")


def test_the_command_resumes_and_its_tables_read_back(cli, tmp_path):
    flags = "--backend fake_boston --qubits 24,25 --realistic --seed 2 --shots 200 --out out --json"
    first = json.loads(cli("readout", *flags.split()))["results"]
    for name in ("report.html", "results.sqlite", "jobs/000.json"):
        (tmp_path / "out" / name).unlink()
    assert json.loads(cli("readout", "--resume", "out", "--json"))["results"] == first
    from_table = json.loads(cli("analyze", "out/counts/qubit_25.csv", "--json"))["results"]
    assert [own["qubits"] for own in from_table] == [[25, 24, 26, 37]] * 3
    assert [own["value"] for own in from_table] == pytest.approx(
        [own["value"] for own in first[3:]]
    )


@pytest.mark.parametrize("reads", [[(24, 26, 37)], [(24,), (24,)], [(26,), (24, 37)]])
@pytest.mark.parametrize("is_echoed", [False, True])
def test_the_pass_undoes_the_phase_of_each_readout(measured, reads, is_echoed):
    still = {"f_zz": {}, "t1": None, "t2": None, "detuning": None, "readout_error": 0}
    backend = disturbed(
        {pair: own | {"dephasing": 0, "flip": 0} for pair, own in EFFECTS.items()}, **still
    )
    runs = (
        [measured]
        if is_echoed
        else [run(SpectatorZZCharacterization([25, 24, 26, 37]), backend, 200), measured]
    )
    circuit = ramsey(reads)
    padded = decoupling_pass_manager(backend, runs).run(circuit)
    assert ("x" in padded.count_ops()) == is_echoed
    assert chance_of_one(backend, circuit) < 0.9 < 0.997 < chance_of_one(backend, padded)


def test_without_a_readout_run_the_pass_echoes_what_a_readout_may_do():
    backend = disturbed(f_zz={}, detuning=None)
    manager = decoupling_pass_manager(backend, run(SpectatorZZCharacterization([25]), backend, 200))
    assert manager.run(ramsey([(24,)])).count_ops()["x"] == 2
    assert "x" not in manager.run(ramsey([(3,)])).count_ops()
