"""A few of the random mixes. `tests/benchmarks/mixes.py` runs as many as one likes."""

import pytest

from qiskit_nonmarkov import MemoryAnalysis
from tests.support.mixes import ANALYSED, CRASHED, outcome_of

SEEDS = range(1, 9)


def test_a_valid_mix_raises_nothing_but_an_input_error():
    outcomes = list(map(outcome_of, SEEDS))
    assert [outcome for outcome in outcomes if outcome.fate == CRASHED] == []
    assert sum(outcome.fate == ANALYSED for outcome in outcomes) > len(SEEDS) / 2


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(90, id="echoes beside too few free idles"),
        pytest.param(292, id="a spectator that is read beside too few idles"),
        pytest.param(506, id="a coupling to a qubit without a coherence"),
    ],
)
def test_a_mix_with_a_thin_sweep_is_analysed(seed):
    assert outcome_of(seed).fate == ANALYSED


def test_a_crash_is_reported_also_when_a_row_hides_it(monkeypatch):
    analyse, calls = MemoryAnalysis._analyse, []

    def failing_first(*arguments):
        calls.append(None)
        return 1 / 0 if len(calls) == 1 else analyse(*arguments)

    monkeypatch.setattr(MemoryAnalysis, "_analyse", failing_first)
    # The first mix has one qubit, and the second two.
    for seed, words in ((25, "ZeroDivisionError("), (53, "in a row analysis_error")):
        calls.clear()
        outcome = outcome_of(seed)
        assert outcome.fate == CRASHED
        assert words in outcome.detail
