"""The advice as the summary words it."""

import re

import pytest

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    SpectatorZZCharacterization,
    summarize,
)
from tests.support.helpers import run


@pytest.mark.parametrize(("qubits", "is_blind"), [([0], True), ([0, 1], False)])
def test_only_a_run_that_could_see_zz_says_that_nothing_needs_doing(qubits, is_blind):
    backend = IdleNoiseSimulator(2, t1=2e-4, t2=1e-4, f_zz={(0, 1): 0}, seed=0)
    text = " ".join(summarize(run(SpectatorZZCharacterization(qubits), backend)).split())
    assert ("could not see ZZ" in text) == is_blind
    assert ("nothing needs doing" in text) != is_blind


def test_a_survey_counts_what_it_found():
    noise = {"beat_frequency": {0: 9e3, 2: 9e3}, "frequency_wander": {1: 1500}}
    backend = IdleNoiseSimulator(3, f_zz={(0, 1): 0, (1, 2): 0}, t1=2e-4, t2=2e-4, seed=0, **noise)
    text = " ".join(summarize(run(DeviceSurvey(backend=backend), backend, None)).split())
    assert "a fluctuator with a shift of ±9 kHz on 2 qubits" in text
    assert re.search(r"a frequency that wanders by [\d.]+ kHz on 1 qubit\b", text)
