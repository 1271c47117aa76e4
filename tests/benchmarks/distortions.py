"""Curves with a smooth distortion of 1 to 3%: ``python -m tests.benchmarks.distortions``.

Each seed gives five cases, of which three are plain decays. The default seeds give 300 of those.
"""

import argparse

import numpy as np

from tests.benchmarks.common import in_parallel, print_table
from tests.support.distortions import (
    PLAIN_DECAYS,
    claims_revival,
    outcomes,
    whole_qubit,
    with_spectators,
)

FAMILIES = {family.__name__: family for family in (whole_qubit, *PLAIN_DECAYS, with_spectators)}
RESULTS = {"relaxation_time": "T1", "echo_time": "echo time", "f_zz": "f_zz"}
HEADER = "Result", "Cases", "Values", "Good", "Good ones within 2σ", "Their median error"


def trial(case):
    name, seed = case
    return outcomes(FAMILIES[name], seed), claims_revival(FAMILIES[name], seed)


def shares(found):
    """The table's cells for these outcomes."""
    good = [outcome for outcome in found if outcome.is_good]
    cells = len(found), f"{len(good) / len(found):.0%}"
    if not good:
        return *cells, "", ""
    covered = np.mean([outcome.sigmas <= 2 for outcome in good])
    return *cells, f"{covered:.0%}", f"{np.median([o.relative_error for o in good]):.1%}"


def print_values(trials):
    for (name, seed), (found, revives) in trials.items():
        print(f"{name} {seed} ({', '.join(FAMILIES[name](seed).shapes)}){': revival' * revives}")
        for o in found:
            quality = "good" if o.is_good else "bad"
            print(f"  {o.name} {o.value:.5g} ± {o.error:.2g}, truth {o.truth:.5g}; {quality}")
    print()


def print_results(trials):
    table = []
    for result, label in RESULTS.items():
        groups = {}
        for (name, _), (found, _) in trials.items():
            if own := [outcome for outcome in found if outcome.name == result]:
                groups.setdefault(name, []).extend(own)
        if len(groups) > 1:
            groups = {"all": [o for own in groups.values() for o in own]} | groups
        table += [(label, name, *shares(own)) for name, own in groups.items()]
    print_table(HEADER, table)


def print_false_revivals(trials):
    plain = [case for case in trials if FAMILIES[case[0]] in PLAIN_DECAYS]
    false = [case for case in plain if trials[case][1]]
    print(f"Of {len(plain)} plain decays, {len(false)} get a good verdict 'revival'.")
    for name, seed in false:
        print(f"- {name} {seed}: {FAMILIES[name](seed).shapes[0]}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("start", type=int, nargs="?", default=0, help="the first seed (0)")
    parser.add_argument("stop", type=int, nargs="?", help="one past the last seed (start + 100)")
    parser.add_argument("--cases", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("-v", "--verbose", action="store_true", help="print every value")
    given = parser.parse_args()
    seeds = range(given.start, given.start + 100 if given.stop is None else given.stop)
    cases = [(name, seed) for name in given.cases for seed in seeds]
    trials = dict(zip(cases, in_parallel(trial, cases), strict=True))
    if given.verbose:
        print_values(trials)
    print_results(trials)
    print_false_revivals(trials)


if __name__ == "__main__":
    main()
