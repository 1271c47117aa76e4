"""The reduced problem of the slow noise, against fits of the whole model."""

from collections import Counter

import pytest

from qiskit_nonmarkov import SpectatorZZCharacterization
from qiskit_nonmarkov.inference.model.problem import Problem, unfitted
from qiskit_nonmarkov.inference.search import moves, search, term_moves
from qiskit_nonmarkov.inference.search.anchor import Anchor
from qiskit_nonmarkov.inference.search.effort import BUDGET
from qiskit_nonmarkov.inference.search.ranking import VALUE_MARGIN
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from tests.inference.test_moves import KHZ, TWO, sampled, scanner_of, site_at

COUPLED = {(1, "splitting"): 70, (2, "splitting"): -40}
CANDIDATES = {
    "fluctuator": {"splitting": 6 * KHZ},
    "Gaussian noise": {"variance": (3 * KHZ) ** 2, "rate": 1.0},
}


def scanner_with(**noise):
    return scanner_of(sampled(TWO | noise, (SpectatorZZCharacterization, {})))


@pytest.fixture(scope="module")
def fit():
    """Two spectators, and telegraph noise that the fit takes for static Gaussian noise."""
    scanner = scanner_with(fluctuators={0: {"splitting": 7e3, "rate": 1e4}})
    return site_at(scanner, COUPLED, **{"Gaussian noise": {"variance": 4.0}}).solution


def with_only(fit, name, values):
    return fit.model.with_terms([fit.likelihood.term(MECHANISMS[name], values)])


@pytest.mark.parametrize("name", CANDIDATES)
def test_the_reduced_problem_finds_the_optimum_of_the_whole(fit, name):
    start = with_only(fit, name, CANDIDATES[name])
    reduced, whole = Anchor(fit).reduced_problem(start), Problem(fit.likelihood, start)
    assert len(reduced.start) < len(whole.start) / 2
    found, exact = reduced.screen(), whole.minimise()
    # The farther from the anchor, the less exact the linear response is.
    expected = pytest.approx(exact.deviance, abs=1 + 0.02 * abs(exact.deviance - fit.deviance))
    assert found.deviance == expected
    # The parameters that it does not vary have followed.
    assert unfitted(fit.likelihood, found.model).deviance == expected


def test_another_coupling_or_a_defect_needs_the_whole_model(fit):
    anchor = Anchor(fit)
    defect = {"coupling": 20 * KHZ, "detuning": 70 * KHZ, "rate": 3.0}
    assert anchor.reduced_problem(with_only(fit, "defect", defect)) is None
    assert anchor.reduced_problem(fit.model.updated({(1, "splitting"): 60 * KHZ})) is None


@pytest.mark.parametrize("noise", [{"slow_noise": 3e3}, {"beat_frequency": {0: 5e3}}])
def test_the_search_ends_where_it_would_with_whole_fits_alone(noise, monkeypatch):
    scanner = scanner_with(**noise)
    quick = search.search(scanner, BUDGET)
    monkeypatch.setattr(Anchor, "reduced_problem", lambda *_: None)
    slow = search.search(scanner, BUDGET)
    assert quick.effort < slow.effort
    assert quick.reported.model.shape == slow.reported.model.shape
    assert quick.reported.deviance == pytest.approx(slow.reported.deviance, abs=0.3)
    shapes = [{s.model.shape for s in r.rivals(VALUE_MARGIN / 2)} for r in (quick, slow)]
    assert shapes[0] == shapes[1]


def test_a_move_that_failed_is_not_repeated_beside_other_slow_noise(monkeypatch):
    """Gaussian noise and a weak fluctuator fit alike, so both are explored."""
    calls = Counter()

    def add_a_needless_defect(state):
        calls[state.solution.model.shape] += 1
        values = {"coupling": KHZ, "detuning": 70 * KHZ, "rate": 3.0}
        term = state.likelihood.term(MECHANISMS["defect"], values)
        if state.model.terms and not state.model.exchanges:
            yield state.model.with_terms([*state.model.terms, term])

    scanner = scanner_with(slow_noise=2e3)
    monkeypatch.setattr(moves, "MOVES", (term_moves.replace_term, add_a_needless_defect))
    search.search(scanner, BUDGET)
    each_time = calls.total()
    calls.clear()
    monkeypatch.setattr(moves, "APART_FROM_SLOW_NOISE", {add_a_needless_defect})
    search.search(scanner, BUDGET)
    assert 0 < calls.total() < each_time
