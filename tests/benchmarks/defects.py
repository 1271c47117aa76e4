"""The advice beside a defect, judged by QuTiP: ``python -m tests.benchmarks.defects``."""

import numpy as np

from tests.benchmarks.common import in_parallel, print_table
from tests.support.defects import CANDIDATES, HARMED, PULSE_TIME, advised, true_error


def trial(case):
    """The advised train, and the errors without pulses, with those and with the best."""
    defect, time, seed = case
    name = advised(defect, time, seed)[1]
    fitting = [own for own in CANDIDATES if int(own.lstrip("cpmgxy")) * PULSE_TIME < time]
    errors = {own: true_error(defect, own, time) for own in ("free", *fitting)}
    return name, errors["free"], errors[name or "free"], min(errors.values())


def random_case(seed):
    rng = np.random.default_rng([19, seed])
    coupling, lifetime, time = np.exp(
        rng.uniform(np.log([1e4, 5e-6, 5e-6]), np.log([1e5, 1e-4, 3e-5]))
    )
    return (coupling, rng.uniform(-150e3, 150e3), lifetime), time, seed


if __name__ == "__main__":
    named = in_parallel(trial, [(defect, 10e-6, 1) for defect in HARMED])
    print_table(
        ("Defect", "Advice", "Free", "Advised", "Best"),
        [(d, name, *np.round(errors, 3)) for d, (name, *errors) in zip(HARMED, named, strict=True)],
    )
    names, *errors = zip(*in_parallel(trial, map(random_case, range(50))), strict=True)
    free, own, best = np.array(errors)
    print(f"Good advice: {sum(map(bool, names))} of 50. Worst against free: {max(own / free):.3f}.")
    print(f"At least 80% of the best gain: {np.sum(free - own >= 0.8 * (free - best))}.")
    print(f"Median error: {np.median(free):.3f} free, {np.median(own):.3f} advised.")
