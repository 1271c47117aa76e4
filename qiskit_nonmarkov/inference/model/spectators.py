"""What the observations can tell of each spectator."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import UNREAD, Observations
from qiskit_nonmarkov.inference.model.parameters import Key
from qiskit_nonmarkov.inference.model.priors import Prior

# A spectator's reading tells its two lines apart only if its readout has this much contrast.
_LABELLING_CONTRAST = 0.3
# A state with less population than this shows no line of its own.
_LEAST_POPULATION = 0.01


def in_superposition(excited: np.ndarray) -> np.ndarray:
    """Whether populations are far enough from 0 and 1 for both lines to show."""
    return np.abs(excited - 0.5) < 0.5 - _LEAST_POPULATION


class Spectators:
    """The spectators by their positions, which count from 1."""

    def __init__(
        self, observations: Observations, base: Model, priors: Mapping[Key, Prior]
    ) -> None:
        self._observations = observations
        self._base = base
        self._priors = priors
        self.positions = range(1, len(observations.qubits))

    @cached_property
    def labelled(self) -> list[int]:
        """Those whose own reading splits the main qubit's line in two."""
        cells = self._observations.coherence
        splits = ((cells.outcome != UNREAD) & in_superposition(cells.excited)).any(axis=1)
        readable = (k for k in self.positions if self._base.readout(k)[1] > _LABELLING_CONTRAST)
        return [k for k in readable if splits[k - 1]]

    @cached_property
    def unlabelled(self) -> list[int]:
        """All others."""
        return [k for k in self.positions if k not in self.labelled]

    @cached_property
    def hidden(self) -> list[int]:
        """Those whose coupling can only be told from the main qubit's spectrum."""
        return [k for k in self.unlabelled if self.was_superposed(k)]

    @cached_property
    def could_show_zz(self) -> bool:
        """Whether there are any, and each was in both of its states."""
        shown = (self.was_superposed(k) or self.was_varied(k) for k in self.positions)
        return bool(self.positions) and all(shown)

    def is_read(self, position: int) -> bool:
        """Whether it was read in Z."""
        return self._observations.is_read(position)

    def was_excited(self, position: int) -> bool:
        """Whether it was ever meant to leave |0⟩."""
        return bool(self._prepared[position - 1].any())

    def was_superposed(self, position: int) -> bool:
        """Whether it was ever put into a superposition."""
        return bool(in_superposition(self._prepared[position - 1]).any())

    def was_varied(self, position: int) -> bool:
        """Whether it was given different states, by its preparation or by pulses."""
        return bool(np.ptp(self._prepared[position - 1]))

    def interchangeable(self, first: int, second: int) -> bool:
        """Whether nothing in the data or the priors tells two spectators apart."""
        readings = self._observations.coherence.outcome[[first - 1, second - 1]]
        return bool(
            np.all(readings == UNREAD)
            and np.array_equal(self._prepared[first - 1], self._prepared[second - 1])
            and self._priors[first, "decay"] == self._priors[second, "decay"]
        )

    @cached_property
    def _prepared(self) -> np.ndarray:
        """The populations that they were given, of shape (spectators, distinct combinations)."""
        observations = self._observations
        given = [observations.preparations, observations.coherence.excited.T]
        for idles in observations.idles:
            if idles.pulses[0] and self.positions:
                # A pulse on a spectator swaps its states for a part of the idle.
                is_pulsed = [bool(sequence) for sequence in idles.pulses[1:]]
                given.append(np.abs(is_pulsed - idles.excited[1:].T))
        return np.unique(np.vstack(given), axis=0).T
