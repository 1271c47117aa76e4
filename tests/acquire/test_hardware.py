"""The path to IBM's devices, with a fault at each step. No test leaves this process."""

import json
import shutil
import warnings
from itertools import pairwise
from pathlib import Path

import pytest
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeFez
from requests import ConnectionError as NetworkDown

from qiskit_nonmarkov import (
    DeviceNoise,
    DeviceSurvey,
    IdleNoiseSimulator,
    InputError,
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
    summarize,
)
from qiskit_nonmarkov.acquire import devices, submission
from tests.benchmarks.spending import announced_and_sent
from tests.support.cloud import F_ZZ, INSTANCE, NAME, OUTAGE, Cloud
from tests.support.helpers import pull, row, run, snapshot

SURVEY = ["survey", "--backend", NAME, "--qubits", "0,1", "--out", "out", "--json", "--shots", 200]
SURVEY += ["--delays-us", "0,4,9,15,22,30,39,49,60,73"]
TOO_LONG = {"status": "Cancelled", "reason": "ran too long", "reason_code": 1305}


@pytest.fixture
def cloud(cli, monkeypatch):
    # The report is not what is tested here, and takes most of the time.
    monkeypatch.setattr("qiskit_nonmarkov.cli.output.write_page", lambda *_, **__: None)
    monkeypatch.setattr(
        "qiskit_nonmarkov.framework.analyses.SurveyAnalysis._figures", lambda *_: []
    )
    return Cloud(monkeypatch)


def assert_measured(output):
    (found,) = [r for r in json.loads(output)["results"] if r["name"] == "f_zz"]
    assert abs(found["value"] - F_ZZ) < 4 * found["stderr"]


def test_one_job_with_its_limit_tag_and_record(cli, cloud):
    assert_measured(cli(*SURVEY, "--account", "lab", "--instance", INSTANCE, "--rep-delay-us", 100))
    ((job,), plan) = cloud.jobs.values(), json.loads(Path("out/run.json").read_text())
    assert cloud.accounts == [{"name": "lab", "instance": INSTANCE}]
    assert job["rep_delay"] == pytest.approx(100e-6)
    assert 20 < job["limit"] < 30
    assert f"{plan['experiment_id']}-0" in job["tags"]
    assert [plan["request"][name] for name in ("account", "instance", "rep_delay_us")] == [
        "lab",
        INSTANCE,
        100,
    ]


@pytest.mark.parametrize(
    ("budget", "remaining", "cause"), [(2, 600, "budget of 2 s"), (60, 3, "quota of 3 s")]
)
def test_spending_more_needs_consent(cli, cloud, monkeypatch, budget, remaining, cause):
    cloud.remaining = remaining
    message = cli(*SURVEY, "--budget", budget, status=2)
    assert message.index("Estimated device time") < message.index(cause) < message.index("--yes")
    assert not cloud.jobs
    assert not Path("out").exists()
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("builtins.input", lambda: "y")
    assert_measured(cli(*SURVEY, "--budget", budget))


@pytest.mark.parametrize(
    "faults",
    [
        {"confirm": [OUTAGE]},
        {"confirm": [NetworkDown()], "list": [OUTAGE] * 3},
        {
            "poll": [
                {"status": "Queued"},
                OUTAGE,
                NetworkDown(),
                {"status": "Running"},
                *[OUTAGE] * 20,
            ]
        },
        {"collect": [OUTAGE, NetworkDown()]},
    ],
    ids=str,
)
def test_an_outage_is_ridden_out(cli, cloud, faults):
    cloud.faults.update(faults)
    assert_measured(cli(*SURVEY))
    assert len(cloud.jobs) == 1
    assert not any(cloud.faults.values())


@pytest.mark.parametrize(
    ("faults", "status", "cause"),
    [
        ({"submit": [OUTAGE]}, 1, "did not confirm"),
        ({"confirm": [KeyboardInterrupt()]}, 130, "interrupted"),
        ({"poll": [KeyboardInterrupt()]}, 130, "interrupted"),
        ({"poll": [OUTAGE] * 127}, 1, "No answer about the job job0"),
        ({"collect": [KeyboardInterrupt()]}, 130, "interrupted"),
        ({"collect": [""]}, 1, "job0 is done, but its result is empty"),
        ({"collect": ['{"a": 1}']}, 1, "job0 has a result that cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_stopped_run_is_resumed_and_paid_once(cli, cloud, faults, status, cause):
    cloud.faults.update(faults)
    message = cli(*SURVEY, status=status)
    assert cause in message
    assert "--resume out" in message
    assert_measured(cli("survey", "--resume", "out", "--json"))
    assert len(cloud.jobs) == 1


@pytest.mark.parametrize(
    ("fate", "cause"), [({"status": "Failed", "reason": "fridge"}, "fridge"), (TOO_LONG, "1305")]
)
def test_a_failed_job_is_named_and_only_it_is_sent_again(cli, cloud, monkeypatch, fate, cause):
    monkeypatch.setattr(submission, "MAX_EXECUTIONS", 12_000)
    cloud.fates = [fate]
    assert cause in cli(*SURVEY, status=1)
    assert len(cloud.jobs) == 2
    assert max(job["executions"] for job in cloud.jobs.values()) <= 12_000
    assert "No counts came from the job job0" in cli("analyze", "out")
    assert_measured(cli("survey", "--resume", "out", "--json"))
    assert len(cloud.jobs) == 3
    assert cloud.jobs["job2"]["limit"] == cloud.jobs["job0"]["limit"] * (1 + (fate is TOO_LONG))


def test_a_job_that_is_not_found_is_sent_again_only_with_consent(cli, cloud):
    cloud.faults["poll"] = [KeyboardInterrupt()]
    cli(*SURVEY, status=130)
    cloud.jobs = {"another": cloud.jobs["job0"] | {"tags": []}}
    assert "job0 is not found" in cli("survey", "--resume", "out", status=2)
    assert len(cloud.jobs) == 1
    assert_measured(cli("survey", "--resume", "out", "--json", "--yes"))


def test_counts_on_disk_need_no_network(cli, cloud, monkeypatch):
    first = cli(*SURVEY)
    Path("out/results.sqlite").unlink()
    monkeypatch.setattr(devices, "Hardware", lambda *_, **__: pytest.fail("the device was opened"))
    assert_measured(cli("analyze", "out", "--json"))
    assert cli("survey", "--resume", "out", "--json") == first


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_half_finished_folder_of_each_version_finishes(cli, cloud, version):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / f"run_v{version}", "out")
    recorded = json.loads(Path("out/run.json").read_text())["circuits"]
    done = json.loads(Path("out/jobs/000.json").read_text())
    assert_measured(cli("survey", "--resume", "out", "--json", "--yes"))
    sent = [own for job in cloud.jobs.values() for own in job["sent"].metadata]
    assert sent == recorded[len(done) :]


def test_python_runs_say_their_cost_and_keep_to_the_limits(cloud, monkeypatch, capsys):
    monkeypatch.setattr(submission, "MAX_EXECUTIONS", 10_000)
    experiment = SpectatorZZCharacterization([0, 1], backend=cloud.backend(), budget=6)
    experiment.analysis.set_options(plot=False)
    with warnings.catch_warnings(action="error", category=UserWarning):
        data = experiment.run().block_for_results()
    assert "about 6 s of device time in 2 jobs" in capsys.readouterr().err
    assert pull(row(data, "f_zz"), F_ZZ) < 4
    assert row(data, "drift_p_value").note is None
    assert "job" not in summarize(data)


@pytest.mark.parametrize("separate_jobs", [False, True])
def test_the_papers_preset_is_cut_between_delays(cloud, separate_jobs):
    experiment = NonMarkovianCharacterization(
        [0, 1], None, cloud.backend(), preset="paper", separate_jobs=separate_jobs
    )
    experiment.set_run_options(shots=8192)
    circuits = experiment.circuits()
    ends = experiment._job_ends(circuits)
    assert all((b - a) * 8192 <= 10_000_000 for a, b in zip([0, *ends], ends, strict=False))
    assert len(ends) == 4 + separate_jobs
    own = [
        (c.metadata["composite_index"], c.metadata["composite_metadata"][0]["xval"])
        for c in circuits
    ]
    assert all(own[end - 1] != own[end] for end in ends[:-1])


@pytest.mark.parametrize(
    "options", [{"dynamical_decoupling": {"enable": True}}, {"twirling": {"enable_measure": True}}]
)
def test_a_sampler_that_adds_pulses_is_refused(cloud, options):
    with pytest.raises(InputError, match=next(iter(options))):
        SpectatorZZCharacterization([0, 1]).run(sampler=SamplerV2(cloud.backend(), options=options))
    assert not cloud.jobs


def test_a_faulty_qubit_is_named_and_left_out(cloud):
    cloud.faulty = [2]
    with pytest.raises(InputError, match="qubit 2 as faulty"):
        SpectatorZZCharacterization([1, 2], backend=cloud.backend())
    survey = DeviceSurvey(backend=cloud.backend())
    assert survey.physical_qubits == (0, 1, 3, 4)
    assert "marked faulty and were left out: 2." in survey._metadata()["nonmarkov"]["notes"][0]


@pytest.mark.parametrize(
    ("usage", "cause"),
    [
        ({"usage_limit_ru": 10, "usage_consumed_ru": 9.9}, "0.1 resource units"),
        (
            {"usage_allocation_ru": 10, "usage_consumed_ru": 9.9, "usage_consumed_seconds": 99},
            "10 s",
        ),
        ({"usage_limit_seconds": 600, "usage_limit_reached": True}, "0 s of its plan left"),
        ({"usage_allocation_seconds": 6}, "2 s of overhead are more than the remaining quota of 6"),
        ({"usage_limit_ru": 10, "usage_consumed_ru": 5, "usage_consumed_seconds": 300}, None),
        ({"usage_consumed_seconds": 300}, None),
    ],
)
def test_every_form_of_the_quota(cli, cloud, usage, cause):
    cloud.usage, cloud.fates = usage, [{"status": "Cancelled"}]
    message = cli(*SURVEY, status=2 if cause else 1)
    assert (cause or "was cancelled") in message
    assert len(cloud.jobs) == (not cause)


@pytest.mark.parametrize("step", ["submit", "poll", "collect"])
@pytest.mark.parametrize("code", [401, 403])
def test_refused_credentials_are_not_tried_again(cli, cloud, step, code):
    cloud.faults[step] = [RequestsApiError("denied", status_code=code)] * 5
    cloud.faults["list"] = [RequestsApiError("denied", status_code=code)] * 5
    assert "refused the credentials" in cli(*SURVEY, status=1)
    assert (len(cloud.faults[step]), len(cloud.faults["list"])) == (4, 5)


def test_a_users_sampler_gets_tags_and_a_limit_and_stays_as_it_was(cloud):
    cloud.fates = [{"status": "Cancelled"}]
    options = {"execution": {"rep_delay": 4e-4}, "environment": {"job_tags": ["mine"]}}
    sampler = SamplerV2(cloud.backend(), options=options)
    before = repr(sampler.options)
    data = NonMarkovianCharacterization([0, 1], budget=20).run(sampler=sampler, analysis=None)
    (job,) = cloud.jobs.values()
    assert (job["tags"], job["limit"]) == (["mine", "qiskit-nonmarkov"], 50)
    assert data.metadata["component_metadata"][0]["nonmarkov"]["rep_delay"] == 4e-4
    assert repr(sampler.options) == before


@pytest.mark.parametrize("seed", range(6))
def test_what_is_announced_is_what_is_sent(monkeypatch, seed):
    announced, sent = announced_and_sent(monkeypatch, seed)
    assert sent == pytest.approx(announced, rel=0.02)


def test_no_job_may_outlast_ibms_three_hours():
    experiment = SpectatorZZCharacterization([0, 1], backend=snapshot(FakeFez), budget=5e4)
    experiment.set_run_options(shots=100_000, rep_delay=4e-3)
    ends = experiment._job_ends(experiment.circuits())
    longest = max(end - start for start, end in pairwise([0, *ends])) * 400
    assert 5000 < 1.5 * longest < submission.time_limit(longest) <= 3 * 3600
    assert submission.time_limit(longest, doublings=3) == 3 * 3600


@pytest.mark.parametrize(
    ("of_sampler", "of_run", "cause"),
    [
        ({"execution": {"rep_delay": 1e-4}}, {"rep_delay": 2e-4}, "Give one"),
        ({"execution": {"rep_delay": 1e-5}}, {}, "20 to"),
        ({"execution": {"meas_type": "kerneled"}}, {}, "classified"),
        ({"max_execution_time": 30}, {}, "would end a job of 59 s"),
        ({}, {"shots": 10**8}, "at most"),
    ],
)
def test_what_the_device_would_refuse_is_not_sent(monkeypatch, of_sampler, of_run, cause):
    cloud = Cloud(monkeypatch, fake=FakeFez)
    sampler = SamplerV2(cloud.backend(), options=of_sampler)
    with pytest.raises(InputError, match=cause):
        SpectatorZZCharacterization([0, 1]).run(sampler=sampler, **of_run)
    assert not cloud.jobs


@pytest.mark.filterwarnings("ignore:Providing")
def test_circuits_that_do_not_fit_the_target_are_not_sent(cloud):
    experiment = SpectatorZZCharacterization([0], backend=cloud.backend())
    experiment.set_transpile_options(basis_gates=["u", "delay", "measure"])
    with pytest.raises(InputError, match="has no u on qubit 0"):
        experiment.run()
    assert not cloud.jobs


def test_a_shift_between_the_chunks_of_a_job_is_allowed_for(cli, cloud):
    shifted = {"f_zz": {(0, 1): F_ZZ}, "detuning": {0: 5e3}}
    cloud.later_chunk = IdleNoiseSimulator.from_backend(snapshot(cloud.fake), seed=2, **shifted)
    data = run(NonMarkovianCharacterization([0, 1], budget=20), cloud.backend(), None)
    assert pull(row(data, "frequency_jump"), -5e3) < 4
    assert not row(data, "memory_source").doubt
    assert "No counts came" not in summarize(data)
    cli("run", "--backend", NAME, "--qubit", 0, "--budget", 20, "--out", "out")
    names = [own["name"] for own in json.loads(cli("analyze", "out", "--json"))["results"]]
    assert names.count("frequency_jump") == 1


def test_a_run_from_python_goes_on_after_a_failure(cloud, tmp_path):
    def started(**options):
        experiment = SpectatorZZCharacterization([0, 1])
        experiment.analysis.set_options(plot=False)
        return experiment.run(cloud.backend(), folder=tmp_path / "run", **{"shots": 100} | options)

    cloud.faults["poll"].append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        started()
    with pytest.raises(InputError, match="100, not 200"):
        started(shots=200)
    data = started()
    assert len(cloud.jobs) == 1
    assert pull(row(data, "f_zz"), F_ZZ) < 4
    assert DeviceNoise.load(tmp_path / "run" / "noise.json") == DeviceNoise.from_runs(data)
    assert started().experiment_id == data.experiment_id
    assert len(cloud.jobs) == 1
