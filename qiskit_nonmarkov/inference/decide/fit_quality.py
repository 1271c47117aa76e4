"""The doubts about a fit as a whole, which its values share."""

from dataclasses import dataclass

import numpy as np

from qiskit_nonmarkov.inference.decide.rules import first_reasons
from qiskit_nonmarkov.inference.model.model import Key
from qiskit_nonmarkov.inference.numerics.binomial import Goodness
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.quadrature import NEAR_APPLIED
from qiskit_nonmarkov.inference.search.scans import off_centre
from qiskit_nonmarkov.noise.estimate import Judged
from qiskit_nonmarkov.reasons import Reasons, Why, because, when

# A fit may end a little beyond the last frequency of its scan.
_BEYOND_THE_SCAN = 1.05
# A beat is not the applied detuning if it misses that by twice as much as the fringe, plus this.
_CLEARLY_FARTHER = 0.1
# Fixed values are rejected if they cost this much χ², which for one of them is 5σ.
_REJECTED_FROM = 25.0
# At this p-value an oscillation is certain, also among the qubits of a chip.
_CERTAIN_OSCILLATION = 1e-6


@dataclass(frozen=True)
class FitQuality:
    """What speaks against a fit.

    Attributes:
        dead: Why the data show too little to conclude anything.
        doubts: Why no value of the model can be trusted. They include `dead`.
        imposed: Those of them that reach every relaxation rate too.
        ambiguity: Why one quadrature leaves the signs and the roles of the frequencies open.
        chisq: The fit's reduced χ².
    """

    dead: Reasons = ()
    doubts: Reasons = ()
    imposed: Reasons = ()
    ambiguity: Reasons = ()
    chisq: float = 1.0

    def judged(
        self, value: float, error: float, doubts: Reasons = (), notes: Reasons = ()
    ) -> Judged:
        """A value of the model, with its own doubts beside those of the fit."""
        return Judged(value, error, self.dead or self.doubts + doubts, notes, self.chisq)


@dataclass(frozen=True)
class FitFacts:
    """What the quality of a fit rests on.

    Attributes:
        at_bound: Parameters of the main qubit and its terms, as are those `out_of_range`.
        at_given_bound: The names of those that ended on a bound of the user's.
        fixed: The names of those that the user fixed, and `price_of_fixing` what that cost in χ².
        partners: The spectators that exchange energy with the main qubit.
        unexplained_oscillation: The p-value of a smooth relaxation, if the model has one.
    """

    readout_doubts: Reasons
    has_signal: bool
    has_coherence: bool
    goodness: Goodness
    num_preparations: int
    at_bound: list[str]
    out_of_range: list[str]
    at_given_bound: list[str]
    fixed: list[str]
    price_of_fixing: float
    is_finished: bool
    partners: tuple[int, ...] = ()
    unexplained_oscillation: float = 1.0


def unreadable(facts: FitFacts) -> Reasons:
    """The readout does not tell 0 from 1."""
    return facts.readout_doubts


def no_signal(facts: FitFacts) -> Reasons:
    """The fit does not beat a flat line."""
    return when(not facts.has_signal, Why.NO_COHERENCE if facts.has_coherence else Why.NO_DECAY)


def collides(facts: FitFacts) -> Reasons:
    """Energy goes to a spectator, which no model describes."""
    return when(facts.partners, Why.COLLISION, qubits=" and ".join(map(str, facts.partners)))


def misfit(facts: FitFacts) -> Reasons:
    """The best model does not describe the data."""
    kind = Why.PREPARATIONS_DISAGREE if facts.num_preparations > 1 else Why.MISFIT
    details = {"chisq": facts.goodness.chisq, "count": facts.num_preparations}
    return when(facts.goodness.misfit, kind, **details)


def oscillates(facts: FitFacts) -> Reasons:
    """What takes the energy and gives it back also moves the lines, and the model lacks it."""
    is_certain = facts.unexplained_oscillation < _CERTAIN_OSCILLATION
    return when(is_certain and facts.has_coherence, Why.OSCILLATION_UNEXPLAINED)


def at_bound(facts: FitFacts) -> Reasons:
    """A rate is as large as the sweep can tell."""
    return because(Why.AT_BOUND, parameter=facts.at_bound[0]) if facts.at_bound else ()


def out_of_range(facts: FitFacts) -> Reasons:
    """A frequency has left the grid that was scanned."""
    return because(Why.OUT_OF_RANGE, parameter=facts.out_of_range[0]) if facts.out_of_range else ()


def fixed_wrongly(facts: FitFacts) -> Reasons:
    """The other values have had to make up for one that the data reject."""
    is_rejected = facts.price_of_fixing > _REJECTED_FROM
    names = ", ".join(facts.fixed)
    return when(is_rejected, Why.FIXED_VALUES_REJECTED, names=names, gain=facts.price_of_fixing)


def held_by_the_user(facts: FitFacts) -> Reasons:
    """A parameter would have gone beyond the bound that it was given."""
    return because(Why.AT_GIVEN_BOUND, name=facts.at_given_bound[0]) if facts.at_given_bound else ()


def cut_short(facts: FitFacts) -> Reasons:
    """The search ran out of effort before it ran out of models."""
    return when(not facts.is_finished, Why.CUT_SHORT)


DEAD_RULES = (unreadable, no_signal)
_USER_RULES = (fixed_wrongly, held_by_the_user)
IMPOSED_RULES = (collides, *_USER_RULES, cut_short)
FIT_RULES = (
    *DEAD_RULES,
    collides,
    *_USER_RULES,
    misfit,
    oscillates,
    at_bound,
    out_of_range,
    cut_short,
)


@dataclass(frozen=True)
class QuadratureFacts:
    """Frequencies in Hz. `expected` is the fringe of a tuned qubit, or 0 if that is not known."""

    fringe: float
    beats: list[float]
    expected: float
    is_coupled: bool


def one_quadrature(facts: QuadratureFacts) -> Reasons:
    """The candidates, unless the known detuning is near the fringe and far from every beat."""
    if facts.expected:
        miss, *others = np.abs(np.abs([facts.fringe, *facts.beats]) / abs(facts.expected) - 1)
        if miss < NEAR_APPLIED and all(other > 2 * miss + _CLEARLY_FARTHER for other in others):
            return ()
    if facts.beats:
        return because(Why.DETUNING_AND_BEAT_SWAP, fringe=abs(facts.fringe), beat=facts.beats[0])
    if facts.is_coupled:
        return because(Why.SIGNS_UNSEEN)
    return because(Why.DETUNING_OR_BEAT, fringe=abs(facts.fringe))


def fit_quality(fit: Fit, has_signal: bool) -> FitQuality:
    """Apply the rules to a fit."""
    model = fit.model
    main_keys = [key for key in model.keys if key[0] not in fit.spectators.positions]
    facts = FitFacts(
        readout_doubts=fit.likelihood.readouts[0].doubts,
        has_signal=has_signal,
        has_coherence=fit.observations.has_coherence,
        goodness=fit.goodness,
        num_preparations=len(fit.observations.preparations),
        at_bound=[model.label(key, fit.qubits) for key in main_keys if model.is_at_ceiling(key)],
        out_of_range=[
            model.label(key, fit.qubits)
            for key in main_keys
            if model.parameter(key).is_frequency and is_out_of_range(fit, key)
        ],
        at_given_bound=fit.at_given_bounds,
        fixed=list(fit.likelihood.constraints.fixed),
        price_of_fixing=fit.price_of_fixing,
        is_finished=fit.ranking.is_finished,
        unexplained_oscillation=1.0 if model.exchanges else fit.decays[0].oscillation_p_value,
        partners=tuple(fit.qubits[k] for k in fit.partners),
    )
    return FitQuality(
        dead=first_reasons(DEAD_RULES, facts),
        doubts=first_reasons(FIT_RULES, facts),
        imposed=first_reasons(IMPOSED_RULES, facts),
        ambiguity=_ambiguity(fit),
        chisq=fit.goodness.chisq,
    )


def is_out_of_range(fit: Fit, key: Key) -> bool:
    """Whether a frequency has left the grid that was scanned."""
    # Under an echo, each of a spectator's states acts for half the idle.
    reach = fit.spectrum.limit * (1 if fit.observations.has_ramsey_sweep else 2)
    return abs(off_centre(fit.likelihood, fit.model, key)) > _BEYOND_THE_SCAN * reach


def as_given(fit: Fit, quality: FitQuality, key: Key) -> Judged | None:
    """A parameter in SI units, if the user has fixed it."""
    value = fit.likelihood.constraints.fixed.get(fit.likelihood.name(fit.model, key))
    if value is None:
        return None
    return quality.judged(value, 0.0, notes=because(Why.FIXED))


def assumed_range(fit: Fit, kind: Why) -> Reasons:
    """The note that evenly spaced delays tell frequencies only up to a limit."""
    limit = fit.spectrum.period / 2 / (2 * np.pi * fit.duration)
    return when(fit.spectrum.aliased, kind, limit=limit)


def _ambiguity(fit: Fit) -> Reasons:
    if fit.quadrature is None:
        return ()
    turn = 2 * np.pi * fit.duration
    facts = QuadratureFacts(
        fringe=fit.quadrature.fringe(fit.model) / turn,
        beats=[fit.model[key] / 2 / turn for key in fit.model.beats],
        expected=fit.quadrature.expected / turn,
        is_coupled=bool(fit.model.coupled),
    )
    return one_quadrature(facts)
