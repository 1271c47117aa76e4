"""A kernel has errors and doubts of its own, and a time beyond its sweep allows for the shape."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from qiskit import QuantumCircuit

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    InputError,
    MemoryKernel,
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
    analyze,
    draw_figures,
)
from tests.support.helpers import pair_device, pull, reloaded, row, rows, run


def test_one_spectators_pole_and_residue_by_hand(tmp_path):
    """With ζ = 2π·f_zz, the one pole decays at Γ₀ + γ/2, and k(0) = −ζ²/4 − iζγ/2."""
    data = reloaded(run(SpectatorZZCharacterization([0, 1]), pair_device()), tmp_path)
    kernel = data.artifacts("memory_kernel").data
    zeta, gamma = 2 * np.pi * 28e3, 1 / 200e-6
    residue, error = kernel.residues[0], kernel.residue_errors[0]
    assert abs(residue.real + zeta**2 / 4) < 4 * error.real < 0.05 * zeta**2 / 4
    pole, error = kernel.poles[0], kernel.pole_errors[0]
    assert abs(pole.real + 1 / 120e-6 + gamma) < 4 * error.real < 0.5 * abs(pole.real)
    assert row(data, "kernel_poles").extra["stderr"][0] == error
    table = kernel.table()
    assert table.real.iloc[0] == pytest.approx(residue.real)
    assert table.real_stderr.iloc[0] == pytest.approx(kernel.residue_errors[0].real)
    assert kernel.doubt is None


def test_a_users_kernel_needs_the_times_of_its_table():
    kernel = MemoryKernel([-1e4], [-4e9])
    assert kernel.table([0, 1e-4]).real.tolist() == pytest.approx([-4e9, -4e9 / np.e])
    with pytest.raises(InputError, match="give the times"):
        kernel.table()


def test_a_kernel_is_in_doubt_with_its_coupling():
    experiment = SpectatorZZCharacterization([0, 1], measure_spectators=False)
    data = run(
        experiment,
        IdleNoiseSimulator(2, f_zz={(0, 1): 28e3}, t1=[2e-4, 1.0], t2=[1e-4, 1.0], seed=1),
    )
    assert row(data, "f_zz").doubt
    for name in ("kernel_poles", "kernel_residues", "kernel_delta"):
        assert "it is built from" in row(data, name).doubt
    assert data.artifacts("memory_kernel").data.doubt == row(data, "kernel_poles").doubt


@pytest.mark.parametrize(("end", "is_good"), [(600, True), (84, True), (15, False)])
def test_a_time_beyond_the_sweep_allows_for_another_shape(end, is_good):
    micros = np.linspace(0, end, 50)
    power = 1 if end > 210 else 0.9
    decay = 0.013 + 0.972 * np.exp(-((micros / 210) ** power))
    fringe = 0.5 + 0.486 * np.exp(-micros / min(end, 200)) * np.cos(30 * micros / end)
    ones = np.random.default_rng(0).binomial(10_000, np.r_[decay, fringe])
    table = pd.DataFrame(
        {"experiment": np.repeat(["t1", "ramsey"], 50), "delay_us": np.tile(micros, 2)}
    )
    found = row(
        analyze(table.assign(p1=ones / 10_000), shots=10_000, plot=False), "relaxation_time"
    )
    assert (found.doubt is None) == is_good
    assert pull(found, 210e-6) < 3
    # A table has no idle of |0⟩, so its unchecked baseline alone leaves an error of 4%.
    assert (found.error < 0.05 * found.value) == (end > 210)


def test_a_joint_echo_gives_the_size_of_the_coupling():
    chip, lines = pair_device(), []
    for half in range(400, 40_000, 800):
        circuit = QuantumCircuit(2, 1)
        circuit.h([0, 1])
        circuit.delay(half, [0, 1], "ns")
        circuit.x([0, 1])
        circuit.delay(half, [0, 1], "ns")
        circuit.h(0)
        circuit.measure(0, 0)
        zeros = np.random.default_rng(half).binomial(2000, chip.probabilities(circuit)["0"])
        lines += [(2 * half, 0, zeros), (2 * half, 1, 2000 - zeros)]
    table = pd.DataFrame(lines, columns=["delay_ns", "outcome_0", "count"])
    table = table.assign(prep_0="Xp", prep_1="Xp", basis_0="X", decoupling="cpmg1")
    found = row(analyze(table, plot=False), "f_zz")
    assert abs(abs(found.value) - 28e3) < 4 * found.error < 1e3
    assert found.doubt.startswith("the sign is undecided;")


def test_a_jump_in_the_papers_run_costs_no_experiment_and_its_figures_are_drawn_again(tmp_path):
    changes = {0.7: {"t1": [200e-6, 50e-6]}}
    backend = IdleNoiseSimulator(
        2, f_zz={(0, 1): 30e3}, t1=200e-6, t2=100e-6, seed=2, changes=changes
    )
    experiment = NonMarkovianCharacterization(
        [0, 1], np.linspace(0, 100e-6, 10), backend, preset="paper"
    )
    experiment.set_experiment_options(max_circuits=int(0.6 * len(experiment.circuits())))
    data = run(experiment, backend, 2000)
    assert rows(data, "jump_time")
    assert not rows(data, "analysis_error")
    assert row(data, "mutual_info_p_value").value < 1e-3
    figures = draw_figures(reloaded(data, tmp_path))
    assert {"divisibility_Q0", "backflow_Q0", "mutual_info_Q0_Q1", "memory_model_Q0"} <= set(
        figures
    )
    assert all(isinstance(figure, Figure) and figure.axes for figure in figures.values())


def test_a_survey_draws_its_map_or_one_qubit():
    data = run(DeviceSurvey([0, 1]), pair_device(), 200)
    assert list(draw_figures(data)) == ["device_map"]
    assert "memory_model_Q1" in draw_figures(data, 1)
    with pytest.raises(InputError, match="no results of qubit 5"):
        draw_figures(data, 5)
