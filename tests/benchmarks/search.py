"""Whether the fit reaches its optimum: ``python -m tests.benchmarks.search [part]``."""

import sys
import time
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model.problem import Problem
from qiskit_nonmarkov.inference.numerics import least_squares as with_lmfit
from qiskit_nonmarkov.inference.numerics import screening as our_solver
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.ranking import cost_of
from qiskit_nonmarkov.inference.vetting import vetted_fit
from qiskit_nonmarkov.readers.tables import read_tables
from tests.benchmarks.common import in_parallel, print_table, run_parts
from tests.support.devices import mixed_device
from tests.support.helpers import planned, sample
from tests.support.truth import true_model

KINDS = ("t1", "echo", "ramsey")


def scipy_optimum(likelihood, start):
    """SciPy on the same residuals, with its default, tight tolerances."""
    problem = Problem(likelihood, start)
    found = least_squares(
        lambda values: problem.evaluate(values)[0],
        problem.start,
        jac=lambda values: problem.evaluate(values)[1],
        bounds=(problem.lower, problem.upper),
        x_scale="jac",
        max_nfev=300,
    )
    return problem.solution(found.x, 2 * found.cost)


def random_sweep(rng, kind):
    """A lab's table: counts, a probability without shots, or a signal in any unit."""
    life = 10 ** rng.uniform(0.7, 2.6)
    longest = life * rng.uniform(1, 5)
    delays = np.linspace(rng.choice([0, 0.04]) * longest, longest, rng.integers(20, 100))
    turns, phase = rng.uniform(2, len(delays) / 5), rng.normal(0, 0.2)
    curve = np.exp(-delays / life)
    if kind == "ramsey":
        curve = curve * np.cos(2 * np.pi * turns * delays / longest + phase)
    false_one, false_zero = rng.uniform(0.005, 0.08, 2)
    chance = false_one + (1 - false_one - false_zero) * (curve if kind == "t1" else (1 - curve) / 2)
    shots = int(10 ** rng.uniform(2.3, 4))
    measured = rng.binomial(shots, chance) / shots
    signal = 10 ** rng.uniform(-3, 3) * (rng.normal() + rng.normal(chance, 0.5 / shots**0.5))
    columns = [{"p1": measured, "shots": shots}, {"p1": measured}, {"signal": signal}]
    table = pd.DataFrame({"delay_us": delays} | columns[rng.integers(3)])
    return table, longest / life, 2 * np.pi * turns, phase


def sweep_trial(seed):
    """By how much the reported χ² is above that of SciPy from the true rate and frequency."""
    kind = KINDS[seed % 3]
    table, rate, frequency, phase = random_sweep(np.random.default_rng([5, seed]), kind)
    (read,) = read_tables(table, experiment=kind)
    fit, _ = vetted_fit(read.dataset, Context())
    truth = {(0, "decay" if kind == "t1" else "dephasing"): rate}
    if kind == "ramsey":
        sign = np.sign(fit.model.main["frequency"])
        truth |= {(0, "frequency"): sign * frequency, (0, "phase"): sign * phase}
    # The same model: whatever terms the fit has, and the table's own height and floor.
    starts = [
        model.updated(truth)
        for model in (fit.model, fit.likelihood.base.with_terms(fit.model.terms))
    ]
    excess = fit.solution.deviance - min(scipy_optimum(fit.likelihood, s).deviance for s in starts)
    if excess > 1:
        print(f"Seed {seed}, {kind}: {excess:.1f} above", file=sys.stderr)
    return excess


def sweeps(count=1000):
    excess = np.array(in_parallel(sweep_trial, range(count)))
    table = [
        (kind, len(excess[k::3]), np.sum(excess[k::3] > 1), f"{excess[k::3].max():.2f}")
        for k, kind in enumerate(KINDS)
    ]
    print_table(("Sweep", "Fits", "χ² more than 1 above SciPy's", "Largest excess"), table)


def random_dataset(seed):
    device = mixed_device(np.random.default_rng([6, seed]))
    backend = IdleNoiseSimulator(**device)
    return device, sample(planned(SpectatorZZCharacterization, backend), backend)


def device_trial(seed):
    """How far the chosen fit is behind one from the truth, by the criterion."""
    device, dataset = random_dataset(seed)
    fit = Fit.of(dataset, Context())
    truth = scipy_optimum(fit.likelihood, true_model(fit.likelihood, device))
    lag = fit.ranking.score(fit.solution) - truth.deviance / fit.ranking.dispersion
    lag -= cost_of(truth, None)
    if lag > 1:
        print(f"Seed {seed}: {lag:.1f} behind {truth.model.shape}", file=sys.stderr)
    return lag, fit.ranking.is_finished


def devices(first=0, count=100):
    lags, finished = np.transpose(in_parallel(device_trial, range(first, first + count)))
    print(
        f"As good as from the truth: {np.sum(lags <= 1)} of {count}. Largest lag: {lags.max():.1f}."
    )
    print(f"Searches that were cut short: {np.sum(finished == 0)}.\n")


def screened_by_lmfit(evaluate, start, lower, upper, *_):
    values, result = with_lmfit.minimise(evaluate, with_lmfit.unnamed(start, lower, upper))
    return values, result.chisqr


def solver_trial(seed):
    """Seconds and criterion of a whole search: with our screening, then with lmfit for it."""
    _, dataset = random_dataset(seed)
    found = []
    for solver in (our_solver.screen, screened_by_lmfit):
        with patch.object(our_solver, "screen", solver):
            start = time.process_time()
            fit = Fit.of(dataset, Context(), budget=np.inf)
            found += [time.process_time() - start, fit.ranking.score(fit.solution)]
    return found


def screening(count=12):
    ours, our_score, theirs, their_score = np.transpose(in_parallel(solver_trial, range(count)))
    print(f"Screening with lmfit takes {theirs.sum() / ours.sum():.1f} times as long in all,")
    print(f"{np.median(theirs / ours):.1f} in the median, and finds a better model on")
    print(f"{np.sum(their_score < our_score - 1)} of {count} devices.")


if __name__ == "__main__":
    run_parts(sweeps, devices, screening)
