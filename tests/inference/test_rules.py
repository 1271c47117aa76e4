"""Each rule alone: facts under which it applies, and the nearest ones under which it does not."""

from dataclasses import replace

import numpy as np
import pytest

from qiskit_nonmarkov.inference.decide import (
    advice,
    couplings,
    fit_quality,
    source,
    verdict,
)
from qiskit_nonmarkov.inference.decide.couplings import combine_ends
from qiskit_nonmarkov.inference.decide.imperfections import stands_out
from qiskit_nonmarkov.inference.decide.kernel import prefers_exponentials
from qiskit_nonmarkov.noise.idle import choose_sequence
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Why, because, say

DOUBT = because(Why.IMPRECISE)
ZZ, BEAT, DEFECT = (frozenset({name}) for name in ("spectator_zz", "local_beat", "defect"))

# For each kind of facts, those of a case with nothing to remark on.
VERDICT = verdict.VerdictFacts(
    ambiguity=(),
    has_ramsey_sweep=True,
    revival_p_value=0.011,
    model_p_value=0.5,
    relaxation_p_value=0.011,
    zz_is_established=False,
    has_zz_lines=False,
    has_terms=False,
    needs_more=False,
    model_rise=0.0,
    sampled_rise=0.0,
    least_rise=0.05,
    least_zz=None,
    duration=1e-4,
)
SOURCE = source.SourceFacts(
    obstacles=(),
    blind=(),
    found=BEAT,
    suspected=BEAT,
    num_terms=1,
    broken=[],
    is_quiet=False,
    unexplained_revival=(),
    unprobed=(),
    couplings_are_labelled=True,
    may_be_unread_spectator=False,
)
COUPLING = couplings.CouplingFacts(
    value=20.0,
    error=0.5,
    is_out_of_range=False,
    is_labelled=False,
    was_excited=True,
    is_tied=True,
    shows_decay=True,
    other_values=[21.9],
    rivals=[couplings.Rival([21.0], [])],
)
ADVICE = advice.AdviceFacts(has_pulses=False, gain=1.01, error=0.01)

# The rule, facts that leave it silent, the changes that make it speak, and the value and the
# kinds of reason that it then gives.
CASES = [
    (verdict.revives, VERDICT, {"revival_p_value": 0.009}, "revival"),
    (verdict.coupled, replace(VERDICT, zz_is_established=True), {"has_zz_lines": True}, "coupled"),
    (
        verdict.coupled,
        replace(VERDICT, zz_is_established=True),
        {"has_ramsey_sweep": False},
        "coupled",
    ),
    (
        verdict.coupled,
        replace(VERDICT, has_zz_lines=True),
        {"zz_is_established": True, "model_rise": 0.1},
        "coupled unseen_revival",
    ),
    (verdict.blind, VERDICT, {"has_ramsey_sweep": False}, "undetermined no_free_precession"),
    (verdict.blind, VERDICT, {"ambiguity": DOUBT}, "undetermined imprecise"),
    (
        verdict.may_revive,
        replace(VERDICT, has_terms=True, model_rise=0.059),
        {"sampled_rise": 0.061},
        "undetermined revival_or_decay",
    ),
    (verdict.correlated, VERDICT, {"needs_more": True}, "correlated"),
    (
        verdict.nonexponential_relaxation,
        replace(VERDICT, relaxation_p_value=0.002),
        {"relaxation_p_value": 9e-4},
        "correlated relaxation_is_the_cause",
    ),
    (
        verdict.wanders,
        replace(VERDICT, has_terms=True),
        {"wander_p_value": 1e-9},
        "correlated wandered",
    ),
    (verdict.on_one_point, VERDICT, {"lone_delay": 1e-4}, "undetermined one_point"),
    (couplings.diluted, COUPLING, {"oscillation_p_value": 9e-4}, "spectator_exchanges"),
    (verdict.marginal, VERDICT, {"relaxation_p_value": 0.009}, "undetermined marginal_noise"),
    (verdict.marginal, VERDICT, {"has_terms": True}, "undetermined marginal_noise"),
    (verdict.memoryless, None, VERDICT, "none revival_could_hide"),
    (verdict.memoryless, None, replace(VERDICT, least_zz=300.0), "none revival_or_zz_could_hide"),
    (source.obstructed, SOURCE, {"obstacles": DOUBT}, "undetermined imprecise"),
    (
        source.obstructed,
        replace(SOURCE, blind=DOUBT),
        {"found": frozenset()},
        "undetermined imprecise",
    ),
    (source.beside_broken_neighbours, SOURCE, {"broken": [4]}, "undetermined beat_beside_broken"),
    (
        source.beside_broken_neighbours,
        replace(SOURCE, broken=[4], found=ZZ),
        {"found": ZZ | BEAT},
        "spectator_zz further_beat_beside_broken",
    ),
    (
        source.no_source,
        SOURCE,
        {"is_quiet": True, "found": DEFECT},
        "none not_exponential caused_by",
    ),
    (
        source.no_source,
        SOURCE,
        {"is_quiet": True, "unexplained_revival": DOUBT},
        "undetermined imprecise",
    ),
    (
        source.marginal_coupling,
        replace(SOURCE, suspected=ZZ),
        {"found": frozenset()},
        "undetermined marginal_coupling",
    ),
    (
        source.beat_or_spectator,
        replace(SOURCE, may_be_unread_spectator=True, found=DEFECT),
        {"found": BEAT},
        "undetermined beat_or_spectator",
    ),
    (
        source.beside_an_unsure_exchange,
        SOURCE,
        {"unsure_exchange": DOUBT},
        "undetermined imprecise",
    ),
    (source.beat_or_slow_noise, SOURCE, {"found": frozenset()}, "undetermined beat_or_slow_noise"),
    (source.established, None, replace(SOURCE, found=ZZ | BEAT), "both"),
    (source.established, None, replace(SOURCE, found=ZZ | DEFECT | BEAT), "defect"),
    (source.established, None, replace(SOURCE, found=ZZ), "spectator_zz slower_noise_too"),
    (couplings.unresolved, COUPLING, {"is_out_of_range": True}, "coupling_out_of_range"),
    (couplings.second_peak, COUPLING, {"other_values": [22.1]}, "another_value_fits"),
    (couplings.never_excited, COUPLING, {"was_excited": False}, "only_by_reset_error"),
    (couplings.untied, COUPLING, {"is_tied": False}, "role_undecided"),
    (
        couplings.untied,
        COUPLING,
        {"is_tied": False, "shows_decay": False},
        "role_undecided sign_undecided",
    ),
    (couplings.disputed, COUPLING, {"rivals": [couplings.Rival([-20.0], [])]}, "sign_undecided"),
    (couplings.disputed, COUPLING, {"rivals": [couplings.Rival([], [20.0])]}, "role_undecided"),
    (couplings.disputed, COUPLING, {"rivals": [couplings.Rival([5.0], [])]}, "not_needed"),
    (advice.obstructed, ADVICE, {"obstacles": DOUBT}, "no_advice"),
    (advice.ambiguous, ADVICE, {"ambiguity": DOUBT}, "all_agree"),
    (advice.ambiguous, ADVICE, {"ambiguity": DOUBT, "least_gain": 0.9}, "no_advice"),
    (advice.pulses_pay, ADVICE, {"has_pulses": True}, ""),
    (advice.pulses_pay, ADVICE, {"has_pulses": True, "may_harm": True}, "gain_unproven"),
    (advice.nothing_to_remove, ADVICE, {"is_memoryless": True}, ""),
    (
        advice.nothing_to_remove,
        ADVICE,
        {"is_memoryless": True, "source_doubts": DOUBT},
        "imprecise",
    ),
    (advice.not_worthwhile, None, ADVICE, "echo_gains_little"),
    (
        advice.not_worthwhile,
        None,
        replace(ADVICE, gain=0.9, error=0.11),
        "gain_uncertain echo_harms",
    ),
]


def described(outcome):
    """The value, if there is one, and the kinds of its reasons, all of which have words."""
    if isinstance(outcome, advice.Caveats):
        value, reasons = [], outcome.doubts + outcome.notes
    elif isinstance(outcome, tuple):
        value, reasons = [], outcome
    elif isinstance(outcome, Judged):
        value, reasons = [outcome.value], outcome.doubts + outcome.notes
    else:
        value, reasons = [outcome.value], outcome.reasons
    assert "{" not in (say(reasons) or "")
    return " ".join([*value, *(str(reason.kind) for reason in reasons)])


@pytest.mark.parametrize(
    ("rule", "silent", "changes", "expected"),
    CASES,
    ids=[f"{case[0].__module__.rpartition('.')[2]}.{case[0].__name__}" for case in CASES],
)
def test_a_rule(rule, silent, changes, expected):
    if silent is None:
        assert described(rule(changes)) == expected
    else:
        assert not rule(silent)
        assert described(rule(replace(silent, **changes))) == expected


def test_every_rule_of_every_table_has_a_case():
    modules = (couplings, advice, source, verdict)
    tables = [table for m in modules for name, table in vars(m).items() if name.endswith("_RULES")]
    assert len(tables) >= len(modules)
    assert {rule for table in tables for rule in table} <= {case[0] for case in CASES}


@pytest.mark.parametrize(
    ("beats", "expected", "is_coupled", "reason"),
    [
        ([25e3], -240e3, False, ""),
        ([25e3], 0.0, False, "detuning_and_beat_swap"),
        ([230e3], -240e3, False, "detuning_and_beat_swap"),
        ([], 1e5, False, "detuning_or_beat"),
        ([], 0.0, True, "signs_unseen"),
    ],
)
def test_what_one_quadrature_leaves_open(beats, expected, is_coupled, reason):
    assert described(fit_quality.one_quadrature(-250e3, beats, expected, is_coupled)) == reason


def test_no_two_kinds_of_reason_have_the_same_words():
    """An enum would silently make one of them another name of the other."""
    assert len(Why.__members__) == len(Why)


@pytest.mark.parametrize(
    ("errors", "num_pulses", "expected"),
    [
        ([0.2, 0.1, 0.05, 0.048, 0.06], [0, 2, 4, 8, 16], 2),
        ([0.2, 0.198, 0.2, 0.3, 0.2], [0, 2, 4, 8, 16], 0),
        ([0.2, 0.151, 0.15, 0.149], [0, 2, 2, 4], 2),
        ([np.inf, 0.3, np.inf], [0, 2, 4], 1),
        ([3e-5, 0.0], [0, 2], 0),
    ],
)
def test_pulses_must_pay_and_beat_fewer(errors, num_pulses, expected):
    assert choose_sequence(errors, num_pulses) == expected


def test_an_edge_stands_on_its_good_ends():
    good, other, bad = Judged(10.0, 1.0), Judged(12.0, 1.0), Judged(50.0, 1.0, DOUBT)
    assert combine_ends({0: good, 1: other}, 1) == Judged(11.0, pytest.approx(0.5**0.5), chisq=0)
    one = combine_ends({0: bad, 1: good}, 1)
    assert (one.value, one.doubts) == (10.0, ())
    assert (
        say(one.notes) == "measured from one end only; from qubit 0: the data barely constrain it"
    )
    assert combine_ends({0: bad, 1: bad}, 1).doubts


def test_the_single_thresholds():
    assert [stands_out(value, 1.0) for value in (3.9, -4.1)] == [False, True]
    assert [prefers_exponentials("auto", chisq, 10.0) for chisq in (7.1, 6.9)] == [False, True]
    assert prefers_exponentials("exponentials", 20.0, 10.0)
