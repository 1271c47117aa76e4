"""The first screen in a terminal: what needs attention, why, what to do, and in which words."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from qiskit_experiments.framework import ParallelExperiment
from qiskit_experiments.library import T1

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.cli.main import main
from qiskit_nonmarkov.noise.records import Coherence, ZZCoupling
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.page.cards import cards_of
from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.reasons import Why, because
from qiskit_nonmarkov.results.result_table import ECHOED_PHASE, all_results
from qiskit_nonmarkov.store.stored_runs import save_to
from tests.support.helpers import pair_device, run
from tests.support.troubled_chip import SIZE, troubled_survey

DOCS = Path(__file__).parents[2] / "docs"


def paragraphs(source):
    """The summary, with each wrapped sentence on one line."""
    return nm.summarize(source).replace("\n    ", " ").splitlines()


def changed(noise, kind, qubits, **fields):
    parts = [
        replace(part, **fields) if isinstance(part, kind) and part.qubits in qubits else part
        for part in noise.parts
    ]
    return nm.DeviceNoise.of(noise.device, parts)


def test_each_trouble_has_one_line_with_its_cause_and_its_action():
    text = nm.summarize(troubled_survey())
    assert len(text.splitlines()) <= 30
    lines = paragraphs(troubled_survey())
    assert lines[0] == "6 of the 18 qubits and 1 of the 17 edges of fake_chain need attention."
    expected = [
        r"Qubit 2: no signal.*\. Avoid\.",
        r"Qubit 0: a short T1 \(2[45]\.\d+ ± [\d.]+ µs\), 1\d.* error with pulses\. Avoid\.",
        r"Qubit 4: pure dephasing \(T2 echo of .*\. Avoid\.",
        r"Qubits 11 and 12: a frequency collision.*\. Retune one of the two, or avoid them\.",
        r"Qubit 6: a defect\. Use fast pulses on two axes\.",
        r"Edge 16–17: strong ZZ \(-7[56]\.\d+ ± .*\. Use staggered pulses\.",
    ]
    concerns = [line for line in lines if re.match(r"(Qubit|Edge)s? \d[^:]*:", line)]
    assert len(concerns) == len(expected)
    for pattern, line in zip(expected, concerns, strict=True):
        assert re.fullmatch(pattern, line)
    assert "\n2  " not in text.partition("The qubits with the largest errors:")[2]
    # The largest error without pulses is that of the fluctuator, which pulses cure.
    assert nm.error_budget(troubled_survey(), 1e-5).total[8] > 0.25


def test_memory_and_defects_are_counted_once_and_plainly():
    text = " ".join(paragraphs(troubled_survey()))
    assert re.search(r"\d+ of 18 qubits have memory.*It comes from .*fluctuators", text)
    assert not re.search(r"defects? on \d", text)
    assert "qubit" in set(re.findall(r" on \d+ (\w+)", text)) <= {"qubit", "pair"}


def test_a_chip_with_nothing_wrong_says_so():
    backend = nm.IdleNoiseSimulator(3, f_zz={(0, 1): 0, (1, 2): 0}, t1=2e-4, t2=2e-4, seed=0)
    lines = paragraphs(run(nm.DeviceSurvey(backend=backend), backend, None))
    assert lines[0].startswith("None of the 3 qubits or 2 edges")
    assert lines[2].startswith("No qubit shows memory")


@pytest.mark.parametrize(("shortest", "is_listed"), [(115e-6, True), (160e-6, False)])
def test_the_worst_qubit_of_an_even_chip_is_listed_if_it_is_clearly_worse(shortest, is_listed):
    t1 = [200e-6] * 5 + [shortest]
    edges = {(k, k + 1): 0 for k in range(5)}
    backend = nm.IdleNoiseSimulator(6, f_zz=edges, t1=t1, t2=[1.8 * t for t in t1], seed=0)
    text = nm.summarize(run(nm.DeviceSurvey(backend=backend), backend, None))
    assert ("Qubit 5: a short T1" in text) == is_listed
    assert text.startswith("1 of the 6" if is_listed else "None of the 6")


def test_a_t1_that_is_usual_on_its_chip_is_not_called_short():
    edges = {(k, k + 1): 0 for k in range(5)}
    backend = nm.IdleNoiseSimulator(6, f_zz=edges, t1=1e-4, t2=[2e-4] * 5 + [8e-5], seed=0)
    data = run(nm.DeviceSurvey(backend=backend), backend, None)
    budget = nm.error_budget(data, 1e-5).loc[5]
    assert budget.relaxation > budget.dephasing
    assert "Qubit 5: pure dephasing" in nm.summarize(data)


def test_a_dead_gate_is_kept_in_the_noise_and_told(cli):
    text = cli("survey", "--backend", "fake_pittsburgh", "--qubits", "83,96", "--out", "pair")
    assert "Edge 83–96: no working two-qubit gate. Avoid." in text
    assert not nm.DeviceNoise.load("pair/noise.json").part(ZZCoupling, 83, 96).has_gate


@pytest.mark.parametrize(
    ("qubits", "words"), [([(15,)], "run --qubit 15"), ([(8,), (15,)], "--qubits 7,8,9,14,15,16")]
)
def test_the_command_for_fits_in_doubt_can_be_pasted(cli, qubits, words):
    noise = replace(nm.DeviceNoise.from_runs(troubled_survey()), device="fake_pittsburgh")
    noise = changed(noise, Coherence, qubits, doubts=because(Why.CUT_SHORT))
    (command,) = [line for line in nm.summarize(noise).splitlines() if "qiskit-nonmarkov" in line]
    assert words in command
    assert "circuits of" in cli(*shlex.split(command)[1:], "--dry-run")
    assert "qiskit-nonmarkov" not in nm.summarize(replace(noise, device="a; rm -r b"))


def test_a_high_error_from_a_fit_in_doubt_is_not_stated_as_certain():
    noise = nm.DeviceNoise.from_runs(troubled_survey())
    noise = changed(noise, Coherence, [(0,)], doubts=because(Why.CUT_SHORT))
    (line,) = [line for line in paragraphs(noise) if line.startswith("Qubit 0:")]
    assert re.match(
        r"Qubit 0: probably a short T1 .*about 1\d% error.*Avoid, and measure again:", line
    )


def test_an_error_that_only_poor_pulses_leave_is_not_put_down_to_t1():
    noise = nm.DeviceNoise.from_runs(troubled_survey())
    noise = changed(noise, Coherence, [(8,)], pulse_loss=0.9)
    (line,) = [line for line in paragraphs(noise) if line.startswith("Qubit 8:")]
    assert line.startswith("Qubit 8: poor pulses, ")


def test_an_error_that_readouts_leave_is_put_down_to_them():
    effects = {(15, 14): {"dephasing": 0.1}}
    backend = nm.IdleNoiseSimulator(
        SIZE, name="fake_chain", f_zz={(14, 15): 3e3}, readout_effects=effects, seed=0
    )
    readouts = run(nm.ReadoutIdleExperiment([15], backend), backend, None)
    lines = paragraphs([troubled_survey(), readouts])
    (line,) = [line for line in lines if line.startswith("Qubit 15:")]
    assert re.fullmatch(r"Qubit 15: noise from nearby readouts .*\. Avoid as a data qubit\.", line)


def test_qubits_with_a_readout_run_alone_do_not_pass_for_good_ones():
    edges = {(k, k + 1): 0 for k in range(5)}
    backend = nm.IdleNoiseSimulator(6, f_zz=edges, t1=1e-4, t2=1e-4, seed=0)
    survey = run(nm.DeviceSurvey([0, 1]), backend, None)
    readouts = run(nm.ReadoutIdleExperiment(range(6), backend), backend, None)
    text = "\n".join(paragraphs([survey, readouts]))
    assert text.startswith("None of the 6 qubits")
    median = re.search(r"of the 2 qubits that were measured most fully is ([\d.]+)%", text)[1]
    assert float(median) == pytest.approx(50 * (1 - np.exp(-0.1)), abs=0.3)
    assert "That leaves out 4 qubits that no run tested for memory." in text
    assert set(re.findall(r"^(\d) +\d", text, re.MULTILINE)) == {"0", "1"}


def test_qubits_with_t1_alone_do_not_pass_for_good_ones():
    edges = {(k, k + 1): 0 for k in range(5)}
    backend = nm.IdleNoiseSimulator(6, f_zz=edges, t1=[2e-4] * 5 + [2e-5], t2=4e-5, seed=0)
    sweeps = [T1([qubit], np.linspace(0, 2e-4, 30), backend) for qubit in range(2, 6)]
    stock = ParallelExperiment(sweeps, backend).run(shots=1000, analysis=None, backend_run=True)
    survey = run(nm.DeviceSurvey([0, 1]), backend, None)
    lines = paragraphs([survey, nm.analyze(stock.block_for_results())])
    (concern,) = [line for line in lines if re.match(r"Qubits? \d", line)]
    assert concern.startswith("Qubit 5: a short T1")
    median = re.search(r"of the 2 qubits that were measured most fully is ([\d.]+)%", lines[1])[1]
    assert float(median) == pytest.approx(8.2, abs=0.4)
    assert {line[0] for line in lines if re.match(r"\d +at least", line)} == set("2345")


def test_a_fast_start_is_not_called_a_short_t1():
    edges = {(k, k + 1): 0 for k in range(3)}
    states = {1: [{"share": 0.25, "t1": 6e-6}]}
    backend = nm.IdleNoiseSimulator(4, f_zz=edges, t1=3e-4, t2=4e-4, second_states=states, seed=0)
    table = nm.needs_attention(run(nm.DeviceSurvey(backend=backend), backend, None))
    assert table[["qubits", "cause"]].values.tolist() == [[(1,), "a fast initial decay"]]


def test_a_file_of_t1_sweeps_is_ranked_by_t1_and_says_nothing_of_pulses():
    times = np.linspace(0, 250, 60)
    rng = np.random.default_rng(0)
    curves = {f"p1_q{q}": np.exp(-times / t1) for q, t1 in enumerate([70, 50, 90, 60, 80])}
    # The longest T1 has the largest error in a short idle.
    curves["p1_q5"] = 0.7 * np.exp(-times / 200) + 0.3 * np.exp(-times / 5)
    table = pd.DataFrame({name: rng.binomial(4000, p) / 4000 for name, p in curves.items()})
    text = nm.summarize(nm.analyze(table.assign(delay_us=times), experiment="t1", plot=False))
    assert re.findall(r"^(\d) +\d", text, re.MULTILINE) == list("130425")
    assert "with pulses" not in text


def test_only_a_significant_phase_is_to_be_undone():
    effects = {(8, 7): {"phase": 0.3}, (14, 13): {"phase": 0.03}, (16, 15): {"dephasing": 1e-3}}
    edges = {(k, k + 1): 3e3 for k in range(SIZE - 1)}
    backend = nm.IdleNoiseSimulator(
        SIZE, name="fake_chain", f_zz=edges, readout_effects=effects, seed=0
    )
    runs = [troubled_survey(), run(nm.ReadoutIdleExperiment([8, 14, 16], backend), backend, None)]
    table = nm.needs_attention(runs)
    assert table.qubits[table.action == "Undo with an rz"].tolist() == [(8,)]
    text = " ".join(nm.summarize(runs, all_rows=True).split())
    assert "Undo the phase of 1 qubit " in text
    assert "On 1 further qubit," in text
    cards = {card.subject: " ".join(card.sentences) for card in cards_of(Digest.of(runs, None), [])}
    assert [subject for subject, advice in cards.items() if " rz " in advice] == [(8,), (14,)]


def test_a_defect_does_not_hide_the_other_sources_of_memory():
    defects = {0: [{"coupling": 25e3, "detuning": 70e3, "lifetime": 20e-6}]}
    data = run(nm.SpectatorZZCharacterization([0, 1]), pair_device(defects=defects), 2000)
    assert "its sources are ZZ and a defect." in paragraphs(data)[0]


def test_a_run_says_what_changed_since_the_last_in_its_store(cli):
    before = nm.IdleNoiseSimulator(
        2, name="fake_manila", t1=3e-5, t2=5e-5, f_zz={(0, 1): 0}, seed=0
    )
    save_to(run(nm.DeviceSurvey([0, 1]), before, 300), nm.SQLiteExperimentService("lab.sqlite"))
    flags = "--backend fake_manila --qubits 0,1 --seed 1 --shots 300 --store lab.sqlite --out now"
    text = cli("survey", *flags.split())
    assert re.search(r"\d+ changes since 20\d\d-", text)
    assert re.search(r"Qubit 0 +T1 +(29|30)", text)
    assert "changes since" in Path("now/report.html").read_text("utf-8")


def test_a_log_has_no_progress_bar_no_repeated_note_and_no_python(cli, capsys):
    flags = "--backend fake_pittsburgh --qubits 83,96,117,125 --seed 1 --shots 200 --out out"
    assert main(["survey", *flags.split()]) == 0
    log = "".join(capsys.readouterr())
    assert log.count("listed as dead") == 1
    assert not re.search(r"\r|%\||\w=\w|\w\(|\[\d+,", log)


def test_a_run_that_did_not_measure_zz_names_no_scheme():
    data = run(nm.NoiseSpectroscopy([0]), pair_device(slow_noise={0: 6e3}), None)
    text = " ".join(paragraphs(data))
    assert "Use decoupling on qubit 0" in text
    assert "did not measure all their ZZ" in text
    assert "simultaneous" not in text


def test_the_glossary_has_every_cause_and_source():
    glossary = (DOCS / "glossary.md").read_text("utf-8")
    first_cells = re.findall(r"^\| (.*?) \|", glossary.lower(), re.MULTILINE)
    listed = {term for cell in first_cells for term in cell.split(", ")}
    words = {*terms.causes().values(), *terms.sources().values()} - {"none"}
    assert {word.lower() for word in words} <= listed


def test_every_documented_result_has_a_term():
    manual = (DOCS / "results.md").read_text("utf-8")
    tables = manual.partition("## The fitted model")[2].partition("## Artifacts")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", tables, re.MULTILINE))
    names = set(re.findall(r"`(\w+)`", first_cells))
    assert names - {"summary"} == all_results().keys() - {ECHOED_PHASE, "memory_verdict"}
    texts = [kind.label.text for kind in all_results().values()]
    assert len(set(texts)) == len(texts)


def test_the_command_that_status_proposes_measures_the_same_device(cli):
    flags = "--backend fake_manila --realistic --seed 2"
    cli("survey", *flags.split(), "--qubits", "0,1", "--shots", 100, "--out", "run")
    cli("status", "run", "--out", "merged")
    for source in ("run", "run/results.sqlite", "merged/noise.json"):
        noise = nm.DeviceNoise.from_runs(source)
        parts = [replace(part, doubts=because(Why.CUT_SHORT)) for part in noise.parts]
        replace(noise, parts=tuple(parts)).save("doubted.json")
        assert flags in cli("status", "doubted.json")
