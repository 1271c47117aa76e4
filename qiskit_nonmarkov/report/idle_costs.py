"""The error budget in sentences, and as the records of the CSV and JSON output."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from qiskit_nonmarkov.common.phrases import joined, percent
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.idle_budget import DECOUPLED, TOTAL, IdleBudget
from qiskit_nonmarkov.report.formatting import plain_json, with_error
from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.causes import (
    DEPHASING,
    READOUT,
    RELAXATION,
    UNDECIDED,
    ZZ,
    all_causes,
)
from qiskit_nonmarkov.results.reasons import say

# A cause with a smaller share of the error is not worth its words.
_LEAST_SHARE = 0.02
# An error below this has no cause worth naming.
_NO_ERROR = 1e-4
_MOST_CAUSES_OF_A_CHIP = 3
# Every qubit has these, so a budget without one of them is only a part of the error.
_BASIC_CAUSES = frozenset({RELAXATION, DEPHASING})


@dataclass(frozen=True)
class IdleBudgets:
    """The budgets of a device's qubits for an idle of `time` seconds.

    Attributes:
        of_all: By qubit, also those of which nothing could be measured.
    """

    noise: DeviceNoise
    time: float
    of_all: dict[int, IdleBudget]

    @classmethod
    def of(cls, noise: DeviceNoise, time: float) -> Self:
        """The budget of an idle of `time` seconds, for each qubit that a run was about."""
        return cls(
            noise, time, {qubit: noise.budget(qubit, time) for qubit in noise.budgeted_qubits}
        )

    @cached_property
    def budgets(self) -> dict[int, IdleBudget]:
        """Those with numbers for the `titles`. A readout's error alone is not that of an idle."""
        ignored = set() if self.has_only_readouts else {READOUT}
        return {q: budget for q, budget in self.of_all.items() if budget.causes.keys() - ignored}

    @cached_property
    def fullest(self) -> dict[int, IdleBudget]:
        """The budgets of the qubits that were measured most fully."""
        return most_fully_measured(self.budgets)

    @cached_property
    def has_only_relaxation(self) -> bool:
        """Whether no coherence was measured, so that nothing is known of what pulses would do."""
        return {_basic_causes(budget) for budget in self.budgets.values()} == {
            frozenset({RELAXATION})
        }

    @property
    def ranking(self) -> str:
        """The column by which qubits are compared: what is left once all is done that helps."""
        return TOTAL if self.has_only_readouts or self.has_only_relaxation else DECOUPLED

    @cached_property
    def has_only_readouts(self) -> bool:
        """Whether only readouts were measured, so that the idle's length does not matter."""
        return {cause for budget in self.of_all.values() for cause in budget.causes} == {READOUT}

    @property
    def idle(self) -> str:
        """Its length, for a sentence."""
        return f"an idle of {1e6 * self.time:.3g} µs"

    @property
    def titles(self) -> dict[str, str]:
        """The names of the error before and after what can be done about it."""
        if self.has_only_readouts:
            return {TOTAL: "Error of a readout", DECOUPLED: "Error after an rz"}
        if self.has_only_relaxation:
            return {TOTAL: "Error from relaxation"}
        return {TOTAL: "Error without pulses", DECOUPLED: "Error with pulses"}

    def names(self, qubit: int) -> dict[str, str]:
        """The name of each cause. An exchange of energy is plain to see even in a poor fit."""
        names = terms.causes()
        for term in self.noise.qubit(qubit).terms:
            if term.cause == UNDECIDED and term.term.exchanges:
                names[UNDECIDED] = f"probably {term.term.mechanism.noun}"
        return names

    def of_qubit(self, qubit: int) -> list[str]:
        """The error and its causes, if the qubit has a budget that is not in doubt."""
        budget = self.budgets.get(qubit)
        if budget is None or budget.doubts or self.has_only_readouts:
            return []
        text = f"In {self.idle}, qubit {qubit} has an error of {format_error(budget, TOTAL)}"
        if budget.train:
            text += f", and pulses leave {format_error(budget, DECOUPLED)}"
        elif any(effect.significant_phase for effect in self.noise.qubit(qubit).readout_effects):
            text += f", and undoing the readout's phase leaves {format_error(budget, DECOUPLED)}"
        least = _LEAST_SHARE * max(budget.total, _NO_ERROR)
        largest = [cause for cause in by_size(budget) if budget.causes[cause] > least]
        names = self.names(qubit)
        if len(largest) > 1:
            adds = [f"{names[c]} adds {percent(budget.causes[c])}" for c in largest]
            text += f". Taken one at a time, {joined(adds)}"
        elif largest:
            text += f". The cause is {names[largest[0]]}"
        # A ZZ that may be something else was measured all the same.
        seen = {*budget.causes, *(ZZ for _ in self.noise.qubit(qubit).measured_neighbours)}
        return [f"{text}.{_unmeasured(seen)}"]

    def of_chip(self) -> list[str]:
        """The error of the median qubit, and the largest causes over all."""
        if not self.budgets or self.has_only_readouts:
            return []
        budgets = self.fullest.values()
        if len(budgets) == 1:
            return self.of_qubit(*self.fullest)
        subject = "a qubit"
        if len(budgets) < sum(bool(budget.causes) for budget in self.of_all.values()):
            subject = f"the {len(budgets)} qubits that were measured most fully"
        median = np.median([budget.total for budget in budgets])
        text = f"In {self.idle}, the median error of {subject} is {percent(median)}"
        if any(budget.train for budget in budgets):
            with_pulses = np.median([budget.decoupled for budget in budgets])
            text += f", and {percent(with_pulses)} with pulses"
        sums = Counter[str]()
        for budget in budgets:
            sums.update(budget.causes)
        least = _LEAST_SHARE * sums.total()
        largest = [
            cause for cause, size in sums.most_common(_MOST_CAUSES_OF_A_CHIP) if size > least
        ]
        if largest:
            text += (
                f". It comes mostly from {joined(terms.plural(terms.causes()[c]) for c in largest)}"
            )
        return [f"{text}.{_unmeasured(set(sums))}"]

    @property
    def records(self) -> list[dict[str, Any]]:
        """For each qubit, the columns of `error_budget` with their standard errors."""
        records = []
        for qubit, budget in self.of_all.items():
            record: dict[str, Any] = {"qubit": qubit, "idle_time": self.time}
            for column in (*all_causes(), TOTAL, DECOUPLED):
                record[column] = plain_json(budget.columns.get(column))
                record[f"{column}_stderr"] = plain_json(budget.stderrs.get(column))
            record["quality"] = "bad" if budget.doubts else "good"
            record["reason"] = say(budget.doubts)
            records.append(record)
        return records


def most_fully_measured(budgets: dict[int, IdleBudget]) -> dict[int, IdleBudget]:
    """The budgets that have both relaxation and dephasing; or, if none has, those with one."""
    measured = {qubit: _basic_causes(budget) for qubit, budget in budgets.items()}
    most = max(measured.values(), key=len, default=frozenset())
    return {qubit: budgets[qubit] for qubit, causes in measured.items() if causes >= most}


def format_error(budget: IdleBudget, column: str) -> str:
    """One of its numbers in per cent, with its standard error."""
    return with_error(100 * budget.columns[column], 100 * budget.stderrs.get(column, 0.0), "%")


def by_size(budget: IdleBudget) -> list[str]:
    """Its causes, the largest first."""
    return sorted(budget.causes, key=budget.causes.__getitem__, reverse=True)


def _basic_causes(budget: IdleBudget) -> frozenset[str]:
    return _BASIC_CAUSES.intersection(budget.causes)


def _unmeasured(measured: set[str]) -> str:
    missing = [terms.causes()[c] for c in (RELAXATION, DEPHASING, ZZ) if c not in measured]
    return f" That is without {joined(missing)}, which went unmeasured." if missing else ""
