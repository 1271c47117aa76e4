"""All real files against their references: ``python -m tests.benchmarks.real_files``."""

import argparse

import numpy as np

from tests.benchmarks.common import in_parallel, print_table
from tests.support.helpers import REAL_DATA
from tests.support.real_files import KINDS, keys, outcomes

HEADER = (
    "Result",
    "In the data",
    "Good",
    "Good, with a reference",
    "Median distance",
    "Within 2σ",
    "Beyond 3σ",
)


def summary(kind, found):
    """The table's row for the outcomes of one kind. A label has no distance."""
    good = [outcome for outcome in found if outcome.is_good]
    cells = kind, len(found), f"{len(good)} ({len(good) / len(found):.0%})"
    if labels := [o for o in good if isinstance(o.quantity.reference, str)]:
        wrong = sum(outcome.has_wrong_label for outcome in labels)
        return *cells, len(labels), "", "", f"{wrong} with another label"
    compared = [outcome for outcome in good if not np.isnan(outcome.gap)]
    if not compared:
        return *cells, 0, "", "", ""
    sigmas = np.array([outcome.sigmas for outcome in compared])
    distance = np.median([outcome.relative_distance for outcome in compared])
    return *cells, len(compared), f"{distance:.1%}", f"{np.mean(sigmas <= 2):.0%}", sum(sigmas > 3)


def described(outcome):
    """One line with the value and its reference, in the result's SI unit."""

    def shown(value, error):
        if value is None or isinstance(value, str):
            return value or "no value"
        return f"{value:.5g} ± {error or 0:.2g}"

    quantity = outcome.quantity
    qubit = "" if quantity.qubit is None else f", qubit {quantity.qubit}"
    text = f"{outcome.key}{qubit}: {quantity.name} {shown(outcome.value, outcome.error)}"
    if quantity.reference is not None:
        text += f", reference {shown(quantity.reference, quantity.error)}"
    if not np.isnan(outcome.gap):
        text += f" ({outcome.sigmas:.1f}σ)"
    return f"{text}; {'good' if outcome.is_good else f'bad: {outcome.doubt}'}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="run only the cases whose keys begin so")
    parser.add_argument("-v", "--verbose", action="store_true", help="print every value")
    given = parser.parse_intermixed_args()
    if not REAL_DATA.is_dir():
        parser.error("../shared/data is absent")
    if unknown := [prefix for prefix in given.prefixes if not keys(prefix)]:
        parser.error(f"no key begins with {unknown[0]}; the keys are {', '.join(keys())}")

    chosen = keys(*given.prefixes)
    found = [outcome for of_case in in_parallel(outcomes, chosen) for outcome in of_case]
    if given.verbose:
        print(*map(described, found), "", sep="\n")
    by_kind = {kind: [o for o in found if o.kind == kind] for kind in KINDS.values()}
    print_table(HEADER, [summary(kind, own) for kind, own in by_kind.items() if own])
    wrong = [o for o in found if o.is_good and (o.sigmas > 3 or o.has_wrong_label)]
    print(f"Good results beyond 3σ or with another label, in {len(chosen)} analyses: {len(wrong)}")
    for outcome in wrong:
        print(f"- {described(outcome)}")


if __name__ == "__main__":
    main()
