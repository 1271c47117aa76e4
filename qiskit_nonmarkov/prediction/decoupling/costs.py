"""What an idle costs one qubit under each train of pulses, as a run predicts it or by a rule."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Self

import numpy as np

from qiskit_nonmarkov.physics.channels import average_error
from qiskit_nonmarkov.physics.sequences import ECHO_PAIR, NO_PULSES, PulseSequence, cpmg, pdd
from qiskit_nonmarkov.readers.pulse_names import FREE, parse_sequence

# Where a pair's first pulse may fall within the first half of an idle. The middle is best, unless
# another place cancels more ZZ.
_PAIR_OFFSETS = np.array([4, 8, 0, 6, 2, 5, 3, 7, 1]) / 8
# Each pulse is taken to have this error besides its listed one, so that fewer win a tie.
_UNLISTED_ERROR = 2e-5
# In Hz. Without a model, a qubit is taken to be off by this much, as beside a few neighbours.
_ASSUMED_DETUNING = 20e3
_ASSUMED_TIMES = np.geomspace(1e-8, 1e-3, 100)


class TrainErrors:
    """One qubit's trains, each of evenly spaced pulses, and its errors under them.

    Attributes:
        counts: The number of pulses of each train. The first has none.
        offsets: Where its first pulse falls, as a share of their spacing.
        is_assumed: Whether no run stands behind the errors.
    """

    def __init__(
        self,
        sequences: Sequence[PulseSequence],
        times: np.ndarray,
        kept: np.ndarray,
        *,
        is_assumed: bool = False,
    ) -> None:
        """`kept` is what is left of the coherence and of Z, of shape (2, sequences, times)."""
        row_of = dict(zip(sequences, kept.swapaxes(0, 1), strict=True))
        centred = row_of.pop(ECHO_PAIR)
        at_the_end = np.minimum(row_of.pop(pdd(2), centred), centred)
        rows = {NO_PULSES: row_of.pop(NO_PULSES)}
        for offset in _PAIR_OFFSETS.tolist():
            rows[_pair_at(offset)] = centred + (2 * offset - 1) ** 2 * (at_the_end - centred)
        rows |= row_of
        self.sequences = list(rows)
        self.counts = np.array([len(own) for own in rows])
        self.offsets = np.array([len(own) * own.times[0] if own else 1.0 for own in rows])
        self.is_assumed = is_assumed
        coherence, population = np.transpose(list(rows.values()), (1, 2, 0))
        # Where the phase does not matter, only the flips count.
        errors = np.array([(1 - population) / 3, average_error(coherence, population)])
        self._errors = errors + _UNLISTED_ERROR * self.counts
        self._times = times.tolist()

    @classmethod
    def of_table(cls, table: Mapping[str, Any]) -> Self:
        """From the artifact ``decoupling_table``."""
        older = [cpmg(count).name if count else FREE for count in table["pulses"]]
        sequences = list(map(parse_sequence, table.get("sequences", older)))
        coherence = np.asarray(table["coherence"])
        kept = np.array([coherence, table.get("population", np.ones_like(coherence))])
        return cls(sequences, np.asarray(table["times"]), kept)

    @classmethod
    def assumed(cls, pulse_error: float, colour: int) -> Self:
        """Pairs of pulses. They can cancel ZZ between two colours of qubits, and more need more."""
        sequences = [NO_PULSES, ECHO_PAIR]
        for doublings in range(1, colour // 2 + 1):
            sequences += [cpmg(2 << doublings), pdd(2 << doublings)]
        left = np.array([max(1 - 2 * pulse_error, 0) ** len(own) for own in sequences])
        kept = np.tile(left[:, None], (2, 1, len(_ASSUMED_TIMES)))
        kept[0, 0] = np.exp(-((2 * np.pi * _ASSUMED_DETUNING * _ASSUMED_TIMES) ** 2) / 2)
        return cls(sequences, _ASSUMED_TIMES, kept, is_assumed=True)

    def errors(self, seconds: float, *, phase_matters: bool) -> np.ndarray:
        """One minus the average fidelity under each train, beside resting neighbours."""
        later = min(max(bisect(self._times, seconds), 1), len(self._times) - 1)
        start, end = self._times[later - 1 : later + 1]
        share = min(max((seconds - start) / (end - start), 0.0), 1.0)
        errors = self._errors[int(phase_matters)]
        return (1 - share) * errors[later - 1] + share * errors[later]


@cache
def _pair_at(offset: float) -> PulseSequence:
    return replace(ECHO_PAIR, times=(offset / 2, (1 + offset) / 2))
