"""The error of one qubit's idle by cause, from its fitted model and its readout effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate, join_reasons
from qiskit_nonmarkov.inference.core.reasons import Why
from qiskit_nonmarkov.inference.core.records import IdleModel
from qiskit_nonmarkov.inference.decide.causes import DEPHASING, READOUT, RELAXATION
from qiskit_nonmarkov.inference.decide.idle_advice import FARTHEST_EXTRAPOLATION, best_safe_train
from qiskit_nonmarkov.inference.decide.rules import when
from qiskit_nonmarkov.inference.model.idle_outlook import IdleOutlook, candidate_trains
from qiskit_nonmarkov.inference.readouts import added_error
from qiskit_nonmarkov.inference.results.wording import say
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.sequences import NO_PULSES, PulseSequence
from qiskit_nonmarkov.physics.two_state import TwoState


@dataclass(frozen=True)
class Budget:
    """Each error is one minus the average fidelity, once the mean phase is corrected.

    Attributes:
        causes: What each measured cause adds, alone, to relaxation and dephasing.
        total: That of all together. The causes add up to it only while each is small.
        decoupled: What the best train of pulses leaves.
    """

    causes: dict[str, float]
    total: float = np.nan
    decoupled: float = np.nan
    doubt: str | None = None

    def with_readout(self, rows: Sequence[Estimate]) -> "Budget":
        """With one readout of the neighbours in the idle. An rz undoes its phase."""
        if not rows or any(row.doubt for row in rows):
            return self
        added, left = added_error(rows), added_error(rows, is_undone=True)
        total, decoupled = (self.total, self.decoupled) if self.causes else (0.0, 0.0)
        return Budget(self.causes | {READOUT: added}, total + added, decoupled + left, self.doubt)


def budget_of(model: IdleModel, time: float) -> Budget:
    """That of an idle of `time` seconds beside neighbours in an unknown state."""
    if not model["measured"]:
        return Budget({}, doubt=model.get("doubt"))
    whole = _environment(model)
    outlook = IdleOutlook("staggered", model["pulse_loss"], model["pulse_time"])

    def error(environment: Environment, train: PulseSequence = NO_PULSES) -> float:
        return float(outlook.infidelity(train, np.array([time]), environment).item())

    def only(*causes: str) -> Environment:
        is_kept = [own in causes for own in model["causes"]]
        spectators = tuple(compress(whole.spectators, is_kept[len(whole.terms) :]))
        return replace(whole, terms=tuple(compress(whole.terms, is_kept)), spectators=spectators)

    floor, relaxation = error(only(RELAXATION)), error(replace(only(RELAXATION), dephasing=0.0))
    causes = {RELAXATION: relaxation, DEPHASING: floor - relaxation}
    for cause in set(model["causes"]) - {RELAXATION}:
        causes[cause] = error(only(RELAXATION, cause)) - floor
    errors = [error(whole, train) for train in candidate_trains(whole)]
    is_far = time > FARTHEST_EXTRAPOLATION * model["longest_delay"]
    return Budget(
        causes={cause: causes.get(cause, 0.0) for cause in model["measured"]},
        total=errors[0],
        decoupled=errors[best_safe_train(errors, lambda _: 0.0)],
        doubt=join_reasons(model.get("doubt"), say(when(is_far, Why.IDLE_TOO_LONG))),
    )


def _environment(model: IdleModel) -> Environment:
    """With nothing of what was not measured. Without T1, all of T2 counts as dephasing."""
    measured, decay, dephasing = model["measured"], model["decay"], model["dephasing"]
    if RELAXATION not in measured:
        decay, dephasing = 0.0, dephasing + decay / 2
    return Environment(
        frequency=model["frequency"],
        decay=decay,
        dephasing=dephasing * (DEPHASING in measured),
        spectators=tuple(TwoState(*own) for own in model["spectators"]),
        terms=tuple(Term(MECHANISMS[own["mechanism"]], own["values"]) for own in model["terms"]),
    )
