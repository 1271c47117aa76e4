"""The spectator fit: its values, its errors, and what it admits to not knowing."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest

from qiskit_nonmarkov import BackflowExperiment, IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model.expectation import Expectation, predict
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search import effort
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.declarations import Parameter, Result
from qiskit_nonmarkov.physics.two_state import TwoState
from qiskit_nonmarkov.results.headline import sentence
from tests.support.devices import HARD_DEVICES, defect, plain, wrong_results
from tests.support.helpers import (
    fitted_model,
    pair_device,
    planned,
    pull,
    random_device,
    row,
    rows,
    sample,
)


def analyse(backend, shots=1000, context=None, **options):
    experiment = planned(SpectatorZZCharacterization, backend, **options)
    return fitted_model(sample(experiment, backend, shots), context or Context())


@pytest.mark.parametrize("hidden", [{}, {"defects": {0: {"coupling": 30e3, "lifetime": 3e-5}}}])
def test_the_assembled_derivatives_are_those_of_the_whole_model(hidden):
    backend = pair_device(readout_crosstalk=0.01, preparation_error=0.02, **hidden)
    fit = Fit.of(sample(SpectatorZZCharacterization([0, 1]), backend), Context())
    assert fit.model.exchanges == bool(hidden)
    keys = fit.likelihood.free(fit.model)
    expected = Expectation(fit.model, fit.observations, keys)
    slopes = np.hstack([expected.coherence_slopes, expected.population_slopes])
    for key, slope in zip(keys, slopes, strict=True):
        up, down = (fit.model.updated({key: fit.model[key] + step}) for step in (1e-6, -1e-6))
        numeric = (predict(up, fit.observations) - predict(down, fit.observations)) / 2e-6
        # Crosstalk is differentiated to first order in its own size.
        assert np.abs(slope - numeric).max() < 0.1 * np.abs(numeric).max() + 0.01, key


@pytest.mark.parametrize("name", HARD_DEVICES)
def test_hard_devices_give_no_wrong_good_result(name):
    shots, device = HARD_DEVICES[name][0], HARD_DEVICES[name][1](1)
    findings = analyse(IdleNoiseSimulator(**device, seed=100), shots)
    assert not wrong_results(device, findings.estimates)
    assert not any(edge.doubt for edge in rows(findings, "f_zz"))
    assert (row(findings, "memory_source").value == "defect") == name.startswith("Defect")


@pytest.mark.parametrize(
    ("noise", "beats"),
    [
        ({"slow_noise": {0: 8e3}, "noise_correlation_time": 60e-6}, []),
        ({"flicker_noise": {0: 1500}}, []),
        ({"beat_frequency": {0: 15e3}}, [15e3]),
    ],
)
def test_beside_a_defect_only_a_true_fluctuator_is_good(noise, beats):
    findings = analyse(IdleNoiseSimulator(**plain(**defect(20e3, 40e3, 60e-6), **noise), seed=1))
    good = [beat.value for beat in rows(findings, "beat_frequency") if not beat.doubt]
    assert good == pytest.approx(beats, rel=0.05)
    assert row(findings, "memory_source").value == "defect"


def test_an_unresolved_beat_does_not_add_a_defects_push_to_the_detuning():
    noise = defect(15e3, -8e3, 60e-6) | {"beat_frequency": {0: 1.1e3}, "detuning": {0: 50e3}}
    findings = analyse(IdleNoiseSimulator(**plain(**noise, t2=3.6e-4), seed=1), 10_000)
    assert row(findings, "beat_frequency").value == pytest.approx(1.1e3, rel=0.2)
    assert not row(findings, "detuning").doubt
    assert pull(row(findings, "detuning"), -50e3) < 4


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, "revival"),
        ({"f_zz": {(0, 1): 2e3}}, "coupled"),
        ({"f_zz": {(0, 1): 0}, "slow_noise": 5e3}, "correlated"),
        ({"f_zz": {(0, 1): 0}, "detuning": 1.4e6}, "none"),
        ({"readout_error": 0.5}, "undetermined"),
    ],
)
def test_verdicts(changes, verdict):
    found = row(analyse(pair_device(**changes), 4000), "memory_verdict")
    assert found.value == verdict
    assert bool(found.doubt) == (verdict == "undetermined")
    assert ("has memory" in sentence(found)) == (verdict == "revival")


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
        ({"f_zz": {(0, 1): 120e3}, "beat_frequency": 8e3, "t2": 22e-6}, {}, "both"),
        ({"f_zz": {(0, 1): 120e3}, "slow_noise": 8e3, "t2": 22e-6}, {}, "spectator_zz"),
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
        ({"t1": [200e-6, 80e-6]}, {"measure_spectators": False}, "undetermined"),
    ],
)
def test_memory_source(changes, options, source):
    found = row(analyse(pair_device(**changes), **options), "memory_source")
    assert found.value == source
    assert ("read the neighbours out" in (found.doubt or "")) == (source == "undetermined")


def test_a_known_t1_decides_the_role():
    backend = pair_device(f_zz={(0, 1): 0}, beat_frequency=14e3)
    findings = analyse(backend, 4000, Context(known_t1={1: 200e-6}), measure_spectators=False)
    assert row(findings, "memory_source").value == "local_beat"
    backend = pair_device(t1=[200e-6, 80e-6])
    findings = analyse(backend, 4000, Context(known_t1={1: 80e-6}), measure_spectators=False)
    assert row(findings, "memory_source").value == "spectator_zz"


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
def test_a_huge_coupling_is_found_or_flagged(f_zz):
    findings = analyse(pair_device(f_zz={(0, 1): f_zz}))
    found = row(findings, "f_zz")
    assert bool(found.doubt) == (f_zz > 10e6)
    assert found.doubt or pull(found, f_zz) < 4
    assert all(beat.doubt for beat in rows(findings, "beat_frequency"))


def test_even_delays_state_their_limit():
    found = row(analyse(pair_device(), delays=np.linspace(0, 98e-6, 50)), "f_zz")
    assert pull(found, 28e3) < 4
    assert "ZZ under 250 kHz" in found.note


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
    source = row(fitted_model(Dataset.concatenate(parts), Context()), "memory_source")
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
    spectators = tuple(TwoState(2 * np.pi * f, 1 / 2e-4) for f in couplings)
    truth = Environment(0.0, 0.0, 1 / 15e-5, spectators).transverse_kernel()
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
    findings = fitted_model(changed, Context())
    equation = DeviceNoise.of(None, findings.parts).qubit(0).equation()
    assert (row(findings, "longitudinal_p_value").value < 0.05) == bool(depth)
    if depth:
        assert equation["k1"](0.0) == pytest.approx(-depth * 1e10, rel=0.25)
    else:
        assert equation["k1"] is None


def test_an_echo_on_both_qubits_shows_the_coupling_of_a_spectator_in_0():
    free = SpectatorZZCharacterization([0, 1], spectator_state="0")
    echoed = BackflowExperiment([0, 1], spectator_states="0", decoupling="simultaneous")
    dataset = Dataset.concatenate([sample(one, pair_device()) for one in (free, echoed)])
    findings = fitted_model(dataset, Context())
    assert row(findings, "memory_verdict").value == "none"
    assert not row(findings, "f_zz").doubt
    assert pull(row(findings, "f_zz"), 28e3) < 4


def test_a_reading_that_is_rarer_than_the_reset_error_leaves_a_physical_coherence():
    fit = Fit.of(
        sample(planned(SpectatorZZCharacterization, pair_device()), pair_device()), Context()
    )
    slow = {(1, "decay"): 0.01, (1, "thermal"): 0.0, (1, "splitting"): 3.0}
    for reset in np.linspace(0.001, 0.05, 50):
        model = fit.model.updated(slow | {(1, "false_zero"): 1e-4, (1, "reset"): reset})
        model = model.updated({(1, "false_one"): 1e-4})
        assert np.abs(Expectation(model, fit.observations).ideal).max() < 1.001


@pytest.mark.parametrize("budget", [0, 60, 120])
def test_a_search_that_is_cut_short_claims_only_a_revival_and_decay_times(budget, monkeypatch):
    """Its first fits couple the spectator, and none of those without it has both beats."""
    beats = {0: [{"splitting": 9e3}, {"splitting": 31e3}]}
    backend = pair_device(f_zz={(0, 1): 0}, fluctuators=beats)
    assert not row(analyse(backend), "memory_source").doubt
    monkeypatch.setattr(effort, "budget_for", lambda *_: budget)
    findings = analyse(backend)
    assert not row(findings, "memory_source").extra["sources"]
    # A kernel from a free sum of exponentials rests on no search.
    searched = (row for row in findings.estimates if row.extra.get("route") != "exponentials")
    good = {row.name for row in searched if not row.doubt}
    decays = {"relaxation_time": 200e-6, "gamma_down": 5e3, "echo_time": 120e-6}
    assert good <= {
        "memory_verdict",
        "longitudinal_p_value",
        "mse_model",
        "mse_memoryless",
        *decays,
    }
    assert all(pull(row(findings, name, 0), truth) < 3 for name, truth in decays.items())
    assert row(findings, "memory_verdict").value in ("revival", "undetermined")


def test_a_good_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(effort, "budget_for", lambda *_: 0)
    findings = analyse(pair_device(f_zz={(0, 1): 0}), 4000)
    assert row(findings, "memory_source").chisq < 1.3
    for name in ("memory_verdict", "detuning", "f_zz", "decoupling_scheme"):
        assert "cut short" in row(findings, name).doubt


def test_a_parameter_that_the_model_lacks_is_an_error():
    model = Model.ideal(2)
    for key in ((1, "splitting"), (0, "dephasing_rate"), (1, "frequency")):
        with pytest.raises(KeyError):
            model[key]


class Recovery(Mechanism):
    """A share of the shots in which the qubit does not relax. The package has no such mechanism."""

    name = "recovery"
    cost = 9.0
    absent = ({"share": 0.0},)
    parameters: ClassVar = {"share": Parameter(lower=0, upper=1)}

    def survival(self, values, rate, times):
        return 1 + values["share"] * np.expm1((rate * times).clip(max=100))

    def results(self, values):
        return {"stable_share": Result(values["share"])}

    def add_to_twin(self, values, qubit):
        pass


def test_a_mechanism_that_acts_on_the_population_needs_only_its_declaration(monkeypatch):
    monkeypatch.setitem(MECHANISMS, Recovery.name, Recovery())
    experiment = SpectatorZZCharacterization([0])
    parts = [
        sample(experiment, IdleNoiseSimulator(1, t1=t1, t2=t2, readout_error=0.02, seed=1), shots)
        for t1, t2, shots in ((4e-5, 1 / 22500, 3000), (None, 1e-4, 1000))
    ]
    findings = fitted_model(Dataset.concatenate(parts).merged(), Context())
    assert pull(row(findings, "stable_share"), 0.25) < 4
    assert pull(row(findings, "gamma_down"), 25e3) < 4
