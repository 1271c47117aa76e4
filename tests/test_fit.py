"""The spectator fit: its values, its errors, and what it admits to not knowing."""

from dataclasses import replace

import numpy as np
import pytest

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.experiments.base import default_delays
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model import expectation as model
from qiskit_nonmarkov.inference.model.memory_model import analyse_memory_model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.scans import Scanner
from qiskit_nonmarkov.physics.kernel import closed_form_kernel
from qiskit_nonmarkov.physics.spectators import CoherenceModel, TwoStateFactor
from tests.helpers import RICH_DEVICE, pair_device, pull, random_device, row, rows, sample


def analyse(backend, shots=1000, context=None, **options):
    experiment = SpectatorZZCharacterization(range(backend.num_qubits), **options)
    return analyse_memory_model(sample(experiment, backend, shots), context or Context())


@pytest.fixture(scope="module", params=[True, False], ids=["read", "unread"])
def cells_and_values(request):
    experiment = SpectatorZZCharacterization(
        [0, 1, 2],
        default_delays(10),
        spectator_state=["+", "theta=1 phi=0"],
        measure_spectators=request.param,
    )
    observations = Observations.of(sample(experiment, IdleNoiseSimulator(3, seed=0, **RICH_DEVICE)))
    values = np.random.default_rng(0).uniform(0.02, 0.1, model.slot(3, 0))
    values[
        [model.FREQUENCY, model.BEAT, model.slot(1, model.COUPLING), model.slot(1, model.DECAY)]
    ] = 7, 3, 11, 0.8
    return observations, values


def test_analytic_derivatives(cells_and_values):
    observations, values = cells_and_values
    for predict, cells in (
        (model.predict_coherence, observations.coherence),
        (model.predict_population, observations.population),
    ):
        numeric = [
            (predict(values + h, cells)[0] - predict(values - h, cells)[0]) / 2e-6
            for h in 1e-6 * np.eye(len(values))
        ]
        np.testing.assert_allclose(predict(values, cells)[1], numeric, atol=1e-6)


@pytest.mark.parametrize("anchor", [0, 1, 2])
def test_scan_is_the_chi_square_of_the_model(cells_and_values, anchor):
    observations, values = cells_and_values
    scanner, cells, index = (
        Scanner(observations, 1),
        observations.coherence,
        model.slot(1, model.COUPLING),
    )
    moved = values.copy()
    moved[index] = scanner.spectrum.frequencies[17] / 2
    moved[model.FREQUENCY] -= anchor * (moved[index] - values[index])
    expected = np.sum((model.predict_coherence(moved, cells)[0] - cells.mean) ** 2 / cells.variance)
    assert scanner.coupling(values, 1, anchor)[17] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(1000, 1008))
def test_random_devices(seed):
    device = random_device(np.random.default_rng(seed))
    findings = analyse(IdleNoiseSimulator(**device))
    for edge, truth in device["f_zz"].items():
        assert pull(row(findings, "f_zz", *edge), truth) < 4
        assert not row(findings, "f_zz", *edge).doubt
    for qubit, t1 in enumerate(device["t1"]):
        assert pull(row(findings, "gamma_down", qubit), 1 / t1) < 4


def test_rates_follow_the_papers_conventions(characterization):
    assert pull(row(characterization, "J_0q", 0, 2), -np.pi * 31e3) < 4
    assert pull(row(characterization, "omega_0"), np.pi * (2 * 12e3 + 48e3 - 31e3)) < 4
    assert pull(row(characterization, "gamma_phi"), (1 / 150e-6 - 0.5 / 220e-6) / 2) < 4
    assert pull(row(characterization, "beat_frequency"), 9e3) < 4
    at_zero = -sum((np.pi * f) ** 2 for f in (48e3, 31e3, 2 * 9e3))
    assert row(characterization, "kernel_residues").value.sum().real == pytest.approx(
        at_zero, rel=0.01
    )


@pytest.mark.parametrize(
    ("changes", "options", "source"),
    [
        ({"f_zz": {(0, 1): 0}}, {}, "none"),
        ({"f_zz": {(0, 1): 0}, "slow_noise": 5e3}, {}, "none"),
        ({}, {}, "spectator_zz"),
        ({"f_zz": {(0, 1): 0}, "beat_frequency": 14e3}, {}, "local_beat"),
        ({"beat_frequency": 8e3}, {}, "both"),
        ({"beat_frequency": 8e3}, {"spectator_state": "0"}, "local_beat"),
        (
            {"preparation_error": 0.03},
            {"spectator_state": "0", "measure_spectators": False},
            "none",
        ),
        (
            {"f_zz": {(0, 1): 0}, "beat_frequency": 14e3},
            {"measure_spectators": False},
            "undetermined",
        ),
        ({"t1": [200e-6, 80e-6]}, {"measure_spectators": False}, "spectator_zz"),
    ],
)
def test_memory_source(changes, options, source):
    found = row(analyse(pair_device(**changes), **options), "memory_source")
    assert found.value == source
    assert ("read the spectators out" in (found.doubt or "")) == (source == "undetermined")


def test_a_known_t1_decides_the_role():
    backend = pair_device(f_zz={(0, 1): 0}, beat_frequency=14e3)
    findings = analyse(backend, 4000, Context(known_t1={1: 200e-6}), measure_spectators=False)
    assert row(findings, "memory_source").value == "local_beat"


@pytest.mark.parametrize("known_t1", [{}, {1: 60e-6, 2: 300e-6}])
def test_the_papers_variant_is_labelled_only_by_known_t1(known_t1):
    backend = IdleNoiseSimulator(
        3, f_zz={(0, 1): 70e3, (0, 2): -40e3}, t1=[3e-4, 60e-6, 300e-6], seed=0
    )
    found = rows(
        analyse(backend, 4000, Context(known_t1=known_t1), measure_spectators=False), "f_zz"
    )
    weak, strong = sorted(found, key=lambda estimate: estimate.value)
    assert max(pull(weak, -40e3), pull(strong, 70e3)) < 4
    assert (strong.qubits, weak.qubits) == (
        ((0, 1), (0, 2)) if known_t1 else ((0, 1, 2), (0, 1, 2))
    )


@pytest.mark.parametrize("shots", [100, 20_000])
def test_a_perfect_qubit_has_no_memory_and_no_misfit(shots):
    source = row(analyse(IdleNoiseSimulator(2, seed=0), shots), "memory_source")
    assert (source.value, source.doubt) == ("none", None)


def test_polarised_spectators_give_a_delta_term():
    findings = analyse(pair_device(), spectator_state="theta=1.0 phi=0.3")
    assert pull(row(findings, "f_zz"), 28e3) < 4
    assert row(findings, "kernel_delta").value == pytest.approx(
        -1j * np.cos(1) * np.pi * 28e3, rel=0.02
    )


def test_nuisance_terms_are_found():
    findings = analyse(pair_device(slow_noise=3e3, preparation_error={1: 0.04}), 20_000)
    assert pull(row(findings, "slow_noise"), 3e3) < 4
    assert pull(row(findings, "thermal_population"), 0.04) < 4


@pytest.mark.parametrize("f_zz", [1.3e6, 12e6])
def test_a_coupling_out_of_range_is_never_good(f_zz):
    assert row(analyse(pair_device(f_zz={(0, 1): f_zz})), "f_zz").doubt


def test_even_delays_state_their_limit():
    found = row(analyse(pair_device(), delays=np.linspace(0, 98e-6, 50)), "f_zz")
    assert pull(found, 28e3) < 4
    assert "|f_zz| < 250 kHz" in found.note


def test_preparations_that_contradict_each_other():
    parts = [
        sample(
            SpectatorZZCharacterization([0, 1], spectator_state=state, measure_spectators=False),
            backend,
            300,
        )
        for state, backend in (
            ("0", pair_device(beat_frequency=7e3)),
            ("1", pair_device(beat_frequency=16e3)),
        )
    ]
    source = row(analyse_memory_model(Dataset.concatenate(parts), Context()), "memory_source")
    assert source.value == "undetermined"
    assert "no single model fits" in source.doubt


def kernel_deviation(couplings, seed):
    """How far the assumption-free kernel is from the true one, in units of its band."""
    size = len(couplings) + 1
    backend = IdleNoiseSimulator(
        size, f_zz={(0, k): f for k, f in enumerate(couplings, 1)}, t1=2e-4, t2=15e-5, seed=seed
    )
    findings = analyse(backend, 4000, Context(kernel_route="exponentials"))
    assert row(findings, "kernel_poles").extra["route"] == "exponentials"
    (kernel,) = [content for name, _, content in findings.artifacts if name == "memory_kernel"]
    factors = tuple(TwoStateFactor(np.pi * f, 1 / 2e-4) for f in couplings)
    truth = closed_form_kernel(CoherenceModel(np.pi * sum(couplings), 1 / 15e-5, factors))
    times = np.linspace(0, 119e-6, 100)
    gap, band = kernel(times) - truth(times), kernel.band(times)
    assert np.abs(band).max() < 0.3 * abs(truth(0))
    return np.abs([gap.real / band.real, gap.imag / band.imag])


@pytest.mark.parametrize("couplings", [[40e3], [70e3, -30e3]])
def test_the_free_kernel_agrees_with_the_closed_form(couplings):
    assert kernel_deviation(couplings, seed=0).max() < 4


@pytest.mark.parametrize("depth", [0, 0.1])
def test_longitudinal_memory(depth):
    dataset = sample(
        SpectatorZZCharacterization([0], measure_spectators=False),
        pair_device(readout_error=0),
        2000,
    )
    counts = dataset.histogram()
    swapping = (dataset.bases[:, 0] == "Z") & (dataset.delays > 0)
    excited = (
        np.exp(-dataset.delays / 200e-6) * (1 - depth * (1 - np.cos(1e5 * dataset.delays))) / 2
    )
    counts[swapping, 1] = np.random.default_rng(0).binomial(2000, excited[swapping])
    counts[:, 0] = 2000 - counts[:, 1]
    changed = replace(dataset, outcome_counts=counts[dataset.outcome_rows, dataset.outcome_bits[0]])
    findings = analyse_memory_model(changed, Context())
    (equation,) = [content for name, _, content in findings.artifacts if name == "master_equation"]
    assert (row(findings, "longitudinal_p_value").value < 0.05) == bool(depth)
    if depth:
        assert equation["k1"](0.0) == pytest.approx(-depth * 1e10, rel=0.25)
    else:
        assert equation["k1"] is None
