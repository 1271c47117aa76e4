"""What an analysis of a dataset takes and returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate, join_reasons
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.core.verdict import MODEL, VERDICT


@dataclass(frozen=True)
class Constraints:
    """Starting values, bounds and fixed values, by the parameters' names and in SI units."""

    p0: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.p0 or self.bounds or self.fixed)

    def renamed(self, rename: Callable[[Mapping], dict]) -> Self:
        """The same with each dictionary under other names."""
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
        idle_time: The length of the idle that the advice is for.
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
    idle_time: float | None = None
    constraints: Constraints = field(default_factory=Constraints)

    def rng(self) -> np.random.Generator:
        """A new generator, so that no analysis depends on which others ran before it."""
        return np.random.default_rng(self.seed)


class Artifact(NamedTuple):
    """A kernel, or one of the dictionaries of `records`, under its public name."""

    name: str
    qubits: tuple[int, ...]
    content: Any


@dataclass
class Findings:
    """Rows of results, and artifacts."""

    estimates: list[Estimate] = field(default_factory=list)
    artifacts: list[Artifact] = field(default_factory=list)

    def with_doubts_on_artifacts(self) -> Self:
        """These findings, where what is built from a fit carries the doubt about its verdict."""
        verdicts = (row for row in self.estimates if row.name == VERDICT and row.doubt)
        doubts = {row.qubits[0]: row.doubt for row in verdicts if row.extra["evidence"] == MODEL}
        return replace(self, artifacts=[_doubted(artifact, doubts) for artifact in self.artifacts])

    def __iadd__(self, other: Self) -> Self:
        self.estimates += other.estimates
        self.artifacts += other.artifacts
        return self


def _doubted(artifact: Artifact, doubts: Mapping[int, str | None]) -> Artifact:
    record = artifact.content
    if isinstance(record, dict) and "doubt" in record:
        doubt = join_reasons(record["doubt"], doubts.get(artifact.qubits[0]))
        return artifact._replace(content=record | {"doubt": doubt})
    if isinstance(record, dict) and "doubts" in record:
        return artifact._replace(content=record | {"doubts": _with_verdicts(record, doubts)})
    return artifact


def _with_verdicts(record: Mapping[str, Any], doubts: Mapping[int, str | None]) -> list[str]:
    """A device model's doubts, with one for each further qubit that is in doubt."""
    named = {text.partition(":")[0] for text in record["doubts"]}
    further = (q for q in doubts if f"qubit {q}" not in named)
    return [*record["doubts"], *(f"qubit {qubit}: {doubts[qubit]}" for qubit in further)]
