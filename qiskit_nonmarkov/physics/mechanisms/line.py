"""A narrow line in the noise: a periodic modulation of the qubit's frequency."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from scipy.special import j0

from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.declarations import (
    FREQUENCY_COST,
    OPTION_COST,
    Label,
    Parameter,
    Result,
    Source,
    Start,
    Values,
)
from qiskit_nonmarkov.physics.sequences import PulseSequence, filter_weights
from qiskit_nonmarkov.physics.two_state import Value

# The lowest frequency, which is two periods in the longest delay. A slower line cannot be told from
# other slow noise.
_SLOWEST = 4 * np.pi
# The amplitude of the scan's probe. It is so weak that its effect is quadratic in the amplitude.
_FAINT = 1e-2


class NoiseLine(Mechanism):
    """A modulation amplitude·cos(frequency·t + φ) of the qubit's frequency, with a random phase φ.

    Averaging over φ, which differs from shot to shot, multiplies the coherence by

        J₀(amplitude·|∫ y(t) exp(i·frequency·t) dt|),

    where J₀ is the Bessel function and y = ±1 flips at each pulse. So the line harms a decoupling
    sequence whose pulse spacing resonates with it, and spares the others. A slow and strong line
    can make the coherence revive. Both parameters are angular frequencies.
    """

    name = "noise line"
    noun = "a noise line"
    prefix = "line"
    cause = "noise_line"
    source = "noise_line"
    about_source = Source(
        noun="a noise line",
        description="a noise line, which modulates its frequency periodically",
        action="Look for what modulates the frequency",
    )
    labels: ClassVar = {
        "line_frequency": Label("Noise line frequency"),
        "line_amplitude": Label("Noise line amplitude"),
    }
    cost = FREQUENCY_COST + OPTION_COST
    parameters: ClassVar = {
        "frequency": Parameter(1, lower=_SLOWEST, is_frequency=True, scale=10 * _SLOWEST),
        "amplitude": Parameter(1, lower=0),
    }

    def factor(self, values: Values, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        lags, weights = filter_weights(sequence)
        angles = np.multiply.outer(values["frequency"] * times, lags / 2)
        square = (4 * np.sin(angles) ** 2 @ weights).clip(0)
        return j0(values["amplitude"] * np.sqrt(square) / values["frequency"])

    def scanned(self, frequencies: Value) -> Values:
        return {"frequency": np.maximum(frequencies, _SLOWEST), "amplitude": _FAINT}

    def from_scan(self, frequency: float, size: float) -> Iterator[Start]:
        # The scan is linear in amplitude², but a deep dip saturates. So the scan underestimates a
        # strong line, and twice its amplitude is tried too.
        for excess in (1.0, 2.0):
            yield Start({"frequency": frequency, "amplitude": excess * _FAINT * size**0.5})

    def results(self, values: Values) -> dict[str, Result]:
        return {f"line_{name}": Result(values[name] / (2 * np.pi), "Hz") for name in values}

    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        qubit.update({name: result.value for name, result in self.results(values).items()})
