"""The advice as the summary words it."""

import re

import numpy as np
import pytest

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    SpectatorZZCharacterization,
    summarize,
)
from tests.helpers import row, run


@pytest.mark.parametrize(("qubits", "is_blind"), [([0], True), ([0, 1], False)])
def test_only_a_run_that_could_see_zz_says_that_nothing_needs_doing(qubits, is_blind):
    backend = IdleNoiseSimulator(2, t1=2e-4, t2=1e-4, f_zz={(0, 1): 0}, seed=0)
    text = " ".join(summarize(run(SpectatorZZCharacterization(qubits), backend)).split())
    assert ("could not see ZZ" in text) == is_blind
    assert ("nothing needs doing" in text) != is_blind


def test_the_summary_says_what_each_cause_costs():
    noise = {"f_zz": {(0, 1): 8e3}, "beat_frequency": {0: 6e3}, "slow_noise": {0: 2.5e3}}
    backend = IdleNoiseSimulator(2, t1=2e-4, t2=2e-4, seed=0, **noise)
    data = run(SpectatorZZCharacterization([0, 1]), backend, None, idle_time=30e-6)
    causes, kept = row(data, "idle_error").extra["causes"], np.exp(-30 / 200)
    assert causes.pop("T1 and T2") == pytest.approx((1 - kept) / 2, rel=0.1)
    factors = np.cos(np.pi * 0.36), np.cos(np.pi * 0.24), np.exp(-((2 * np.pi * 0.075) ** 2) / 2)
    expected = sorted(kept * (1 - factor) / 3 for factor in factors)
    assert sorted(causes.values()) == pytest.approx(expected, rel=0.15)
    text = " ".join(summarize(data).split())
    assert re.search(r"In an idle of 30 µs, .* come 1\d% from a fluctuator, 7\.\d% from ZZ", text)


def test_a_survey_counts_what_it_found():
    noise = {"beat_frequency": {0: 9e3, 2: 9e3}, "frequency_wander": {1: 1500}}
    backend = IdleNoiseSimulator(3, f_zz={(0, 1): 0, (1, 2): 0}, t1=2e-4, t2=2e-4, seed=0, **noise)
    text = " ".join(summarize(run(DeviceSurvey(backend=backend), backend, None)).split())
    assert "a beat on 2 (9 kHz)" in text
    assert "a wandering frequency on 1" in text
