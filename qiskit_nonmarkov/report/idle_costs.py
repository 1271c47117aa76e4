"""The error budgets of a device's qubits, as sentences and as records for CSV and JSON.

`noise.idle_budget` computes the numbers. This module chooses which of them to compare and to name,
since runs may have measured some qubits more fully than others.
"""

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

# A sentence names only the causes with more than this share of the error.
_LEAST_SHARE = 0.02
# That share is taken of at least this error, so that a nearly perfect qubit gets no list of causes.
_NO_ERROR = 1e-4
_MOST_CAUSES_OF_A_CHIP = 3
# Every qubit has these, so a budget without one of them is only a part of the error.
_BASIC_CAUSES = frozenset({RELAXATION, DEPHASING})


@dataclass(frozen=True)
class IdleBudgets:
    """The error budgets of all qubits of a device, for one duration of the idle.

    Attributes:
        noise: The device.
        time: The duration of the idle, in seconds.
        of_all: The budget of each qubit, even if nothing could be measured and it has no causes.
    """

    noise: DeviceNoise
    time: float
    of_all: dict[int, IdleBudget]

    @classmethod
    def of(cls, noise: DeviceNoise, time: float) -> Self:
        """Compute the budget of an idle of `time` seconds for each qubit that a run was about."""
        return cls(
            noise, time, {qubit: noise.budget(qubit, time) for qubit in noise.budgeted_qubits}
        )

    @cached_property
    def budgets(self) -> dict[int, IdleBudget]:
        """The budgets that have numbers to show, by qubit.

        The error of a readout alone is not the error of an idle. So a qubit with only a readout run
        is left out, and is blank on the map, unless the runs measured nothing but readouts.
        """
        ignored = set() if self.has_only_readouts else {READOUT}
        return {q: budget for q, budget in self.of_all.items() if budget.causes.keys() - ignored}

    @cached_property
    def fullest(self) -> dict[int, IdleBudget]:
        """The budgets that a median is taken over; see `most_fully_measured`."""
        return most_fully_measured(self.budgets)

    @cached_property
    def has_only_relaxation(self) -> bool:
        """Whether no coherence was measured, so that nothing is known of what pulses would do."""
        return {_basic_causes(budget) for budget in self.budgets.values()} == {
            frozenset({RELAXATION})
        }

    @property
    def ranking(self) -> str:
        """The column of the budget by which qubits are compared.

        It is the error that decoupling leaves, because the rest is easily removed. It is the total
        if only T1 or only readouts were measured.
        """
        return TOTAL if self.has_only_readouts or self.has_only_relaxation else DECOUPLED

    @cached_property
    def has_only_readouts(self) -> bool:
        """Whether only readouts were measured, so that the idle's length does not matter."""
        return {cause for budget in self.of_all.values() for cause in budget.causes} == {READOUT}

    @property
    def idle(self) -> str:
        """The idle as a phrase, such as "an idle of 10 µs"."""
        return f"an idle of {1e6 * self.time:.3g} µs"

    @property
    def titles(self) -> dict[str, str]:
        """The headings of the error before and after correction, by column of the budget."""
        if self.has_only_readouts:
            return {TOTAL: "Error of a readout", DECOUPLED: "Error after an rz"}
        if self.has_only_relaxation:
            return {TOTAL: "Error from relaxation"}
        return {TOTAL: "Error without pulses", DECOUPLED: "Error with pulses"}

    def names(self, qubit: int) -> dict[str, str]:
        """Return the words for each cause in a qubit's budget.

        An exchange of energy is plain to see even in a poor fit. So if the model has one among its
        undecided mechanisms, that cause is called "probably a defect".
        """
        names = terms.causes()
        for term in self.noise.qubit(qubit).terms:
            if term.cause == UNDECIDED and term.term.exchanges:
                names[UNDECIDED] = f"probably {term.term.mechanism.noun}"
        return names

    def of_qubit(self, qubit: int) -> list[str]:
        """Describe one qubit's error, what pulses leave of it, and its main causes.

        Returns:
            One paragraph. There is none if the budget is missing, in doubt, or only of readouts.
        """
        budget = self.budgets.get(qubit)
        if budget is None or budget.doubts or self.has_only_readouts:
            return []
        text = f"In {self.idle}, qubit {qubit} has an error of {format_error(budget, TOTAL)}"
        if budget.sequence:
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
        # A ZZ that may be a fluctuator is under another cause, but must not be called unmeasured.
        seen = {*budget.causes, *(ZZ for _ in self.noise.qubit(qubit).measured_neighbours)}
        return [f"{text}.{_unmeasured(seen)}"]

    def of_chip(self) -> list[str]:
        """Describe the median error of a chip, and the causes that add most over all its qubits.

        A partly measured qubit would pull the median down, so only the `fullest` budgets count.

        Returns:
            One paragraph, or none if no idle was measured.
        """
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
        if any(budget.sequence for budget in budgets):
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
    """Return the budgets that have both relaxation and dephasing, and so can be compared.

    If none has both, it returns the budgets with the one cause that is found first, or else all.
    """
    measured = {qubit: _basic_causes(budget) for qubit, budget in budgets.items()}
    most = max(measured.values(), key=len, default=frozenset())
    return {qubit: budgets[qubit] for qubit, causes in measured.items() if causes >= most}


def format_error(budget: IdleBudget, column: str) -> str:
    """Return one column of a budget in per cent, with its standard error."""
    return with_error(100 * budget.columns[column], 100 * budget.stderrs.get(column, 0.0), "%")


def by_size(budget: IdleBudget) -> list[str]:
    """Return the causes of a budget, with the largest error first."""
    return sorted(budget.causes, key=budget.causes.__getitem__, reverse=True)


def _basic_causes(budget: IdleBudget) -> frozenset[str]:
    return _BASIC_CAUSES.intersection(budget.causes)


def _unmeasured(measured: set[str]) -> str:
    """Return a sentence on which of relaxation, dephasing and ZZ were not measured, or ""."""
    missing = [terms.causes()[c] for c in (RELAXATION, DEPHASING, ZZ) if c not in measured]
    return f" That is without {joined(missing)}, which went unmeasured." if missing else ""
