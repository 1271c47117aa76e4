"""What each step of the model search earns: ``python -m tests.benchmarks.steps [kind ...]``.

The kinds of data are a realistic chip, the real files, the hard devices, and the mixed devices: as
they are, with 30 shots a circuit (``weak``) and without their spectators' readings (``unread``).
The last two kinds have two defects, and two or three beats or unread spectators of nearly one size.

Each fit is made with all steps. A step can change a result only if one of its candidates came near
the lead. Where it did, the fit is made again without that step.
"""

import sys
import time
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import wraps
from itertools import product
from unittest.mock import patch

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.inference import qubit
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.search import moves, openings, search
from qiskit_nonmarkov.inference.vetting import vetted_fit
from tests.benchmarks.common import in_parallel, print_table
from tests.support import real_files
from tests.support.devices import HARD_DEVICES, mixed_device, plain
from tests.support.helpers import fitted_model, planned, sample, simulator

RESTARTS = (openings.other_peaks, openings.cosine_products)
STEPS = (*moves.MOVES, *moves.LAST_MOVES, *RESTARTS)
CASES = {
    "chip": lambda: [1],
    "real": real_files.keys,
    "hard": lambda: product(HARD_DEVICES, (0.5, 1, 2)),
    "mixed": lambda: range(40),
    "weak": lambda: range(40),
    "unread": lambda: range(20),
    "defects": lambda: range(8),
    "alike": lambda: range(8),
}
# What multiplies the coupling, the detuning and the lifetime of the second of two defects.
WEAKER = [0.4, 1, 0.5]
# A step that has changed so many fits of the chip has earned its time, and is not tried further.
ENOUGH = 5
NEAR_THE_LEAD = 25


@contextmanager
def with_steps(replaced):
    """The search with `replaced(step)` in place of each step."""
    new = {step: replaced(step) for step in STEPS}
    with ExitStack() as stack:
        for name, table in vars(moves).copy().items():
            if isinstance(table, tuple | set) and all(step in new for step in table):
                stack.enter_context(patch.object(moves, name, type(table)(map(new.get, table))))
        for step in RESTARTS:
            stack.enter_context(patch.object(openings, step.__name__, new[step]))
        yield


def watched_fit(dataset, context):
    """The vetted fit, each step's seconds, and the steps whose candidates came near the lead."""
    seconds, promising, running = Counter(), set(), []
    screen = search._Search._screen

    def watched(step):
        @wraps(step)
        def timed(*arguments):
            start = time.process_time()
            running.append(step.__name__)
            yield from step(*arguments)
            seconds[running.pop()] += time.process_time() - start

        return timed

    def noted(self, *arguments):
        before = self._ranking
        found = screen(self, *arguments)
        lag = self._score(found) - self._score(self._ranking.best)
        if running and self._ranking is not before and lag < NEAR_THE_LEAD:
            promising.add(running[-1])
        return found

    with with_steps(watched), patch.object(search._Search, "_screen", noted):
        return vetted_fit(dataset, context), seconds, promising


def good_results(fit):
    rows = qubit.describe_fit(fit, FitQuality.of(fit)).estimates
    kept = (row for row in rows if not row.doubts and (row.error or isinstance(row.value, str)))
    return {(row.name, row.qubits): row for row in kept if np.isscalar(row.value)}


def differences(before, after):
    """The good results that came, went, or moved by half their error or a fifth of that error."""

    def has_moved(one, other):
        if isinstance(one.value, str):
            return one.value != other.value
        shift, ratio = (other.value - one.value) / one.error, other.error / one.error
        return abs(shift) > 0.5 or abs(ratio - 1) > 0.2

    moved = (key for key in before.keys() & after.keys() if has_moved(before[key], after[key]))
    return sorted({name for name, _ in (*(before.keys() ^ after.keys()), *moved)})


def simulated(kind, key):
    """The dataset and the context of one simulated qubit."""
    shots, options, context = 1000, {}, Context()
    if kind == "hard":
        name, scale = key
        shots, device = HARD_DEVICES[name][0], HARD_DEVICES[name][1](scale) | {"seed": 0}
    else:
        rng = np.random.default_rng([2, key])
        device = mixed_device(rng)
    if kind == "weak":
        shots = 30
    elif kind == "unread":
        options = {"measure_spectators": False}
        context = Context(known_t1=dict(list(enumerate(device["t1"]))[1:]))
    elif kind == "defects":
        pair = rng.uniform([15e3, -150e3, 10e-6], [35e3, 150e3, 40e-6], (2, 3)) * [[1] * 3, WEAKER]
        named = [dict(zip(("coupling", "detuning", "lifetime"), d, strict=True)) for d in pair]
        device = plain(defects={0: named}) | {"seed": key}
    elif kind == "alike":
        sizes = rng.uniform(8e3, 40e3) * rng.uniform(0.7, 1.3, 2 + key % 2)
        device = plain(fluctuators={0: [{"splitting": size} for size in sizes]}) | {"seed": key}
        if key % 4 > 1:
            f_zz = {(0, k): 2 * size for k, size in enumerate(sizes, 1)}
            device = {
                "num_qubits": len(sizes) + 1,
                "f_zz": f_zz,
                "t1": 2e-4,
                "t2": 1.5e-4,
                "seed": key,
            }
            options = {"measure_spectators": False}
    backend = IdleNoiseSimulator(**device)
    return sample(planned(SpectatorZZCharacterization, backend, **options), backend, shots), context


def analyse(kind, key):
    if kind == "real":
        real_files.analysed(key)
    elif kind == "chip":
        backend = simulator(FakePittsburgh, key, realistic=True)
        experiment = DeviceSurvey(backend=backend)
        experiment.analysis.set_options(plot=False, executor=ThreadPoolExecutor(1))
        experiment.run().block_for_results()
    else:
        fitted_model(*simulated(kind, key))


def study(case):
    """By step: its seconds, and how many of the case's fits it has changed."""
    counts = defaultdict(Counter)

    def studied(dataset, context):
        (fit, faulty), seconds, promising = watched_fit(dataset, context)
        for name, spent in seconds.items():
            counts[name]["seconds"] += spent
        with_all = good_results(fit)
        # As an opening, this one proposes all of its starts before any is fitted.
        promising |= seconds.keys() & {openings.cosine_products.__name__}
        for name in sorted(name for name in promising if counts[name][case[0]] < ENOUGH):
            with with_steps(lambda s, off=name: (lambda *_: ()) if s.__name__ == off else s):
                without = good_results(vetted_fit(dataset, context)[0])
            if changed := differences(with_all, without):
                counts[name][case[0]] += 1
                print(name, case, dataset.qubits[0], *changed, file=sys.stderr, flush=True)
        return fit, faulty

    with patch.object(qubit, "vetted_fit", studied), warnings.catch_warnings(action="ignore"):
        analyse(*case)
    return dict(counts)


def main():
    kinds = sys.argv[1:] or list(CASES)
    cases = [(kind, key) for kind in kinds for key in CASES[kind]()]
    totals = defaultdict(Counter)
    for counts in in_parallel(study, cases):
        for name, of_step in counts.items():
            totals[name].update(of_step)
    table = [
        (f"`{name}`", f"{totals[name]['seconds']:.1f}", *(totals[name][kind] for kind in kinds))
        for name in (step.__name__ for step in STEPS)
    ]
    print_table(("Step", "Seconds", *(kind.capitalize() for kind in kinds)), table)


if __name__ == "__main__":
    main()
