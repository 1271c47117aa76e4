"""The path to IBM's devices, with a fault at each step. No test leaves this process."""

import json
import shutil
import warnings
from pathlib import Path

import pytest
from qiskit_ibm_runtime import SamplerV2
from requests import ConnectionError as NetworkDown

from qiskit_nonmarkov import (
    DeviceSurvey,
    InputError,
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
    summarize,
)
from qiskit_nonmarkov.cli import devices
from qiskit_nonmarkov.experiments import submission
from tests.cloud import F_ZZ, INSTANCE, NAME, OUTAGE, Cloud
from tests.helpers import pull, row

SURVEY = ["survey", "--backend", NAME, "--qubits", "0,1", "--out", "out", "--json", "--shots", 200]
SURVEY += ["--delays-us", "0,4,9,15,22,30,39,49,60,73"]
TOO_LONG = {"status": "Cancelled", "reason": "ran too long", "reason_code": 1305}


@pytest.fixture
def cloud(cli, monkeypatch):
    # The report is not what is tested here, and takes most of the time.
    monkeypatch.setattr("qiskit_nonmarkov.cli.output.write_report", lambda *_, **__: None)
    monkeypatch.setattr("qiskit_nonmarkov.analysis.survey.SurveyAnalysis._figures", lambda *_: [])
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
        ({"collect": ["{}"]}, 1, "job0 has a result that cannot be read"),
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
    assert cloud.jobs["job2"]["limit"] == 2 * cloud.jobs["job0"]["limit"]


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
    monkeypatch.setattr(devices, "Hardware", lambda *_: pytest.fail("the device was opened"))
    assert_measured(cli("analyze", "out", "--json"))
    assert cli("survey", "--resume", "out", "--json") == first


@pytest.mark.parametrize("version", [1, 2])
def test_a_half_finished_folder_of_each_version_finishes(cli, cloud, version):
    shutil.copytree(Path(__file__).parent / "fixtures" / f"run_v{version}", "out")
    recorded = json.loads(Path("out/run.json").read_text())["circuits"]
    done = json.loads(Path("out/jobs/000.json").read_text())
    assert_measured(cli("survey", "--resume", "out", "--json", "--yes"))
    programs = [job["sent"][1].passthrough_data["post_processor"] for job in cloud.jobs.values()]
    assert [own for program in programs for own in program["circuits_metadata"]] == recorded[
        len(done) :
    ]


def test_python_runs_say_their_cost_and_keep_to_the_limits(cloud, monkeypatch, capsys):
    monkeypatch.setattr(submission, "MAX_EXECUTIONS", 10_000)
    experiment = SpectatorZZCharacterization([0, 1], backend=cloud.backend(), budget=6)
    experiment.analysis.set_options(plot=False)
    with warnings.catch_warnings(action="error", category=UserWarning):
        data = experiment.run().block_for_results()
    assert "about 6 s of device time in 2 job(s)" in capsys.readouterr().err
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
    with pytest.raises(InputError, match=r"\[2\] as faulty"):
        SpectatorZZCharacterization([1, 2], backend=cloud.backend())
    survey = DeviceSurvey(backend=cloud.backend())
    assert survey.physical_qubits == (0, 1, 3, 4)
    assert "marked faulty and were left out: 2." in survey._metadata()["nonmarkov"]["notes"][0]
