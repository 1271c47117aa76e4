"""Doubts that come from outside the fit, put on the findings that they are about."""

from collections.abc import Callable
from dataclasses import replace

from qiskit_nonmarkov.inference.core.findings import AdviceErrors, Findings
from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.noise.records import Coherence, EchoTime, Part, Relaxation, TrainTimes
from qiskit_nonmarkov.noise.released_names import SOURCE
from qiskit_nonmarkov.noise.verdict import REVIVAL, UNDETERMINED, VERDICT
from qiskit_nonmarkov.readers.caveats import ECHOES, EVERYTHING, Caveat
from qiskit_nonmarkov.reasons import Reasons, distinct


def with_caveat(findings: Findings, caveat: Caveat) -> Findings:
    """The findings with a reader's doubt on each result and part that it is about."""

    def is_about(row: Estimate) -> bool:
        if caveat.about == ECHOES:
            return row.name in (*EchoTime.RESULTS, *TrainTimes.RESULTS)
        # Whatever turns the phase, a revival is there. Only its source is in doubt.
        is_safe = row.name in Relaxation.RESULTS or (row.name == VERDICT and row.value == REVIVAL)
        return caveat.about == EVERYTHING or not is_safe

    kinds = (Coherence, Relaxation) if caveat.about == EVERYTHING else (Coherence,)
    return with_doubts(findings, caveat.doubts, is_about, kinds)


def with_doubts(
    findings: Findings,
    doubts: Reasons,
    is_about: Callable[[Estimate], bool],
    kinds: tuple[type[Part], ...],
) -> Findings:
    """The findings with doubts on those results, on parts of those kinds, and on their advice."""
    estimates = [_doubted(row, doubts) if is_about(row) else row for row in findings.estimates]
    if any(row.name == SOURCE and row.doubts for row in estimates):
        estimates = list(map(_without_source, estimates))
    parts = [
        replace(part, doubts=distinct(part.doubts + doubts)) if isinstance(part, kinds) else part
        for part in findings.parts
    ]
    doubted = replace(findings, estimates=estimates, parts=parts)
    return with_doubted_advice(doubted, doubts) if kinds else doubted


def with_doubted_advice(findings: Findings, doubts: Reasons) -> Findings:
    """The findings with doubts on the advice that will follow from them."""
    parts = [
        replace(part, advice_doubts=part.advice_doubts + doubts)
        if isinstance(part, Coherence)
        else part
        for part in findings.parts
    ]
    return replace(findings, parts=parts, advice=[_errors(e, doubts) for e in findings.advice])


def _doubted(row: Estimate, doubts: Reasons) -> Estimate:
    if row.name == VERDICT:
        extra = row.extra | {"tested": False}
        return replace(row, value=UNDETERMINED, doubts=doubts, notes=(), extra=extra)
    return replace(row, doubts=distinct(row.doubts + doubts))


def _without_source(row: Estimate) -> Estimate:
    """A verdict repeats the source for its sentence."""
    names_one = row.name == VERDICT and "source" in row.extra
    return replace(row, extra=row.extra | {"source": UNDETERMINED}) if names_one else row


def _errors(errors: AdviceErrors, doubts: Reasons) -> AdviceErrors:
    gain = errors.pair_gain and replace(errors.pair_gain, doubts=errors.pair_gain.doubts + doubts)
    return replace(errors, doubts=errors.doubts + doubts, pair_gain=gain)
