"""What an analysis of a dataset takes and returns."""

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
    """Starting values, bounds and fixed values, by the parameters' names and in SI units."""

    p0: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.p0 or self.bounds or self.fixed)

    def renamed(self, rename: Callable[[Mapping], dict]) -> Self:
        """A copy in which `rename` has changed the parameter names of each dictionary."""
        if not self:
            return self
        return type(self)(rename(self.p0), rename(self.bounds), rename(self.fixed))

    @property
    def guesses(self) -> dict[str, float]:
        """The best guess of each parameter: as fixed, or as started, or between finite bounds."""
        middles = {name: (low + high) / 2 for name, (low, high) in self.bounds.items()}
        finite = {name: middle for name, middle in middles.items() if abs(middle) < float("inf")}
        return {**finite, **self.p0, **self.fixed}


class SeenWander(NamedTuple):
    """The p-value of a steady qubit, and the variance of its frequency with the error of that."""

    p_value: float
    variance: tuple[float, float]


@dataclass(frozen=True)
class Context:
    """What the user knows besides the counts, and how they want them analysed.

    Attributes:
        detuning: Roughly the detuning in Hz that was applied on purpose, if the counts do not say.
        detuning_is_unknown: Whether one was applied that is not known at all.
        broken_neighbours: By qubit, the neighbours that are listed as faulty or dead.
        pulse_errors: By qubit, the listed error of an X pulse.
        gate_durations: The listed ones, each as its gate's name, qubits and seconds.
        wander: By qubit, what the order of its shots has shown, if they show a change.
        unseen_shifts: The variance of what qubits outside the dataset shift the frequency by.
        num_verdicts: How many qubits are judged at once.
        fits_neighbours: Whether each spectator gets a fit of its own, as in a survey.
        read_qubits: In a readout run, the idle qubit and then those that are read beside it.
        idle_time: The length of the idle that the advice is for.
        concerns: What speaks against the data: a reader's guess, or a device that drifted.
        nonlinear_sweeps: The sweeps as measured, if they are only a magnitude or a phase.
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
        """A new generator, so that no analysis depends on which others ran before it."""
        return np.random.default_rng(self.seed)


@dataclass(frozen=True)
class AdviceErrors:
    """The standard errors of a qubit's advice, which only its fit knows.

    The values follow from the `DeviceNoise`, so that the rows agree with all that reads it.

    Attributes:
        free: That of the idle's error without pulses, and `pulsed` that with them.
        coherence: That of what the pulses add to the coherence.
        pair_gain: The result ``decoupling_gain``.
        doubts: Why the idle's error may be wrong.
        extra: What the rows of that fit have in their `extra`.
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
    """What an analysis has found: the parts of a `DeviceNoise`, and the evidence for them.

    Attributes:
        estimates: Every result, which also includes tests and measures of the fit.
        artifacts: Curves and reports.
        ends: By the numbers of a survey's qubit and its neighbour, J as that qubit's fit has it.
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
