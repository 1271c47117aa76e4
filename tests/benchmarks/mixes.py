"""Whether any random valid mix of experiments and tables raises anything but InputError.

``python -m tests.benchmarks.mixes FIRST LAST`` runs these seeds, both included, in one process. It
prints each crash at once, and exits with 1 if there was any. ``--all`` prints every mix.
"""

import argparse
import sys
from collections import Counter

from tests.benchmarks.common import print_table
from tests.support.mixes import ANALYSED, CRASHED, REFUSED, outcome_of

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--all", action="store_true")
    options = parser.parse_args()
    fates = Counter()
    for seed, mix, fate, detail in map(outcome_of, range(options.first, options.last + 1)):
        fates[fate] += 1
        if fate == CRASHED or options.all:
            print(f"Seed {seed} ({mix}) {fate}. {detail}", flush=True)
    kinds = (ANALYSED, REFUSED, CRASHED)
    print_table(("mixes", *kinds), [(fates.total(), *(fates[kind] for kind in kinds))])
    sys.exit(int(fates[CRASHED] > 0))
