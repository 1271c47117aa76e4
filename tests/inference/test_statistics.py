"""Guards of the statistics. Each fails if errors are too wide as well as too narrow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import chdtrc, ndtr

from qiskit_nonmarkov import (
    BackflowExperiment,
    IdleProcessTomography,
    MutualInfoExperiment,
    SpectatorZZCharacterization,
)
from qiskit_nonmarkov.experiments.planner import default_delays
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.decide.couplings import combine_ends
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.drift.steadiness import repeats_p_value, steadiness
from qiskit_nonmarkov.inference.evidence import longitudinal
from qiskit_nonmarkov.inference.evidence.fitted_rises import rise_of
from qiskit_nonmarkov.inference.model.population import single_exponential_test
from qiskit_nonmarkov.inference.numerics.binomial import Cells
from qiskit_nonmarkov.inference.qubit import describe_fit
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses import backflow, correlations, process
from qiskit_nonmarkov.inference.witnesses.revivals import Distance, rise_test
from qiskit_nonmarkov.results.estimate import Judged, least_p_value
from tests.support import nulls
from tests.support.helpers import Resampler, fitted_model, pair_device, row, sample


def draws(experiment, backend, shots, count):
    resampler, rng = Resampler(experiment, nulls.steady(backend)), np.random.default_rng(0)
    return [resampler.draw(shots, rng) for _ in range(count)]


def described(fit, num_verdicts):
    fit = replace(fit, context=replace(fit.context, num_verdicts=num_verdicts))
    return describe_fit(fit, FitQuality.of(fit))


def test_the_fits_errors_are_its_scatter():
    backend = pair_device(beat_frequency={0: 9e3}, preparation_error=0.01, thermal_population=0.01)
    datasets = draws(SpectatorZZCharacterization([0, 1]), backend, 2000, 30)
    runs = [fitted_model(dataset, Context()) for dataset in datasets]
    truths = {"f_zz": 28e3, "beat_frequency": 9e3, "omega_0": np.pi * 28e3}
    pulls = [
        (row(r, n).value - truth) / row(r, n).error for r in runs for n, truth in truths.items()
    ]
    assert 0.7 < np.sqrt(np.mean(np.square(pulls))) < 1.3


@pytest.mark.parametrize(
    ("experiment", "analyse"),
    [
        (BackflowExperiment, backflow.analyse_backflow),
        (IdleProcessTomography, process.analyse_process),
        (MutualInfoExperiment, correlations.analyse_mutual_info),
    ],
)
def test_the_measures_errors_are_their_scatter(experiment, analyse):
    delays = np.array([0, 0.2, 0.4, 0.8, 1]) / 28e3
    datasets = draws(experiment([0, 1], delays), pair_device(), 4000, 40)
    runs = [analyse(dataset, Context(seed)) for seed, dataset in enumerate(datasets)]
    for name in (estimate.name for estimate in runs[0].estimates if estimate.error):
        values, errors = np.transpose([(row(r, name).value, row(r, name).error) for r in runs])
        assert 0.68 < values.std(ddof=1) / errors.mean() < 1.4, name


def test_several_tests_share_one_level():
    assert least_p_value([0.01, 0.5, 0.7]) == pytest.approx(0.03)
    assert least_p_value([0.5, 0.01], [0.8, 0.2]) == pytest.approx(0.05)


def test_a_survey_pays_for_its_number_of_qubits(monkeypatch):
    monkeypatch.setattr(longitudinal, "single_exponential_test", lambda *_: (0.1, 1.0))
    backend = pair_device(f_zz={(0, 1): 0}, beat_frequency={0: 3.4e3})
    fit = Fit.of(sample(SpectatorZZCharacterization([0]), backend, 150), Context())
    alone, among = (described(fit, count) for count in (1, 2))
    p_values = [row(found, "memory_verdict").extra["p_value"] for found in (alone, among)]
    assert 1e-12 < p_values[0] < 0.005
    assert p_values[1] == pytest.approx(2 * p_values[0], rel=1e-6, abs=0)
    assert row(among, "longitudinal_p_value").value == pytest.approx(2 * 0.1)


def test_marginal_noise_is_named_for_one_qubit_but_not_among_many():
    backend = pair_device(f_zz={(0, 1): 0}, slow_noise={0: 1.2e3})
    exact = Resampler(SpectatorZZCharacterization([0]), nulls.steady(backend)).exact
    fit = Fit.of(replace(exact, outcome_counts=exact.outcome_counts * 700), Context())
    alone, among = (described(fit, count) for count in (1, 1000))
    assert [row(found, "memory_verdict").value for found in (alone, among)] == [
        "correlated",
        "none",
    ]


def test_the_models_revival_pays_for_where_it_could_have_been():
    times = np.linspace(0, 1, 40)
    envelope = 0.5 + 0.045 * (np.arange(40) == 39)
    cells = Cells(times, np.full(40, 6000.0), 6000 * (1 - envelope) / 2)
    score = 0.045 * np.sqrt(6000 / (1 - 0.545**2) * 39 / 40)
    found = rise_of(cells, envelope, envelope, envelope, 1.0).p_value
    assert found == pytest.approx(40 * ndtr(-score), rel=0.05)


def test_the_tail_of_the_rise_test_pays_for_its_windows():
    variance = np.full((4, 3), 1e-4)
    curve = np.outer([0.5, 0.4, 0.3, 0.3 + 6 * np.sqrt(2e-4)], [1, 0, 0])
    found = rise_test([[Distance(curve, variance)]], np.random.default_rng(0)).p_value
    # Six pairs of single delays, and one pair of halves.
    assert found == pytest.approx(7 * ndtr(-6), rel=0.01, abs=0)


def test_negative_eigenvalues_pay_for_their_cells():
    dataset = sample(IdleProcessTomography([0, 1], default_delays(10)), pair_device(), 500)
    maps = nulls.intermediate_maps(dataset)
    allowance = 0.01 + 3 * maps.readout.stderr
    z = (-maps.least - allowance * maps.offset_sensitivity) / maps.null_error
    assert z.max() > 6
    assert maps.p_values.min() == pytest.approx(45 * chdtrc(12, z.max() ** 2), rel=1e-6, abs=0)


def test_mutual_information_pays_for_its_delays(monkeypatch):
    experiment = MutualInfoExperiment([0, 1], default_delays(6))
    dataset = sample(experiment, pair_device(f_zz={(0, 1): 4e3}))
    monkeypatch.setattr(correlations, "growth_p_values", lambda *_: np.linspace(0.004, 1, 5))
    found = row(correlations.analyse_mutual_info(dataset, Context()), "mutual_info_p_value").value
    assert found == pytest.approx(5 * 0.004)


def test_the_tests_of_drift_and_of_relaxation_hold_their_level():
    datasets = draws(BackflowExperiment([0, 1], default_delays(4)), pair_device(), 500, 400)
    drift = np.array([repeats_p_value(dataset, range(1)) for dataset in datasets])
    assert 0.12 < np.mean(drift < 0.2) < 0.25
    assert (
        steadiness(datasets[drift.argmin()], Context(num_verdicts=5), range(1)).rows[0].value
        == 5 * drift.min()
    )
    rng, times, shots = np.random.default_rng(0), np.linspace(0, 1, 20), np.full(20, 500.0)
    ones = rng.binomial(500, 0.95 * np.exp(-times), (400, 20))
    tests = np.array([single_exponential_test(Cells(times, shots, k), np.ones(20)) for k in ones])
    assert 0.12 < np.mean(tests[:, 0] < 0.2) < 0.25


@pytest.mark.parametrize(("num_edges", "flagged"), [(1, True), (100, False)])
def test_the_ends_of_an_edge_pay_for_the_number_of_edges(num_edges, flagged):
    ends = {0: Judged(0.0, 1.0), 1: Judged(3.2 * np.sqrt(2), 1.0)}
    assert bool(combine_ends(ends, num_edges).doubts) == flagged


def test_the_test_of_relaxation_holds_its_level_where_the_qubit_has_long_decayed():
    rng, times, shots = np.random.default_rng(0), np.linspace(0, 1, 44) ** 2, np.full(44, 600.0)
    ones = rng.binomial(600, 0.001 + 0.5 * np.exp(-30 * times), (300, 44))
    tests = [single_exponential_test(Cells(times, shots, k), np.ones(44))[0] for k in ones]
    assert np.mean(np.less(tests, 0.01)) < 0.025
