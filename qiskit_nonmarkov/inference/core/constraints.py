"""What the user says of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Self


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
