"""The judgement of one value: its final error, and whether it is good."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.results.estimate import Estimate, Judged
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, distinct
from qiskit_nonmarkov.results.result_table import NOTHING, Basis, kind_of
from qiskit_nonmarkov.results.verdict import NONE, REVIVAL, UNDETERMINED, VERDICT


class Concern(NamedTuple):
    """A problem with the data or the fit, which affects every result that rests on it.

    Attributes:
        about: What it affects, such as one sweep or the choice of mechanisms. It reaches each
            result whose `Basis` shares a flag with this one.
        objections: Reasons that no error can express. They make the affected results bad.
        share: A further standard error, as a share of each affected value.
        notes: What the reader is told of a result that stays good. With a `share`, they are told
            only if that is the largest part of the error.
        way_out: What the user can do about it. It is added to the reasons of an undetermined
            verdict.
    """

    about: Basis
    objections: Reasons = ()
    share: float = 0.0
    notes: Reasons = ()
    way_out: Reasons = ()


class Allowance(NamedTuple):
    """A further standard error of one value, for something that its fit does not settle.

    Attributes:
        error: In the value's unit.
        note: What the reader is told if this is the largest part of a good value's error.
        doubt: The reason that is given if this is the largest part of an error that is too large.
    """

    error: float
    note: Reasons = ()
    doubt: Reasons = ()


@dataclass(frozen=True)
class Judge:
    """Decides the quality of the results of one analysis. Call it on each value.

    Attributes:
        concerns: All that speaks against the data or the fit.
        duration: The longest delay of the main sweep, in seconds. It sets how large an error of a
            rate or a frequency is still of use.
        chisq: The reduced χ² that the results are listed with.
    """

    concerns: Sequence[Concern] = ()
    duration: float = np.inf
    chisq: float | None = None

    def __call__(
        self,
        name: str,
        value: Any,
        error: float | None = None,
        *,
        unit: str = "",
        also_on: Basis = NOTHING,
        allowances: Sequence[Allowance] = (),
        objections: Reasons = (),
        notes: Reasons = (),
        why_imprecise: Reasons = (),
    ) -> Judged:
        """Widen a value's error by all that its fit does not settle, and then judge the value.

        The error, the allowances and the shares of the concerns add up in quadrature. The value is
        bad if there is an objection, or if that sum exceeds the limit in `results/result_table.py`.

        Args:
            name: The result's name in that table.
            value: In SI units.
            error: The standard error. One from `Fit.estimate` already includes the misfit, the
                other plausible models and a faulty point. It is 0 for a value that the user has
                fixed, and is then not widened.
            unit: The unit of a mechanism's result, which the table does not list by name.
            also_on: What this value rests on, beyond what the table says for its name.
            allowances: Further errors of this value alone.
            objections: Reasons against this value alone, which make it bad.
            notes: What the reader must know of the value in any case.
            why_imprecise: The reason to give if the error is too large and its cause is known.

        Returns:
            The value with its final error. It is good if it has no doubts.
        """
        kind = kind_of(name, unit)
        concerns = self._about(kind.rests_on | also_on)
        doubts = distinct(self.objections(kind.rests_on | also_on) + objections)
        largest = Allowance(0.0)
        if error:
            of_concerns = [Allowance(c.share * abs(value), c.notes) for c in concerns if c.share]
            parts = [Allowance(error), *allowances, *of_concerns]
            largest = max(parts, key=lambda part: part.error)
            error = float(np.linalg.norm([part.error for part in parts]))
        limit = kind.useful.limit(value, self.duration) if kind.useful else None
        if not doubts and limit is not None and not (error or 0.0) <= limit:
            doubts = largest.doubt or why_imprecise or because(Why.IMPRECISE)
        if not doubts:
            notes = distinct(notes + largest.note + self.notes(kind.rests_on | also_on))
        return Judged(value, error, doubts, notes, self.chisq)

    def objections(self, basis: Basis) -> Reasons:
        """Return every reason that makes a result bad if it rests on any flag of `basis`."""
        return distinct(tuple(why for concern in self._about(basis) for why in concern.objections))

    def notes(self, basis: Basis) -> Reasons:
        """Return the notes for a good result that rests on `basis`, whatever its error."""
        return tuple(note for c in self._about(basis) if not c.share for note in c.notes)

    def against_verdict(self, value: str, *, is_fitted: bool = True) -> Reasons:
        """Return why a verdict on memory cannot be given and what to do about it; empty if it can.

        A revival is tested on the data themselves, so it needs no finished search. Only an
        objection to `Basis.MEMORY` voids it, such as drift or a grossly wrong model of the
        coherence. Any other verdict also claims that no better model exists, and so rests on more.

        Args:
            value: The verdict that the tests suggest.
            is_fitted: Whether it comes from the model fit. A witness's verdict always rests on
                `Basis.MEMORY`, even if it has found nothing.
        """
        basis = NOTHING if value == REVIVAL else kind_of(VERDICT).rests_on
        if value not in (NONE, UNDETERMINED) or not is_fitted:
            basis |= Basis.MEMORY
        ways_out = (why for concern in self._about(basis) for why in concern.way_out)
        return distinct(self.objections(basis) + tuple(ways_out))

    def row(self, row: Estimate) -> Estimate:
        """Return the judged row of a test that fits no model.

        The row's own doubts count as objections. A verdict with an objection becomes undetermined.
        """
        if row.name == VERDICT:
            if not (doubts := self.against_verdict(row.value, is_fitted=False)):
                return row
            extra = row.extra | {"tested": False}
            return replace(row, value=UNDETERMINED, doubts=doubts, notes=(), extra=extra)
        judged = self(row.name, row.value, row.error, objections=row.doubts, notes=row.notes)
        return replace(row, error=judged.error, doubts=judged.doubts, notes=judged.notes)

    def _about(self, basis: Basis) -> list[Concern]:
        return [concern for concern in self.concerns if concern.about & basis]
