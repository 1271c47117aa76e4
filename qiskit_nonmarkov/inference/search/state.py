"""`SearchState`, which every move takes, and the edits of a model from which moves are built."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.inference.model.likelihood import (
    RELAXATION_PARAMETERS,
    Likelihood,
    Spectators,
)
from qiskit_nonmarkov.inference.model.model import DEPHASING, FREQUENCY, Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.numerics.spectrum import LineScan
from qiskit_nonmarkov.inference.search.scans import Scanner
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism, Term
from qiskit_nonmarkov.physics.mechanisms.declarations import Line, Start

# Lines that are nearer than this, in radians over the sweep, are not resolved.
RESOLVED = np.pi
# A scan holds all other parameters fixed, so a peak this far behind in χ² may still win once
# fitted.
SCAN_WINDOW = 40.0
# From this p-value down, a fit is poor.
POOR_P_VALUE = 0.02
# From this reduced χ² on, the fitted dephasing may stand in for a missing term. That is generous,
# as the criterion then decides.
_POOR_DISPERSION = 1.3
# A new term that started from no damping would have no effect, and so no gradient.
_LEAST_DAMPING = 0.5


@dataclass(frozen=True, eq=False)
class SearchState:
    """One fit, and the hints in the data about what it lacks. Each scan runs on first use.

    It implements the protocol `Clues`, from which each mechanism derives its starting values.

    Attributes:
        scanner: The scans of the data.
        solution: The fit from which the moves start.
        dispersion: The factor by which the closest model's scatter exceeds shot noise.
        ranked: All fits so far, best first.
    """

    scanner: Scanner
    solution: Solution
    dispersion: float = 1.0
    ranked: Sequence[Solution] = ()

    @property
    def model(self) -> Model:
        return self.solution.model

    @property
    def likelihood(self) -> Likelihood:
        return self.scanner.likelihood

    @property
    def observations(self) -> Observations:
        return self.likelihood.observations

    @property
    def spectators(self) -> Spectators:
        return self.likelihood.spectators

    @cached_property
    def scan(self) -> LineScan:
        """The scan for the qubit's own line, with the fit's couplings and terms held fixed."""
        return self.scanner.carrier(self.model)

    @cached_property
    def relaxation_is_poor(self) -> bool:
        """Whether the model misses the main qubit's readings in Z."""
        cells = self.observations.population
        is_main = cells.position == 0
        expected = self.solution.population[is_main]
        goodness = cells.select(is_main).goodness(expected, RELAXATION_PARAMETERS)
        return goodness.p_value < POOR_P_VALUE

    @property
    def is_poor(self) -> bool:
        """Whether the fit misses the main qubit's coherence or its relaxation."""
        return self.solution.goodness.p_value < POOR_P_VALUE or self.relaxation_is_poor

    @property
    def frequency(self) -> float:
        """The qubit's fitted frequency, with its spectators in |0⟩."""
        return self.model.main["frequency"]

    @property
    def static_beat(self) -> float:
        """The splitting of the strongest beat that does not switch within a shot, or zero."""
        return next((t.values[name] for t in self.model.terms if (name := t.static_beat)), 0.0)

    @property
    def unexplained_damping(self) -> float:
        """The dephasing rate if the fit is poor, as it may hide a term; and otherwise zero."""
        if self.solution.goodness.dispersion <= _POOR_DISPERSION:
            return 0.0
        return max(self.model.main["dephasing"], _LEAST_DAMPING)

    @cached_property
    def pair(self) -> tuple[float, float] | None:
        """The frequencies of two equal lines that fit better than the qubit's one, or None."""
        return better_pair(self.scan)

    @cached_property
    def faint(self) -> list[Line]:
        """Weak, shifted copies of the signal in the residuals. See `Scanner.faint_lines`."""
        return self.scanner.faint_lines(self.model, self.dispersion)

    @property
    def oscillation(self) -> Line | None:
        """The oscillation of the main qubit's population, if it is significant."""
        decay = self.scanner.decays[0]
        return decay.oscillation if decay.oscillation_p_value < POOR_P_VALUE else None

    @property
    def branches(self) -> dict[tuple[int, ...], list[Line]]:
        """The two strongest lines for each outcome of the spectators. See `Scanner.branches`."""
        return self.scanner.branches

    @property
    def calls_for_an_exchange(self) -> bool:
        """Whether no smooth decay fits the relaxation, and no defect in this model explains it."""
        if not self.scanner.relaxation_oscillates:
            return False
        return self.relaxation_is_poor or bool(self.oscillation and not self.model.exchanges)

    @property
    def without_quick_loss(self) -> "SearchState":
        """This state, or that of the best fit without a second state that relaxes faster.

        Such a second state absorbs the first dip of a defect's oscillation. The defect's line then
        no longer stands out in the residuals.
        """
        fits = (self.solution, *(solution for solution in self.ranked if solution.is_full))
        plain = next((s for s in fits if not any(map(_is_quick_loss, s.model.terms))), fits[0])
        return self if plain is self.solution else replace(self, solution=plain)


def _is_quick_loss(term: Term) -> bool:
    """Return whether a term is a second state of the qubit with another relaxation rate."""
    return term.other_state is not None and term.bends_relaxation


def better_pair(scan: LineScan) -> tuple[float, float] | None:
    """Return the frequencies of two resolved, equal lines that beat any single one, or None."""
    gain, first, second, _ = scan.pair()
    single_gain, _ = scan.lines(1)[0]
    if gain > single_gain and abs(second - first) > RESOLVED:
        return first, second
    return None


# A dephasing rate from which a fit reaches both much faster and much slower ones.
_MIDDLING_DEPHASING = 0.7


def available(model: Model) -> list[Mechanism]:
    """Return the mechanisms of which the model may have one more term."""
    used = [term.mechanism for term in model.terms]
    return [m for m in MECHANISMS.values() if used.count(m) < m.limit]


def with_term(likelihood: Likelihood, model: Model, mechanism: Mechanism, start: Start) -> Model:
    """Return the model with one more term, and with the frequencies that its `start` implies.

    A new defect replaces any second state that relaxes faster.
    """
    model = model.updated({(k, "splitting"): shift for k, shift in start.shifts.items()})
    if start.frequency is not None:
        model = model.shifted(start.frequency - model[FREQUENCY])
    term = likelihood.term(mechanism, start.values)
    # A quick loss in a second state is how a smooth model imitates an exchange. It would also
    # double the cost of every evaluation of one.
    imitations = [t for t in model.terms if term.exchanges and _is_quick_loss(t)]
    return model.with_terms([*(t for t in model.terms if t not in imitations), term])


def with_lines(
    likelihood: Likelihood, model: Model, lines: tuple[Line, Line], mechanisms: list[Mechanism]
) -> Iterator[Model]:
    """Yield the model with each term of `mechanisms` that would split its line into `lines`.

    The lines' frequencies are relative to the qubit's.
    """
    for mechanism in mechanisms:
        for start in mechanism.from_lines(*lines):
            frequency = model.main["frequency"] + (start.frequency or 0.0)
            yield with_term(likelihood, model, mechanism, start._replace(frequency=frequency))


def with_beat(likelihood: Likelihood, model: Model, lower: float, upper: float) -> Iterator[Model]:
    """Yield the model with each term, other than a defect, that gives two equal lines.

    `lower` and `upper` are the lines' frequencies, relative to the qubit's.
    """
    lines = Line(lower, 0.5), Line(upper, 0.5)
    exchanging = sum(term.exchanges for term in model.terms)
    for proposal in with_lines(likelihood, model, lines, available(model)):
        if sum(term.exchanges for term in proposal.terms) == exchanging:
            yield proposal


def recoupled(model: Model, splittings: Mapping[int, float | None]) -> Model:
    """Return the model with new splittings by position, and the same ω₀. None uncouples one."""
    shift = sum(model.splitting(k) - (new or 0.0) for k, new in splittings.items()) / 2
    changes = {(k, "splitting"): new for k, new in splittings.items()}
    return model.updated(changes).shifted(shift)


def bare(likelihood: Likelihood, model: Model) -> Model:
    """Return a fresh start that keeps only the frequency and the spectators' J and T1.

    It has no terms and a middling dephasing rate. All else is at the centre of its prior.
    """
    kept = [FREQUENCY, *((k, "splitting") for k in model.coupled)]
    kept += [(k, "decay") for k in likelihood.spectators.positions]
    changes = {key: model[key] for key in kept} | {DEPHASING: _MIDDLING_DEPHASING}
    return likelihood.base.updated(changes)
