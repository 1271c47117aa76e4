"""The experiments as Qiskit users meet them."""

import json
import warnings

import numpy as np
import pytest
from qiskit import transpile
from qiskit.quantum_info import Pauli, Statevector
from qiskit_experiments.framework import (
    BaseAnalysis,
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import T1, T2Ramsey
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke
from threadpoolctl import threadpool_info, threadpool_limits
from uncertainties import UFloat

from qiskit_nonmarkov import (
    BackflowExperiment,
    DeviceSurvey,
    IdleNoiseSimulator,
    IdleProcessTomography,
    InputError,
    MutualInfoExperiment,
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
    summarize,
)
from qiskit_nonmarkov.data.preparations import bloch_vector, canonical
from qiskit_nonmarkov.experiments.planner import default_delays
from qiskit_nonmarkov.runs.rows import estimates_of
from tests.support.helpers import pair_device, row, rows, run

ALL = [
    SpectatorZZCharacterization,
    BackflowExperiment,
    IdleProcessTomography,
    MutualInfoExperiment,
    NonMarkovianCharacterization,
    DeviceSurvey,
]
DELAYS = default_delays(10)


@pytest.fixture(scope="module")
def sherbrooke():
    return FakeSherbrooke()


@pytest.mark.parametrize("kind", ALL)
def test_circuits_are_fit_for_hardware(kind, sherbrooke):
    for circuit in kind([24, 23, 25], DELAYS, sherbrooke)._transpiled_circuits():
        assert json.loads(json.dumps(circuit.metadata)) == circuit.metadata
        recorded = circuit.metadata.get("composite_metadata", [circuit.metadata])[0]["xval"]
        for instruction in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
            assert set(qubits) <= {23, 24, 25}
            assert instruction.name == "barrier" or sherbrooke.target.instruction_supported(
                instruction.name, qubits
            )
            if instruction.name == "delay":
                assert instruction.params[0] % 16 == 0
                assert instruction.params[0] * sherbrooke.dt == pytest.approx(recorded)


@pytest.mark.parametrize("method", ["asap", "alap"])
def test_preparations_are_pinned_before_the_idle(method, sherbrooke):
    experiment = BackflowExperiment([24, 23, 25], DELAYS, sherbrooke, spectator_states=[["+", "1"]])
    longest = max(experiment._transpiled_circuits(), key=lambda circuit: circuit.metadata["xval"])
    circuit = transpile(longest, sherbrooke, optimization_level=0, scheduling_method=method)
    starts = [
        start * sherbrooke.dt
        for instruction, start in zip(circuit.data, circuit.op_start_times, strict=True)
        if instruction.name in ("sx", "x") and circuit.find_bit(instruction.qubits[0]).index != 24
    ]
    assert len(starts) == 2
    assert max(starts) < 0.2e-6


@pytest.mark.parametrize("label", ["0", "1", "+", "-", "+i", "-i", "theta=0.7 phi=-2"])
def test_preparations(label):
    experiment = SpectatorZZCharacterization([0, 1], spectator_state=label, calibrate_readout=False)
    state = Statevector(experiment.circuits()[0].remove_final_measurements(inplace=False))
    found = [state.expectation_value(Pauli(axis), [1]).real for axis in "XYZ"]
    np.testing.assert_allclose(found, bloch_vector(canonical(label)), atol=1e-12)


def test_circuit_budget_and_the_papers_preset():
    assert len(NonMarkovianCharacterization(range(5)).circuits()) <= 1500
    paper = NonMarkovianCharacterization(
        [0, 1], preset="paper", calibrate_readout=False, monitor_drift=False
    )
    assert [len(part.circuits()) for part in paper.component_experiment()] == [600, 1200, 600, 1800]


def test_delays_are_shuffled_but_each_stays_together():
    circuits = BackflowExperiment([0], calibrate_readout=False, monitor_drift=False).circuits()
    delays = np.reshape([circuit.metadata["xval"] for circuit in circuits], (-1, 12))
    assert not np.ptp(delays, axis=1).any()
    assert abs(np.corrcoef(delays[:, 0], range(len(delays)))[0, 1]) < 0.4


@pytest.mark.parametrize("kind", ALL)
def test_config_and_json(kind):
    experiment = kind(range(2), DELAYS, calibrate_readout=False)
    experiment.set_experiment_options(delays=1.5 * DELAYS)
    experiment.analysis.set_options(plot=False, seed=4)

    def through_json(value):
        return json.loads(json.dumps(value, cls=ExperimentEncoder), cls=ExperimentDecoder)

    for copy in (kind.from_config(experiment.config()), through_json(experiment)):
        assert [c.metadata for c in copy.circuits()] == [c.metadata for c in experiment.circuits()]
    assert through_json(experiment.analysis).options.seed == 4


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"physical_qubits": [0, 0]}, "repeated"),
        ({"physical_qubits": [0, -1]}, "non-negative"),
        ({"physical_qubits": 0}, "list of qubit"),
        ({"physical_qubits": [0, 7]}, r"Unknown qubit 7"),
        ({"delays": DELAYS - 1e-6}, "negative"),
        ({"delays": [0, 1e-6]}, "Too few"),
        ({"delays": [1e-6] * 20}, "Too few"),
        ({"delays": DELAYS * 1e6}, "microseconds"),
        ({"delays": DELAYS * 1e-6}, "time grid"),
        ({"delays": [*DELAYS, np.nan]}, "finite"),
    ],
)
def test_bad_input_fails_before_any_job(kind, arguments, cause, monkeypatch):
    monkeypatch.setattr(IdleNoiseSimulator, "run", lambda *_, **__: pytest.fail("a job was sent"))
    with pytest.raises(InputError, match=cause):
        kind(**{"physical_qubits": [0, 1]} | arguments).run(pair_device(), backend_run=True)


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        (SpectatorZZCharacterization, {"spectator_state": "up"}, "no preparation"),
        (IdleProcessTomography, {"spectator_state": ["+", "+"]}, "Expected 1"),
        (BackflowExperiment, {"decoupling": "XY4"}, "staggered"),
        (MutualInfoExperiment, {"states": ["0"]}, "states must"),
        (NonMarkovianCharacterization, {"preset": "quick"}, "preset"),
        (DeviceSurvey, {"edges": [(0, 5)]}, "edges"),
    ],
)
def test_a_bad_option_changes_nothing(kind, options, cause):
    experiment = kind([0, 1], DELAYS)
    with pytest.raises(InputError, match=cause):
        experiment.set_experiment_options(**options)
    assert len(experiment.circuits()) == len(kind([0, 1], DELAYS).circuits())


@pytest.mark.parametrize(
    "options",
    [
        {"assignment_matrices": {0: [[0.9, 0.1], [0.2, 0.8]]}},
        {"spectator_t1": [150]},
        {"kernel_route": "x"},
    ],
)
def test_bad_analysis_options_fail_before_any_job(options):
    experiment = NonMarkovianCharacterization([0, 1], DELAYS)
    experiment.analysis.set_options(**options)
    with pytest.raises(InputError):
        experiment.run(pair_device())


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize("kind", ["stuck", "flat", "random"])
def test_dead_data_is_bad_and_never_a_crash(kind, calibrated):
    experiment = NonMarkovianCharacterization([0, 1], DELAYS, calibrate_readout=calibrated)
    data, rng = ExperimentData(experiment), np.random.default_rng(0)
    for circuit in experiment.circuits():
        size = 2**circuit.num_clbits
        counts = {
            "stuck": [1000],
            "flat": [1000 // size] * size,
            "random": rng.multinomial(1000, [1 / size] * size),
        }[kind]
        keyed = {f"{k:0{circuit.num_clbits}b}": int(count) for k, count in enumerate(counts)}
        data.add_data({"counts": keyed, "metadata": circuit.metadata})
    experiment.analysis.run(data).block_for_results()
    assert not data.errors()
    assert {e.name for e in estimates_of(data) if not e.doubt} <= {"drift_p_value"}
    assert "do not tell whether" in row(data, "summary").value


def assert_agree(first, second):
    assert abs(first.value - second.value) < 4 * np.hypot(first.error, second.error)


def test_in_a_batch_with_t1_and_t2():
    backend, delays = pair_device(), np.linspace(1e-6, 300e-6, 25)
    parts = [
        T1([0], delays),
        SpectatorZZCharacterization([0, 1]),
        T2Ramsey([0], delays, osc_freq=15e3),
    ]
    separate = [run(part, pair_device(seed=9)) for part in parts]
    together = BatchExperiment(parts).run(backend, shots=1000)
    for data, name in zip(separate, ("T1", "f_zz", "T2star"), strict=True):
        assert_agree(row(together, name), row(data, name))


def test_two_groups_in_parallel():
    device = {"f_zz": {(0, 1): 50e3, (3, 4): -80e3, (3, 5): 20e3}, "t1": 2e-4, "t2": 1e-4}
    parts = [
        SpectatorZZCharacterization([0, 1]),
        SpectatorZZCharacterization([3, 5, 4], default_delays(35, 90e-6)),
    ]
    separate = [run(part, IdleNoiseSimulator(6, seed=1, **device)) for part in parts]
    together = ParallelExperiment(parts).run(IdleNoiseSimulator(6, seed=2, **device), shots=1000)
    assert len(rows(together, "f_zz")) == 3
    for alone in (estimate for data in separate for estimate in rows(data, "f_zz")):
        assert_agree(row(together, "f_zz", *alone.qubits), alone)


class Broken(BaseAnalysis):
    def _run_analysis(self, experiment_data):
        raise RuntimeError("out of cheese")


def test_a_failed_child_is_visible_in_the_parent():
    experiment = NonMarkovianCharacterization([0], DELAYS)
    experiment.analysis.component_analysis()[1] = Broken()
    data = experiment.run(pair_device(), shots=200, backend_run=True).block_for_results()
    assert data.status().name == "ERROR"
    assert "out of cheese" in data.errors()
    assert row(data, "analysis_error").value == "BackflowExperiment"
    assert row(data, "summary").doubt
    assert rows(data, "omega_0")


def test_our_failure_is_visible_in_a_stock_batch(monkeypatch):
    monkeypatch.setattr("qiskit_nonmarkov.inference.witnesses.backflow.rise_test", lambda *_: 1 / 0)
    data = BatchExperiment([BackflowExperiment([0], DELAYS)]).run(
        pair_device(), shots=50, backend_run=True
    )
    assert "ZeroDivisionError" in row(data, "analysis_error").doubt


def test_the_users_assignment_matrices_replace_calibration():
    backend, matrix = (
        pair_device(t1=None, t2=None, readout_error=[(0.05, 0.15)] * 2),
        [[0.95, 0.15], [0.05, 0.85]],
    )
    experiment = BackflowExperiment([0], DELAYS, calibrate_readout=False)
    assert row(run(experiment, backend), "rms_trace_distance").value == pytest.approx(0.8, abs=0.02)
    corrected = run(experiment, backend, assignment_matrices={0: matrix})
    assert row(corrected, "rms_trace_distance").value == pytest.approx(1, abs=0.02)


def test_results_of_a_full_run(characterization):
    table = (
        characterization.analysis_results(dataframe=True).drop_duplicates("name").set_index("name")
    )
    units = {
        "J_0q": "rad/s",
        "f_zz": "Hz",
        "omega_0": "rad/s",
        "gamma_down": "1/s",
        "gamma_phi": "1/s",
    }
    units |= {
        "beat_frequency": "Hz",
        "mutual_info_peak": "bit",
        "blp_measure": "",
        "rhp_measure": "",
    }
    for name, unit in units.items():
        assert isinstance(table.value[name], UFloat)
        assert (table.unit[name], table.quality[name]) == (unit, "good")
    kernel = characterization.artifacts("memory_kernel").data
    assert kernel(5e-6) == pytest.approx(
        table.value["kernel_residues"] @ np.exp(table.value["kernel_poles"] * 5e-6)
    )
    assert 0 < kernel.band(5e-6).real < 0.05 * abs(kernel(0))
    assert len(characterization.figure_names) == 4
    assert summarize(characterization).startswith(table.value["summary"])
    assert "has memory (p < 1e-12); its sources are ZZ" in table.value["summary"]


def test_a_qubit_without_memory_is_told_so():
    data = run(NonMarkovianCharacterization([0], default_delays(16)), pair_device())
    assert summarize(data).startswith("Qubit 0 shows no significant memory")
    assert row(data, "decoupling_scheme").value == "none"


def test_a_characterization_has_one_verdict_and_one_test_for_drift(characterization):
    assert row(characterization, "memory_verdict").value == "revival"
    assert not row(characterization, "drift_p_value").doubt


def test_concurrent_analyses_leave_the_process_as_it_was():
    def state():
        return [pool["num_threads"] for pool in threadpool_info()], list(warnings.filters)

    experiment = NonMarkovianCharacterization([0, 1], DELAYS)
    data = run(experiment, pair_device(), 200)
    with threadpool_limits(2):
        before = state()
        runs = [experiment.analysis.run(data) for _ in range(3)]
        assert all(rows(one, "f_zz") for one in runs)
        assert state() == before
