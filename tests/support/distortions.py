"""Simulated sweeps that miss every model by a percent or two, as real ones do.

Each case is drawn from a seed: a memoryless qubit, its sweeps, and for each sweep a smooth
distortion in a shape that no noise mechanism of the fit has. The size of a distortion is the
largest change that it makes to the main qubit's probability of reading 1. The X and Y readings of a
Ramsey sweep share one distortion. The truth is that of the undistorted qubit.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from qiskit_nonmarkov import InputError, analyze
from tests.support.helpers import rows

SIZES = 0.01, 0.03
SHOTS = 1_000, 10_000
# In seconds. A row at zero delay would count as a calibration of the readout.
FIRST_DELAY = 0.1e-6


# Each shape takes the delays as shares of the sweep. It returns the argument of `probabilities`
# that it changes, and its profile along the sweep, which is scaled afterwards.
def fourier(x, rng):
    orders = np.arange(1, 4)
    waves = np.cos(np.pi * np.outer(x, orders) + rng.uniform(0, 2 * np.pi, len(orders)))
    return "offset", waves @ rng.standard_normal(len(orders))


def legendre(x, rng):
    return "offset", np.polynomial.legendre.legval(2 * x - 1, [0, *rng.standard_normal(4)])


def bump(x, rng):
    return "offset", np.exp(-(((x - rng.uniform(0.1, 0.9)) / rng.uniform(0.1, 0.3)) ** 2) / 2)


def baseline_drift(x, rng):
    return "offset", x ** rng.uniform(1, 2)


def gain_drift(x, rng):
    return "gain", x - rng.uniform(0, 1)


def stretched_exponent(x, rng):
    return "stretch", np.ones_like(x)


def chirp(x, rng):
    return "phase", 2 * np.pi * (x - rng.uniform(0, 0.5)) ** 2


SHAPES = fourier, legendre, bump, baseline_drift, gain_drift, stretched_exponent


@dataclass(frozen=True)
class Qubit:
    """T1 and T2 in seconds, the shift in Hz, and the readout errors P(1|0) and P(0|1).

    The main qubit's `shift` is its detuning, and a spectator's is its f_zz with the main qubit.
    """

    t1: float
    t2: float
    shift: float
    readout_error: tuple[float, float]

    @classmethod
    def drawn(cls, rng, shift=0.0):
        t1 = _log_uniform(rng, 30e-6, 400e-6)
        errors = _log_uniform(rng, 0.005, 0.04), _log_uniform(rng, 0.01, 0.06)
        return cls(t1, t1 * rng.uniform(0.3, 1.6), shift, errors)

    @property
    def confusion(self):
        """The chance of each reading (rows) for each state (columns)."""
        up, down = self.readout_error
        return np.array([[1 - up, down], [up, 1 - down]])


@dataclass(frozen=True)
class Case:
    """A table of counts, the truth of each result as {(name, qubits): value}, and the shapes."""

    table: pd.DataFrame
    truth: dict[tuple[str, tuple[int, ...]], float]
    shapes: tuple[str, ...]


@dataclass(frozen=True)
class Outcome:
    """One result beside its truth. The value and the error are NaN if there is no result."""

    name: str
    truth: float
    value: float
    error: float
    is_good: bool

    @property
    def sigmas(self):
        return abs(self.value - self.truth) / self.error

    @property
    def relative_error(self):
        return abs(self.value / self.truth - 1)


def probabilities(kind, times, qubit, spectators=(), *, offset=0, gain=0, stretch=0, phase=0):
    """Return the exact chances of the outcomes of one sweep, with a distortion.

    The main qubit decays as exp(-(t/T)^b), with b = exp(stretch). In a Ramsey sweep, a spectator
    starts in |+⟩, shifts the main qubit by w = 2π·f_zz while it is in 1, and decays at the rate g.
    With z = g + iw, the main qubit's coherence gets the factor exp(-zt)/2 if the spectator ends in
    1, and (1 + g·(1 - exp(-zt))/z)/2 if it ends in 0.

    Args:
        kind: "t1", "echo" or "ramsey".
        times: The delays in seconds.
        qubit: The main qubit.
        spectators: Those of a Ramsey sweep, which are read in Z.
        offset: What is added to the probability of reading 1, at each delay.
        gain: The share by which that probability grows.
        stretch: The logarithm of the exponent b.
        phase: What is added to the phase of a Ramsey fringe, in radians.

    Returns:
        An array by the main qubit's reading, its basis (X and Y for a Ramsey sweep, else one), the
        spectators' readings as a binary number with the first spectator highest, and the delay.
    """
    decay = np.exp(-((times / (qubit.t1 if kind == "t1" else qubit.t2)) ** np.exp(stretch)))
    shares = np.ones((1, len(times)))
    if kind == "ramsey":
        coherence = shares * decay * np.exp(-1j * (2 * np.pi * qubit.shift * times + phase))
        for spectator in spectators:
            rate = 1 / spectator.t1
            z = rate + 2j * np.pi * spectator.shift
            factors = np.array([1 + rate * (1 - np.exp(-z * times)) / z, np.exp(-z * times)]) / 2
            excited = np.exp(-rate * times) / 2
            coherence = _joined(coherence, spectator.confusion @ factors)
            shares = _joined(shares, spectator.confusion @ [1 - excited, excited])
        in_one = (shares - np.array([coherence.real, coherence.imag])) / 2
    else:
        in_one = np.array([[decay if kind == "t1" else (1 - decay) / 2]])
    up, down = qubit.readout_error
    reads_one = (up * shares + (1 - up - down) * in_one) * (1 + gain) + offset * shares
    return np.array([shares - reads_one, reads_one])


def distorted(kind, times, qubit, spectators, rng):
    """Return `probabilities` under a random distortion with a size within SIZES, and its shape.

    A distortion is drawn again if it cannot reach its size, or takes a probability below 0.
    """
    shapes = (*SHAPES, chirp) if kind == "ramsey" else SHAPES
    plain = probabilities(kind, times, qubit, spectators)
    size = rng.uniform(*SIZES)

    def changed(strength, argument, profile):
        return probabilities(kind, times, qubit, spectators, **{argument: strength * profile})

    def excess(*distortion):
        return abs((changed(*distortion) - plain)[1].sum(axis=1)).max() - size

    while True:
        shape = shapes[rng.integers(len(shapes))]
        argument, profile = shape(times / times[-1], rng)
        profile = rng.choice([-1, 1]) * profile
        if excess(1.0, argument, profile) > 0:
            chances = changed(brentq(excess, 0, 1, (argument, profile)), argument, profile)
            if chances.min() >= 0:
                return chances, shape.__name__


def whole_qubit(seed):
    """A qubit's T1, echo and Ramsey sweeps. Odd seeds also have a calibration of the readout."""
    rng = np.random.default_rng([seed, 0])
    return _one_qubit(["t1", "echo", "ramsey"], rng, is_calibrated=seed % 2)


def t1_alone(seed):
    return _one_qubit(["t1"], np.random.default_rng([seed, 1]))


def echo_alone(seed):
    return _one_qubit(["echo"], np.random.default_rng([seed, 2]))


def ramsey_alone(seed):
    return _one_qubit(["ramsey"], np.random.default_rng([seed, 3]))


def with_spectators(seed):
    """A Ramsey sweep beside spectators in |+⟩ that are read out: two for odd seeds, else one.

    The sweep lasts one or two T2, in which each coupling makes 0.5 to 4 turns. That is an f_zz of
    typically 3 to 50 kHz.
    """
    rng = np.random.default_rng([seed, 4])
    qubit = Qubit.drawn(rng)
    times = np.linspace(FIRST_DELAY, qubit.t2 * rng.uniform(1, 2), rng.integers(30, 51))
    qubit = replace(qubit, shift=rng.uniform(-3, 3) / times[-1])
    spectators = [
        Qubit.drawn(rng, rng.choice([-1, 1]) * _log_uniform(rng, 0.5, 4) / times[-1])
        for _ in range(1 + seed % 2)
    ]
    chances, shape = distorted("ramsey", times, qubit, spectators, rng)
    table = _counts("ramsey", times, chances, round(_log_uniform(rng, *SHOTS)), rng)
    truth = {("f_zz", (0, k)): spectator.shift for k, spectator in enumerate(spectators, 1)}
    return Case(table, truth, (shape,))


# None of these has memory, so a good verdict "revival" is false.
PLAIN_DECAYS = t1_alone, echo_alone, ramsey_alone


@cache
def analysed(family, seed):
    """The ExperimentData of the case `family(seed)`, or None if `analyze` refuses it."""
    try:
        return analyze(family(seed).table, plot=False, compare_models=False)
    except InputError:
        return None


def outcomes(family, seed):
    """An `Outcome` for each truth of a case. A result that is refused or missing is not good."""
    found = []
    for (name, qubits), truth in family(seed).truth.items():
        match [row for row in _rows(family, seed, name) if row.qubits == qubits]:
            case [row]:
                found.append(Outcome(name, truth, row.value, row.error, not row.doubt))
            case _:
                found.append(Outcome(name, truth, np.nan, np.nan, False))
    return found


def claims_revival(family, seed):
    """Whether a case gets a good verdict "revival"."""
    verdicts = _rows(family, seed, "memory_verdict")
    return any(verdict.value == "revival" and not verdict.doubt for verdict in verdicts)


def _rows(family, seed, name):
    data = analysed(family, seed)
    return [] if data is None else rows(data, name)


def _one_qubit(kinds, rng, is_calibrated=False):
    """Sweeps of 25 to 60 delays, to 2 to 5 decay times. A Ramsey has 2 to 6 turns in 1 to 3 T2."""
    qubit = Qubit.drawn(rng)
    ends = {
        "t1": qubit.t1 * rng.uniform(2, 5),
        "echo": qubit.t2 * rng.uniform(2, 5),
        "ramsey": qubit.t2 * rng.uniform(1, 3),
    }
    detuning = rng.choice([-1, 1]) * rng.uniform(2, 6) / ends["ramsey"]
    qubit = replace(qubit, shift=detuning)
    shots = round(_log_uniform(rng, *SHOTS))
    tables, shapes = [], []
    for kind in kinds:
        times = np.linspace(FIRST_DELAY, ends[kind], rng.integers(25, 61))
        chances, shape = distorted(kind, times, qubit, (), rng)
        tables.append(_counts(kind, times, chances, shots, rng))
        shapes.append(shape)
    if is_calibrated:
        for prep, chances in zip(("Zp", "Zm"), qubit.confusion.T, strict=True):
            at_once = _counts("t1", [0.0], chances.reshape(2, 1, 1, 1), shots, rng)
            tables.append(at_once.assign(prep_0=prep))
    results = {"t1": ("relaxation_time", qubit.t1), "echo": ("echo_time", qubit.t2)}
    truth = {(name, (0,)): time for kind, (name, time) in results.items() if kind in kinds}
    return Case(pd.concat(tables, ignore_index=True), truth, tuple(shapes))


def _counts(kind, times, chances, shots, rng):
    """The table of counts that is drawn from an array of `probabilities`."""
    bases = {"t1": "Z", "echo": "X", "ramsey": "XY"}[kind]
    spectators = range(1, chances.shape[2].bit_length())
    records = []
    for b, basis in enumerate(bases):
        setting = {"prep_0": "Zm" if kind == "t1" else "Xp"}
        setting |= {f"prep_{k}": "Xp" for k in spectators}
        setting |= {"basis_0": basis} | {f"basis_{k}": "Z" for k in spectators}
        setting["decoupling"] = "cpmg1" if kind == "echo" else "none"
        for t, delay in enumerate(times):
            counts = rng.multinomial(shots, chances[:, b, :, t].ravel())
            for bits, count in zip(np.ndindex(2, *[2] * len(spectators)), counts, strict=True):
                outcome = {f"outcome_{k}": bit for k, bit in enumerate(bits)}
                records.append({"delay_s": delay, **setting, **outcome, "count": count})
    return pd.DataFrame(records)


def _joined(first, second):
    """The product of each row of `first` with each row of `second`."""
    return (first[:, None] * second).reshape(-1, first.shape[-1])


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
