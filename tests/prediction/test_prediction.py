"""The master equation, the twin and decoupling."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Pauli, SuperOp, average_gate_fidelity
from qiskit.transpiler import InstructionProperties
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_experiments.framework import BatchExperiment
from qiskit_experiments.library import T1
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeBrussels, FakeManilaV2

from qiskit_nonmarkov import (
    BackflowExperiment,
    DeviceSurvey,
    IdleNoiseSimulator,
    InputError,
    MasterEquation,
    MemoryKernel,
    SpectatorZZCharacterization,
    analyze,
    calibrated_target,
    decoupling_pass_manager,
)
from qiskit_nonmarkov.inference.model.scalar_kernel import scalar_mode
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import scheme_sequences
from qiskit_nonmarkov.physics.two_state import TwoState
from tests.benchmarks.spectra import measured_coherence
from tests.support import references
from tests.support.helpers import (
    RICH_DEVICE,
    Resampler,
    listing,
    pair_device,
    row,
    rows,
    run,
    simulator,
    snapshot,
)


def test_without_a_kernel_it_is_aers_thermal_relaxation():
    equation = MasterEquation(gamma_down=1e4, gamma_phi=2e3)
    expected = thermal_relaxation_error(1e-4, 1 / 9e3, 40e-6).to_quantumchannel()
    assert equation.channel(40e-6) == expected
    assert SuperOp(equation.aer_error(40e-6).to_quantumchannel()) == expected


def test_a_function_and_its_poles_give_the_same_modes():
    k1, k2 = MemoryKernel([-3e4], [-2e8]), MemoryKernel([-1e4 + 2e5j, -2e4], [-5e9, -1e9j])
    rates, times = {"gamma_down": 5e3, "gamma_phi": 1e3, "omega_0": 2e5}, np.linspace(0, 1e-4, 9)
    exact = MasterEquation(**rates, k1=k1, k2=k2).mode_functions(times)
    numeric = MasterEquation(**rates, k1=lambda t: k1(t), k2=lambda t: k2(t)).mode_functions(times)
    np.testing.assert_allclose(numeric, exact, atol=1e-6)


def test_a_kernel_can_break_complete_positivity():
    equation = MasterEquation(k2=MemoryKernel([-1e4], [1e9]))
    assert equation.is_completely_positive(0)
    assert not equation.is_completely_positive([0, 2e-5])
    with pytest.raises(InputError, match="not completely positive"):
        equation.aer_error(2e-5)
    with pytest.warns(UserWarning, match="not completely positive"):
        equation.evolve("+", 2e-5)


def test_the_equation_and_the_twin_follow_a_defect():
    device = {"t1": 2e-4, "t2": 1e-4, "defects": {0: {"coupling": 10e3, "lifetime": 50e-6}}}
    data = run(SpectatorZZCharacterization([0]), IdleNoiseSimulator(1, seed=0, **device), 3000)
    assert row(data, "memory_source").value == "defect"
    for time in (5e-6, 24e-6, 50e-6):
        circuit = QuantumCircuit(1)
        circuit.x(0)
        circuit.delay(time, unit="s")
        circuit.measure_all()
        truth = IdleNoiseSimulator(1, **device).probabilities(circuit)["1"]
        predicted = MasterEquation.from_experiment_data(data).evolve("1", time).probabilities()[1]
        twin = IdleNoiseSimulator.from_experiment_data(data).probabilities(circuit)["1"]
        assert (predicted, twin) == pytest.approx((truth, truth), abs=0.02)


def test_two_fits_of_one_qubit_are_kept_apart():
    parts = [SpectatorZZCharacterization([0, 1], spectator_state=state) for state in "+0"]
    data = BatchExperiment(parts).run(pair_device(), shots=1000, backend_run=True)
    assert [verdict.value for verdict in rows(data, "memory_verdict")] == ["revival", "none"]
    with pytest.raises(InputError, match=r"fit=0 for spectators \[1\] in Xp.*fit=1"):
        MasterEquation.from_experiment_data(data)
    at_zero = [
        MasterEquation.from_experiment_data(data, fit=k).mode_functions(17.9e-6)[1] for k in (0, 1)
    ]
    assert np.abs(at_zero) == pytest.approx([0, np.exp(-17.9 / 120)], abs=0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda: MasterEquation(gamma_down=-1),
        lambda: MasterEquation(k2=3.0),
        lambda: MasterEquation().channel(-1e-6),
        lambda: MasterEquation().evolve("00", 1e-6),
        lambda: MasterEquation(k1=lambda t: 1e9j).channel(1e-5),
        lambda: MemoryKernel([1, 2], [1]),
    ],
)
def test_bad_equations(call):
    with pytest.raises(InputError):
        call()


def test_the_fitted_equation_predicts_another_state_beyond_the_sweep(characterization):
    equation, device = (
        MasterEquation.from_experiment_data(characterization),
        IdleNoiseSimulator(3, **RICH_DEVICE | {"readout_error": 0}),
    )
    start = QuantumCircuit(1)
    start.u(2.2, 0.9, 0, 0)
    for time in (17e-6, 62e-6, 150e-6):
        predicted = equation.evolve(DensityMatrix(start), time)
        assert predicted == DensityMatrix(start).evolve(
            equation.aer_error(time).to_quantumchannel()
        )
        for axis, angles in (
            ("X", (np.pi / 2, 0, np.pi)),
            ("Y", (np.pi / 2, 0, np.pi / 2)),
            ("Z", (0, 0, 0)),
        ):
            circuit = QuantumCircuit(3, 1).compose(start, [0])
            circuit.h([1, 2])
            circuit.delay(time, unit="s")
            circuit.u(*angles, 0)
            circuit.measure(0, 0)
            measured = 2 * device.probabilities(circuit)["0"] - 1
            assert predicted.expectation_value(Pauli(axis)).real == pytest.approx(
                measured, abs=0.015
            )


def test_scalar_kernel_solves_the_equation_of_shabani_and_lidar():
    rate, (instant, strength, fading, frequency), times = (
        1.3,
        (0.4, 30.0, 0.7, 5.0),
        np.linspace(0, 1, 21),
    )
    expected = references.integrate_memory_equation(
        -rate * instant,
        lambda t: -rate * strength * np.exp(-(fading + rate) * t) * np.cos(frequency * t),
        times,
    )
    np.testing.assert_allclose(
        scalar_mode(rate, (instant, strength, fading, frequency), times)[0], expected, atol=1e-8
    )


def unseen_circuits():
    """Other spectator states, an echo and Bell pairs, each read in X after several idles."""
    for time in (16, 40, 90):
        for name in ("other spectator states", "echo", "Bell pair 0–1", "Bell pair 0–2"):
            circuit = QuantumCircuit(3, name=name)
            circuit.h(0)
            partner = [int(name[-1])] if "Bell" in name else []
            if partner:
                circuit.cx(0, partner)
            else:
                circuit.x(1)
                circuit.ry(1.0, 2)
            circuit.barrier()
            circuit.delay(time / 2, unit="us")
            if name == "echo":
                circuit.x([0, 2])
            circuit.delay(time / 2, unit="us")
            circuit.barrier()
            circuit.h([0, *partner])
            circuit.measure_all()
            yield circuit


def largest_gap(first, second):
    return max(abs(chance - second.get(key, 0)) for key, chance in first.items())


def test_the_twin_predicts_circuits_it_was_not_fitted_on(characterization):
    twin, device = (
        IdleNoiseSimulator.from_experiment_data(characterization),
        IdleNoiseSimulator(3, **RICH_DEVICE),
    )
    for circuit in transpile(list(unseen_circuits()), twin, optimization_level=0):
        assert largest_gap(device.probabilities(circuit), twin.probabilities(circuit)) < 0.02


def test_the_twin_says_what_it_does_not_know():
    with pytest.warns(UserWarning, match=r"qubits \[1\] were not measured"):
        IdleNoiseSimulator.from_experiment_data(
            run(SpectatorZZCharacterization([0, 1]), pair_device())
        )
    with pytest.raises(InputError, match="no fitted model"):
        IdleNoiseSimulator.from_experiment_data(
            run(BackflowExperiment([0], [0, 1e-5, 2e-5]), pair_device())
        )


@pytest.mark.parametrize("scheme", ["simultaneous", "staggered"])
def test_the_echo_prediction_matches_the_simulator(scheme):
    backend, delays = (
        pair_device(readout_error=0, beat_frequency=7e3, t1=[2e-4, 6e-5]),
        np.array([1, 4, 9]) * 1e-5,
    )
    options = {
        "spectator_states": ["theta=1.1 phi=0"],
        "calibrate_readout": False,
        "monitor_drift": False,
    }
    exact = Resampler(
        BackflowExperiment([0, 1], delays, decoupling=scheme, **options), lambda *_: backend
    ).exact.merged()
    means = (exact.histogram([0]) @ [1, -1]).reshape(3, 4, 3)
    spectator = TwoState(2 * np.pi * 28e3, 1 / 6e-5, np.sin(0.55) ** 2)
    model = Environment(3e4, 0.0, 1 / 120e-6, (spectator,))
    np.testing.assert_allclose(
        np.linalg.norm(means[:, 0] - means[:, 1], axis=1) / 2,
        np.abs(model.coherence(delays, scheme_sequences(scheme, 2))[0]),
        atol=1e-9,
    )


def test_only_a_staggered_echo_removes_the_backflow(characterization):
    backend = IdleNoiseSimulator(3, seed=5, **RICH_DEVICE)
    echoed = {
        s: run(BackflowExperiment([0, 1, 2], decoupling=s), backend)
        for s in ("simultaneous", "staggered")
    }
    assert row(echoed["simultaneous"], "backflow_p_value").value < 1e-6
    assert row(echoed["staggered"], "backflow_p_value").value > 0.05
    assert row(characterization, "decoupling_scheme").value == "staggered"
    after, before = (
        row(data, "rms_trace_distance") for data in (echoed["staggered"], characterization)
    )
    predicted, measured = row(characterization, "decoupling_gain"), after.value / before.value
    error = measured * np.hypot(after.error / after.value, before.error / before.value)
    assert abs(measured - predicted.value) < 3 * np.hypot(error, predicted.error)


@pytest.mark.parametrize(
    ("scheme", "restored"), [("none", False), ("simultaneous", False), ("staggered", True)]
)
def test_the_pass_manager_cancels_zz_on_a_triangle(scheme, restored):
    backend = IdleNoiseSimulator(
        3, f_zz={(0, 1): 21e3, (1, 2): 13e3, (0, 2): -9e3}, beat_frequency=6e3
    )
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.delay(32_000)
    circuit.h(range(3))
    padded = decoupling_pass_manager(backend, scheme).run(
        transpile(circuit.measure_all(inplace=False), backend, optimization_level=0)
    )
    assert (backend.probabilities(padded)["000"] > 0.9999) == restored


def test_the_pass_manager_on_a_real_target():
    backend = FakeBrussels()
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.delay(10_000)
    placed = transpile(
        circuit.measure_all(inplace=False), backend, initial_layout=[49, 48], optimization_level=0
    )
    padded = decoupling_pass_manager(backend, "staggered", [49, 48]).run(placed)
    pulses = sorted(
        t for gate, t in zip(padded.data, padded.op_start_times, strict=True) if gate.name == "x"
    )
    np.testing.assert_allclose(pulses, [2500, 5000, 7500, 10_000], atol=40)


def test_the_calibrated_target_has_the_measured_times():
    listed, qubits = listing(FakeBoston), [24, 25, 26]
    t1, t2 = ({qubit: times[qubit] / 2 for qubit in qubits} for times in (listed.t1, listed.t2))
    device = simulator(FakeBoston, t1=t1, t2=t2, readout_error={26: 0.5})
    data = run(DeviceSurvey(qubits), device, None)
    with pytest.warns(UserWarning, match=r"Left as listed: t1 of qubits \[26\]"):
        target = calibrated_target(data, snapshot(FakeBoston))
    for qubit in (24, 25):
        own = target.qubit_properties[qubit]
        assert abs(own.t1 - t1[qubit]) < 4 * row(data, "relaxation_time", qubit).error
        assert abs(own.t2 - t2[qubit]) < 4 * row(data, "echo_time", qubit).error
    assert target.qubit_properties[26].t1 == listed.t1[26]
    assert snapshot(FakeBoston).target.qubit_properties[25].t1 == listed.t1[25]
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    assert "cz" in transpile(circuit, target=target, initial_layout=[24, 25]).count_ops()


def test_the_errors_of_a_calibrated_target_follow_the_times():
    listed, circuit = snapshot(FakeManilaV2), QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.measure_all()
    device = simulator(FakeManilaV2, t1={3: 4e-6}, t2={3: 4e-6})
    data = analyze(T1([3], np.linspace(0, 12e-6, 25)).run(device, backend_run=True, analysis=None))
    target = calibrated_target(data, listed)
    own = target.qubit_properties[3]
    assert own.t2 == 2 * own.t1

    def decay(properties):
        duration = target["x"][3,].duration
        error = thermal_relaxation_error(properties.t1, properties.t2, duration)
        return 1 - average_gate_fidelity(error.to_quantumchannel())

    added = target["x"][3,].error - listed.target["x"][3,].error
    assert added == pytest.approx(decay(own) - decay(listed.target.qubit_properties[3]))
    assert target["measure"][3,].error > listed.target["measure"][3,].error + 0.1
    assert target["cx"][0, 1].error == listed.target["cx"][0, 1].error
    layouts = [
        transpile(circuit, target=t, seed_transpiler=1).layout for t in (listed.target, target)
    ]
    assert [3 in layout.final_index_layout() for layout in layouts] == [True, False]


def test_the_pass_does_no_harm_beside_a_defect():
    defect = {"coupling": 30e3, "detuning": 100e3, "lifetime": 50e-6}
    # The qubit is tuned to its dressed line, 8.3 kHz below the bare one.
    backend = IdleNoiseSimulator(1, t1=2e-4, defects={0: defect}, detuning=8.3e3, seed=0)
    manager = decoupling_pass_manager(backend, run(SpectatorZZCharacterization([0]), backend))
    for time in (10, 25, 40):
        gains = []
        for phase in (0, np.pi / 2):
            circuit = QuantumCircuit(1)
            circuit.sx(0)
            circuit.rz(phase, 0)
            circuit.delay(time * 1000)
            circuit.rz(-phase, 0)
            circuit.sx(0)
            circuit.measure_all()
            free, padded = (backend.probabilities(c)["1"] for c in (circuit, manager.run(circuit)))
            gains.append(padded - free)
        assert np.mean(gains) > -0.005


def test_long_pulses_leave_no_zz():
    backend = IdleNoiseSimulator(2, f_zz={(0, 1): 150e3}, gate_duration=60e-9, seed=0)
    assert measured_coherence(backend, "staggered", 32, 25e-6) > 0.97


def test_the_twin_keeps_a_defect_in_place_beside_a_fluctuator():
    backend = IdleNoiseSimulator(
        1,
        t1=2e-4,
        t2=15e-5,
        seed=5,
        defects={0: {"coupling": 25e3, "detuning": 20e3, "lifetime": 6e-5}},
        fluctuators={0: {"splitting": 70e3, "rate": 2e4}},
    )
    data = run(SpectatorZZCharacterization([0]), backend)
    assert not row(data, "memory_source").doubt
    twin = IdleNoiseSimulator.from_experiment_data(data)
    for time in (8, 20):
        circuit = QuantumCircuit(1, 1)
        circuit.x(0)
        circuit.delay(time, 0, unit="us")
        circuit.measure(0, 0)
        assert largest_gap(backend.probabilities(circuit), twin.probabilities(circuit)) < 0.02


def test_the_twins_gates_take_as_long_as_the_devices():
    device = simulator(FakeManilaV2)
    twin = IdleNoiseSimulator.from_experiment_data(
        run(DeviceSurvey([1, 2], edges=[(1, 2)]), device, 300)
    )
    for name, qubits in (("sx", (1,)), ("x", (2,))):
        assert twin.target[name][qubits].duration == pytest.approx(
            device.target[name][qubits].duration, abs=1e-9
        )
    for pair in ((1, 2), (2, 1)):
        assert twin.target["cx"][pair].duration == pytest.approx(
            device.target["cx"][pair].duration, abs=1e-9
        )


@pytest.fixture(scope="module")
def drifted():
    ramp = {k / 20: {"detuning": 3e3 * k} for k in range(1, 20)}
    backend = IdleNoiseSimulator(1, t1=2e-4, t2=15e-5, changes=ramp, seed=1)
    with pytest.warns(UserWarning, match="drifted"):
        return run(SpectatorZZCharacterization([0]), backend)


@pytest.mark.parametrize(
    "build",
    [
        IdleNoiseSimulator.from_experiment_data,
        MasterEquation.from_experiment_data,
        lambda data: decoupling_pass_manager(pair_device(), data),
        lambda data: calibrated_target(data, pair_device()),
    ],
)
def test_what_is_built_from_a_doubted_fit_says_so(build, drifted):
    with pytest.warns(UserWarning) as caught:
        build(drifted)
    assert any("in doubt" in str(own.message) and "drifted" in str(own.message) for own in caught)
    with warnings.catch_warnings(action="error", category=UserWarning):
        build(run(SpectatorZZCharacterization([0]), pair_device()))


def test_artifacts_carry_the_doubt(drifted):
    assert "drifted" in drifted.artifacts("master_equation").data["doubt"]
    assert "drifted" in drifted.artifacts("decoupling_table").data["doubt"]
    assert "drifted" in drifted.artifacts("device_model").data["doubts"][0]


@pytest.mark.parametrize(("listed", "expected"), [(4e-3, 4e-3), (1e-3, 2.4e-3)])
def test_without_listed_times_no_decay_is_counted_twice(listed, expected):
    backend = GenericBackendV2(2, ["rz", "sx", "x", "cz"], seed=1)
    backend.target.qubit_properties = None
    backend.target.update_instruction_properties("cz", (0, 1), InstructionProperties(1e-7, listed))
    device = IdleNoiseSimulator(2, f_zz={(0, 1): 5e3}, t1=50e-6, t2=50e-6, seed=1)
    target = calibrated_target(run(DeviceSurvey([0, 1]), device, None), backend)
    assert target["cz"][0, 1].error == pytest.approx(expected, rel=0.05)
