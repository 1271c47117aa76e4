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
    """Something that speaks against every result which rests on any of `about`.

    Attributes:
        objections: What no error can express. They make those results bad.
        share: A further standard error, as a share of each value.
        notes: What the reader is told of each result that stays good.
        way_out: What to do about it. A verdict that it leaves undetermined says so.
    """

    about: Basis
    objections: Reasons = ()
    share: float = 0.0
    notes: Reasons = ()
    way_out: Reasons = ()


class Allowance(NamedTuple):
    """A further standard error of one value, for something that its fit does not settle.

    Attributes:
        note: What the reader is told if it is most of the error of a good value.
        doubt: The same for a value whose error it makes too large.
    """

    error: float
    note: Reasons = ()
    doubt: Reasons = ()


@dataclass(frozen=True)
class Judge:
    """Decides the quality of the results of one analysis.

    Attributes:
        duration: The seconds of the main sweep, which set the useful error of a rate or frequency.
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
        """Widen a value's error by all that its fit does not settle, and then judge it.

        The error, the allowances and the shares of the concerns add up in quadrature. The value is
        bad if there is an objection, or else if that sum is more than the table calls useful.

        Args:
            name: The result's name in the table.
            value: In SI units.
            error: The standard error from `Fit.estimate`, which already holds the misfit, the other
                plausible models and a faulty point. It is 0 for a value that the user has fixed.
            unit: That of a mechanism's result, which the table does not list.
            also_on: What this value rests on, beyond what the table says of all of its name.
            allowances: Further errors of this value alone.
            objections: What speaks against this value alone, and no error can express.
            notes: What the reader must know of it in any case.
            why_imprecise: Why the fit's error may be too large, if the cause is known.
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
        """All that makes a result bad if it rests on any of `basis`."""
        return distinct(tuple(why for concern in self._about(basis) for why in concern.objections))

    def notes(self, basis: Basis) -> Reasons:
        """What the reader is told of any good result that rests on `basis`, whatever its error."""
        return tuple(note for c in self._about(basis) if not c.share for note in c.notes)

    def against_verdict(self, value: str, *, is_fitted: bool = True) -> Reasons:
        """Why that verdict cannot be given, and what to do about it; or nothing.

        A revival is tested on the data themselves, so it needs no finished search. Only an
        objection to `Basis.MEMORY` voids it, such as drift or a grossly wrong model of the
        coherence. Any other verdict of a fit also says that no better model exists.
        """
        basis = NOTHING if value == REVIVAL else kind_of(VERDICT).rests_on
        if value not in (NONE, UNDETERMINED) or not is_fitted:
            basis |= Basis.MEMORY
        ways_out = (why for concern in self._about(basis) for why in concern.way_out)
        return distinct(self.objections(basis) + tuple(ways_out))

    def row(self, row: Estimate) -> Estimate:
        """Judge the row of a test that needs no fit. Its doubts count as objections."""
        if row.name == VERDICT:
            if not (doubts := self.against_verdict(row.value, is_fitted=False)):
                return row
            extra = row.extra | {"tested": False}
            return replace(row, value=UNDETERMINED, doubts=doubts, notes=(), extra=extra)
        judged = self(row.name, row.value, row.error, objections=row.doubts, notes=row.notes)
        return replace(row, error=judged.error, doubts=judged.doubts, notes=judged.notes)

    def _about(self, basis: Basis) -> list[Concern]:
        return [concern for concern in self.concerns if concern.about & basis]
