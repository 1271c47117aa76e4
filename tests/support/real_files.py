"""Every file of hardware data that `analyze` can take, with the reference values of its results.

The files are read in place and are not part of the project. Their README gives the source of each
reference. Most references are fits of the same data, by their owners or with a plain model, so they
check our reading and our fit, and are no second measurement. Only the couplings of ibm_cusco and
ibm_marrakesh and the beats of ibm_cusco come from separate experiments.

Where a source states no error, a comment says what we take for it.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd

from qiskit_nonmarkov import InputError, analyze
from tests.support.helpers import REAL_DATA, rows

US, KHZ, TURN = 1e-6, 1e3, 2 * np.pi

# The kind under which the benchmark counts each result.
KINDS = {
    "relaxation_time": "T1",
    "echo_time": "echo time",
    "ramsey_time": "T2*",
    "omega_0": "frequency",
    "detuning": "frequency",
    "beat_frequency": "beat",
    "f_zz": "ZZ",
    "memory_verdict": "verdict",
    "decoupling_scheme": "advice",
}


@dataclass(frozen=True)
class Quantity:
    """A result that the data of a case hold.

    Attributes:
        name: The name of the result.
        reference: Its value in the result's own SI unit, or its label. None if none is known.
        error: The standard error of the reference.
        qubit: The main qubit, in a file that has several.
        is_signed: Whether the reference has a sign. Otherwise only the sizes are compared.
    """

    name: str
    reference: float | str | None = None
    error: float = 0.0
    qubit: int | None = None
    is_signed: bool = False


@dataclass(frozen=True)
class Case:
    """One call of `analyze`: the file, its `options`, and what to `select` of its table, if any."""

    file: str
    quantities: list[Quantity]
    options: dict = field(default_factory=dict)
    select: Callable[[pd.DataFrame], pd.DataFrame] | None = None


@dataclass(frozen=True)
class Outcome:
    """What the analysis of the case `key` says of one quantity. `doubt` is None if it is good."""

    key: str
    quantity: Quantity
    value: float | str | None
    error: float | None
    doubt: str | None

    @property
    def kind(self):
        return KINDS[self.quantity.name]

    @property
    def is_good(self):
        return self.doubt is None

    @property
    def gap(self):
        """The distance from a numeric reference, in the unit of the result, or else NaN."""
        reference = self.quantity.reference
        if self.value is None or not isinstance(reference, float):
            return np.nan
        return abs((self.value if self.quantity.is_signed else abs(self.value)) - reference)

    @property
    def relative_distance(self):
        return np.nan if np.isnan(self.gap) else self.gap / abs(self.quantity.reference)

    @property
    def sigmas(self):
        """The distance from the reference, over our error and the reference's in quadrature."""
        if np.isnan(self.gap):
            return np.nan
        return self.gap / np.hypot(self.error or 0.0, self.quantity.error)

    @property
    def has_wrong_label(self):
        reference = self.quantity.reference
        return isinstance(reference, str) and self.value != reference


def _t1(micros=None, error=0.0, qubit=None):
    return Quantity("relaxation_time", micros and micros * US, error * US, qubit)


def _echo(micros=None, error=0.0, qubit=None):
    return Quantity("echo_time", micros and micros * US, error * US, qubit)


def _beat(khz=None, error=0.0):
    return Quantity("beat_frequency", khz and khz * KHZ, error * KHZ)


def _zz(khz=None, error=0.0, is_signed=False):
    return Quantity("f_zz", khz and khz * KHZ, error * KHZ, is_signed=is_signed)


def _centre(khz=None, error=0.0, qubit=None):
    return Quantity("omega_0", khz and TURN * khz * KHZ, TURN * error * KHZ, qubit)


def _ramsey(frequency=None, *, t2_star=(None, 0.0), verdict=None, qubit=None):
    """What every Ramsey sweep holds. `t2_star` is a reference and its error in µs."""
    micros, error = t2_star
    return [
        frequency or _centre(qubit=qubit),
        Quantity("ramsey_time", micros and micros * US, error * US, qubit),
        Quantity("memory_verdict", verdict, qubit=qubit),
        Quantity("decoupling_scheme", qubit=qubit),
    ]


def _cusco():
    # The published f_zz is twice J/2π. The published beats have no error. We take 0.1 kHz, as two
    # experiments on qubit 22 differ by 0.06 kHz. The beat of qubit 23 is too slow for its sweep.
    couplings = [_zz(-78.8, 0.8, is_signed=True), _zz(-61.2, 0.8, is_signed=True)]
    ramsey = _ramsey(verdict="revival")
    yield "cusco_q23", Case("cusco_q23.csv", [*ramsey, *couplings])
    yield "cusco_q22", Case("cusco_q22.csv", [*ramsey, _zz(78.8, 0.8), _beat(3.31, 0.1)])
    yield "cusco_q2_alone", Case("cusco_q2.csv", [*ramsey, _beat(15.12, 0.1)])


def _papers_author():
    # A beat without a stated error is known to the last digit that is given. The authors' T1 is the
    # range of their fits, which have neither a readout contrast nor an asymptote. The T2* of the
    # changing beat is "about 135 µs", for which we take 5%.
    revives = _ramsey(verdict="revival")
    files = {
        "brussels_q49_plus": [*revives, _t1(244, 6), _beat(14.29, 0.02)],
        "brussels_q49_one": [*revives, _t1(), _beat(11.14, 0.16)],
        "brussels_q49_zero": [*revives, _t1(), _beat(7.48, 0.16)],
        "brussels_q49_bloch": [*revives, _t1(), _beat(14.31, 0.02)],
        "brussels_q49_alone": [*revives, _t1(), _beat(14.7, 0.1)],
        "brussels_q49_changing_beat": [
            *_ramsey(t2_star=(135, 7), verdict="revival"),
            _t1(),
            _beat(),
        ],
        "strasbourg_q4_two_beats": [*_ramsey(), _t1(), _beat(8.2, 0.1)],
        "strasbourg_q64_plus": [*_ramsey(), _t1(), _beat(5.6, 0.1)],
        "strasbourg_q49_plus": [*_ramsey(), _t1()],
        "strasbourg_q4_t1": [_t1(325, 73)],
        "sherbrooke_q80_q81": [*_ramsey(), _t1(), _zz()],
    }
    for name, quantities in files.items():
        yield name, Case(f"{name}.csv", quantities)


# T1 and the echo time in µs, where the measured curves pass 1/e. They are read to about 6%.
ALGIERS = {
    1: (28, 6.7),
    2: (128, None),
    8: (120, 195),
    10: (157, 155),
    15: (160, 131),
    20: (116, 75),
    24: (190, 60),
}


def _algiers():
    def times(qubit):
        t1, echo = ALGIERS[qubit]
        return _t1(t1, 0.06 * t1, qubit), _echo(echo, 0.06 * (echo or 0), qubit)

    def whole(qubit):
        return [*times(qubit), *_ramsey(verdict="revival" if qubit == 8 else None, qubit=qubit)]

    def t1_sweep(table):
        return table[table.filter(like="basis_").iloc[:, 0] == "Z"]

    def echo_sweep(table):
        return table[table.decoupling == "cpmg1"]

    for qubit in ALGIERS:
        file = f"algiers_q{qubit}_counts.csv"
        t1, echo = times(qubit)
        yield f"algiers_whole_q{qubit:02}", Case(file, whole(qubit))
        yield f"algiers_t1_q{qubit:02}", Case(file, [t1], select=t1_sweep)
        yield f"algiers_echo_q{qubit:02}", Case(file, [echo], select=echo_sweep)
    yield "algiers_long_table", Case("algiers_sweeps.csv", [*whole(8), *whole(15), *whole(24)])
    # The two frequencies are from a trial fit with a reduced χ² of 2.65. We take 0.1 kHz.
    ramsey = [*_ramsey(_centre(34.71, 0.1), verdict="revival"), _beat(7.19, 0.1)]
    yield "algiers_ramsey_q08", Case("algiers_q8_ramsey.csv", ramsey)
    yield "oda_pulse_trains", Case("oda_pulse_trains.csv", _ramsey())


def _marrakesh():
    file = "marrakesh_ramsey.csv"
    centres = {93: 32.1, 94: 40.2, 95: 81.3}
    left, right = _zz(3.92, 0.14), _zz(3.64, 0.10)
    couplings = {93: {94: left}, 94: {93: left, 95: right}, 95: {94: right}}
    ramseys = {q: _ramsey(_centre(khz, 0.5, q), qubit=q) for q, khz in centres.items()}
    of_all = [quantity for ramsey in ramseys.values() for quantity in ramsey]
    yield "marrakesh_shots", Case(file, of_all, {"shots": 8192})
    yield "marrakesh_no_shots", Case(file, of_all)
    for qubit, by_neighbour in couplings.items():
        case = Case(
            file,
            [*ramseys[qubit], *by_neighbour.values()],
            {"shots": 8192, "qubits": [qubit, *by_neighbour], "prep": "+"},
            lambda table, qubit=qubit: table[table.qubit == qubit].drop(columns="qubit"),
        )
        yield f"marrakesh_zz_q{qubit}", case


def _pyqum():
    """Forty successive T1 sweeps of one qubit, each alone.

    The owners' values are a weak reference. Each is one exponential with a free floor, fitted to
    the same sweep, which ends at about twice T1. The mean curve loses a part of its height in the
    first 3 µs, and such a fit is then 10 to 40% shorter than the 1/e time. We give each an error of
    20%, which is also their scatter. They expose a fit that runs away, and cannot test an error
    bar.
    """
    file = "pyqum_t1_sweeps.csv"
    for sweep, t1 in pd.read_csv(REAL_DATA / file).groupby("sweep").owners_t1_us.first().items():
        case = Case(
            file,
            [_t1(t1, 0.2 * t1)],
            {"experiment": "t1"},
            lambda table, sweep=sweep: table.loc[table.sweep == sweep, ["delay_us", "I", "Q"]],
        )
        yield f"pyqum_{sweep:02}", case


def _other_labs():
    # The lab's two lines have no error, so their centre gets that of the trial fit's beat.
    pycqed = [*_ramsey(_centre(260.6, 0.5), verdict="revival"), _beat(25.2, 0.5)]
    yield "pycqed", Case("pycqed_ramsey.csv", pycqed, {"detuning": 250e3})
    # These are published without errors, so only their last digits count.
    quantify = _ramsey(_centre(149.6, 0.1), t2_star=(7.24, 0.01), verdict="none")
    yield "quantify_ramsey", Case("quantify_ramsey_iq.csv", quantify, {"detuning": 150e3})
    yield "quantify_t1", Case("quantify_t1_clock.hdf5", [_t1(12.9, 0.5)])
    yield "qibocal", Case("qibocal_zz.csv", [*_ramsey(), _zz(267, 22)])

    # The trial fits are "each within 1 to 4 µs", which is about 4% of these times.
    times = enumerate([85, 72, 84, 81, 79, 65, 89, 34, 58, 79], 16)
    t1s = [_t1(t1, 0.04 * t1, qubit) for qubit, t1 in times]
    yield "tergite_t1", Case("tergite_t1.hdf5", t1s, {"delay_unit": "s"})
    # `detuning` is minus the qubit's offset. Qubit 13 dephases within 1 µs, and shows no fringe.
    offsets = {6: 234, 7: -282, 8: 160, 9: -30, 10: 89, 11: -59, 12: -132, 14: -68, 15: 29}
    ramseys = []
    for qubit, khz in offsets.items():
        detuning = Quantity("detuning", -khz * KHZ, 1.5 * KHZ, qubit, is_signed=True)
        ramseys += _ramsey(detuning, qubit=qubit)
    yield "tergite_ramsey", Case("tergite_ramsey.hdf5", ramseys, {"delay_unit": "s"})


@cache
def cases():
    """Every case by its key. It needs the data, which hold some of the references."""
    sources = _cusco, _papers_author, _algiers, _marrakesh, _pyqum, _other_labs
    return {key: case for source in sources for key, case in source()}


def keys(*prefixes):
    """The keys of the cases that begin with any of the prefixes, or else all."""
    return [key for key in cases() if key.startswith(prefixes or "")]


@cache
def analysed(key):
    """The ExperimentData of a case, or the InputError with which `analyze` refuses it."""
    case = cases()[key]
    path = REAL_DATA / case.file
    source = case.select(pd.read_csv(path)) if case.select else path
    try:
        return analyze(source, plot=False, compare_models=False, **case.options)
    except InputError as refusal:
        return refusal


def outcomes(key):
    """An `Outcome` for each quantity of a case. One that is refused or missing is not good."""
    data, quantities = analysed(key), cases()[key].quantities
    if isinstance(data, InputError):
        return [Outcome(key, quantity, None, None, f"refused: {data}") for quantity in quantities]
    alike = defaultdict(list)
    for quantity in quantities:
        alike[quantity.name, quantity.qubit].append(quantity)
    found = []
    for (name, qubit), wanted in alike.items():
        estimates = [row for row in rows(data, name) if qubit in (None, row.qubits[0])]
        found += _paired(key, wanted, estimates)
    return found


def _paired(key, quantities, estimates):
    """The outcomes of quantities of one name and qubit, each with one of these estimates.

    The data often do not tell which neighbour has which coupling, so we take the pairing that is
    closest to the references. If there are more estimates than quantities, the good ones go first,
    so that a bad value near the reference cannot hide a good one that is far from it.
    """
    results = [(e.value, e.error, e.doubt or None) for e in estimates]
    results.sort(key=lambda result: result[-1] is not None)
    results += [(None, None, "there is no such result")] * len(quantities)
    pairings = [
        [Outcome(key, q, *result) for q, result in zip(quantities, order, strict=True)]
        for order in permutations(results[: len(quantities)])
    ]
    return min(pairings, key=lambda pairing: np.nansum([outcome.gap for outcome in pairing]))
