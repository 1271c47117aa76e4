"""The planner, the budget, other vendors' devices, and chips with broken parts."""

import warnings
from unittest.mock import Mock

import numpy as np
import pytest
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, JobStatus, Options
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime.fake_provider import FakeBerlin, FakeBoston, FakeManilaV2, FakePittsburgh

from qiskit_nonmarkov import (
    DeviceSurvey,
    InputError,
    NoiseSpectroscopy,
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
    summarize,
)
from qiskit_nonmarkov.experiments.device_time import OverBudget
from tests.support.helpers import listing, pair_device, pull, row, rows, run, simulator, snapshot

BOSTON_25 = [25, 24, 26, 37]


@pytest.mark.parametrize("fake", [FakeBoston, FakeBerlin])
@pytest.mark.parametrize("kind", [NonMarkovianCharacterization, DeviceSurvey, NoiseSpectroscopy])
def test_the_default_fills_one_minute(kind, fake):
    backend = snapshot(fake)
    experiment = kind([25, *listing(fake).neighbours(25)], backend=backend)
    seconds = sum(c.estimate_duration(backend.target) for c in experiment._transpiled_circuits())
    reset = backend.target["reset"][25,].duration if "reset" in backend.target else 0
    pauses = len(experiment.circuits()) * (reset + backend.configuration().default_rep_delay)
    assert 55 < (seconds + pauses) * experiment.run_options.shots <= 60
    assert experiment.device_time() == pytest.approx(
        (seconds + pauses) * experiment.run_options.shots, rel=0.005
    )
    assert experiment.job_info()["Total number of jobs"] == 1


def test_what_the_user_gives_wins():
    delays = np.linspace(0, 88e-6, 12)
    experiment = SpectatorZZCharacterization(BOSTON_25, delays, snapshot(FakeBoston), budget=10)
    assert np.unique([c.metadata["xval"] for c in experiment.circuits()]) == pytest.approx(delays)
    shots = experiment.run_options.shots
    experiment.set_run_options(rep_delay=100e-6)
    assert experiment.run_options.shots > 1.5 * shots
    experiment.set_run_options(shots=77)
    experiment.set_experiment_options(budget=500)
    assert experiment.run_options.shots == 77


@pytest.mark.parametrize(("shots", "count"), [(None, 0), (5000, 1)])
def test_a_dearer_run_warns_once(shots, count):
    experiment = NonMarkovianCharacterization([0, 1], np.linspace(0, 7e-5, 8), budget=10)
    with warnings.catch_warnings(record=True, action="always") as caught:
        experiment.run(pair_device(), analysis=None, **{"shots": shots} if shots else {})
    assert [w.category for w in caught if issubclass(w.category, UserWarning)] == [
        OverBudget
    ] * count


def test_the_plan_says_what_it_cannot_buy():
    experiment = NonMarkovianCharacterization(BOSTON_25, backend=snapshot(FakeBoston))
    # The note stands on the run's page too, where other noise may well have shown a revival.
    assert "The listed ZZ alone would revive" in str(experiment._metadata())
    assert "Other noise may revive it by more" in str(experiment._metadata())
    assert "1000 µs would give" in str(
        DeviceSurvey([0, 1], backend=snapshot(FakeBerlin))._metadata()
    )


def test_slow_couplings_under_1_over_f_noise():
    data = run(
        SpectatorZZCharacterization(BOSTON_25, budget=20),
        simulator(FakeBoston, flicker_noise=450),
        None,
    )
    for edge in rows(data, "f_zz"):
        assert pull(edge, listing(FakeBoston).f_zz[tuple(sorted(edge.qubits))]) < 4
        assert 25 < edge.error < 45


@pytest.mark.parametrize("wrong", ["f_zz", "t1"])
def test_the_listing_is_only_a_guide(wrong):
    f_zz, t1, t2 = (dict(getattr(listing(FakeBoston), name)) for name in ("f_zz", "t1", "t2"))
    if wrong == "f_zz":
        f_zz[24, 25] *= 50
    else:
        t1[25], t2[25] = t1[25] / 10, t2[25] / 10
    data = run(
        SpectatorZZCharacterization(BOSTON_25), simulator(FakeBoston, f_zz=f_zz, t1=t1, t2=t2), None
    )
    for found, truth in (
        (row(data, "f_zz", 25, 24), f_zz[24, 25]),
        (row(data, "relaxation_time"), t1[25]),
    ):
        assert pull(found, truth) < 4
        assert not found.doubt


class Vendor(BackendV2):
    """A device whose only pulses are rotations about axes on the equator."""

    target, max_circuits = Target(num_qubits=2, dt=2e-9, granularity=4), 120

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    def run(self, circuits, shots):
        assert len(circuits) <= 120
        assert {name for c in circuits for name in c.count_ops()} <= {
            "r",
            "delay",
            "measure",
            "barrier",
        }
        return pair_device(target=self.target).run(circuits, shots=shots)


for name in ("r", "delay", "measure"):
    places = {
        (qubit,): None if name == "delay" else InstructionProperties(24e-9) for qubit in (0, 1)
    }
    Vendor.target.add_instruction(get_standard_gate_name_mapping()[name], places)


def test_another_vendors_device_is_reached_in_its_own_gates():
    experiment = SpectatorZZCharacterization([0, 1])
    experiment.analysis.set_options(plot=False)
    data = experiment.run(Vendor(name="vendor")).block_for_results()
    assert len(data.job_ids) == 2
    assert pull(row(data, "f_zz"), 28e3) < 4
    assert "order of the shots is not known" in summarize(data)


def test_a_plain_fake_backend_gets_a_warning():
    experiment = SpectatorZZCharacterization([0], backend=snapshot(FakeManilaV2))
    with pytest.warns(UserWarning, match="without ZZ"):
        experiment._finalize()


@pytest.mark.parametrize("shift", [500, 12e3])
def test_a_recalibration_between_jobs_is_neither_memory_nor_ruin(shift, monkeypatch):
    chips = [pair_device(k, f_zz={(0, 1): 0}, detuning={0: shift * k}) for k in (0, 1)]
    backend = pair_device()
    monkeypatch.setattr(backend, "run", lambda *args, **options: chips.pop(0).run(*args, **options))
    data = run(SpectatorZZCharacterization([0, 1], max_circuits=100), backend, 4000)
    assert row(data, "memory_verdict").value == "none"
    assert not row(data, "drift_p_value").doubt
    assert pull(row(data, "frequency_jump"), -shift) < 4


def test_the_summary_names_a_failed_job(monkeypatch):
    backend, dead = pair_device(), Mock(spec=["job_id", "status", "result"])
    dead.job_id.return_value, dead.status.return_value = "job-2", JobStatus.ERROR
    dead.result.side_effect, fates, real = RuntimeError, [None, dead, None], backend.run
    monkeypatch.setattr(
        backend, "run", lambda *args, **options: fates.pop(0) or real(*args, **options)
    )
    experiment = SpectatorZZCharacterization([0, 1], max_circuits=50)
    data = experiment.run(backend, shots=300).block_for_results()
    assert "job-2" in summarize(data)
    again = experiment.analysis.run(data, plot=False)
    assert "job-2, which failed or is missing. Only" in summarize(again)
    assert pull(row(again, "f_zz"), 28e3) < 4


def test_a_dead_neighbour_is_no_local_beat_and_a_disabled_edge_is_measured():
    # Qubit 117 is listed as dead. Left in a random state, it would make its neighbour beat.
    broken = {"beat_frequency": {125: 15e3}}
    data = run(SpectatorZZCharacterization([125]), simulator(FakePittsburgh, **broken), None)
    assert "ZZ with qubit 117" in row(data, "memory_source").doubt
    data = run(DeviceSurvey([83, 96]), simulator(FakePittsburgh), 200)
    assert pull(row(data, "f_zz"), -22_404) < 4
    assert "no working gate, but their ZZ is measured: 83–96" in summarize(data)


def test_a_bad_budget():
    with pytest.raises(InputError, match="budget must be a positive"):
        DeviceSurvey([0, 1], budget="60")
