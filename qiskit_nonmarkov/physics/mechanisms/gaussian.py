"""Gaussian noise on the frequency, fixed within a shot or with a correlation time."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from qiskit_nonmarkov.physics.mechanisms.base import Mechanism, first_of, lorentzian
from qiskit_nonmarkov.physics.mechanisms.declarations import (
    OPTION_COST,
    Label,
    Parameter,
    Result,
    Start,
    Values,
)
from qiskit_nonmarkov.physics.sequences import PulseSequence, filter_weights
from qiskit_nonmarkov.physics.two_state import Value


class GaussianNoise(Mechanism):
    """Ornstein–Uhlenbeck frequency noise, with the autocorrelation variance·exp(−rate·|τ|).

    `variance` is that of the angular frequency. Without the optional `rate`, the noise is
    quasi-static: constant within a shot, and drawn anew for the next. It never makes the coherence
    revive.
    """

    name = "Gaussian noise"
    noun = "Gaussian noise"
    prefix = "gaussian"
    cause = "gaussian_noise"
    labels: ClassVar = {
        "slow_noise": Label("Gaussian noise", finding="Gaussian noise of {}"),
        "noise_correlation_time": Label("Correlation time of the Gaussian noise", is_key=False),
    }
    cost = OPTION_COST
    absent = ({"variance": 0.0}, {"variance": 0.0, "rate": 20.0})
    parameters: ClassVar = {
        "variance": Parameter(2, lower=0, ceiling=1e6, scale=30),
        # Noise with a correlation time below the spacing of the delays looks white. The ceiling
        # leaves such noise to the dephasing rate.
        "rate": Parameter(1, lower=0, ceiling=300, cost=OPTION_COST / 2, scale=4),
    }

    def factor(self, values: Values, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        """Return exp(−⟨φ²⟩/2), where φ is the phase that the noise leaves after the pulses.

        Without pulses, ⟨φ²⟩ = variance·t²·2(x − 1 + exp(−x))/x², where x = rate·t. For a small x
        that expression cancels, so its series is used.
        """
        lags, weights = filter_weights(sequence)
        spans = np.multiply.outer(times, lags)
        exponent = np.asarray(self.forgetting_rate(values))[..., None] * spans
        small = exponent < 1e-3
        safe = np.where(small, 1.0, exponent)
        shape = np.where(
            small, 1 - exponent / 3 + exponent**2 / 12, 2 * (np.expm1(-safe) + safe) / safe**2
        )
        return np.exp(-values["variance"] * ((shape * spans**2) @ weights) / 2)

    def variance(self, values: Values) -> float:
        return values["variance"]

    def static_variance(self, values: Values) -> float:
        return 0.0 if self.forgetting_rate(values) else values["variance"]

    def forgetting_rate(self, values: Values) -> Value:
        return values.get("rate", 0.0)

    def density(self, values: Values, omega: np.ndarray) -> np.ndarray:
        return lorentzian(values["variance"], self.forgetting_rate(values), omega)

    def from_variance(self, variance: float, rate: float = 0.0) -> Iterator[Start]:
        yield Start({"variance": variance})
        yield Start(
            {"variance": variance * (1 if rate else 1.5), "rate": rate or 2 * variance**0.5}
        )

    def from_damping(self, damping: float) -> Iterator[Start]:
        """Yield noise in the motionally narrowed limit, which dephases at variance/rate."""
        for rate in (5.0, 40.0):
            yield Start({"variance": damping * rate, "rate": rate})

    def results(self, values: Values) -> dict[str, Result]:
        rows = {"slow_noise": Result(np.sqrt(values["variance"]) / (2 * np.pi), "Hz")}
        if first_of(self.forgetting_rate(values)):
            rows["noise_correlation_time"] = Result(1 / values["rate"], "s")
        return rows

    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        qubit.update({name: result.value for name, result in self.results(values).items()})
