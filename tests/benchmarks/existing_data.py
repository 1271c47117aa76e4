"""Stock runs, and real files in one quadrature: ``python -m tests.benchmarks.existing_data``."""

import numpy as np
from qiskit_experiments.library import T1, T2Hahn, T2Ramsey

from qiskit_nonmarkov import IdleNoiseSimulator, InputError, analyze
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.qubit import why_no_fit
from qiskit_nonmarkov.readers.tables import read_tables
from tests.benchmarks.common import in_parallel, print_table, run_parts
from tests.support.helpers import REAL_DATA, fitted_model, pull, row, rows, run

RUNS = 40
QUBIT = {"t1": 200e-6, "t2": 120e-6, "readout_error": 0.02}
LONG, SHORT = np.linspace(0, 600e-6, 30), np.linspace(0, 200e-6, 81)
STOCK = {
    "T1": (T1([0], LONG), "T1", "relaxation_time", 200e-6),
    "T2Ramsey": (T2Ramsey([0], SHORT, osc_freq=60e3), "T2star", "ramsey_time", 120e-6),
    "T2Hahn": (T2Hahn([0], LONG), "T2", "echo_time", 120e-6),
}
# These describe the sweep or one fit of it, and are no property of the qubit.
NOT_COMPARED = ("idle_", "decoupled_", "decoupling_gain", "kernel_", "mse_")


def both_analyses(name, seed, **noise):
    data = run(STOCK[name][0].copy(), IdleNoiseSimulator(1, seed=seed, **QUBIT | noise))
    return row(data, STOCK[name][1]), analyze(data, plot=False, compare_models=False)


def stock_trial(seed):
    found = []
    for name, (_, _, result, truth) in STOCK.items():
        theirs, data = both_analyses(name, seed)
        ours = row(data, result)
        gap = abs(ours.value - theirs.value) / np.hypot(ours.error, theirs.error)
        found.append((not ours.doubt, gap, pull(ours, truth), pull(theirs, truth)))
    theirs, data = both_analyses("T2Ramsey", seed, beat_frequency=11e3)
    is_found = row(data, "memory_verdict").value == "revival" and any(
        not beat.doubt and pull(beat, 11e3) < 4 for beat in rows(data, "beat_frequency")
    )
    return [*found, (is_found, theirs.value, not theirs.doubt, row(data, "ramsey_time").value)]


def stock_runs():
    *plain, (found, theirs, good, ours) = np.transpose(
        in_parallel(stock_trial, range(RUNS)), (1, 2, 0)
    )
    table = [
        (
            f"`{name}`",
            int(own[0].sum()),
            f"{own[1].max():.1f}σ",
            *np.sqrt(np.mean(own[2:] ** 2, axis=1)).round(2),
        )
        for name, own in zip(STOCK, plain, strict=True)
    ]
    header = ("Run", f"Good, of {RUNS}", "Largest gap to stock", "Our RMS pull", "Stock RMS pull")
    print_table(header, table)
    print(f"An 11 kHz beat is found in {found.sum():.0f} of {RUNS} runs of T2Ramsey.")
    low, middle, high = 1e6 * np.percentile(theirs, [0, 50, 100])
    print(f"Stock T2*: {middle:.0f} µs ({low:.0f} to {high:.0f}), good in {good.sum():.0f} runs.")
    print(f"Ours: {1e6 * np.median(ours):.0f} µs. The truth is 120 µs.\n")


def contradictions(cut, whole):
    """The good rows of a cut that lie 5σ from the whole file's, or have another label."""
    for own in cut:
        known = [r for r in whole if (r.name, r.qubits) == (own.name, own.qubits)]
        if own.doubt or own.name.startswith(NOT_COMPARED) or all(r.doubt for r in known):
            continue
        if isinstance(own.value, str):
            if all(own.value not in (r.value, *r.extra.get("sources", ())) for r in known):
                yield f"{own.name} {own.value}"
        elif (
            own.error
            and min(abs(own.value - r.value) / np.hypot(own.error, r.error) for r in known) > 5
        ):
            yield f"{own.name} {own.value:.4g}"


def cuts_of(path):
    try:
        dataset = read_tables(path)[0].dataset
    except InputError:
        return None
    cuts = [dataset.select(dataset.bases[:, 0] == axis) for axis in "XY"]
    if not all(map(len, cuts)) or any(map(why_no_fit, cuts)):
        return None
    whole, cells = fitted_model(dataset, Context()), []
    for cut in cuts:
        found = fitted_model(cut, Context())
        good = sum(not estimate.doubt for estimate in found.estimates)
        wrong = ", ".join(contradictions(found.estimates, whole.estimates)) or "none"
        cells.append(f"{row(found, 'memory_verdict').value}; {good} good; contradicted: {wrong}")
    return path.stem, f"{row(whole, 'memory_source').chisq:.2f}", *cells


def quadratures():
    table = filter(None, in_parallel(cuts_of, sorted(REAL_DATA.glob("*.csv"))))
    print_table(("File", "Reduced χ² of the whole", "X alone", "Y alone"), table)


if __name__ == "__main__":
    run_parts(stock_runs, quadratures)
