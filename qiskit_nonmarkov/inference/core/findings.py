"""What an analysis of a dataset takes and returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from qiskit_nonmarkov.inference.core.constraints import Constraints
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.readout import Readout


@dataclass(frozen=True)
class Context:
    """What the user knows besides the counts, and how they want them analysed.

    Attributes:
        detuning: Roughly the detuning in Hz that was applied on purpose, if the counts do not say.
        detuning_is_unknown: Whether one was applied that is not known at all.
        broken_neighbours: By qubit, the neighbours that are listed as faulty or dead.
        pulse_errors: By qubit, the listed error of an X pulse.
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

    def __iadd__(self, other: Self) -> Self:
        self.estimates += other.estimates
        self.artifacts += other.artifacts
        return self
