"""False verdicts, and the naming of defects: ``python -m tests.benchmarks.verdicts [part]``.

It takes about two hours. The parts are ``nulls``, ``unmodelled`` and ``defects``.
"""

from collections import Counter
from functools import cache
from itertools import product

import numpy as np

from qiskit_nonmarkov import IdleNoiseSimulator, MasterEquation, SpectatorZZCharacterization
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.decide import verdict
from qiskit_nonmarkov.inference.decide.attribution import Attribution
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.drift.steadiness import steadiness
from qiskit_nonmarkov.inference.evidence.fit_evidence import Evidence
from qiskit_nonmarkov.inference.vetting import vetted_fit
from qiskit_nonmarkov.results.verdict import UNDETERMINED
from tests.benchmarks.common import in_parallel, print_table, run_parts
from tests.support import references
from tests.support.devices import HARD_DEVICES, defect, plain, true_environment
from tests.support.helpers import Resampler, pair_device, planned, row, run
from tests.support.nulls import NULLS, steady, uncoupled

RUNS = 30
SHOTS = (1000, 10_000)
HARD_NULLS = ("Detuned", "Crosstalk 0.5%", "Crosstalk 1%", "Telegraph, 30 kHz, 1e5", "Orn", "5%")


def stretched():
    """A decay exp(−(t/60 µs)^0.6), which no mechanism models."""
    device = cache(lambda t: uncoupled(t1=None, t2=t / (t / 60e-6) ** 0.6 if t else None))
    return lambda progress, delay: device(delay)


def resampler_of(null):
    if null in HARD_DEVICES:
        backend = IdleNoiseSimulator(**HARD_DEVICES[null][1](1))
        return Resampler(planned(SpectatorZZCharacterization, backend), steady(backend))
    if null in NULLS and NULLS[null] is None:
        experiment = planned(SpectatorZZCharacterization, pair_device(), spectator_state="0")
        return Resampler(experiment, steady(pair_device()))
    return Resampler(
        planned(SpectatorZZCharacterization, pair_device()), NULLS.get(null, stretched)()
    )


def verdict_of(dataset):
    """The first verdict, without the kernels, curves and advice that it does not depend on."""
    steady, context = steadiness(dataset, Context(), range(2)), Context()
    if steady.drift:
        return UNDETERMINED
    fit, _ = vetted_fit(steady.dataset, context)
    attribution = Attribution(fit, Evidence.of(fit, context.rng()), FitQuality.of(fit))
    return verdict.verdicts(attribution)[0].value


def verdicts(case):
    null, shots, runs, seed = case
    resampler, rng, found = resampler_of(null), np.random.default_rng(seed), Counter()
    for _ in range(runs):
        dataset = resampler.draw(shots, rng)
        found[verdict_of(dataset)] += 1
    return found


def defect_trial(seed):
    """Whether it is named; the equation's error in P(1); and its kernels' error in ξ₁ and ξ₂."""
    rng = np.random.default_rng([3, seed])
    coupling = 10 ** rng.uniform(4, 5)
    device = plain(**defect(coupling, coupling * rng.uniform(-1, 1), rng.uniform(10e-6, 60e-6)))
    data = run(SpectatorZZCharacterization([0, 1]), IdleNoiseSimulator(**device, seed=seed))
    source = row(data, "memory_source")
    if source.doubt or source.value != "defect":
        return False, np.nan, np.nan
    equation, curves = (
        MasterEquation.from_experiment_data(data),
        data.artifacts("model_curves").data,
    )
    times = curves["times"]
    error = np.abs(
        equation.mode_functions(times)[0] - true_environment(device).excited(times)
    ).max()
    eigenvalue = 1j * equation.omega_0 - equation.gamma_down / 2 - 2 * equation.gamma_phi
    gaps = [
        references.integrate_memory_equation(rate + kernel.delta, kernel, curves["times"][::7])
        * factor
        - curves[name][::7]
        for rate, kernel, name, factor in (
            (-equation.gamma_down, equation.k1, "xi_1", 1),
            (
                eigenvalue,
                equation.k2,
                "xi_2",
                np.exp(-2 * (np.pi * equation.slow_noise * curves["times"][::7]) ** 2),
            ),
        )
    ]
    return True, error, np.abs(gaps).max()


def nulls():
    names = [*NULLS, *(name for name in HARD_DEVICES if name.startswith(HARD_NULLS))]
    found, table = iter(in_parallel(verdicts, list(product(names, SHOTS, [RUNS], [0])))), []
    for null in names:
        counts = [next(found) for _ in SHOTS]
        false = (f"{100 * (c['revival'] + c['coupled']) / RUNS:.1f}" for c in counts)
        usual = ("{} {}".format(*c.most_common(1)[0]) for c in counts)
        table.append((null.replace("|", r"\|"), " / ".join(false), " / ".join(usual)))
    print_table(("Null", "`revival` or `coupled` (%)", "Commonest verdict"), table)


def unmodelled():
    """In batches of 10 runs, as a search that finds no model that fits is slow."""
    for shots, runs in zip(SHOTS, (RUNS, 60), strict=True):
        cases = [("Stretched exponential", shots, 10, seed) for seed in range(runs // 10)]
        print(f"{shots} shots:", dict(sum(in_parallel(verdicts, cases), Counter())), flush=True)


def defects():
    named, errors, gaps = np.transpose(in_parallel(defect_trial, range(100)))
    print(f"Defects named: {named.mean():.0%}. Largest error of P(1): {np.nanmax(errors):.3f}.")
    print(f"Largest error of the modes from the kernels: {np.nanmax(gaps):.0e}.")


if __name__ == "__main__":
    run_parts(nulls, unmodelled, defects)
