"""Merging runs into a `DeviceNoise`, and its file."""

import json
import re
import shutil
from dataclasses import FrozenInstanceError, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentData

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.inference import survey
from qiskit_nonmarkov.inference.drift.steadiness import steadiness
from qiskit_nonmarkov.noise.records import Relaxation, Support
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, when
from qiskit_nonmarkov.store.stored_runs import save_to
from tests.support.devices import defect
from tests.support.helpers import random_device, row, rows, run

FIXTURES = Path(__file__).parents[1] / "fixtures"
CHAIN = {"f_zz": {(0, 1): 9e3, (1, 2): -14e3}, "t1": 300e-6, "t2": 150e-6}


def chain(seed, **changes):
    return nm.IdleNoiseSimulator(3, seed=seed, **CHAIN | changes)


@cache
def routine():
    """A survey, a readout run, and a closer look after a defect has landed on qubit 0."""
    effects = {(1, 2): {"phase": 0.3}}
    readouts = nm.ReadoutIdleExperiment([1], read_qubits=[2])
    return (
        run(nm.DeviceSurvey([0, 1, 2]), chain(1, beat_frequency={2: 8e3})),
        run(readouts, chain(2, readout_effects=effects), 300),
        run(nm.SpectatorZZCharacterization([0, 1]), chain(3, **defect(20e3, 30e3, 20e-6))),
    )


@cache
def routine_noise():
    return nm.DeviceNoise.from_runs(list(routine()))


def result(noise, name, *qubits):
    table = noise.table()
    return table[(table.name == name) & (table.qubits == qubits)].squeeze(axis=0)


def test_each_quantity_comes_from_the_last_run_that_measured_it():
    surveyed, readouts, closer = routine()
    noise = nm.DeviceNoise.from_runs([closer, readouts, surveyed])
    t1 = result(noise, "relaxation_time", 0)
    assert (t1.run, t1.quality) == (closer.experiment_id, "bad")
    assert t1.value < 100e-6
    assert t1.measured_at == closer.start_datetime.astimezone()
    assert result(noise, "defect_coupling", 0).value == pytest.approx(20e3, rel=0.05)
    assert result(noise, "beat_frequency", 2).run == surveyed.experiment_id
    assert result(noise, "readout_phase", 1, 2).run == readouts.experiment_id
    assert not noise.table().duplicated(["name", "qubits"]).any()


def test_every_reader_takes_a_list_or_the_record(tmp_path):
    runs = list(routine())
    noise = nm.DeviceNoise.from_runs(runs)
    backend = chain(0)
    readers = [
        lambda source: nm.error_budget(source, 5e-6).to_csv(),
        lambda source: nm.MasterEquation.from_experiment_data(source, 2).channel(5e-6),
        lambda source: (
            nm.IdleNoiseSimulator.from_experiment_data(source).target.qubit_properties[1].t1
        ),
        lambda source: nm.summarize(source).partition("\n\n")[0],
        lambda source: len(nm.decoupling_pass_manager(backend, source)),
    ]
    for read in readers:
        assert read(runs) == read(runs[::-1]) == read(noise)
    target = nm.calibrated_target(runs, chain(0, t1=222e-6))
    # Neither yesterday's good T1 nor the listed one may hide today's defect.
    assert [q.t1 for q in target.qubit_properties] == pytest.approx([45e-6, 3e-4, 3e-4], rel=0.1)
    for k, source in enumerate((runs, noise)):
        nm.write_report(source, tmp_path / f"{k}.html")
        assert "defect" in (tmp_path / f"{k}.html").read_text(encoding="utf-8")


def measured_t1(day, t1, error=2e-6, support=Support.GOOD, qubit=0):
    doubts = when(support == Support.DOUBTED, Why.IMPRECISE)
    part = Relaxation(
        qubits=(qubit,),
        measured_at=datetime(2026, 1, 1, tzinfo=UTC) + timedelta(days=day),
        run=f"day {day}",
        rate=1 / t1,
        support=support,
        estimates=(Estimate("relaxation_time", t1, (qubit,), error, "s", doubts),),
    )
    return nm.DeviceNoise.of("chip", [part])


@pytest.mark.parametrize(
    ("newer", "expected"),
    [
        (measured_t1(1, 203e-6), "day 1"),
        (measured_t1(1, 190e-6, 40e-6, Support.DOUBTED), "day 0"),
        (measured_t1(1, 50e-6, 10e-6, Support.DOUBTED), "day 1"),
        (measured_t1(1, 190e-6, 10e-6, Support.INDIRECT), "day 0"),
        (measured_t1(1, 50e-6, 3e-6, Support.INDIRECT), "day 1"),
        (measured_t1(1, 50e-6, 3e-6, Support.UNMEASURED), "day 0"),
        (measured_t1(1, 50e-6, qubit=1), "day 0"),
    ],
)
def test_the_rule(newer, expected):
    noise = nm.DeviceNoise.from_runs([newer, measured_t1(0, 200e-6)])
    assert result(noise, "relaxation_time", 0).run == expected


@pytest.mark.parametrize("seed", range(20))
def test_merging_ignores_order_repeats_and_grouping(seed):
    rng = np.random.default_rng(seed)
    noises = [
        measured_t1(
            int(rng.integers(4)),
            float(rng.choice([60e-6, 200e-6]) * rng.uniform(0.95, 1.05)),
            float(rng.choice([2e-6, 30e-6])),
            list(Support)[rng.integers(len(Support))],
            int(rng.integers(2)),
        )
        for _ in range(8)
    ]
    noises += [replace(nm.DeviceNoise.from_runs(data), device="chip") for data in routine()]
    merged = nm.DeviceNoise.from_runs(noises)
    repeated = noises + [noises[k] for k in rng.integers(len(noises), size=4)]
    shuffled = [repeated[k] for k in rng.permutation(len(repeated))]
    cut = rng.integers(1, len(shuffled))
    in_steps = [nm.DeviceNoise.from_runs(shuffled[:cut]), *shuffled[cut:]]
    for source in (shuffled, in_steps, [merged, merged]):
        assert nm.DeviceNoise.from_runs(source) == merged
        assert nm.DeviceNoise.from_runs(source).table().equals(merged.table())


@pytest.mark.parametrize("seed", range(4))
def test_saving_and_loading_changes_nothing(seed, tmp_path):
    rng = np.random.default_rng(seed)
    backend = nm.IdleNoiseSimulator(**random_device(rng, couplings=(10e3, 80e3)))
    own_run = run(nm.SpectatorZZCharacterization([0, 1]), backend, int(rng.choice([20, 500])))
    noise = nm.DeviceNoise.from_runs([own_run, *routine()[:seed]])
    noise.save(tmp_path / "first.json")
    loaded = nm.DeviceNoise.load(tmp_path / "first.json")
    loaded.save(tmp_path / "second.json")
    assert loaded == noise
    assert loaded.table().equals(noise.table())
    assert (tmp_path / "first.json").read_bytes() == (tmp_path / "second.json").read_bytes()


def test_it_is_frozen():
    with pytest.raises(FrozenInstanceError):
        measured_t1(0, 1e-4).device = "another"


def test_runs_of_different_devices_are_refused():
    other = replace(measured_t1(1, 1e-4), device="other_chip")
    with pytest.raises(nm.InputError, match="different devices, chip and other_chip"):
        nm.DeviceNoise.from_runs([measured_t1(0, 1e-4), other])


def test_stores_and_folders_give_what_the_runs_give(tmp_path):
    store = nm.SQLiteExperimentService(tmp_path / "lab.sqlite")
    for data in routine():
        save_to(data, store)
    (tmp_path / "broken.sqlite").write_bytes(b"SQLite format 3\0" + bytes(200))
    expected = nm.DeviceNoise.from_runs(list(routine()))
    assert nm.DeviceNoise.from_runs(tmp_path / "lab.sqlite") == expected
    with pytest.warns(UserWarning, match=r"Skipped.*broken\.sqlite"):
        assert nm.DeviceNoise.from_runs(str(tmp_path)) == expected


@pytest.mark.parametrize("store", sorted(FIXTURES.glob("*.sqlite")), ids=lambda path: path.stem)
def test_the_stores_of_earlier_releases_need_no_new_fit(store, tmp_path, monkeypatch):
    monkeypatch.setattr("lmfit.Minimizer.__init__", lambda *_, **__: pytest.fail("it fits"))
    service = nm.SQLiteExperimentService(shutil.copy(store, tmp_path))
    compared = 0
    for record in service.experiments(parent_id=None):
        data = ExperimentData.load(record.experiment_id, service)
        stored = [r for name in ("f_zz", "gamma_down", "readout_phase") for r in rows(data, name)]
        if stored:
            table = nm.DeviceNoise.from_runs(data).table()
            compared += 1
            for estimate in stored:
                found = table[table.name == estimate.name]
                assert estimate.doubts or estimate.value in found.value.tolist()
            assert nm.error_budget(data, 5e-6).total.between(1e-3, 0.5).all()
    assert compared


def test_a_qubit_that_fails_does_so_alone(monkeypatch):
    def failing(dataset, *arguments):
        if dataset.qubits[0] == 0:
            raise FloatingPointError("overflow")
        return steadiness(dataset, *arguments)

    monkeypatch.setattr(survey, "steadiness", failing)
    data = run(nm.DeviceSurvey([0, 1, 2]), chain(1), 300)
    assert row(data, "analysis_error").qubits == (0,)
    assert "FloatingPointError: overflow" in row(data, "memory_verdict", 0).reason
    assert [r.qubits for r in rows(data, "relaxation_time") if not r.doubts] == [(1,), (2,)]
    assert row(data, "f_zz", 0, 1).value == pytest.approx(9e3, rel=0.1)
    assert "overflow" in nm.summarize(data)


def stored_file(tmp_path, change):
    routine_noise().save(tmp_path / "noise.json")
    content = json.loads((tmp_path / "noise.json").read_text(encoding="utf-8"))
    change(content)
    (tmp_path / "noise.json").write_text(json.dumps(content), encoding="utf-8")
    return tmp_path / "noise.json"


def first(content, subject):
    return next(part for part in content["parts"] if part["subject"] == subject)


def scale(content, name, factor, **fields):
    """Edit the first good result with that name, and leave its model as it is."""
    results = (result for part in content["parts"] for result in part.get("estimates", []))
    result = next(r for r in results if r["name"] == name and "doubts" not in r)
    result.update(value=factor * result["value"], **fields)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda file: file.update(version=2), "newer"),
        (lambda file: file.pop("format"), "no description of a device's noise"),
        (lambda file: file.update(parts=None), "parts"),
        (lambda file: first(file, "relaxation").pop("rate"), "rate"),
        (lambda file: first(file, "relaxation").update(rate=-1), "rate must lie between"),
        (lambda file: first(file, "relaxation").update(rate=float("nan")), "NaN is no finite"),
        (lambda file: first(file, "zz")["estimates"][0].update(error=1e300), "error of f_zz"),
        (lambda file: first(file, "zz").update(qubits=[1, 1]), "cannot have the qubits"),
        (lambda file: first(file, "zz").update(subject="os.system"), "subject must be one of"),
        (lambda file: first(file, "zz").update(__type__="type"), "__type__"),
        (lambda file: first(file, "zz").update(measured_at="2026-01-01T00:00"), "time zone"),
        (lambda file: first(file, "zz").update(qubits=[5, 6]), "of other qubits"),
        (lambda file: first(file, "zz").update(f_zz=5e4), "does not give its f_zz"),
        (lambda file: scale(file, "f_zz", -1), "does not give its f_zz"),
        (lambda file: scale(file, "relaxation_time", 0.7), "does not give its relaxation_time"),
        (lambda file: scale(file, "ramsey_time", 0.5), "does not give its ramsey_time"),
        (lambda file: scale(file, "beat_frequency", 2), "does not give its beat_frequency"),
        (lambda file: scale(file, "echo_time", 1e6), "must be in seconds"),
        (lambda file: scale(file, "echo_time", 1e6, unit="us"), "must be in s, and not in us"),
        (lambda file: file.update(access={"yes": True}), "access"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(change, cause, tmp_path):
    with pytest.raises(nm.InputError, match=cause) as refusal:
        nm.DeviceNoise.load(stored_file(tmp_path, change))
    assert "noise.json" in str(refusal.value)


def test_an_edit_that_agrees_with_itself_is_read(tmp_path):
    def edit(content):
        coupling = first(content, "zz")
        coupling.update(qubits=coupling["qubits"][::-1], f_zz=40e3)
        coupling["estimates"][0]["value"] = 40e3

    file = stored_file(tmp_path, edit)
    file.write_text(json.dumps(json.loads(file.read_text()), indent=2), "utf-16", newline="\r\n")
    by_hand = (1 - np.cos(np.pi * 40e3 * 2e-6)) / 3
    merged = nm.DeviceNoise.from_runs([routine()[0], file])
    assert len(merged.table().query("name == 'f_zz'")) == 2
    assert nm.error_budget(file, 2e-6).zz[0] == pytest.approx(by_hand, rel=0.05)


def test_a_t1_can_be_edited_together_with_its_rate(tmp_path):
    def edit(content):
        (part,) = (
            p for p in content["parts"] if (p["subject"], p["qubits"]) == ("relaxation", [2])
        )
        part["rate"] *= 4
        scale({"parts": [part]}, "relaxation_time", 0.25)

    edited = nm.DeviceNoise.load(stored_file(tmp_path, edit))
    assert result(edited, "relaxation_time", 2).value == pytest.approx(75e-6, rel=0.1)


def test_a_field_that_stands_twice_is_refused(tmp_path):
    file = stored_file(tmp_path, len)
    file.write_text(file.read_text().replace('"rate":', '"rate": 1, "rate":', 1))
    with pytest.raises(nm.InputError, match="'rate' twice"):
        nm.DeviceNoise.load(file)


def places_in(node):
    """Each field or item, at any depth, as its container and its key."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places_in(node[key])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [0, 1, 17])
def test_any_edit_is_refused_by_name_or_can_be_used(seed, tmp_path, without_rendering):
    rng = np.random.default_rng(seed)
    values = [None, 0, -1, 7, 0.5, 250.0, 1e12, "", "x", True, False, [], {}]

    def edit(content):
        places = list(places_in(content["parts"]))
        # By name first, or most edits would be of the many numbers in the deviations.
        name = rng.choice(sorted({str(key) for _, key in places}))
        places = [place for place in places if str(place[1]) == name]
        node, key = places[rng.integers(len(places))]
        if rng.random() < 0.25:
            del node[key]
        else:
            node[key] = values[rng.integers(len(values))]

    for _ in range(25):
        try:
            noise = nm.DeviceNoise.load(stored_file(tmp_path, edit))
        except nm.InputError as refusal:
            assert "noise.json" in str(refusal)
            continue
        assert not re.search(r"\bnan\b", nm.summarize([routine_noise(), noise], all_rows=True))
        nm.write_report(noise, tmp_path / "report.html", overwrite=True)


def test_a_file_that_is_cut_short_or_missing(tmp_path):
    file = stored_file(tmp_path, len)
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(nm.InputError, match="JSON"):
        nm.DeviceNoise.load(file)
    with pytest.raises(nm.InputError, match=r"absent\.json"):
        nm.DeviceNoise.load(tmp_path / "absent.json")


def test_a_doubt_of_a_later_release_keeps_its_words(tmp_path):
    doubt = {"kind": "cosmic_ray", "text": "a cosmic ray hit the chip"}
    file = stored_file(tmp_path, lambda f: first(f, "zz")["estimates"][0].update(doubts=[doubt]))
    assert doubt["text"] in nm.DeviceNoise.load(file).table().reason.tolist()


def test_a_file_of_format_1_opens_whole():
    noise = nm.DeviceNoise.load(FIXTURES / "noise_v1.json")
    assert len(noise.table()) == 57
    assert nm.error_budget(noise, 10e-6).total.tolist() == pytest.approx(
        [0.288, 0.0836, 0.0919], rel=0.01
    )
