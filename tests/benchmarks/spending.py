"""Announced against sent device time, offline: ``python -m tests.benchmarks.spending``."""

import logging
import warnings

import numpy as np
import pytest
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime import fake_provider as fakes

import qiskit_nonmarkov as nm
from tests.benchmarks.common import in_parallel
from tests.support.cloud import Cloud

RUNS = 60
# The oldest runtime lacks the newer devices.
NAMES = ("FakeManilaV2", "FakeKingston", "FakeBerlin", "FakePittsburgh")
BACKENDS = [getattr(fakes, name, fakes.FakeFez) for name in NAMES]
EXPERIMENTS = (
    nm.SpectatorZZCharacterization,
    nm.NonMarkovianCharacterization,
    nm.NoiseSpectroscopy,
    nm.DeviceSurvey,
    nm.BackflowExperiment,
)
PAUSES = (None, None, None, 1e-5, 2e-5, 1e-4, 4e-4, 2e-3, 4e-3)


def announced_and_sent(monkeypatch, seed):
    """Seconds of a random run, or two zeros if it is refused. Qiskit times what was sent."""
    rng = np.random.default_rng(seed)

    def any_of(choices):
        return choices[rng.integers(len(choices))]

    cloud = Cloud(monkeypatch, fake=any_of(BACKENDS))
    cloud.fates = [{"status": "Cancelled"}] * 100
    backend = cloud.backend()
    options = {"budget": any_of((10, 60)), "max_circuits": any_of((None, None, 100))}
    experiment = any_of(EXPERIMENTS)([0, 1], **options)
    run = {"rep_delay": any_of(PAUSES), "shots": any_of((None, None, 300))}
    run = {name: value for name, value in run.items() if value}
    if rng.random() < 0.7:
        own = {"execution": {"rep_delay": pause}} if (pause := any_of(PAUSES)) else {}
        run["sampler"] = SamplerV2(backend, options=own)
    try:
        with warnings.catch_warnings(action="ignore"):
            announced = experiment.run(backend, analysis=None, **run).experiment.device_time()
    except nm.InputError:
        announced = 0.0
    return announced, seconds_sent(cloud, backend)


def seconds_sent(cloud, backend):
    """As IBM estimates the usage, with a reset in each shot."""
    reset = backend.target["reset"][0,].duration if "reset" in backend.target else 0
    sent = 0.0
    for job in cloud.jobs.values():
        program, pause = job["sent"], job["rep_delay"] or backend.default_rep_delay
        lengths = (circuit.estimate_duration(backend.target) for circuit in program.circuits)
        sent += program.shots * sum(reset + length + pause for length in lengths)
    return sent


def at_one_pause(case):
    name, pause, kind = case
    logging.disable()
    with pytest.MonkeyPatch.context() as monkeypatch:
        cloud = Cloud(monkeypatch, fake=getattr(fakes, name))
        cloud.fates = [{"status": "Cancelled"}] * 100
        backend = cloud.backend()
        run = kind([0, 1]).run(backend, analysis=None, rep_delay=pause)
        return seconds_sent(cloud, backend) / run.experiment.device_time() - 1


def trial(seed):
    logging.disable()
    with pytest.MonkeyPatch.context() as monkeypatch:
        return announced_and_sent(monkeypatch, seed)


if __name__ == "__main__":
    announced, sent = np.transpose(in_parallel(trial, range(RUNS)))
    is_refused = announced == 0
    gap = np.abs(sent[~is_refused] / announced[~is_refused] - 1).max()
    print(f"{is_refused.sum()} of {RUNS} are refused, and send {sent[is_refused].sum():.0f} s.")
    print(f"The others send what they announce within {gap:.2%}.")
    pauses = [
        ("FakePittsburgh", 2e-5),
        ("FakePittsburgh", 2.5e-4),
        ("FakeBerlin", 1e-3),
        ("FakeBerlin", 4e-3),
    ]
    gaps = in_parallel(at_one_pause, [(*pause, kind) for pause in pauses for kind in EXPERIMENTS])
    print(f"At pauses from 20 µs to 4 ms, all are within {np.abs(gaps).max():.2%}.")
