"""The input and the output of an analysis: `Context` and `Findings`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from qiskit_nonmarkov.data.caveats import NonlinearSweep
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.quality.judge import Concern
from qiskit_nonmarkov.noise.records import Part
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.estimate import Estimate, Judged
from qiskit_nonmarkov.results.reasons import Reasons


@dataclass(frozen=True)
class Constraints:
    """The user's control of the fit, by the parameter names of `model/names.py`.

    Values are in SI units, with frequencies in rad/s. The record is false if it is empty.

    Attributes:
        p0: Starting values. The search tries them beside its own, and keeps whatever fits best.
        bounds: Pairs of a lower and an upper bound.
        fixed: Values that are not varied.
    """

    p0: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.p0 or self.bounds or self.fixed)

    def renamed(self, rename: Callable[[Mapping], dict]) -> Self:
        """Return a copy with `rename` applied to each of the three dictionaries."""
        if not self:
            return self
        return type(self)(rename(self.p0), rename(self.bounds), rename(self.fixed))

    @property
    def guesses(self) -> dict[str, float]:
        """A guess of each parameter: its fixed value, else its start, else its bounds' middle."""
        middles = {name: (low + high) / 2 for name, (low, high) in self.bounds.items()}
        finite = {name: middle for name, middle in middles.items() if abs(middle) < float("inf")}
        return {**finite, **self.p0, **self.fixed}


class SeenWander(NamedTuple):
    """The wander of a qubit's frequency during a job, as the order of the shots shows it.

    Attributes:
        p_value: The p-value of the hypothesis that the qubit was steady.
        variance: The variance of the frequency and its standard error, in (rad/s)².
    """

    p_value: float
    variance: tuple[float, float]


@dataclass(frozen=True)
class Context:
    """The options of an analysis, and all that is known besides the counts.

    Mappings are keyed by physical qubit.

    Attributes:
        seed: The seed of all resampling.
        readouts: Readout errors that the user supplied, which replace the calibration circuits.
        known_t1: The T1 of spectators, in seconds. It is the prior where the data do not measure
            it.
        kernel_route: How the memory kernel is obtained: "auto", "closed_form" or "exponentials".
        compare_models: Whether to score the fit against simpler models on held-out delays.
        detuning: Roughly the detuning in Hz that was applied on purpose, if the counts do not say.
        detuning_is_unknown: Whether a detuning of unknown size was applied.
        broken_neighbours: The neighbours of each qubit that the backend lists as faulty or dead.
        pulse_errors: The error of an X pulse, as the backend lists it.
        gate_durations: The listed durations, each as a gate's name, its qubits and its seconds.
        wander: The wander of the frequency, for qubits whose shots show a change during the job.
        unseen_shifts: The variance, in (rad/s)², of the frequency shift from ZZ with qubits that
            are not in the dataset.
        num_verdicts: How many qubits are tested at once. Tests become stricter with that number, to
            keep false alarms rare.
        fits_neighbours: Whether each spectator also gets a fit as a main qubit, as in a survey.
        read_qubits: In a readout run, the idle qubit, followed by the qubits read beside it.
        idle_time: The duration of the idle that the decoupling advice is for, in seconds.
        concerns: What speaks against the data, such as a reader's guess or a device that drifted.
        nonlinear_sweeps: The sweeps as measured, if they are only the magnitude or the phase of I +
            iQ.
        constraints: The user's starting values, bounds and fixed values.
    """

    seed: int | None = 0
    readouts: Mapping[int, Readout] = field(default_factory=dict)
    known_t1: Mapping[int, float] = field(default_factory=dict)
    kernel_route: str = "auto"
    compare_models: bool = False
    detuning: float = 0.0
    detuning_is_unknown: bool = False
    broken_neighbours: Mapping[int, list[int]] = field(default_factory=dict)
    pulse_errors: Mapping[int, float] = field(default_factory=dict)
    gate_durations: Sequence[list[Any]] = ()
    wander: Mapping[int, SeenWander] = field(default_factory=dict)
    unseen_shifts: float = 0.0
    num_verdicts: int = 1
    fits_neighbours: bool = False
    read_qubits: tuple[int, ...] = ()
    idle_time: float | None = None
    concerns: Sequence[Concern] = ()
    nonlinear_sweeps: Sequence[NonlinearSweep] = ()
    constraints: Constraints = field(default_factory=Constraints)

    def rng(self) -> np.random.Generator:
        """Return a freshly seeded generator, so that no analysis depends on which ran before it."""
        return np.random.default_rng(self.seed)


@dataclass(frozen=True)
class AdviceErrors:
    """The standard errors of a qubit's decoupling advice.

    The advice's values are computed later from the `DeviceNoise`, so that they agree with the error
    budget and the passes. Only the fit has the covariance, so it hands the errors on in this
    record.

    Attributes:
        qubit: The physical qubit.
        free: The standard error of the idle's average gate error without pulses.
        pulsed: The standard error of the same with pulses.
        coherence: The standard error of the coherence that the pulses gain.
        pair_gain: The result ``decoupling_gain``, with its value.
        doubts: Why the idle's predicted error may be wrong.
        extra: Entries for the `extra` of the advice's rows, which say what fit they are from.
    """

    qubit: int
    free: float = np.nan
    pulsed: float = np.nan
    coherence: float = np.nan
    pair_gain: Judged | None = None
    doubts: Reasons = ()
    extra: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Findings:
    """The output of an analysis. ``+=`` joins the findings of several steps or qubits.

    Attributes:
        estimates: The result rows, including tests and measures of the fit's quality.
        artifacts: Curves for the figures, and reports.
        parts: The records from which a `DeviceNoise` is built.
        advice: The errors of each qubit's advice, until `with_advice` turns them into rows.
        ends: In a survey, J in rad/s as one end of an edge measured it, keyed by (main qubit,
            neighbour).
    """

    estimates: list[Estimate] = field(default_factory=list)
    artifacts: list[Artifact] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    advice: list[AdviceErrors] = field(default_factory=list)
    ends: dict[tuple[int, int], Judged] = field(default_factory=dict)

    def __iadd__(self, other: Self) -> Self:
        self.estimates += other.estimates
        self.artifacts += other.artifacts
        self.parts += other.parts
        self.advice += other.advice
        self.ends |= other.ends
        return self
