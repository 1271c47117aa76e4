"""Starting points for the search: from the spectrum, and one step away from a known optimum."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from qiskit_nonmarkov.inference.model.likelihood import Solution, in_superposition
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.numerics.lines import LineScan
from qiskit_nonmarkov.inference.numerics.spectrum import peaks
from qiskit_nonmarkov.inference.search.scans import Scanner
from qiskit_nonmarkov.physics.exchange import Partner
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Line, Mechanism, Start, Term

# In a scan nothing else adapts, so a peak this far behind in χ² may still win once fitted.
_SCAN_WINDOW = 40.0
# To first order, an option must gain this much to be fitted, and lose less than the window.
_WORTH_FITTING = 4.0
_MAX_COSINES = 5
# Fits with an exchange are dear, so only the most promising few are run.
_EXCHANGE_STARTS = 2
# Further terms are proposed generously, from this scatter or p-value; the criterion then decides.
_POOR_DISPERSION = 1.3
_POOR_P_VALUE = 0.02


@dataclass
class _Clues:
    """See `Clues`. Nothing is scanned until a mechanism asks."""

    scanner: Scanner
    model: Model
    dispersion: float
    fits_poorly: bool = False

    @property
    def unexplained_damping(self) -> float:
        return max(self.model.main["dephasing"], 0.5) * self.fits_poorly

    @property
    def frequency(self) -> float:
        return self.model.main["frequency"]

    @cached_property
    def scan(self) -> LineScan:
        return self.scanner.carrier(self.model)

    @cached_property
    def pair(self) -> tuple[float, float] | None:
        gain, first, second, _ = self.scan.pair()
        return (
            (first, second)
            if gain > self.scan.lines(1)[0][0] and abs(second - first) > np.pi
            else None
        )

    @cached_property
    def faint(self) -> list[Line]:
        return self.scanner.faint_lines(self.model, self.dispersion)

    @property
    def branches(self) -> dict[tuple[int, ...], list[Line]]:
        return self.scanner.branches if self.scanner.relaxation_is_odd else {}


class Moves:
    """Proposes starts. It fits nothing itself."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner, self._likelihood = scanner, scanner.likelihood
        likelihood = self._likelihood
        # The spectators whose coupling can only be told from the spectrum.
        self._hidden = [
            k for k in likelihood.unlabelled if in_superposition(likelihood.prepared(k)).any()
        ]

    def first(self, base: Model) -> Iterator[Model]:
        """The couplings that the spectrum shows, alone and with each kind of term."""
        if not self._likelihood.observations.has_ramsey_sweep:
            decaying = (base.updated({(0, "dephasing"): rate}) for rate in (0.3, 1.0, 3.0, 10.0))
            plain = min(decaying, key=self._likelihood.deviance)
            yield plain
            yield from self._from_echoes(base.updated({(0, "dephasing"): 0.5}))
            return
        labelled = self._likelihood.labelled
        model = base.updated(
            ((k, "splitting"), self._scanner.splittings(base, k, 1)[0]) for k in labelled
        )
        if labelled:
            yield from self.around_line(model)
        yield from self._from_preparations(model)
        yield from self.products(model) if self._hidden else ()
        yield from self.around_line(base)

    def around_line(self, model: Model) -> Iterator[Model]:
        """`model` with its best line, and with the best pair of lines if that fits better."""
        clues = _Clues(self._scanner, model, 1.0)
        line = clues.scan.lines(1)[0][1]
        if clues.pair:
            yield from self._as_terms(model, *clues.pair)
        yield self._scanner.tuned(model, line.frequency, line.damping, clues.scan)

    def runners_up(self, base: Model) -> Iterator[Model]:
        """Other peaks for each labelled coupling, for weak signals."""
        found = {k: self._scanner.splittings(base, k, 3) for k in self._likelihood.labelled}
        model = base.updated(((k, "splitting"), values[0]) for k, values in found.items())
        for k, values in found.items():
            for splitting in (0.0, *values[1:]):
                yield from self.around_line(model.updated({(k, "splitting"): splitting}))

    def products(self, model: Model) -> Iterator[Model]:
        """Spectators that are not read out each contribute roughly a cosine, as does a beat."""
        model = model.with_terms(()).updated(((k, "splitting"), None) for k in self._hidden)
        scan, hidden = self._scanner.carrier(model), self._hidden
        for count in range(1 if hidden else 2, min(max(len(hidden) + 1, 3), _MAX_COSINES) + 1):
            for centre, damping, found in scan.cosine_products(count):
                start = model.updated(
                    {(0, "frequency"): centre, (0, "dephasing"): damping / 2, (0, "phase"): 0.0}
                )
                for half in found[: max(count - len(hidden), 0)]:
                    lines = Line(-half, 0.5), Line(half, 0.5)
                    start = next(self._from_lines(start, *lines), start)
                own = found[-len(hidden) :] if hidden else []
                signed = [
                    _recoupled(start, dict(zip(hidden, np.multiply(signs, own), strict=False)))
                    for signs in product((2, -2), repeat=len(own))
                ]
                yield min(signed, key=self._likelihood.deviance)

    def around(self, solution: Solution, dispersion: float) -> Iterator[Model]:
        """Every model that differs from `solution` in one term, one frequency or one role."""
        model = solution.model
        if solution.goodness.misfit:
            # The imperfections may have been bent far to make up for an earlier, wrong model.
            yield self._plain(model).with_terms(model.terms)
        yield from self._option_moves(solution, dispersion)
        yield from self._from_echoes(model)
        yield from self._echoed_noise(solution)
        if not self._likelihood.observations.has_ramsey_sweep:
            return
        yield from self._new_terms(solution, dispersion)
        for term in model.terms:
            yield from self._replacements(solution, term, dispersion)
        if model.exchanges:
            return
        for position in range(1, len(model.qubits)):
            yield from self._rescans(model, position, dispersion)
        yield from self._role_moves(model)

    def _from_echoes(self, model: Model) -> Iterator[Model]:
        """The couplings that only echoed idles show, one after the other."""
        observations = self._likelihood.observations
        for k in range(1, len(model.qubits)) if observations.has_coherence else ():
            is_shown_freely = (
                observations.has_ramsey_sweep and observations.free.excited[k - 1].any()
            )
            if (
                k not in model.coupled
                and self._likelihood.prepared(k).any()
                and not is_shown_freely
            ):
                found = self._scanner.echoed_splittings(model, k, 2)
                yield from (model.updated({(k, "splitting"): value}) for value in found)
                model = model.updated({(k, "splitting"): found[0]})

    def _echoed_noise(self, solution: Solution) -> Iterator[Model]:
        """Noise with a correlation time in place of white noise, which pulses can tell apart."""
        model = solution.model
        if (
            self._likelihood.observations.coherence.is_free.all()
            or solution.goodness.p_value > _POOR_P_VALUE
        ):
            return
        damping = max(model.main["dephasing"], 0.3)
        quieter = model.updated({(0, "dephasing"): damping / 2})
        for mechanism in self._available(model):
            for start in mechanism.from_damping(damping / 2):
                yield self._with(quieter, mechanism, start)

    def _from_preparations(self, model: Model) -> Iterator[Model]:
        """A spectator that was prepared in several states shows its coupling between them."""
        observations = self._likelihood.observations
        if varied := [
            k for k in self._likelihood.unlabelled if np.ptp(observations.preparations[:, k - 1])
        ]:
            lowest = observations.preparations[observations.preparations.sum(axis=1).argmin()]
            model = self._scanner.retuned(
                model, observations.prepared_as(self._scanner.cells, lowest)
            )
            for k in varied:
                best = self._scanner.splitting_chisq(model, k).argmin()
                model = model.updated({(k, "splitting"): self._scanner.spectrum.frequencies[best]})
                yield model

    def _option_moves(self, solution: Solution, dispersion: float) -> Iterator[Model]:
        model, near = solution.model, self._likelihood.expansion(solution)
        for option in near.options:
            if option.gain > _WORTH_FITTING * dispersion:
                step = min(option.step, 3 * near.model.parameter(option.key).scale)
                # A part beyond the model's own is a term that the model lacks.
                lacking = near.model.terms[max(option.key[0] - len(model.qubits), 0) :][:1]
                part = min(option.key[0], len(model.parts))
                terms = (*model.terms, *lacking) if part == len(model.parts) else model.terms
                yield Model(model.qubits, terms).updated({(part, option.key[1]): step})
        for key in near.keys[: len(near.keys) - len(near.options)]:
            is_needed = any(
                model.parameter((key[0], name)).needs == key[1] for name in model.parts[key[0]]
            )
            loss = (model[key] / near.error(key)) ** 2 / dispersion
            if model.parameter(key).cost and not is_needed and loss < _SCAN_WINDOW:
                yield model.updated({key: None})

    def _new_terms(self, solution: Solution, dispersion: float) -> Iterator[Model]:
        model = solution.model
        clues = _Clues(
            self._scanner, model, dispersion, solution.goodness.dispersion > _POOR_DISPERSION
        )
        added, afresh = [], []
        for mechanism in self._available(model):
            for start in mechanism.starts(clues):
                proposal = self._with(model, mechanism, start)
                if proposal.exchanges and not model.exchanges:
                    # The terms so far may only have stood in for the exchange.
                    added.append(proposal)
                    afresh.append(self._with(self._plain(model), mechanism, start))
                else:
                    yield proposal
        for proposals in (afresh, added):
            yield from sorted(proposals, key=self._likelihood.deviance)[:_EXCHANGE_STARTS]
        if not model.exchanges:
            lines = clues.scan.lines(3)
            for gain, line in lines:
                is_close = gain > 0.9 * lines[0][0] - _SCAN_WINDOW * dispersion
                if is_close and abs(line.frequency - clues.frequency) > np.pi + line.damping / 2:
                    yield self._scanner.tuned(model, line.frequency, line.damping, clues.scan)

    def _replacements(self, solution: Solution, term: Term, dispersion: float) -> Iterator[Model]:
        """The model without a term, and with other mechanisms that would look like it."""
        model, rest = solution.model, solution.model.without(term)
        variance, lines = term.mechanism.variance(term.values), term.mechanism.lines(term.values)
        mean = sum(line.frequency * line.weight for line in lines or ())
        centred = rest.updated({(0, "frequency"): model.main["frequency"] + mean})
        damping = model.main["dephasing"] + model.main["decay"] / 2 + term.values["rate"]
        # Until its first zero, one kind of slow noise looks much like another.
        if variance is not None and variance**0.5 < 2 * np.pi + 2 * damping:
            yield centred
            for mechanism in self._available(rest):
                if mechanism is not term.mechanism or "rate" not in term.values:
                    for start in mechanism.from_variance(variance, term.values["rate"]):
                        yield self._with(centred, mechanism, start)
        elif len(model.terms) > 1 or not lines or min(line.weight for line in lines) < 0.3:
            yield rest if rest.exchanges else self._scanner.retuned(rest)
        if lines:
            # An exchange that the model already has may be the lesser half of this one.
            rest = rest.with_terms(t for t in rest.terms if not rest.with_terms([t]).exchanges)
            bar = 1.2 * solution.deviance + 10 * _SCAN_WINDOW * dispersion
            for other in self._from_lines(rest, *lines, unless=term.mechanism):
                is_due = other.exchanges and self._scanner.relaxation_is_odd
                if is_due or self._likelihood.deviance(other) < bar:
                    yield other

    def _rescans(self, model: Model, position: int, dispersion: float) -> Iterator[Model]:
        """Other peaks of one coupling, or a first one for a spectator that has none yet."""
        likelihood, present = self._likelihood, position in model.coupled
        prepared = likelihood.observations.preparations[:, position - 1]
        is_told = likelihood.observations.is_read(position) or np.ptp(prepared)
        if not is_told or (position in likelihood.labelled and not present):
            return
        if not likelihood.prepared(position).any():
            # Only a reset error can show this coupling.
            model = model.updated({(position, "reset"): max(model[position, "reset"], 0.01)})
        grid = self._scanner.spectrum.frequencies
        chisq = self._scanner.splitting_chisq(model, position) / dispersion
        now = model[position, "splitting"]
        bar = np.interp(now, grid, chisq) + (_SCAN_WINDOW if present else -_SCAN_WINDOW / 3)
        for peak in peaks(-chisq, 3 if present else 1):
            if chisq[peak] < bar and abs(grid[peak] - now) > np.pi:
                yield model.updated({(position, "splitting"): grid[peak]})
        if present and position not in likelihood.labelled:
            yield model.updated({(position, "splitting"): None})

    def _role_moves(self, model: Model) -> Iterator[Model]:
        """Without a reading, the sign, the owner and the nature of a frequency are all in doubt."""
        likelihood = self._likelihood
        coupled = [k for k in self._hidden if k in model.coupled]
        idle = [k for k in self._hidden if k not in coupled]
        for k in coupled:
            splitting = model[k, "splitting"]
            fresh = model.updated({(k, "decay"): likelihood.base[k, "decay"]})
            yield _recoupled(fresh, {k: -splitting})
            without = _recoupled(fresh, {k: None})
            yield without
            lines = Line(-splitting / 2, 0.5), Line(splitting / 2, 0.5)
            yield from self._from_lines(without, *lines)
            if abs(splitting) < 4 * np.pi + 2 * model.main["dephasing"]:
                for mechanism in self._available(without):
                    for start in mechanism.from_variance(splitting**2 / 4):
                        yield self._with(without, mechanism, start)
        for term in model.terms:
            if not (variance := term.mechanism.variance(term.values)):
                continue
            for sign, k in product((2, -2), idle if likelihood.known_t1 else idle[:1]):
                yield _recoupled(model.without(term), {k: sign * variance**0.5})
            for sign, k in product((2, -2), coupled if term.mechanism.lines(term.values) else ()):
                half = model[k, "splitting"] / 2
                swapped = _recoupled(model.without(term), {k: sign * variance**0.5})
                yield from self._from_lines(swapped, Line(-half, 0.5), Line(half, 0.5))
        for first, second in combinations(self._hidden, 2):
            if {first, second} & {*coupled} and not likelihood.interchangeable(first, second):
                one, other = (model.qubits[k].get("splitting") for k in (first, second))
                yield model.updated({(first, "splitting"): other, (second, "splitting"): one})

    def _as_terms(self, model: Model, first: float, second: float) -> Iterator[Model]:
        """The model with two equal lines in place of its own one."""
        centred = model.updated({(0, "frequency"): 0.0})
        for proposal in self._from_lines(centred, Line(first, 0.5), Line(second, 0.5)):
            yield self._scanner.retuned(proposal)

    def _from_lines(
        self, model: Model, first: Line, second: Line, unless: Mechanism | None = None
    ) -> Iterator[Model]:
        """The model with each term that gives two lines, relative to the qubit's frequency."""
        for mechanism in self._available(model):
            for start in mechanism.from_lines(first, second) if mechanism is not unless else ():
                is_exchange = isinstance(
                    self._likelihood.term(mechanism, start.values).system, Partner
                )
                if not is_exchange or (
                    unless and self._likelihood.observations.relaxation_is_measured(0)
                ):
                    frequency = model.main["frequency"] + (start.frequency or 0.0)
                    yield self._with(model, mechanism, start._replace(frequency=frequency))

    def _available(self, model: Model) -> list[Mechanism]:
        used = [term.mechanism for term in model.terms]
        return [m for m in MECHANISMS.values() if used.count(m) < m.limit]

    def _with(self, model: Model, mechanism: Mechanism, start: Start) -> Model:
        changes = {(k, "splitting"): shift for k, shift in start.shifts.items()}
        if start.frequency is not None:
            changes[0, "frequency"] = start.frequency
        model = model.updated(changes)
        return model.with_terms([*model.terms, self._likelihood.term(mechanism, start.values)])

    def _plain(self, model: Model) -> Model:
        """The model's frequencies, with no terms and with everything else at its prior."""
        kept = [key for key in model.with_terms(()).keys if model.parameter(key).is_frequency]
        kept += [(k, "decay") for k in range(1, len(model.qubits))]
        return self._likelihood.base.updated(
            {key: model[key] for key in kept} | {(0, "dephasing"): 0.7}
        )


def _recoupled(model: Model, splittings: dict) -> Model:
    """Change spectators' splittings, or drop them with None, while the centre ω₀ stays."""
    shift = sum(model[k, "splitting"] - (new or 0.0) for k, new in splittings.items()) / 2
    changes = {(k, "splitting"): new for k, new in splittings.items()}
    return model.updated(changes | {(0, "frequency"): model.main["frequency"] + shift})
