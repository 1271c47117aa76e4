"""Whether the errors of poles and residues cover: ``python -m tests.benchmarks.kernels``."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.inference.core.findings import Context
from tests.benchmarks.common import in_parallel, print_table
from tests.support.helpers import fitted_model, planned, sample

RUNS = 100


def true_kernel(detuning, t1, t2, couplings):
    """From the partial fractions of ξ(s): 1/ξ(s) = s − λ − k(s), so the poles are its zeros."""
    exponents, weights = np.array([2j * np.pi * detuning - 1 / t2]), np.ones(1)
    for f_zz in couplings:
        line = 2j * np.pi * f_zz - 1 / t1
        excited = (1 + 1 / (t1 * line)) / 2
        exponents = np.add.outer(exponents, [0, line]).ravel()
        weights = np.outer(weights, [1 - excited, excited]).ravel()
    others = [np.delete(exponents, k) for k in range(len(exponents))]
    poles = np.roots(sum(w * np.poly(rest) for w, rest in zip(weights, others, strict=True)))
    return poles, 1 / ((poles[:, None] - exponents) ** -2 @ weights)


def trial(seed):
    """For poles and residues, each real and imaginary part's distance in standard errors."""
    rng = np.random.default_rng([27, seed])
    couplings = rng.uniform(10e3, 80e3, 1 + seed % 3)
    detuning, t1 = rng.uniform(-2e4, 2e4), rng.uniform(1e-4, 3e-4)
    f_zz = {(0, k): f for k, f in enumerate(couplings, 1)}
    noise = {"t1": t1, "t2": t1, "detuning": {0: detuning}, "readout_error": 0.02}
    backend = IdleNoiseSimulator(1 + len(couplings), f_zz=f_zz, seed=seed, **noise)
    findings = fitted_model(
        sample(planned(SpectatorZZCharacterization, backend), backend), Context()
    )
    (kernel,) = (a.content for a in findings.artifacts if a.name == "memory_kernel")
    if kernel.doubt:
        return None
    poles, residues = true_kernel(detuning, t1, t1, couplings)
    ours, true = linear_sum_assignment(np.abs(kernel.poles[:, None] - poles))
    return [
        np.abs((found[ours] - truth[true]).view(float) / errors[ours].view(float))
        for found, errors, truth in (
            (kernel.poles, kernel.pole_errors, poles),
            (kernel.residues, kernel.residue_errors, residues),
        )
    ]


if __name__ == "__main__":
    good = list(filter(None, in_parallel(trial, range(RUNS))))
    table = []
    for name, pulls in zip(("Poles", "Residues"), zip(*good, strict=True), strict=True):
        covered = np.mean([np.mean(of_run < 1.96) for of_run in pulls])
        table.append((name, len(good), f"{covered:.1%}", f"{max(map(np.max, pulls)):.1f}"))
    print_table(("Result", f"Good of {RUNS}", "In the 95% interval", "Worst, σ"), table)
