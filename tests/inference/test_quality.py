"""Errors are widened by all that a fit does not settle, and then judged once."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from scipy.optimize import curve_fit

import qiskit_nonmarkov
from qiskit_nonmarkov import IdleNoiseSimulator, analyze, error_budget
from qiskit_nonmarkov.framework.reanalysis import parts_of
from qiskit_nonmarkov.inference.quality.judge import Allowance, Concern, Judge
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.results.reasons import Why, because
from qiskit_nonmarkov.results.result_table import Basis, all_results
from qiskit_nonmarkov.runs.rows import estimates_of
from tests.support import distortions
from tests.support.helpers import pull, row, rows

MISFIT = because(Why.MISFIT, chisq=30.0)


def kinds(reasons):
    return [reason.kind for reason in reasons]


def test_the_final_error_decides():
    """Neither 25 nor 25 is too much for 100, but together they are."""
    shape = Allowance(25.1, doubt=because(Why.FAR_BEYOND_THE_SWEEP, longest=1.0))
    assert not Judge()("relaxation_time", 100.0, 25.0).doubts
    judged = Judge()("relaxation_time", 100.0, 25.0, allowances=[shape])
    assert (judged.error, judged.doubts) == (pytest.approx(np.hypot(25, 25.1)), shape.doubt)
    guess = Judge([Concern(Basis.LINEARITY, share=0.25)])
    assert kinds(guess("relaxation_time", 100.0, 25.0).doubts) == [Why.IMPRECISE]
    assert guess("detuning", 100.0, 25.0).error == 25.0


@pytest.mark.parametrize(
    ("name", "value", "useful", "useless"),
    [
        ("echo_time", 3e-4, 0.9e-4, 1.1e-4),
        ("gamma_down", 0.0, 900.0, 1100.0),
        ("omega_0", 1e6, 1.4e4, 1.6e4),
        ("readout_phase", 0.0, 0.09, np.nan),
        ("beat_frequency", 3e4, 0.9e4, 1.1e4),
        ("defect_detuning", 0.0, 2300.0, 2500.0),
    ],
)
def test_the_table_says_which_error_is_of_use(name, value, useful, useless):
    judge = Judge(duration=1e-4)
    unit = "Hz" if name in mechanisms.labels() else ""
    judged = [judge(name, value, error, unit=unit) for error in (useful, useless)]
    assert [bool(result.doubts) for result in judged] == [False, True]


def test_a_concern_reaches_only_what_rests_on_it():
    judge = Judge([Concern(Basis.RAMSEY, MISFIT)], duration=1e-4)
    bad = {name for name in all_results() if judge(name, 1.0, 0.01).doubts}
    assert {"ramsey_time", "detuning", "kernel_poles", "decoupling_scheme"} <= bad
    assert not bad & {"relaxation_time", "echo_time", "f_zz", "backflow_p_value"}
    assert [judge.against_verdict(value) for value in ("revival", "none")] == [(), MISFIT]


def test_only_the_judge_calls_a_value_imprecise():
    files = Path(qiskit_nonmarkov.__file__).parent.rglob("*.py")
    naming = [file.name for file in files if "Why.IMPRECISE" in file.read_text(encoding="utf-8")]
    assert naming == ["judge.py"]


TIMES = np.linspace(0.5, 240, 40)


def sweeps(seed=0, shots=5000, **chances):
    """The results of a long table that has these chances of reading 1, by experiment."""
    rng = np.random.default_rng(seed)
    tables = [
        pd.DataFrame({"experiment": kind, "delay_us": TIMES, "p1": rng.binomial(shots, p) / shots})
        for kind, p in chances.items()
    ]
    return analyze(pd.concat(tables), shots=shots, plot=False, compare_models=False)


def read_out(population):
    return 0.1 + 0.85 * population


def test_a_ramsey_sweep_that_misfits_pulls_neither_t1_nor_the_echo():
    """Its baseline is 0.08 too high, which would raise the floor that all sweeps share."""
    decays = {"t1": read_out(np.exp(-TIMES / 120)), "echo": read_out((1 + np.exp(-TIMES / 90)) / 2)}
    fringe = read_out((1 + np.exp(-TIMES / 90) * np.cos(0.15 * TIMES)) / 2)
    alone, beside = sweeps(**decays), sweeps(**decays, ramsey=fringe + 0.08 * (TIMES / 240) ** 0.5)
    for name, truth in (("relaxation_time", 120e-6), ("echo_time", 90e-6)):
        found = row(beside, name)
        assert not found.doubts
        assert found.value == pytest.approx(truth, rel=0.04)
        assert found.error < 1.5 * row(alone, name).error


def test_a_misfit_widens_the_errors_and_leaves_a_budget():
    wiggle = 0.015 * np.sin(TIMES / 25)
    plain, bent = (sweeps(t1=read_out(np.exp(-TIMES / 60)) + d) for d in (0, wiggle))
    found = row(bent, "relaxation_time")
    assert (found.doubts, kinds(row(plain, "relaxation_time").notes)) == ((), [])
    assert "the error allows for a misfit" in found.note
    assert pull(found, 60e-6) < 2
    assert found.error > 1.5 * row(plain, "relaxation_time").error
    assert error_budget(bent, 5e-6).relaxation.item() == pytest.approx(5 / 60 / 3, rel=0.2)


def test_the_error_covers_the_fit_with_a_point_that_was_left_out():
    chances = read_out(np.exp(-TIMES / 60))
    faulty = np.where(np.arange(len(TIMES)) == 0, 0.7, chances)
    found = sweeps(t1=faulty)
    assert row(found, "faulty_delay").value == pytest.approx(TIMES[0] * 1e-6)
    t1 = row(found, "relaxation_time")
    assert t1.value == pytest.approx(60e-6, rel=0.03)
    # A plain fit of all points, as the independent value that the error has to reach.
    sigma = np.sqrt(faulty * (1 - faulty))
    (_, _, time), _ = curve_fit(
        lambda t, a, b, c: a + b * np.exp(-t / c), TIMES, faulty, (0, 1, 60), sigma
    )
    assert time > 66
    assert pull(t1, time * 1e-6) < 2


def test_a_true_first_point_is_kept():
    """A third of the shots relax within the first step of the sweep."""
    population = 0.65 * np.exp(-TIMES / 80) + 0.35 * np.exp(-TIMES / 2)
    found = sweeps(t1=read_out(population))
    assert not rows(found, "faulty_delay")
    assert pull(row(found, "second_state_share"), 0.35) < 2
    assert pull(row(found, "relaxation_time"), 80e-6 * (1 + np.log(0.65))) < 2


@pytest.mark.parametrize("seed", range(3))
def test_a_signal_with_a_quick_start_does_not_run_away_along_its_floor(seed):
    times = 0.02 + 0.5 * np.arange(80)
    signal = 0.85 * np.exp(-times / 25) + 0.15 * np.exp(-times / 2)
    noisy = signal + np.random.default_rng(seed).normal(0, 0.02, len(times))
    data = analyze(pd.DataFrame({"delay_us": times, "signal": noisy}), experiment="t1", plot=False)
    found = row(data, "relaxation_time")
    assert not found.doubts
    assert pull(found, 25e-6 * (1 + np.log(0.85))) < 2


def test_a_detuning_is_no_better_than_the_beat_that_it_is_the_middle_of():
    """One strong line on the drive, and a broad shoulder that may pass for a second line."""
    times, signs = np.tile(np.linspace(0.02, 80, 300), 2), np.repeat([-1, 1], 300)
    lines = 0.7 + 0.3 * np.exp(2j * np.pi * 0.02 * times - (times / 45) ** 2)
    chances = 0.5 + 0.46 * (np.exp(2j * np.pi * signs * 0.2 * times - times / 32) * lines).real
    table = pd.DataFrame({"delay_us": times, "detuning_sign": signs})
    table["p1"] = np.random.default_rng(0).binomial(100, chances) / 100
    data = analyze(table, detuning=200e3, plot=False, compare_models=False)
    assert row(data, "beat_frequency").doubts
    assert pull(row(data, "detuning"), 0) < 3


def without_shots(noise, seed):
    """A long T1 sweep whose shots are not stated, with that noise on its chances."""
    times = 0.02 + 0.6 * np.arange(300)
    chances = 0.93 * np.exp(-times / 22) + 0.012
    table = pd.DataFrame({"delay_us": times, "p1": noise(np.random.default_rng(seed), chances)})
    return analyze(table, experiment="t1", plot=False), chances


@pytest.mark.parametrize(
    ("noise", "variance"),
    [
        (lambda rng, p: rng.binomial(200, p) / 200, lambda p: p * (1 - p) / 200),
        (lambda rng, p: rng.normal(p, 0.02), lambda p: 0.02**2 + 0 * p),
    ],
    ids=["shot noise", "constant noise"],
)
def test_unstated_noise_is_found_along_the_whole_curve(noise, variance):
    data, chances = without_shots(noise, 1)
    (sweep,) = data.artifacts("fitted_sweeps").data["sweeps"]
    (part,) = parts_of(data)
    errors = sweep["error"] / 2 / part.dataset.compression
    ratios = errors / np.sqrt(variance(chances))
    assert [np.median(ratios[10:50]), np.median(ratios[-100:])] == pytest.approx([1, 1], rel=0.3)
    assert row(data, "memory_verdict").value != "revival"
    assert pull(row(data, "relaxation_time"), 22e-6) < 2


@pytest.mark.filterwarnings("ignore:The twin is incomplete")
def test_the_twin_of_a_table_without_shots_has_its_contrast():
    data, chances = without_shots(lambda rng, p: rng.binomial(4000, p) / 4000, 0)
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.measure(0, 0)
    twin = IdleNoiseSimulator.from_experiment_data(data)
    assert twin.probabilities(circuit)["1"] == pytest.approx(chances[0], abs=0.01)


@pytest.mark.parametrize("shots", [4000, None])
def test_values_that_were_corrected_for_readout_may_exceed_one(shots):
    rng = np.random.default_rng(3)
    times = np.linspace(0, 100, 40)
    coherence = 0.95 * np.exp(0.2j * times - times / 70)
    zeros = rng.binomial(4000, (1 + np.array([coherence.real, coherence.imag])) / 2)
    # The calibration found a contrast of 0.93, where it now is 0.95.
    x, y = (zeros / 2000 - 1) / 0.93
    assert x.max() > 1
    data = analyze(pd.DataFrame({"t_us": times, "x": x, "y": y}), shots=shots, plot=False)
    assert not rows(data, "faulty_delay")
    assert row(data, "memory_verdict").value == "none"
    assert not row(data, "ramsey_time").doubts
    assert pull(row(data, "ramsey_time"), 70e-6) < 2


def lab_files(ramsey_time=60):
    """A T1 sweep, an echo, and a Ramsey sweep with a detuning of 50 kHz. None states its shots."""
    rng = np.random.default_rng(0)
    times = np.linspace(0, 150, 70)
    coherence = 0.94 * np.exp(0.1j * np.pi * times - times / ramsey_time)
    x, y = rng.normal([coherence.real, coherence.imag], 0.02)
    decay, echo = (
        pd.DataFrame({"delay_us": 2 * times, "p1": rng.normal(0.03 + 0.94 * chance, 0.01)})
        for chance in (np.exp(-2 * times / 80), (1 + np.exp(-2 * times / 60)) / 2)
    )
    return decay, echo, pd.DataFrame({"t_us": times, "x": x, "y": y})


def test_probabilities_and_bloch_vectors_without_shots_share_one_fit():
    data = analyze(list(lab_files()), experiment=["t1", "echo", "ramsey"], plot=False)
    for name, truth in (("relaxation_time", 80e-6), ("echo_time", 60e-6), ("ramsey_time", 60e-6)):
        assert not row(data, name).doubts
        assert pull(row(data, name), truth) < 3


def test_one_fringe_in_one_quadrature_is_no_revival():
    """A switching fluctuator around zero detuning would explain why the echo lasts longer."""
    decay, echo, ramsey = lab_files(ramsey_time=40)
    fringe = pd.DataFrame({"delay_us": ramsey.t_us, "p1": (1 + ramsey.x) / 2})
    data = analyze([decay, echo, fringe], experiment=["t1", "echo", "ramsey"], plot=False)
    assert row(data, "memory_verdict").value == "undetermined"


def test_a_wrong_option_is_not_blamed_on_the_qubit():
    decay, echo, _ = lab_files()
    data = analyze([decay, echo], experiment=["echo", "t1"], plot=False)
    for name in ("memory_verdict", "echo_time"):
        assert row(data, name).doubt.startswith("--experiment says")
        assert "readout" not in row(data, name).doubt


def test_no_good_value_has_a_useless_error(characterization):
    times = [e for e in estimates_of(characterization) if e.name.endswith("_time") and not e.doubts]
    assert times
    assert all(time.error <= time.value / 3 for time in times)


@pytest.mark.parametrize(
    ("families", "seeds"),
    [
        ((distortions.t1_alone, distortions.echo_alone), range(30)),
        ((distortions.whole_qubit, distortions.with_spectators), range(3)),
    ],
    ids=["single decays", "whole qubits"],
)
def test_distorted_curves_stay_good_and_hold_the_truth(families, seeds):
    found = [o for family in families for seed in seeds for o in distortions.outcomes(family, seed)]
    good = [outcome for outcome in found if outcome.is_good]
    assert len(good) >= 0.9 * len(found)
    assert np.mean([outcome.sigmas <= 2 for outcome in good]) >= 0.9


def test_a_distorted_decay_has_no_memory():
    cases = [(family, seed) for family in distortions.PLAIN_DECAYS[:2] for seed in range(30)]
    cases += [(distortions.ramsey_alone, seed) for seed in range(6)]
    assert not [case for case in cases if distortions.claims_revival(*case)]
