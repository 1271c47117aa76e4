"""Gaussian noise on the frequency with the one-sided spectrum amplitude²/f."""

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
from qiskit_nonmarkov.physics.sequences import PulseSequence, filter_weights, unechoed_share

# About ln(1/(cutoff·t)) for idles of tens of microseconds: how much wider it is than its amplitude.
_SPREAD = 8.0
# The same for its part below the cutoff, within a minute.
_BELOW_THE_CUTOFF = 4.5


class FlickerNoise(Mechanism):
    """A free idle sees it much as it sees static noise, but an echo removes only most of it."""

    name = "1/f noise"
    noun = "1/f noise"
    prefix = "flicker"
    cause = "flicker_noise"
    labels: ClassVar = {"flicker_noise": Label("1/f noise", finding="1/f noise of {}")}
    # Free idles cannot tell it from static noise, which is then the one to report.
    cost = OPTION_COST + 1
    parameters: ClassVar = {
        "variance": Parameter(2, lower=0, ceiling=1e6),
        # Below 1 Hz it is fixed within a shot, and the order of the shots tells its variance.
        "cutoff": Parameter(1, prior=(2 * np.pi, 0.0)),
        "wander": Parameter(2, lower=0, prior=(0.0, 0.0), is_wander=True),
    }

    def factor(self, values: Values, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        lags, weights = filter_weights(sequence)
        spans = np.abs(np.multiply.outer(times, lags))
        cutoff = np.asarray(values["cutoff"])[..., None]
        logarithm = 1.5 - np.euler_gamma - np.log(cutoff * spans + 1e-300)
        fast = values["variance"] * ((spans**2 * logarithm) @ weights).clip(0)
        slow = values.get("wander", 0.0) * (unechoed_share(sequence) * times) ** 2
        return np.exp(-(fast + slow) / 2)

    def variance(self, values: Values) -> float:
        return _SPREAD * values["variance"] + values.get("wander", 0.0)

    def wander(self, values: Values) -> float:
        return _BELOW_THE_CUTOFF * values["variance"]

    def density(self, values: Values, omega: np.ndarray) -> np.ndarray:
        return values["variance"] / omega

    def from_variance(self, variance: float, rate: float = 0.0) -> Iterator[Start]:
        yield Start({"variance": variance / _SPREAD})

    def from_damping(self, damping: float) -> Iterator[Start]:
        yield from self.from_variance(2 * damping)

    def results(self, values: Values) -> dict[str, Result]:
        return {"flicker_noise": Result(np.sqrt(values["variance"]) / (2 * np.pi), "Hz")}

    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        qubit["flicker_noise"] = self.results(values)["flicker_noise"].value
        if wander := values.get("wander"):
            qubit["frequency_wander"] = np.sqrt(wander) / (2 * np.pi)
