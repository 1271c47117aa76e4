"""The runs of Qiskit's own experiments, and the options that all experiments share."""

import re

import numpy as np
import pytest
from qiskit_experiments.data_processing import LocalReadoutMitigator
from qiskit_experiments.framework import BatchExperiment, ExperimentData, ParallelExperiment
from qiskit_experiments.library import T1, RamseyXY, T2Hahn, T2Ramsey, ZZRamsey

from qiskit_nonmarkov import (
    IdleNoiseSimulator,
    InputError,
    MemoryAnalysis,
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
    analyze,
)
from tests.support.helpers import pair_device, pull, reloaded, row, rows, run

LONG, SHORT = np.linspace(0, 600e-6, 30), np.linspace(0, 200e-6, 81)
MATRIX = [[0.98, 0.02], [0.02, 0.98]]


@pytest.mark.parametrize(
    ("experiment", "theirs", "ours", "truth"),
    [
        (T1([0], LONG), "T1", "relaxation_time", 200e-6),
        (T2Ramsey([0], SHORT, osc_freq=50e3), "T2star", "ramsey_time", 120e-6),
        (T2Hahn([0], LONG), "T2", "echo_time", 120e-6),
        (T2Hahn([0], LONG, num_echoes=2), "T2", "echo_time", 120e-6),
        (ZZRamsey((0, 1), max_delay=30e-6), "zz", "f_zz", 28e3),
    ],
)
def test_each_stock_run_alone(experiment, theirs, ours, truth):
    data = run(experiment, pair_device(detuning=3e3))
    found, stock = row(analyze(data, plot=False), ours), row(data, theirs)
    assert not found.doubt
    assert pull(found, truth) < 4
    assert abs(found.value - stock.value) < 3 * np.hypot(found.error, stock.error)


@pytest.mark.parametrize("kind", [RamseyXY, T2Ramsey])
def test_the_applied_detuning_is_read_and_the_sign_is_that_of_ramsey_xy(kind):
    data = run(kind([0], delays=SHORT, osc_freq=60e3), pair_device(detuning=7e3))
    stock = row(data, "freq" if kind is RamseyXY else "Frequency")
    found = analyze(data, plot=False)
    assert row(found, "detuning").value == pytest.approx(stock.value - 60e3, abs=100)
    assert row(found, "memory_verdict").value == "none"


def test_a_daily_calibration_is_fitted_together_and_saved(tmp_path):
    parts = [ParallelExperiment([T1([0], LONG), T1([1], LONG)]), T2Hahn([0], LONG)]
    parts += [T2Ramsey([0], SHORT, osc_freq=60e3), ZZRamsey((0, 1), max_delay=30e-6)]
    data = BatchExperiment(parts).run(
        pair_device(beat_frequency={0: 11e3}), shots=1000, analysis=None
    )
    found = analyze(reloaded(data.block_for_results(), tmp_path), compare_models=False)
    truths = {"beat_frequency": 11e3, "f_zz": 28e3, "echo_time": 120e-6, "detuning": 0}
    for name, truth in truths.items():
        assert pull(row(found, name), truth) < 4
        assert not row(found, name).doubt
    assert row(found, "memory_verdict", 0).value == "revival"
    assert max(pull(t1, 200e-6) for t1 in rows(found, "relaxation_time")) < 4
    assert len(rows(found, "relaxation_time")) == 2


def test_as_the_analysis_of_a_child_it_knows_its_experiments_options():
    sweeps = [RamseyXY([0], delays=SHORT, osc_freq=60e3), T2Hahn([0], LONG / 2, num_echoes=4)]
    for sweep in sweeps:
        sweep.analysis = MemoryAnalysis()
    nested = BatchExperiment([ParallelExperiment([sweep]) for sweep in sweeps])
    data = run(nested, pair_device(beat_frequency=11e3), 500, broadcast=True)
    assert not row(data, "detuning").doubt
    assert pull(row(data, "detuning"), 0) < 4
    assert row(data, "cpmg_time").extra["pulses"] == 4


def test_echoes_of_an_unknown_number_are_in_doubt():
    fresh = run(T2Hahn([0], LONG), pair_device())
    bare = ExperimentData()
    bare.experiment_type = "T2Hahn"
    bare.metadata["physical_qubits"] = [0]
    bare.add_data(fresh.data())
    assert "how many echoes" in row(analyze(bare, plot=False), "echo_time").doubt
    bare.metadata["num_echoes"] = 1
    assert not row(analyze(bare, plot=False), "echo_time").doubt


def test_echoes_at_the_same_time_are_in_doubt_only_on_coupled_qubits(tmp_path):
    backend = IdleNoiseSimulator(3, f_zz={(0, 1): 2e3}, t1=200e-6, t2=120e-6, seed=1)
    echoes = [T2Hahn([qubit], LONG / 2) for qubit in range(3)]
    for echo in echoes:
        echo.analysis = MemoryAnalysis()
    relaxations = ParallelExperiment([T1([qubit], LONG) for qubit in range(3)])
    data = run(BatchExperiment([ParallelExperiment(echoes), relaxations]), backend, broadcast=True)
    again = analyze(reloaded(data, tmp_path), plot=False)
    for found in (data, again):
        assert "ran on qubit 1 at the same time" in row(found, "echo_time", 0).doubt
        assert not row(found, "echo_time", 2).doubt
    assert not row(again, "relaxation_time", 0).doubt


@pytest.mark.parametrize(
    ("kind", "name", "truth"), [(T1, "relaxation_time", 200e-6), (T2Hahn, "echo_time", 120e-6)]
)
def test_a_short_sweep_gives_its_time_and_no_verdict(kind, name, truth):
    delays = np.array([1, 40, 100, 200, 500]) * 1e-6
    data = analyze(run(kind([0], delays), pair_device(), 4000), plot=False)
    assert pull(row(data, name), truth) < 4
    assert not row(data, name).doubt
    assert row(data, "memory_verdict").value == "undetermined"
    with pytest.raises(InputError, match="5 are enough"):
        analyze(run(kind([0], delays[1:]), pair_device()))


def test_a_ramsey_without_a_detuning_decides_nothing():
    data = analyze(run(T2Ramsey([0], SHORT), pair_device(beat_frequency=11e3)), plot=False)
    line = re.search("the line at (.*) kHz may be", row(data, "memory_verdict").doubt)
    assert float(line[1]) == pytest.approx(11, abs=0.2)


@pytest.mark.parametrize("counts", [{"0": -1}, {"0": np.nan}, {"0x1": 3}, {"0": "many"}])
def test_invalid_counts_are_named(counts):
    data = T1([0], LONG).run(pair_device(), analysis=None).block_for_results()
    data.data(3)["counts"] = counts
    with pytest.raises(InputError, match="Circuit 3 has the invalid counts"):
        analyze(data)


@pytest.mark.parametrize("matrices", [[MATRIX] * 3, LocalReadoutMitigator([np.array(MATRIX)] * 5)])
def test_assignment_matrices_at_any_width_are_kept_with_the_run(matrices, tmp_path):
    experiment = NonMarkovianCharacterization(
        [0, 1, 2], np.linspace(0, 4e-5, 9), calibrate_readout=False
    )
    options = {
        "assignment_matrices": matrices,
        "kernel_route": "exponentials",
        "compare_models": False,
    }
    data = run(
        experiment,
        IdleNoiseSimulator(3, f_zz={(0, 1): 3e4, (0, 2): 5e4}, readout_error=0.02, seed=0),
        200,
        **options,
    )
    again = analyze(reloaded(data, tmp_path), plot=False)
    for own in (data, again):
        assert row(own, "mutual_info_peak").note is None
        assert row(own, "kernel_poles").extra["route"] == "exponentials"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"assignment_matrices": {7: MATRIX}}, r"qubits \[7\]"),
        ({"fit_method": "leastsq"}, "Unknown analysis options"),
    ],
)
@pytest.mark.parametrize("kind", [SpectatorZZCharacterization, NonMarkovianCharacterization])
def test_options_that_cannot_be_honoured_are_refused(kind, options, cause):
    with pytest.raises(InputError, match=cause):
        run(kind([0, 1]), pair_device(), **options)


def test_a_parents_option_does_not_reset_a_childs():
    experiment = NonMarkovianCharacterization([0, 1])
    child = experiment.component_experiment(1)
    child.set_experiment_options(delays=SHORT[:8], spectator_states=["1"])
    experiment.set_experiment_options(monitor_drift=False, max_circuits=9)
    options = child.experiment_options
    assert (len(options.delays), options.spectator_states, options.monitor_drift) == (
        8,
        ["1"],
        False,
    )


def test_broadcast_and_figure_options():
    ours = SpectatorZZCharacterization([0], SHORT[:20])
    batch = BatchExperiment([ours, T1([0], LONG)])
    batch.analysis.set_options(broadcast=True, plot=False, return_data_points=False)
    assert not batch.run(pair_device(), shots=100).block_for_results().figure_names
    assert run(ours, pair_device(), 100, plot=True, figure_names="mine").figure_names == [
        "mine.svg"
    ]


def test_several_echoes_give_the_time_of_their_train():
    found = analyze(run(T2Hahn([0], LONG / 2, num_echoes=4), pair_device()), plot=False)
    assert pull(row(found, "cpmg_time"), 120e-6) < 4
    assert not row(found, "cpmg_time").doubt
    assert row(found, "cpmg_time").extra["pulses"] == 4


def kerneled(experiment, angle, is_averaged):
    """A run of the experiment whose two states lie at this angle in the IQ plane."""
    data, rng = run(experiment, pair_device(detuning=7e3)), np.random.default_rng(0)
    raw = []
    for datum in data.data():
        excited = datum["counts"].get("1", 0) / datum["shots"]
        points = 3 - 2j + excited * np.exp(1j * angle) + rng.normal(0, 0.01, (4, 1))
        memory = np.stack([points.real, points.imag], axis=-1)
        memory = memory.mean(axis=0) if is_averaged else memory
        raw.append({"memory": memory.tolist(), "meas_level": 1, "metadata": datum["metadata"]})
    fresh = ExperimentData(experiment=experiment)
    fresh.add_data(raw)
    return fresh


@pytest.mark.parametrize(("angle", "is_averaged"), [(0.4, True), (3.6, False)])
@pytest.mark.parametrize(
    ("experiment", "name", "truth"),
    [
        (T1([0], LONG), "relaxation_time", 200e-6),
        (T2Hahn([0], LONG), "echo_time", 120e-6),
        (RamseyXY([0], delays=SHORT, osc_freq=60e3), "detuning", -7e3),
        (ZZRamsey((0, 1), max_delay=30e-6), "f_zz", 28e3),
    ],
)
def test_a_stock_run_of_i_and_q(experiment, name, truth, angle, is_averaged, tmp_path):
    found = analyze(kerneled(experiment, angle, is_averaged), plot=False)
    assert pull(row(found, name), truth) < 4
    assert not row(found, name).doubt
    again = analyze(reloaded(found, tmp_path), plot=False)
    assert row(again, name).value == pytest.approx(row(found, name).value)


def test_a_relaxation_that_is_held_while_a_term_is_screened():
    """The search fits some candidates with no parameter of the population left to vary."""
    fluctuator = {0: {"splitting": 30e3, "rate": 1e4}}
    noise = {"t1": 2e-4, "t2": 1.5e-4, "thermal_population": 0.005, "fluctuators": fluctuator}
    ramsey = T2Ramsey([0], np.linspace(0, 100e-6, 60), osc_freq=90e3)
    batch = BatchExperiment([T1([0], np.linspace(0, 480e-6, 16)), ramsey])
    data = analyze(batch.run(IdleNoiseSimulator(1, seed=1, **noise), shots=500), plot=False)
    assert pull(row(data, "relaxation_time"), 2e-4) < 3
    assert not row(data, "relaxation_time").doubts
