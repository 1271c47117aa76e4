"""Each move alone: from a fit that is wrong in its way, it proposes a start that mends the fit."""

from functools import cache

import numpy as np
import pytest

from qiskit_nonmarkov import (
    BackflowExperiment,
    IdleNoiseSimulator,
    NoiseSpectroscopy,
    SpectatorZZCharacterization,
)
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.problem import Problem
from qiskit_nonmarkov.inference.search import coupling_moves, moves, openings, term_moves
from qiskit_nonmarkov.inference.search.quadrature import Quadrature
from qiskit_nonmarkov.inference.search.scans import Scanner
from qiskit_nonmarkov.inference.search.state import SearchState
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from tests.support.helpers import sample

# Radians over the default sweep, for each kHz.
KHZ = 2e3 * np.pi * 120e-6
ZZ = {"f_zz": {(0, 1): 28e3}}
TWO = {"f_zz": {(0, 1): 70e3, (0, 2): -40e3}, "t1": [3e-4, 60e-6, 300e-6]}
UNREAD = {"measure_spectators": False}
# By name: the device, and the options of its experiment.
DATA = {
    "plain": ({"f_zz": {(0, 1): 0}}, {}),
    "zz": (ZZ, {}),
    "detuned": ({"detuning": 40e3}, {}),
    "beat": ({"beat_frequency": 14e3}, {}),
    "two beats": ({"fluctuators": {0: [{"splitting": 30e3}, {"splitting": 41e3}]}}, {}),
    "slow noise": ({"slow_noise": 4e3}, {}),
    "telegraph": ({"fluctuators": {0: {"splitting": 30e3, "rate": 2e4}}}, {}),
    "defect": ({"defects": {0: {"coupling": 20e3, "detuning": 70e3, "lifetime": 4e-5}}}, {}),
    "spread": ({"t1": 4e-5, "t2": 6e-5, "relaxation_spread": 1.0}, {}),
    "unread": (ZZ | {"t1": [2e-4, 6e-5]}, UNREAD),
    "two unread": (TWO, UNREAD),
}


def scanner_of(dataset, **context):
    likelihood = Likelihood.of(dataset, Context(**context))
    return Scanner(likelihood, Quadrature.of(likelihood.observations, dataset, 0.0))


def sampled(noise, *experiments):
    size = 1 + len(noise.get("f_zz", ()))
    backend = IdleNoiseSimulator(
        size, seed=1, readout_error=0.02, **{"t1": 2e-4, "t2": 1e-4} | noise
    )
    return Dataset.concatenate(
        [sample(kind(range(size), **own), backend, 3000) for kind, own in experiments]
    )


@cache
def data(name):
    noise, options = DATA[name]
    return sampled(noise, (SpectatorZZCharacterization, options))


def fitted(likelihood, start):
    problem = Problem(likelihood, start)
    return problem.screen()


def site_at(scanner, values=(), **terms):
    """The fit from these values in kHz, with a term for each mechanism that is named."""
    likelihood = scanner.likelihood
    start = openings.relaxed_base(likelihood).updated({(0, "dephasing"): 1.0})
    start = start.updated({key: KHZ * value for key, value in dict(values).items()})
    start = start.with_terms(likelihood.term(MECHANISMS[name], own) for name, own in terms.items())
    return SearchState(scanner, fitted(likelihood, start))


def best_of(scanner, starts):
    return min((fitted(scanner.likelihood, start) for start in starts), key=lambda s: s.deviance)


def mended(move, state):
    """The best fit from the move's proposals, which must fit where the site does not."""
    found = best_of(state.scanner, move(state))
    assert found.deviance < state.solution.deviance - 25
    assert found.goodness.chisq < 1.35
    return found.model


def in_khz(model, key):
    return pytest.approx(model[key] / KHZ, abs=0.7)


def test_mirror_term():
    mirrored = {"coupling": 20 * KHZ, "detuning": -70 * KHZ, "rate": 3.0}
    state = site_at(scanner_of(data("defect")), {(0, "frequency"): -10.6}, defect=mirrored)
    assert state.model[1, "detuning"] < 0
    assert in_khz(mended(term_moves.mirror_term, state), (1, "detuning")) == 70


def test_add_term():
    state = site_at(scanner_of(data("beat")), {(0, "frequency"): 14})
    assert in_khz(mended(term_moves.add_term, state), (1, "splitting")) == 28


def test_add_exchange():
    scanner = scanner_of(data("defect"))
    plain = site_at(scanner, {(0, "frequency"): -5})
    assert in_khz(mended(moves.add_exchange, plain), (1, "detuning")) == 70
    # A second state takes up the first dip, so the defect's line is looked for without it.
    quick = best_of(scanner, term_moves.bend_the_relaxation(plain))
    assert quick.model.terms[0].other_state
    state = SearchState(scanner, quick, ranked=[quick, plain.solution])
    assert in_khz(mended(moves.add_exchange, state), (1, "detuning")) == 70
    assert not list(moves.add_exchange(site_at(scanner_of(data("spread")))))


def test_bend_the_relaxation():
    state = site_at(scanner_of(data("spread")))
    proposals = {m.terms[0].mechanism.name: m for m in term_moves.bend_the_relaxation(state)}
    assert proposals.keys() == {"spread of rates", "second state"}
    (term,) = mended(lambda _: [proposals["spread of rates"]], state).terms
    assert term.values["variance"] == pytest.approx(1.0, rel=0.25)
    assert not list(term_moves.bend_the_relaxation(site_at(scanner_of(data("plain")))))


def test_add_scanned_term():
    noise = {"line_frequency": 50e3, "line_amplitude": 4e3}
    state = site_at(scanner_of(sampled(noise, (NoiseSpectroscopy, {}))))
    assert in_khz(mended(term_moves.add_scanned_term, state), (1, "frequency")) == 50


def test_add_companion():
    first = {"coupling": 20e3, "detuning": 70e3, "lifetime": 4e-5}
    second = {"coupling": 22e3, "detuning": -115e3, "lifetime": 1e-5}
    dataset = sampled({"defects": {0: [first, second]}}, (SpectatorZZCharacterization, {}))
    state = site_at(scanner_of(dataset), defect={"coupling": 15, "detuning": 53, "rate": 3.0})
    terms = mended(term_moves.add_companion, state).terms
    found = sorted(term.values["detuning"] / KHZ for term in terms)
    assert found == pytest.approx([-115, 70], abs=8)


def test_add_faint_shift():
    stray = {"splitting": -35e3, "population": 0.06, "rate": 4e3, "equilibrium": 0.0}
    defect = {"coupling": 60e3, "detuning": 30e3, "lifetime": 4e-5}
    start = {"coupling": 60 * KHZ, "detuning": 30 * KHZ, "rate": 3.0}
    noise = {"defects": {0: defect}, "fluctuators": {0: stray}}
    state = site_at(scanner_of(sampled(noise, (SpectatorZZCharacterization, {}))), defect=start)
    found = mended(term_moves.add_faint_shift, state)
    assert found[2, "splitting"] / KHZ == pytest.approx(-35, abs=3)
    assert not list(term_moves.add_faint_shift(site_at(scanner_of(data("plain")))))


def test_a_scan_stays_finite_for_a_wide_spread_of_fast_rates():
    scanner = scanner_of(data("spread"))
    state = site_at(scanner, **{"spread of rates": {"variance": 1.0}})
    gain, _ = scanner.carrier(state.model.updated({(0, "decay"): 150.0})).lines(1)[0]
    assert np.isfinite(gain)


def test_add_option():
    state = site_at(
        scanner_of(data("telegraph")), {(0, "frequency"): 15}, fluctuator={"splitting": 30 * KHZ}
    )
    assert mended(term_moves.add_option, state)[1, "rate"] == pytest.approx(2.4, rel=0.15)
    (noise,) = mended(term_moves.add_option, site_at(scanner_of(data("slow noise")))).terms
    assert noise.variance**0.5 == pytest.approx(4 * KHZ, rel=0.1)


def test_drop_option():
    needless = site_at(
        scanner_of(data("beat")), fluctuator={"splitting": 28 * KHZ, "imbalance": 0.1}
    )
    (start,) = term_moves.drop_option(needless)
    assert start.terms[0].values.keys() == {"splitting"}
    needed = site_at(
        scanner_of(data("telegraph")),
        {(0, "frequency"): 15},
        fluctuator={"splitting": 30 * KHZ, "rate": 2.0},
    )
    assert not list(term_moves.drop_option(needed))


def test_split_into_beats():
    beats = {"fluctuators": {0: [{"splitting": 18e3}, {"splitting": 13e3}]}}
    scanner = scanner_of(sampled(beats, (SpectatorZZCharacterization, {})))
    state = site_at(scanner, **{"Gaussian noise": {"variance": 70.0}})
    terms = mended(term_moves.split_into_beats, state).terms
    assert sorted(t.values["splitting"] / KHZ for t in terms) == pytest.approx([13, 18], abs=0.7)
    faint = site_at(
        scanner_of(data("detuned")), {(0, "frequency"): 40}, **{"Gaussian noise": {"variance": 1.0}}
    )
    assert not list(term_moves.split_into_beats(faint))


def test_replace_term():
    state = site_at(scanner_of(data("slow noise")), fluctuator={"splitting": 7 * KHZ})
    (term,) = mended(term_moves.replace_term, state).terms
    assert term.mechanism.source is None


def test_colour_the_dephasing():
    noise = {"slow_noise": 8e3, "noise_correlation_time": 1e-5}
    state = site_at(scanner_of(sampled(noise, (NoiseSpectroscopy, {"pulses": [1, 8]}))))
    assert mended(term_moves.colour_the_dephasing, state)[1, "rate"] == pytest.approx(12, rel=0.3)


def test_add_echoed_coupling():
    echoed = {"spectator_states": "0", "decoupling": "simultaneous"}
    dataset = sampled(
        ZZ, (SpectatorZZCharacterization, {"spectator_state": "0"}), (BackflowExperiment, echoed)
    )
    model = mended(coupling_moves.add_echoed_coupling, site_at(scanner_of(dataset)))
    assert in_khz(model, (1, "splitting")) == 28


def test_rescan_coupling():
    state = site_at(scanner_of(data("zz")), {(1, "splitting"): -150})
    assert in_khz(mended(coupling_moves.rescan_coupling, state), (1, "splitting")) == 28


def test_doubt_hidden_coupling():
    state = site_at(
        scanner_of(data("unread"), known_t1={1: 6e-5}),
        {(0, "frequency"): 28, (1, "splitting"): -28},
    )
    assert in_khz(mended(coupling_moves.doubt_hidden_coupling, state), (1, "splitting")) == 28


def test_term_as_coupling():
    state = site_at(
        scanner_of(data("unread")), {(0, "frequency"): 14}, fluctuator={"splitting": 28 * KHZ}
    )
    model = mended(coupling_moves.term_as_coupling, state)
    assert (in_khz(model, (1, "splitting")), model.terms) == (28, ())


def test_swap_owners():
    scanner = scanner_of(data("two unread"), known_t1={1: 60e-6, 2: 300e-6})
    state = site_at(scanner, {(1, "splitting"): -40, (2, "splitting"): 70})
    assert in_khz(mended(coupling_moves.swap_owners, state), (1, "splitting")) == 70


def test_toggle_labelled_couplings():
    toggle, scanner = coupling_moves.toggle_labelled_couplings, scanner_of(data("plain"))
    assert [start.coupled for start in toggle(site_at(scanner))] == [[1]]
    assert [start.coupled for start in toggle(site_at(scanner, {(1, "splitting"): 0}))] == [[]]
    assert not list(toggle(site_at(scanner_of(data("zz")), {(1, "splitting"): 28})))


def test_other_readings_of_one_quadrature():
    both = sampled({"beat_frequency": 14e3, "detuning": 40e3}, (SpectatorZZCharacterization, {}))
    beat = {"splitting": 28 * KHZ}
    state = site_at(
        scanner_of(both.select(both.bases[:, 0] != "Y")), {(0, "frequency"): 40}, fluctuator=beat
    )
    images = list(moves.other_readings_of_one_quadrature(state))
    assert [in_khz(image, (0, "frequency")) for image in images] == [-40, -14]
    for image in images:
        assert fitted(state.likelihood, image).deviance == pytest.approx(
            state.solution.deviance, abs=3
        )
    assert not list(moves.other_readings_of_one_quadrature(site_at(scanner_of(both))))


def test_every_move_has_a_test():
    assert {f"test_{move.__name__}" for move in moves.MOVES + moves.LAST_MOVES} <= globals().keys()


@pytest.mark.parametrize(
    ("opening", "name"),
    [
        (openings.first_models, "zz"),
        (openings.best_lines, "beat"),
        (openings.other_peaks, "plain"),
        (openings.cosine_products, "two beats"),
        (openings.cosine_products, "two unread"),
    ],
)
def test_an_opening_reaches_a_good_fit(opening, name):
    scanner = scanner_of(data(name))
    starts = opening(scanner, openings.relaxed_base(scanner.likelihood))
    assert best_of(scanner, starts).goodness.chisq < 1.35


def test_prepared_couplings():
    states = ({"spectator_state": state} | UNREAD for state in "01")
    scanner = scanner_of(sampled(ZZ, *((SpectatorZZCharacterization, own) for own in states)))
    starts = openings.prepared_couplings(scanner, openings.relaxed_base(scanner.likelihood))
    assert in_khz(best_of(scanner, starts).model, (1, "splitting")) == 28
