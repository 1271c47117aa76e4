"""An option that the data contradict is named, and one that they bear out is left in peace."""

import numpy as np
import pandas as pd
import pytest

from qiskit_nonmarkov import InputError, analyze
from qiskit_nonmarkov.readers.tables import read_tables
from tests.support.helpers import pull, row

MICROS = np.arange(81.0)
DECAY = 0.03 + 0.92 * np.exp(-MICROS / 22)


def ramsey(fringe=0.1, beat=0.0, t2=40):
    waves = np.cos(2 * np.pi * fringe * MICROS) * np.cos(2 * np.pi * beat * MICROS)
    return 0.5 + 0.45 * np.exp(-MICROS / t2) * waves


def sweep(chances, shots=1000, seed=0, **columns):
    ones = np.random.default_rng(seed).binomial(shots, chances)
    return pd.DataFrame({"delay_us": MICROS, "p1": ones / shots, **columns})


def bloch(coherence=None, shots=1000, seed=0):
    """A qubit that starts in |+⟩."""
    if coherence is None:
        coherence = 0.95 * np.exp(-MICROS / 40 + 2j * np.pi * 0.06 * MICROS)
    means = np.array([coherence.real, coherence.imag, 1 - np.exp(-MICROS / 60)])
    x, y, z = 2 * np.random.default_rng(seed).binomial(shots, (1 + means) / 2) / shots - 1
    return pd.DataFrame({"t_us": MICROS, "x": x, "y": y, "z": z})


def without_unit(table, factor=1.0):
    return table.assign(delay=table.delay_us * factor).drop(columns="delay_us")


def caveats(source, **hints):
    return [found.kind for table in read_tables(source, **hints) for found in table.caveats]


@pytest.mark.parametrize(
    ("source", "hints", "words"),
    [
        (
            sweep(ramsey(0.04, t2=200)),
            {"experiment": "t1"},
            "says t1, but the curve is a fringe of 40",
        ),
        (
            sweep(ramsey()),
            {"experiment": "t1", "shots": 1000},
            "says t1, but the curve is a fringe",
        ),
        (
            sweep(ramsey()),
            {"experiment": "echo"},
            "says echo, but the curve is a fringe of 100 kHz",
        ),
        (sweep(DECAY), {"experiment": "echo"}, "says echo, but the curve decays from one state"),
        (sweep(ramsey()), {"experiment": "echo", "detuning": 9e4}, "says 90 kHz, but the echo osc"),
        (sweep(DECAY, 200), {"shots": 20_000}, "--shots says 20000, but the values scatter"),
        (without_unit(sweep(DECAY), 1e-6), {"delay_unit": "us"}, "--delay-unit says us"),
        (bloch(), {"prep": "1", "shots": 1000}, "--prep says Zm for qubit 0"),
        (bloch(), {"experiment": "echo", "shots": 1000}, "says echo, but the curve is a fringe"),
    ],
)
def test_a_wrong_option_is_named_and_gives_no_good_result(source, hints, words):
    data = analyze(source, plot=False, compare_models=False, **hints)
    assert row(data, "memory_verdict").value == "undetermined"
    assert words in row(data, "memory_verdict").doubt
    results = data.analysis_results(dataframe=True)
    assert set(results[results.name.str.endswith("_time")].quality) == {"bad"}


@pytest.mark.parametrize(
    ("source", "hints", "kind"),
    [
        (sweep(ramsey(0.2, t2=10)), {"experiment": "t1"}, "TOLD_DECAY_OSCILLATES"),
        (sweep(ramsey(0.01, t2=30)), {"experiment": "t1"}, "TOLD_DECAY_OSCILLATES"),
        (sweep(ramsey(0.03, t2=11), 4000), {"experiment": "t1"}, "TOLD_DECAY_OSCILLATES"),
        (sweep(ramsey(0.1, 0.02)), {"experiment": "t1"}, "TOLD_DECAY_OSCILLATES"),
        (
            pd.DataFrame({"delay_us": MICROS, "s21": 3j + (1 - 2j) * sweep(ramsey()).p1}),
            {"experiment": "t1"},
            "TOLD_DECAY_OSCILLATES",
        ),
        (sweep(1 - DECAY), {"experiment": "ramsey"}, "TOLD_COHERENCE_RELAXES"),
        (sweep(ramsey(), 200), {"shots": 20_000}, "TOLD_SHOTS_TOO_MANY"),
        (bloch(), {"shots": 100_000}, "TOLD_SHOTS_TOO_MANY"),
        (bloch(), {"shots": 1000, "prep": "-"}, "TOLD_PREPARATION_DIFFERS"),
        (bloch(), {"shots": 1000, "prep": "+i"}, "TOLD_PREPARATION_DIFFERS"),
        (
            [without_unit(sweep(DECAY, shots=500)), without_unit(sweep(ramsey(0), 500), 1e3)],
            {"experiment": ["t1", "echo"], "delay_unit": "ns"},
            "TOLD_UNIT_IMPLAUSIBLE",
        ),
    ],
)
def test_each_form_of_a_contradiction_is_seen(source, hints, kind):
    assert caveats(source, **hints) == [kind]


def test_a_refusal_that_follows_from_a_wrong_option_names_it():
    with pytest.raises(InputError, match=r"support no analysis.*--prep says Zp for qubit 0"):
        analyze(bloch(), prep="0", shots=1000)


def test_right_options_raise_no_doubt():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        shots = int(rng.choice([50, 1000, 8192]))
        fringe, t2 = rng.uniform(0, 0.4) ** 2, rng.uniform(10, 200)
        # The exchange with a TLS, which is resonant or not, and three neighbours in |+⟩.
        swapped = rng.uniform(0.2, 1) * np.sin(2 * np.pi * rng.uniform(0.01, 0.1) * MICROS) ** 2
        lines = np.prod(np.cos(np.outer(rng.uniform(0.1, 1.5, 3), MICROS)), axis=0)
        cases = [
            (0.05 + 0.9 * np.exp(-MICROS / rng.uniform(2, 300)), {"experiment": "t1"}),
            (
                0.03 + 0.92 * np.exp(-MICROS / rng.uniform(10, 50)) * (1 - swapped),
                {"experiment": "t1"},
            ),
            (np.full(len(MICROS), 0.4), {"experiment": "t1"}),
            (ramsey(fringe, t2=t2), {"experiment": "ramsey", "detuning": 1e6 * fringe}),
            (ramsey(rng.uniform(0.004, 0.01), t2=300), {"experiment": "ramsey"}),
            (ramsey(fringe, t2=t2), {"experiment": "echo", "detuning": 1e6 * fringe}),
            (ramsey(0, t2=t2), {"experiment": "echo"}),
            (0.5 + 0.45 * np.exp(-((3 * MICROS / t2) ** 2)), {"experiment": "echo"}),
        ]
        for chances, hints in cases:
            assert not caveats(sweep(chances, shots, seed), shots=shots, **hints), (seed, hints)
        table = bloch(0.95 * np.exp(-MICROS / t2 + 1j * fringe * MICROS) * lines, shots, seed)
        assert not caveats(table, shots=shots, prep="+"), seed


def test_a_column_confirms_what_the_option_says():
    assert not caveats(sweep(ramsey(), experiment="t1"), experiment="t1")
    assert not caveats(sweep(DECAY, 200).assign(shots=20_000))
    assert not caveats(bloch().assign(prep_0="-"), prep="-", shots=1000)


def test_the_detuning_of_an_echo_is_about_the_phase_alone():
    tables = [sweep(DECAY), sweep(ramsey(t2=30), seed=1)]
    (table,) = read_tables(tables, experiment=["t1", "echo"], detuning=2e5)
    assert [(found.kind, found.about) for found in table.caveats] == [
        ("TOLD_DETUNING_DIFFERS", "phase")
    ]
    data = analyze(tables, experiment=["t1", "echo"], detuning=1e5, plot=False)
    assert pull(row(data, "echo_time"), 30e-6) < 4
    assert not row(data, "echo_time").doubt


@pytest.mark.parametrize(
    ("source", "hints", "note"),
    [
        (sweep(ramsey()), {"detuning": 3e5}, "says 300, but the strongest fringe is at 100 kHz"),
        (sweep(ramsey(0)), {"detuning": 1e5, "experiment": "echo"}, "echo sweep has no fringe"),
        (sweep(ramsey(), detuning_hz=1e5), {"detuning": 3e5}, "states its own detunings"),
        (sweep(DECAY).assign(shots=1000), {"shots": 900}, "has 1000 shots, but --shots says 900"),
        (sweep(DECAY, 100_000), {"shots": 20}, "scatter far less than --shots 20"),
        (sweep(DECAY), {"prep": "+"}, "--prep says Xp, in which no such sweep starts"),
        (
            pd.DataFrame(
                {"t_us": MICROS, "n1": (500 * DECAY).round(), "n0": (500 * (1 - DECAY)).round()}
            ),
            {"shots": 900},
            "--shots says 900, but the table's own counts were used",
        ),
        (bloch().drop(columns="z"), {"experiment": "t1", "shots": 1000}, "holds no such sweep"),
    ],
)
def test_a_contradiction_that_changes_no_value_gets_a_note(source, hints, note):
    (table,) = read_tables(source, **hints)
    assert note in " ".join(table.notes)
    assert not table.caveats
