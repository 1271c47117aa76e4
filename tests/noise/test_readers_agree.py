"""One table of devices tests everything that reads a `DeviceNoise`."""

import html
import re
import warnings
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Pauli

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.circuits.decoupling.choice import SequenceErrors
from qiskit_nonmarkov.common.phrases import percent
from tests.support.devices import defect, telegraph
from tests.support.helpers import row, run
from tests.support.idle_errors import PERFECT

IDLE = 10e-6
QUIET = {"f_zz": {(0, 1): 0.0}, "t1": 200e-6, "t2": 120e-6, "readout_error": 0.01}
# By name: the shots, and what sets the device apart from the quiet one.
DEVICES = {
    "quiet": (2000, {}),
    "ZZ": (2000, {"f_zz": {(0, 1): 20e3}}),
    "weak ZZ, few shots": (30, {"f_zz": {(0, 1): 3e3}}),
    "beat": (2000, {"beat_frequency": {0: 12e3}}),
    "detuned, with ZZ and a beat": (
        2000,
        {"detuning": {0: 40e3}, "f_zz": {(0, 1): -15e3}, "beat_frequency": {0: 6e3}},
    ),
    "telegraph": (4000, telegraph(30e3, 1e4)),
    "slow noise": (2000, {"slow_noise": {0: 6e3}}),
    "resonant defect": (2000, defect(25e3, 0, 40e-6)),
    "detuned defect": (2000, defect(30e3, 1e5, 50e-6)),
}
every_device = pytest.mark.parametrize("name", DEVICES)
pytestmark = pytest.mark.filterwarnings("ignore:.*(in doubt|budget)")


def device(name, **changes):
    return nm.IdleNoiseSimulator(2, seed=1, **QUIET | DEVICES[name][1] | changes)


@cache
def measured(name):
    experiment = nm.SpectatorZZCharacterization([0, 1], probe_spectators=True)
    return run(experiment, device(name), DEVICES[name][0], idle_time=IDLE)


def twin_of(source, **changes):
    with warnings.catch_warnings(action="ignore"):
        return nm.IdleNoiseSimulator.from_experiment_data(source, **changes)


def error_from(expectation):
    """One minus the average fidelity but for the mean phase, from ⟨basis⟩ after each state."""
    xx, xy, yx, yy = (expectation(*probe) for probe in product("+r", "XY"))
    kept_of_z = (expectation("0", "Z") - expectation("1", "Z")) / 2
    return 0.5 - (np.hypot(xx + yy, xy - yx) + kept_of_z) / 6


def probe(state, basis, seconds, *, neighbour_excited):
    circuit = QuantumCircuit(2, 1)
    for gate in {"+": ["h"], "r": ["h", "s"], "0": [], "1": ["x"]}[state]:
        getattr(circuit, gate)(0)
    if neighbour_excited:
        circuit.h(1)
    circuit.delay(round(1e9 * seconds), unit="ns")
    for gate in {"X": ["h"], "Y": ["sdg", "h"], "Z": []}[basis]:
        getattr(circuit, gate)(0)
    circuit.measure(0, 0)
    return circuit


def error_on(backend, *, neighbour_excited=True):
    def expectation(state, basis):
        circuit = probe(state, basis, IDLE, neighbour_excited=neighbour_excited)
        return 2 * backend.probabilities(transpile(circuit, backend)).get("0", 0.0) - 1

    return error_from(expectation)


@every_device
def test_all_readers_give_an_idle_the_same_error(name):
    noise = nm.DeviceNoise.from_runs(measured(name))
    budget = nm.error_budget(noise, IDLE).total[0]
    equation = nm.MasterEquation.from_experiment_data(noise, 0)

    def predicted(state, basis):
        return equation.evolve(state, IDLE).expectation_value(Pauli(basis)).real

    assert error_on(twin_of(noise, **PERFECT)) == pytest.approx(budget, rel=0.02)
    assert error_from(predicted) == pytest.approx(budget, rel=0.02)
    assert row(measured(name), "idle_error", 0).value == pytest.approx(budget, rel=1e-9)
    scatter = 0.05 if DEVICES[name][0] > 100 else 0.3
    assert budget == pytest.approx(error_on(device(name, **PERFECT)), rel=scatter)


@every_device
def test_the_pass_costs_an_idle_what_the_twin_loses(name):
    """The pass adds ZZ from the circuit, and corrects no phase. So the twin rests, and is tuned."""
    noise = nm.DeviceNoise.from_runs(measured(name))
    table = noise.qubit(0).channel.table()
    twin = twin_of(noise, **PERFECT)

    def expectation(state, basis):
        circuit = probe(state, basis, IDLE, neighbour_excited=False)
        return 2 * twin.probabilities(transpile(circuit, twin)).get("0", 0.0) - 1

    kept = expectation("+", "X") + expectation("r", "Y")
    kept += (expectation("0", "Z") - expectation("1", "Z")) / 2
    cost = SequenceErrors(table).errors(IDLE, phase_matters=True)[0]
    assert cost == pytest.approx(0.5 - kept / 6, rel=0.03)


@every_device
def test_scheme_advice_summary_report_and_pass_agree(name, tmp_path):
    data = measured(name)
    scheme, pulses = row(data, "decoupling_scheme", 0).value, row(data, "idle_pulses", 0).value
    budget = nm.error_budget(data, IDLE).loc[0]
    left = row(data, "decoupled_idle_error" if pulses else "idle_error", 0).value
    assert left == pytest.approx(budget.decoupled, rel=1e-9)
    assert (budget.decoupled < budget.total) == (pulses > 0)
    assert scheme != "none" or not pulses

    nm.write_report(data, tmp_path / "page.html")
    page = html.unescape(re.sub("<[^>]+>", "", (tmp_path / "page.html").read_text("utf-8")))
    for text in (page, nm.summarize(data), nm.summarize(nm.DeviceNoise.from_runs(data))):
        text = " ".join(text.split())
        advised = re.findall(r"(\w+) decoupling on qubit 0: for an idle of 10 µs, (\d+) pul", text)
        assert set(advised) == ({(scheme, str(pulses))} if pulses else set())
        assert (f"from {percent(budget.total)} to {percent(budget.decoupled)}" in text) == bool(
            pulses
        )
        assert ("and pulses leave" in text) == bool(pulses)


@pytest.mark.parametrize("name", ["quiet", "beat", "telegraph", "slow noise", "resonant defect"])
def test_the_pass_gives_an_idle_the_advised_pulses(name):
    backend, circuit = device(name), QuantumCircuit(2)
    circuit.sx(0)
    circuit.delay(round(1e9 * IDLE), 0)
    circuit.sx(0)
    circuit.measure_all()
    padded = nm.decoupling_pass_manager(backend, measured(name), qubits=[0]).run(circuit)
    assert padded.count_ops().get("x", 0) == row(measured(name), "idle_pulses", 0).value


@pytest.mark.parametrize("name", [name for name in DEVICES if DEVICES[name][0] > 100])
def test_a_run_on_the_twin_gives_the_table_that_it_was_built_from(name):
    noise = nm.DeviceNoise.from_runs(measured(name))
    experiment = nm.SpectatorZZCharacterization([0, 1], probe_spectators=True)
    again = nm.DeviceNoise.from_runs(run(experiment, twin_of(noise, seed=2), DEVICES[name][0]))
    tables = [n.table().query("quality == 'good'").dropna(subset="stderr") for n in (noise, again)]
    both = tables[0].merge(tables[1], on=["name", "qubits"])
    assert len(both) >= 0.8 * len(tables[0]) > 0
    pulls = (both.value_x - both.value_y).astype(float) / np.hypot(both.stderr_x, both.stderr_y)
    assert both[pulls.abs() > 4].name.tolist() == []


LAB_CURVES = {
    "ramsey": lambda t: np.exp(-t / 40) * np.cos(2 * np.pi * 0.15 * t),
    "beating ramsey": lambda t: np.exp(-t / 60) * np.cos(0.9 * t) * np.cos(2 * np.pi * 0.012 * t),
    "gaussian ramsey": lambda t: np.exp(-t / 200 - (t / 35) ** 2) * np.cos(0.8 * t),
}


@pytest.mark.parametrize("curve", LAB_CURVES)
def test_the_twin_of_a_lab_table_reproduces_its_curves(curve):
    times = np.linspace(0, 80, 121)
    truth = {"ramsey": (1 - LAB_CURVES[curve](times)) / 2, "t1": np.exp(-3 * times / 90)}
    delays = {"ramsey": times, "t1": 3 * times}
    draw = partial(np.random.default_rng(0).binomial, 4000)
    sweeps = [
        pd.DataFrame({"experiment": kind, "delay_us": delays[kind], "p1": draw(chances) / 4000})
        for kind, chances in truth.items()
    ]
    twin = twin_of(nm.analyze(pd.concat(sweeps), shots=4000, plot=False), num_qubits=2, **PERFECT)
    for kind, state, basis in (("ramsey", "+", "X"), ("t1", "1", "Z")):
        circuits = [
            probe(state, basis, 1e-6 * t, neighbour_excited=False) for t in delays[kind][::8]
        ]
        found = [twin.probabilities(c).get("1", 0.0) for c in transpile(circuits, twin)]
        assert found == pytest.approx(truth[kind][::8], abs=0.015)
