"""A relaxation rate that differs from shot to shot, as T1 does on every real chip."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.declarations import (
    OPTION_COST,
    Label,
    Parameter,
    Result,
    Start,
    Values,
)
from qiskit_nonmarkov.physics.two_state import Value

# Below this x, 1 − ln(1 + x)/x loses digits, and two terms of its series are more accurate.
_SMALL = 1e-4
# This cap prevents an overflow where the exponential that the factor multiplies is already zero.
_LARGEST_EXPONENT = 500.0


class RateSpread(Mechanism):
    """A relaxation rate with a gamma distribution of mean γ↓ and relative variance s².

    The parameter `variance` is s². Averaged over shots, the population decays as

        (1 + s²γ↓t)^(−1/s²),

    and the coherence gets the same factor with γ↓/2. Neither revives.
    """

    name = "spread of rates"
    noun = "a varying T1"
    prefix = "spread"
    cause = "relaxation"
    labels: ClassVar = {
        "relaxation_spread": Label(
            "Variation of T1", is_share=True, only_if_nonzero=True, finding="a T1 that varies by {}"
        )
    }
    cost = OPTION_COST
    absent = ({"variance": 0.0},)
    parameters: ClassVar = {"variance": Parameter(0, lower=0, ceiling=16, scale=0.1)}

    def survival(self, values: Values, rate: Value, times: np.ndarray) -> np.ndarray:
        """Return the ratio of (1 + s²·rate·t)^(−1/s²) to exp(−rate·t)."""
        decays = rate * times
        bend = values["variance"] * decays
        is_small = bend < _SMALL
        safe = np.where(is_small, 1.0, bend)
        spared = np.where(is_small, bend / 2 - bend**2 / 3, 1 - np.log1p(safe) / safe)
        return np.exp(np.minimum(decays * spared, _LARGEST_EXPONENT))

    def from_bent_relaxation(self) -> Iterator[Start]:
        yield Start({"variance": 0.3})

    def results(self, values: Values) -> dict[str, Result]:
        return {"relaxation_spread": Result(np.sqrt(values["variance"]), principal=True)}

    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        qubit.update({name: result.value for name, result in self.results(values).items()})
