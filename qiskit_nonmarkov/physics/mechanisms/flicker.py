"""1/f (flicker) noise: Gaussian frequency noise with the one-sided spectrum A²/f."""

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

# The variance of the quasi-static noise that dephases as much, in units of A². It is about
# ln(1/(cutoff·t)) for idles of tens of microseconds.
_SPREAD = 8.0
# The variance that the spectrum below the cutoff gives within a minute, in units of A².
_BELOW_THE_CUTOFF = 4.5


class FlickerNoise(Mechanism):
    """Gaussian frequency noise with the spectrum A²/f. It never makes the coherence revive.

    A Ramsey experiment sees it much as it sees quasi-static noise. Only echoes tell the two apart,
    because they remove all of a static offset but only most of 1/f noise.

    The parameter `variance` is A², in angular units. `cutoff` is the lowest angular frequency of
    the spectrum, and is fixed at 2π × 1 Hz. `wander` is the variance of the slower drift.
    """

    name = "1/f noise"
    noun = "1/f noise"
    prefix = "flicker"
    cause = "flicker_noise"
    labels: ClassVar = {"flicker_noise": Label("1/f noise", finding="1/f noise of {}")}
    # Without echoes this fits as well as quasi-static noise, which the extra cost then prefers.
    cost = OPTION_COST + 1
    parameters: ClassVar = {
        "variance": Parameter(2, lower=0, ceiling=1e6),
        # Noise below 1 Hz is constant within a shot. Its variance is measured from the order of the
        # shots and enters as `wander`, which keeps it out of A.
        "cutoff": Parameter(1, prior=(2 * np.pi, 0.0)),
        "wander": Parameter(2, lower=0, prior=(0.0, 0.0), is_wander=True),
    }

    def factor(self, values: Values, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        """Return exp(−⟨φ²⟩/2), where φ is the phase that the noise leaves after the pulses.

        Without pulses, ⟨φ²⟩ = A²t²·(3/2 − γ − ln(cutoff·t)) + wander·t², with Euler's constant γ.
        This holds for cutoff·t ≪ 1.
        """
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
