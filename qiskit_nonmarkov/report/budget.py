"""The error budget in sentences."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from qiskit_nonmarkov.noise.device import DeviceNoise
from qiskit_nonmarkov.noise.idle import (
    COLLISION,
    DEPHASING,
    READOUT,
    RELAXATION,
    UNDECIDED,
    ZZ,
    all_causes,
    cause_of,
)
from qiskit_nonmarkov.noise.qubit import IdleBudget
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.report.formatting import percent

# A cause with a smaller share of the error is not worth its words.
LEAST_SHARE = 0.02


@dataclass(frozen=True)
class IdleBudgets:
    """The budgets of the fitted qubits for an idle of `time` seconds, the largest error first."""

    time: float
    budgets: dict[int, IdleBudget]

    @classmethod
    def of(cls, noise: DeviceNoise, time: float) -> Self:
        """The budget of an idle of `time` seconds, for each qubit whose noise was measured."""
        qubits = [qubit for qubit in noise.fitted_qubits if noise.qubit(qubit).measured_causes]
        budgets = {qubit: noise.budget(qubit, time) for qubit in qubits}
        return cls(time, dict(sorted(budgets.items(), key=lambda entry: -entry[1].total)))

    @property
    def idle(self) -> str:
        """Its length, for a sentence."""
        return f"an idle of {1e6 * self.time:.3g} µs"

    def of_qubit(self, qubit: int) -> list[str]:
        """One sentence, if the qubit has a budget that is not in doubt."""
        budget = self.budgets.get(qubit)
        if budget is None or budget.doubts:
            return []
        return [f"In {self.idle}, qubit {qubit} has an error of {_account([budget])}."]

    def of_chip(self) -> list[str]:
        """One sentence on all qubits."""
        if not self.budgets:
            return []
        return [f"In {self.idle}, the mean error of a qubit is {_account(self.budgets.values())}."]


def nouns() -> dict[str, str]:
    """Every cause, with its name in a sentence."""
    known = {cause_of(m): getattr(m, "noun", m.name) for m in MECHANISMS.values()}
    known |= {
        RELAXATION: "relaxation",
        DEPHASING: "white dephasing",
        ZZ: "ZZ",
        COLLISION: "a frequency collision",
        UNDECIDED: "noise of an undecided kind",
        READOUT: "a readout",
    }
    return {cause: known[cause] for cause in all_causes()}


def main_cause(budget: IdleBudget) -> str:
    """The name of the largest."""
    return nouns()[max(budget.causes, key=budget.causes.__getitem__)]


def shares_of(budget: IdleBudget) -> dict[str, float]:
    """The causes, scaled so that they add up to the total."""
    positive = {cause: error for cause, error in budget.causes.items() if error > 0}
    return {
        cause: error * budget.total / sum(positive.values()) for cause, error in positive.items()
    }


def _account(budgets: Collection[IdleBudget]) -> str:
    """Their mean error, its causes, what pulses leave, and what none of them knows."""
    total, left = np.mean([(budget.total, budget.decoupled) for budget in budgets], axis=0)
    shares: dict[str, float] = defaultdict(float)
    for budget in budgets:
        for cause, error in shares_of(budget).items():
            shares[cause] += error / len(budgets)
    largest = sorted(shares, key=shares.__getitem__, reverse=True)
    named = [
        f"{percent(shares[c])} from {nouns()[c]}"
        for c in largest
        if shares[c] > LEAST_SHARE * total
    ]
    text = f"{percent(total)}: {', '.join(named)}" if named else percent(total)
    if any(budget.train for budget in budgets):
        text += f"; pulses leave {percent(left)}"
    elif left < total:
        text += f"; undoing the readout's phase leaves {percent(left)}"
    known = {cause for budget in budgets for cause in budget.causes}
    if unseen := [nouns()[cause] for cause in (RELAXATION, DEPHASING, ZZ) if cause not in known]:
        text += f"; {' and '.join(unseen)} went unmeasured"
    return text
