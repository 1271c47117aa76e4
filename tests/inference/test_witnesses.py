"""Tomography, the three tests and their measures. The long runs are benchmarks."""

import numpy as np
import pytest
from qiskit.quantum_info import PTM, random_quantum_channel

from qiskit_nonmarkov import BackflowExperiment, IdleProcessTomography, MutualInfoExperiment
from qiskit_nonmarkov.experiments.planner import default_delays
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.core.readout import supplied_readouts
from qiskit_nonmarkov.inference.drift.steadiness import repeats_p_value, steadiness
from qiskit_nonmarkov.inference.numerics import tomography
from qiskit_nonmarkov.inference.numerics.tomography import feasibility_residuals
from qiskit_nonmarkov.inference.pipeline import BACKFLOW, analyse_qubit
from qiskit_nonmarkov.inference.witnesses import backflow, correlations, process
from qiskit_nonmarkov.inference.witnesses.divisibility import violation_measures
from qiskit_nonmarkov.inference.witnesses.revivals import Distance, rise_test
from qiskit_nonmarkov.physics.channels import trace_residual, transfer_from_modes
from tests.support import nulls, references
from tests.support.helpers import Resampler, pair_device, pull, row, sample

INPUTS = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]], float)
DELAYS = default_delays(14)


@pytest.mark.parametrize("count", [4, 6])
def test_constrained_choi_matches_cvxpy(count):
    rng, inputs = np.random.default_rng(count), INPUTS[:count]
    transfers = [
        PTM(random_quantum_channel(2, rank=rank, seed=rank)).data.real for rank in (1, 2, 4)
    ]
    outputs = np.array(transfers)[:, 1:] @ tomography.input_matrix(inputs) + rng.normal(
        0, 0.08, (3, 3, count)
    )
    choi = tomography.constrained_choi(outputs, inputs)
    np.testing.assert_allclose(choi, [references.cvxpy_choi(o, inputs) for o in outputs], atol=1e-5)
    assert trace_residual(choi).max() < 1e-10
    assert np.linalg.eigvalsh(choi).min() > -1e-14


def test_nearest_state_shifts_eigenvalues_and_does_not_rescale_them():
    found = tomography.nearest_state(np.diag([0.8, 0.35, 0.02, -0.17]))
    np.testing.assert_allclose(found, np.diag([0.725, 0.275, 0, 0]), atol=1e-12)


def test_feasibility_at_a_singular_map():
    dephased, decayed, revived = transfer_from_modes(
        np.array([1, 0.5, 1]), np.array([0, 0, 0.3 + 0j])
    )
    found = feasibility_residuals(np.array([dephased] * 2), np.array([decayed, revived]))
    np.testing.assert_allclose(found, [0, 0.3 * np.sqrt(2)], atol=1e-6)


@pytest.mark.parametrize("witness", nulls.WITNESSES)
@pytest.mark.parametrize(
    "null", ["Readout 1% and 6%, preparation 1%", "Identity", "Dephased halfway, abruptly"]
)
def test_few_false_alarms(null, witness):
    experiment, p_value = nulls.WITNESSES[witness]
    resampler, rng = (
        Resampler(experiment([0, 1], DELAYS), nulls.NULLS[null]()),
        np.random.default_rng(0),
    )
    assert sum(p_value(resampler.draw(shots, rng), rng) < 0.05 for shots in (200, 20_000) * 10) <= 3


@pytest.mark.parametrize("seed", range(4))
def test_single_shots_give_singular_maps_and_no_alarm(seed):
    dataset = sample(IdleProcessTomography([0], DELAYS), nulls.uncoupled(seed=seed), shots=1)
    assert nulls.divisibility_p_value(dataset, np.random.default_rng(0)) > 0.05


def test_the_rise_test_is_exact_for_a_flat_curve():
    rng = np.random.default_rng(0)
    variance = np.broadcast_to(rng.uniform(1, 4, (12, 1)) * 1e-4, (12, 3))
    curves = ([0.5, 0, 0] + np.sqrt(variance) * rng.standard_normal((12, 3)) for _ in range(300))
    p_values = np.array([rise_test([[Distance(c, variance)]], rng).p_value for c in curves])
    assert 0.02 < np.mean(p_values < 0.05) < 0.085
    assert 0.4 < np.mean(p_values < 0.5) < 0.6


def test_unequal_readout_without_calibration_is_allowed_for():
    backend = nulls.uncoupled(readout_error=[(0.0, 0.09)] * 2, detuning=30e3, t1=None, t2=None)
    dataset = sample(
        IdleProcessTomography([0], DELAYS[1:], calibrate_readout=False), backend, 200_000
    )
    found = row(process.analyse_process(dataset, Context()), "cp_divisibility_p_value")
    assert found.value > 0.05
    assert "no calibration" in found.note
    # The allowance is needed: a false claim of perfect readout does raise the alarm.
    trusting = Context(readouts=supplied_readouts({0: np.eye(2)}))
    assert row(process.analyse_process(dataset, trusting), "cp_divisibility_p_value").value < 0.05


def test_a_correlated_baseline_is_no_growth():
    dataset = sample(MutualInfoExperiment([0, 1], np.linspace(18e-6, 30e-6, 8)), pair_device())
    findings = correlations.analyse_mutual_info(dataset, Context())
    assert row(findings, "mutual_info_peak").value > 1
    assert row(findings, "mutual_info_p_value").value > 0.05


def test_measures_match_the_hand_solution():
    """Without decay the coherence is cos(Jt), and the pair is maximally entangled at Jt = π/2."""
    backend = pair_device(t1=None, t2=None, readout_error=[(0.02, 0.07)] * 2)
    delays = np.array([0, 0.2, 0.4, 0.5, 0.6, 0.8, 1]) / 28e3

    findings = backflow.analyse_backflow(
        sample(BackflowExperiment([0, 1], delays), backend, 8000), Context()
    )
    assert pull(row(findings, "blp_measure"), 1) < 4
    (revival,) = findings.artifacts[0][2]["pairs"][0]["revivals"]
    assert (revival["start"], revival["peak"]) == pytest.approx((delays[3], delays[6]))

    findings = process.analyse_process(
        sample(IdleProcessTomography([0, 1], delays[[0, 1, 2, 5, 6]]), backend, 8000), Context()
    )
    growth = 1 / np.cos(0.4 * np.pi)
    assert pull(row(findings, "min_choi_eigenvalue"), 1 - growth) < 4
    assert pull(row(findings, "rhp_measure"), np.log(growth)) < 4
    assert pull(row(findings, "best_pair_blp_measure"), 1 - 1 / growth) < 4
    record = findings.artifacts[0][2]
    assert abs(record["choi"][1, 0, 3]) == pytest.approx(np.cos(0.2 * np.pi), abs=0.03)
    assert 0.002 < abs(record["choi_error"][1, 0, 3]) < 0.03

    dataset = sample(MutualInfoExperiment([0, 1], delays, states=["-i"]), backend, 8000)
    assert (
        pull(row(correlations.analyse_mutual_info(dataset, Context()), "mutual_info_peak"), 2) < 4
    )


@pytest.mark.parametrize(
    ("experiment", "analyse", "name"),
    [
        (BackflowExperiment, backflow.analyse_backflow, "blp_measure"),
        (IdleProcessTomography, process.analyse_process, "min_choi_eigenvalue"),
        (MutualInfoExperiment, correlations.analyse_mutual_info, "mutual_info_peak"),
    ],
)
def test_measures_lose_the_bias_of_the_raw_ones(experiment, analyse, name):
    found = row(analyse(sample(experiment([0, 1]), nulls.uncoupled(), 300), Context()), name)
    assert pull(found, 0) < 2
    assert abs(found.extra["raw"]) > 2 * abs(found.value) + 0.03


def least_eigenvalues(resampler, shots, runs):
    rng = np.random.default_rng(0)
    for _ in range(runs):
        maps = nulls.intermediate_maps(resampler.draw(shots, rng))
        yield violation_measures(maps, rng)[0]


def test_the_least_eigenvalue_scatters_as_its_error_says():
    experiment = IdleProcessTomography([0, 1], np.array([0, 0.2, 0.4, 0.8, 1]) / 28e3)
    resampler = Resampler(experiment, nulls.steady(pair_device(t1=None, t2=None)))
    values, errors = np.transpose(list(least_eigenvalues(resampler, 8000, 40)))
    assert 0.65 < values.std(ddof=1) / errors.mean() < 1.4


def test_barely_invertible_maps_give_no_confident_negativity():
    resampler = Resampler(IdleProcessTomography([0, 1]), nulls.NULLS["Identity, readout 2%"]())
    values, errors = np.transpose(list(least_eigenvalues(resampler, 20, 15)))
    assert np.nanmax(-values / errors) < 3


@pytest.mark.parametrize("witness", nulls.WITNESSES)
def test_each_test_finds_14_khz(witness):
    experiment, p_value = nulls.WITNESSES[witness]
    assert p_value(sample(experiment([0, 1]), pair_device()), np.random.default_rng(0)) < 1e-6


def test_divisibility_needs_no_more_shots_than_backflow():
    dataset = sample(IdleProcessTomography([0, 1]), pair_device(f_zz={(0, 1): 60e3}), 100)
    assert nulls.divisibility_p_value(dataset, np.random.default_rng(0)) < 1e-3


def test_a_dense_sweep_lists_each_revival_once():
    dataset = sample(BackflowExperiment([0, 1], np.linspace(0, 120e-6, 250)), pair_device(), 200)
    for pair in backflow.analyse_backflow(dataset, Context()).artifacts[0].content["pairs"]:
        peaks = [revival["peak"] for revival in pair["revivals"]]
        assert peaks == pytest.approx(np.arange(1, 4) / 28e3, abs=7e-6)


def test_slight_drift_is_noticed_before_it_imitates_a_revival():
    resampler, rng = (
        Resampler(BackflowExperiment([0, 1]), nulls.drifting_slightly()),
        np.random.default_rng(0),
    )
    assert (
        sum(repeats_p_value(resampler.draw(20_000, rng), range(2)) < 0.01 for _ in range(50)) > 35
    )


def test_drift_is_reported_and_voids_the_test():
    rng, experiment = np.random.default_rng(0), BackflowExperiment([0, 1], DELAYS)
    assert not steadiness(sample(experiment, pair_device()), Context(), range(2)).drift
    dataset = Resampler(experiment, nulls.drifting()).draw(2000, rng)
    steady = steadiness(dataset, Context(), range(2))
    estimates = analyse_qubit(dataset, Context(), [BACKFLOW], steady).estimates
    assert {e.name for e in estimates if e.doubt} == {
        "memory_verdict",
        "backflow_p_value",
        "blp_measure",
        "rms_trace_distance",
        "drift_p_value",
    }
