"""Starting points for the search: from the spectrum, and one step away from a known optimum."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from qiskit_nonmarkov.inference.model.expectation import (
    BEAT,
    COUPLING,
    DAMPING,
    DECAY,
    ENVELOPE,
    FREQUENCY,
    IMBALANCE,
    PHASE,
    THERMAL,
    per_qubit,
    slot,
)
from qiskit_nonmarkov.inference.model.likelihood import NUISANCES, Likelihood, Solution
from qiskit_nonmarkov.inference.model.observations import UNREAD
from qiskit_nonmarkov.inference.model.scans import Scanner
from qiskit_nonmarkov.inference.numerics.spectrum import peaks

Start = tuple[np.ndarray, frozenset[int]]

# In a scan nothing else adapts, so a peak this far behind in χ² may still win once fitted.
_SCAN_WINDOW = 40.0
_WORTH_TRYING = 7.0
# A nuisance term that gains this much is too weak to be kept, but widens the errors of the rates.
_WORTH_WEIGHING = 2.0
_MAX_COSINES = 5


class Moves:
    """Proposes starts. It fits nothing itself."""

    def __init__(self, likelihood: Likelihood, stretch: int = 1) -> None:
        self._likelihood, self._stretch = likelihood, stretch
        self._scanner = Scanner(likelihood.observations, stretch)
        self.spectrum = self._scanner.spectrum
        self._labelled = frozenset(slot(k, COUPLING) for k in likelihood.labelled)

    def uncoupled(self, base: np.ndarray) -> Iterator[Start]:
        """No memory, and a beat alone."""
        yield self._scanner.local(base, with_beat=False), frozenset()
        yield self._scanner.local(base, with_beat=True), frozenset({BEAT})

    def coupled(self, base: np.ndarray, *, thorough: bool) -> Iterator[Start]:
        """Couplings from the spectrum. `thorough` adds the runners-up, for weak signals."""
        values, labelled = base.copy(), self._likelihood.labelled
        candidates = {k: self._scanner.splittings(base, k, 3) for k in labelled}
        for k, found in candidates.items():
            values[slot(k, COUPLING)] = found[0]
        variants = [values]
        if thorough:
            variants = [
                _with(values, {slot(k, COUPLING): coupling})
                for k, found in candidates.items()
                for coupling in (0.0, *found[1:])
            ]
        for variant in variants if labelled else []:
            yield self._scanner.local(variant, with_beat=True), self._labelled | {BEAT}
            yield self._scanner.local(variant, with_beat=False), self._labelled
        if not thorough and self._stretch == 1:
            yield from self._products(values)

    def around(self, solution: Solution, dispersion: float) -> Iterator[Start]:
        """Every model that differs from `solution` in one term, one frequency or one role."""
        yield from self._nuisance_moves(solution, dispersion)
        yield from self._beat_moves(solution, dispersion)
        for position in range(1, len(self._likelihood.observations.qubits)):
            yield from self._rescans(solution, position, dispersion)
        yield from self._role_moves(solution)
        if np.ptp(np.angle(self._likelihood.observations.coherence.projection**2) ** 2) < 1e-9:
            # With a single quadrature, the mirror image of the spectrum fits just as well.
            mirrored = solution.values.copy()
            mirrored[[FREQUENCY, PHASE, IMBALANCE]] *= -1
            per_qubit(mirrored)[:, COUPLING] *= -1
            yield mirrored, solution.terms

    def _products(self, values: np.ndarray) -> Iterator[Start]:
        """Spectators that are not read out each contribute roughly a cosine, as does a beat."""
        excited = self._likelihood.observations.preparations[0]
        hidden = [k for k in self._likelihood.unlabelled if abs(excited[k - 1] - 0.5) < 0.49]
        for count in range(1, min(len(hidden) + 1, _MAX_COSINES) + 1 if hidden else 0):
            for centre, damping, found in self._scanner.cosine_products(values, count):
                start = _with(values, {FREQUENCY: centre, DAMPING: damping / 2})
                terms = self._labelled
                if count > len(hidden):
                    start[BEAT], terms = found.pop(0), terms | {BEAT}
                slots = [slot(k, COUPLING) for k in hidden[: len(found)]]
                signed = [
                    _recoupled(start, dict(zip(slots, np.multiply(signs, found), strict=True)))
                    for signs in product((1, -1), repeat=len(found))
                ]
                yield min(signed, key=self._likelihood.deviance), terms | set(slots)

    def _nuisance_moves(self, solution: Solution, dispersion: float) -> Iterator[Start]:
        values, terms = solution.values, solution.terms
        is_read = (self._likelihood.observations.coherence.outcome != UNREAD).any()
        possible = {ENVELOPE: True, IMBALANCE: BEAT in terms, THERMAL: is_read}
        for term in NUISANCES:
            if term in terms:
                yield values, terms - {term}
            elif possible[term]:
                gain, value = self._likelihood.gain_from(solution, term)
                if gain > _WORTH_WEIGHING * dispersion:
                    yield _with(values, {term: min(value, 1.0)}), terms | {term}

    def _beat_moves(self, solution: Solution, dispersion: float) -> Iterator[Start]:
        values, terms = solution.values, solution.terms
        plain = terms - {BEAT, IMBALANCE, ENVELOPE}
        if BEAT in terms:
            yield self._scanner.local(values, with_beat=False), plain
            if values[BEAT] < 2 * np.pi + values[DAMPING]:
                # Before its first zero, a slow beat looks like a Gaussian envelope.
                envelope = values[ENVELOPE] + values[BEAT] ** 2 * (1 - values[IMBALANCE] ** 2)
                shifted = values[FREQUENCY] + values[IMBALANCE] * values[BEAT]
                yield _with(values, {ENVELOPE: envelope, FREQUENCY: shifted}), plain | {ENVELOPE}
            return
        yield self._scanner.local(values, with_beat=True), plain | {BEAT}
        if ENVELOPE in terms:
            yield _with(values, {BEAT: np.sqrt(values[ENVELOPE]) * 0.8 + 0.1}), plain | {BEAT}
            for imbalance in (0.3, -0.3):
                half = values[ENVELOPE] / 2
                shared = {ENVELOPE: half, BEAT: np.sqrt(half) + 0.1, IMBALANCE: imbalance}
                shared[FREQUENCY] = values[FREQUENCY] - imbalance * shared[BEAT]
                yield _with(values, shared), terms | {BEAT, IMBALANCE}
        gain, shift, weight = self._scanner.weak_line(values)
        if gain > 2 * _WORTH_TRYING * dispersion:
            line = {
                FREQUENCY: values[FREQUENCY] + shift / 2,
                BEAT: shift / 2,
                IMBALANCE: 2 * min(weight, 0.5) - 1,
            }
            yield _with(values, line), terms | {BEAT, IMBALANCE}

    def _rescans(self, solution: Solution, position: int, dispersion: float) -> Iterator[Start]:
        """Other peaks of one coupling, or a first one for a spectator that has none yet."""
        values, index = solution.values, slot(position, COUPLING)
        terms, present = solution.terms | {index}, index in solution.terms
        if not present and index in self._labelled:
            return
        if not present and self._likelihood.never_excited(position):
            # Only a stray population can show this coupling.
            values, terms = _with(values, {THERMAL: values[THERMAL] or 0.02}), terms | {THERMAL}
        grid = self.spectrum.frequencies / 2
        anchors = {0}
        if position in self._likelihood.unlabelled:
            anchors |= set(
                np.round(2 * self._likelihood.observations.preparations[:, position - 1])
            )
        for anchor in sorted(map(int, anchors)):
            chisq = self._scanner.coupling(values, position, anchor) / dispersion
            here = np.interp(values[index], grid, chisq)
            bar = here + _SCAN_WINDOW if present else here - _WORTH_TRYING
            for peak in peaks(-chisq, 3 if present else 1):
                if chisq[peak] < bar and abs(grid[peak] - values[index]) > 1.5 * present:
                    yield _recoupled(values, {index: grid[peak]}, anchor), terms

    def _role_moves(self, solution: Solution) -> Iterator[Start]:
        """Without a reading, the sign, the owner and the nature of a frequency are all in doubt."""
        values, terms = solution.values, solution.terms
        likelihood = self._likelihood
        hidden = [k for k in likelihood.unlabelled if not likelihood.never_excited(k)]
        coupled = [k for k in hidden if slot(k, COUPLING) in terms]
        idle = [k for k in hidden if k not in coupled]
        for k in coupled:
            index = slot(k, COUPLING)
            fresh = _with(values, {slot(k, DECAY): likelihood.centre[slot(k, DECAY)], IMBALANCE: 0})
            yield _recoupled(fresh, {index: -values[index]}), terms
            without = _recoupled(values, {index: 0.0})
            yield without, terms - {index}
            if abs(values[index]) < 2 * np.pi + values[DAMPING]:
                yield _with(without, {ENVELOPE: values[index] ** 2}), terms - {index} | {ENVELOPE}
            as_beat = _with(fresh, {BEAT: abs(values[index])})
            yield _recoupled(as_beat, {index: 0.0}), terms - {index} | {BEAT}
            for sign in (1, -1) if BEAT in terms else ():
                yield _recoupled(as_beat, {index: sign * values[BEAT]}), terms - {IMBALANCE}
        for k in idle if likelihood.known_t1 else idle[:1]:
            index = slot(k, COUPLING)
            for sign in (1, -1) if BEAT in terms else ():
                as_coupling = _recoupled(values, {index: sign * values[BEAT]})
                yield as_coupling, terms - {BEAT, IMBALANCE} | {index}
            for sign in (1, -1) if ENVELOPE in terms else ():
                as_coupling = _recoupled(values, {index: sign * np.sqrt(values[ENVELOPE])})
                yield as_coupling, terms - {ENVELOPE} | {index}
        for first, second in combinations(hidden, 2):
            one, other = slot(first, COUPLING), slot(second, COUPLING)
            if {one, other} & terms and not likelihood.interchangeable(first, second):
                swapped = _with(values, {one: values[other], other: values[one]})
                yield swapped, terms if {one, other} <= terms else terms ^ {one, other}


def _with(values: np.ndarray, changes: dict[int, float]) -> np.ndarray:
    result = values.copy()
    result[list(changes)] = list(changes.values())
    return result


def _recoupled(values: np.ndarray, couplings: dict[int, float], anchor: int = 1) -> np.ndarray:
    """Change couplings while ω₀ stays; or another frequency, as in `Scanner.coupling`."""
    shift = sum(values[index] - coupling for index, coupling in couplings.items())
    return _with(values, couplings | {FREQUENCY: values[FREQUENCY] + anchor * shift})
