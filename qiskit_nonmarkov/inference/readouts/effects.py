"""The rows ``readout_phase``, ``readout_dephasing`` and ``readout_flip`` of every idle qubit."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import FREE
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.core.reasons import Reasons, Why, because
from qiskit_nonmarkov.inference.decide.rules import Judged, when
from qiskit_nonmarkov.inference.readouts.fit import Factor, fitted_factor
from qiskit_nonmarkov.inference.readouts.pairs import POPULATION, Pair, Series, Slots, paired_series
from qiskit_nonmarkov.inference.results.rows import row
from qiskit_nonmarkov.physics.channels import average_error

PHASE, DEPHASING, FLIP = NAMES = "readout_phase", "readout_dephasing", "readout_flip"
ECHOES = ("cpmg", "pdd")

# With two such tests, one qubit in a thousand is doubted by chance.
_LINEARITY_LEVEL = 5e-4
# The χ² that one factor for both states may cost. Chance exceeds it for one qubit in a hundred.
_STATES_DIFFER = 9.2
# An effect is taken as real from so many standard errors. Chance gives that to one value in 2,000.
_SIGNIFICANT = 3.5
# Another phase must fit worse by this much χ².
_CLEAR_LEAD = 12.0
# A phase in radians, and a chance, with a larger error than this tell nothing of use.
_LARGEST_PHASE_ERROR = 0.1
_LARGEST_LOSS_ERROR = 0.02

_NOT_MEASURED = Judged(np.nan, np.nan, because(Why.NOTHING_READ))


def stands_out(estimate: Estimate) -> bool:
    """Whether one of the three rows shows an effect. A chance can only be positive."""
    size = abs(estimate.value) if estimate.name == PHASE else estimate.value
    return not estimate.doubt and bool(size > _SIGNIFICANT * (estimate.error or 0.0))


def added_error(rows: Iterable[Estimate], *, is_undone: bool = False) -> float:
    """One minus the average fidelity, from a qubit's good rows, with or without the phase."""
    values = defaultdict(float, {row.name: row.value for row in rows if not row.doubt})
    coherence = (1 - 2 * values[DEPHASING]) * np.cos(0.0 if is_undone else values[PHASE])
    return max(float(average_error(coherence, 1 - 2 * values[FLIP])), 0.0)


def analyse_readouts(
    dataset: Dataset, groups: Sequence[Sequence[int]], context: Context
) -> Findings:
    """Each of the `groups` is an idle qubit, and then the qubits that are read beside it."""
    slots, place = Slots(dataset), {qubit: k for k, qubit in enumerate(dataset.qubits)}
    estimates = []
    for group in map(tuple, groups):
        position, *sources = (place[qubit] for qubit in group)
        readout = Readout.of(dataset, position, context.readouts)
        series = paired_series(dataset, slots, position, sources, readout)
        own = _QubitEffects(series, tuple(sources), readout)
        for estimate in own.rows(group):
            extra = estimate.extra | {"instruction": " ".join(slots.instructions)}
            doubt = readout.doubt or estimate.doubt
            estimates.append(replace(estimate, doubt=doubt, extra=extra))
    return Findings(estimates)


class _QubitEffects:
    def __init__(
        self, series: Mapping[Series, list[Pair]], sources: tuple[int, ...], readout: Readout
    ) -> None:
        self._series, self._sources, self._offset_error = series, sources, readout.stderr

    def rows(self, qubits: tuple[int, ...]) -> list[Estimate]:
        phase, dephasing = self._effect(FREE, self._sources)
        echoes = {family: self._effect(family, self._sources) for family in ECHOES}
        phase_extra: dict[str, Any] = {"echoed": _good({k: own[0] for k, own in echoes.items()})}
        phase_extra["shares"] = self._shares(phase)
        echoed = _good({family: own[1] for family, own in echoes.items()})
        return [
            row(PHASE, phase, qubits, "rad", **phase_extra),
            row(DEPHASING, dephasing, qubits, echoed=echoed),
            row(FLIP, self._effect(POPULATION, self._sources)[1], qubits),
        ]

    def _effect(self, kind: str, read: tuple[int, ...]) -> tuple[Judged, Judged]:
        """The phase and the loss, from both states of the sources as far as they agree."""
        ground, excited = (
            self._series.get(Series(kind, read, state), []) for state in ("Zp", "Zm")
        )
        if not ground:
            return _NOT_MEASURED, _NOT_MEASURED
        turns = kind != POPULATION
        fit = partial(fitted_factor, offset_error=self._offset_error * turns, turns=turns)
        alone = fit(ground)
        if not excited:
            return _judged(alone, ())
        joint, other = fit(ground + excited), fit(excited)
        # Readouts can change how an excited neighbour decays, and so its ZZ. One in |0⟩ has none.
        gap = joint.chisq - alone.chisq - other.chisq
        if gap < _STATES_DIFFER and other.p_value > _LINEARITY_LEVEL:
            return _judged(joint, ())
        return _judged(
            alone, because(Why.DEPENDS_ON_STATE, phase=other.phase[0], loss=other.loss[0])
        )

    def _shares(self, total: Judged) -> list[float]:
        """The phase from each source. Those that are only read together get equal parts."""
        shares = dict.fromkeys(self._sources, 0.0)
        for read in {own.read for own in self._series} - {self._sources}:
            if not (phase := self._effect(FREE, read)[0]).doubts:
                shares |= dict.fromkeys(read, phase.value / len(read))
        # All together are measured far better than any alone.
        lacking = np.nan_to_num(total.value) - sum(shares.values())
        return [float(share + lacking / len(shares)) for share in shares.values()]


def _judged(factor: Factor, notes: Reasons) -> tuple[Judged, Judged]:
    doubts = when(factor.p_value < _LINEARITY_LEVEL, Why.NOT_LINEAR)
    phase_doubts = when(not factor.phase[1] < _LARGEST_PHASE_ERROR, Why.IMPRECISE)
    phase_doubts = phase_doubts or when(factor.lead < _CLEAR_LEAD, Why.PHASE_AMBIGUOUS)
    loss_doubts = when(not factor.loss[1] < _LARGEST_LOSS_ERROR, Why.IMPRECISE)
    chisq = factor.chisq / factor.freedom if factor.freedom else None
    return (
        Judged(*factor.phase, doubts + phase_doubts, notes, chisq),
        Judged(*factor.loss, doubts + loss_doubts, notes, chisq),
    )


def _good(values: Mapping[str, Judged]) -> dict[str, list[float]]:
    return {
        k: [float(own.value), float(own.error or 0)] for k, own in values.items() if not own.doubts
    }
