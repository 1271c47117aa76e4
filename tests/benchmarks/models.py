"""Exactness and prediction: ``python -m tests.benchmarks.models``."""

import numpy as np
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeBrussels

from qiskit_nonmarkov import (
    BackflowExperiment,
    DeviceSurvey,
    IdleNoiseSimulator,
    NonMarkovianCharacterization,
    analyze,
)
from tests.benchmarks.common import print_table
from tests.inference import test_fit
from tests.physics import test_physics
from tests.prediction import test_prediction
from tests.support.helpers import REAL_DATA, RICH_DEVICE, row, run


def exactness():
    systems = [test_physics.System(spectators) for spectators in range(4)]
    table = [
        (name, f"{max(getattr(system, f'{name}_error')() for system in systems):.0e}")
        for name in ("closed_form", "joint_distribution", "simulator")
    ]
    worst = max(map(test_physics.kernel_error, test_physics.KERNEL_CASES.values()))
    print_table(("Check", "Largest error"), [*table, ("memory equation", f"{worst:.0e}")])


def held_out_delays():
    table, models = [], ("memoryless", "scalar_kernel", "channel_resolved")
    for name in ("cusco_q23", "brussels_q49_plus") if REAL_DATA.is_dir() else ():
        data = analyze(REAL_DATA / f"{name}.csv", plot=False)
        errors = [row(data, f"holdout_mse_{model}").value for model in models]
        table.append((name, *(f"{error:.1e}" for error in errors), f"{errors[0] / errors[2]:.1f}"))
    print_table(("Data", *models, "Memoryless / channel-resolved"), table)


def free_kernel():
    table = []
    for couplings in ([40e3], [70e3, -30e3], [-78e3, 62e3, 36e3]):
        gaps = np.array([test_fit.kernel_deviation(couplings, seed) for seed in range(10)])
        table.append(
            (len(couplings), *(f"{np.mean(gaps < k):.0%}" for k in (1, 2)), f"{gaps.max():.1f}σ")
        )
    print_table(("Spectators", "Within the 1σ band", "Within 2σ", "Worst"), table)


def twin():
    fake, qubits = FakeBrussels(), [49, 48, 50, 55]
    device = IdleNoiseSimulator.from_backend(fake, seed=0)
    full, survey = (
        run(kind(qubits), device, 1000) for kind in (NonMarkovianCharacterization, DeviceSurvey)
    )
    twins = [
        IdleNoiseSimulator.from_experiment_data(full),
        IdleNoiseSimulator.from_experiment_data(survey),
        IdleNoiseSimulator.from_experiment_data(
            full, target=fake.target, num_qubits=fake.num_qubits
        ),
    ]
    aer, gaps = AerSimulator.from_backend(fake), {}
    for circuit in test_prediction.unseen_circuits():
        on_device, *on_twins = (
            transpile(circuit, backend, initial_layout=qubits[:3], optimization_level=0)
            for backend in (device, *twins)
        )
        counts = aer.run(on_device, shots=20_000, seed_simulator=0).result().get_counts()
        predictions = [
            *map(IdleNoiseSimulator.probabilities, twins, on_twins),
            {k: n / 20_000 for k, n in counts.items()},
        ]
        truth = device.probabilities(on_device)
        gaps.setdefault(circuit.name, []).append(
            [test_prediction.largest_gap(truth, p) for p in predictions]
        )
    table = [
        (name, *(f"{gap:.3f}" for gap in np.max(found, axis=0))) for name, found in gaps.items()
    ]
    print_table(
        (
            "Circuit",
            "Twin of a characterization",
            "Twin of a survey",
            "The first, given `target`",
            "`AerSimulator.from_backend`",
        ),
        table,
    )


def decoupling():
    backend, table = IdleNoiseSimulator(3, seed=0, **RICH_DEVICE), []
    free = run(NonMarkovianCharacterization([0, 1, 2]), backend)
    before = row(free, "rms_trace_distance")
    for scheme in ("simultaneous", "staggered"):
        data = run(BackflowExperiment([0, 1, 2], decoupling=scheme), backend)
        after = row(data, "rms_trace_distance")
        gain = after.value / before.value
        error = gain * np.hypot(after.error / after.value, before.error / before.value)
        table.append(
            (scheme, f"{row(data, 'backflow_p_value').value:.2g}", f"{gain:.3f} ± {error:.3f}")
        )
    print_table(("Scheme", "Backflow p", "Measured gain"), table)
    predicted = row(free, "decoupling_gain")
    print(
        f"Recommended: {row(free, 'decoupling_scheme').value}, "
        f"gain {predicted.value:.3f} ± {predicted.error:.3f}"
    )


if __name__ == "__main__":
    for part in (exactness, held_out_delays, free_kernel, twin, decoupling):
        part()
