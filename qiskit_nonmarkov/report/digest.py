"""What a reader is told about a run, whether as text or as a page."""

from dataclasses import dataclass
from typing import Self

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.framework.analyses import FAILURE
from qiskit_nonmarkov.framework.counts import missing_jobs, stored_parts
from qiskit_nonmarkov.framework.results import artifacts_of, estimates_of
from qiskit_nonmarkov.inference.core.estimate import VERDICT_LEVEL, Estimate
from qiskit_nonmarkov.inference.readouts import NAMES
from qiskit_nonmarkov.inference.results import headline
from qiskit_nonmarkov.inference.stability.steadiness import DRIFT
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.report import readouts
from qiskit_nonmarkov.report.advice import device_advice, named_sources, qubit_advice
from qiskit_nonmarkov.report.costs import IdleBudgets
from qiskit_nonmarkov.report.found import device_findings

_MAX_NAMED = 8


@dataclass(frozen=True)
class Digest:
    """Sentences by kind, and the rows of results."""

    verdicts: list[str]
    costs: IdleBudgets
    found: list[str]
    advice: list[str]
    warnings: list[str]
    notes: list[str]
    estimates: list[Estimate]
    is_survey: bool
    effects: list[readouts.Effects]

    @classmethod
    def of(cls, data: ExperimentData, idle_time: float | None) -> Self:
        """The digest of an analysed run, with the error budget of an idle of that length."""
        estimates = [row for row in estimates_of(data) if row.name != "summary"]
        parts = list(stored_parts(data.metadata))
        is_survey = any(part.get("edges") is not None or "num_verdicts" in part for part in parts)
        notes = [note for part in parts for note in part.get("notes", [])]
        notes += [
            f"{r.note[0].upper()}{r.note[1:]}."
            for r in estimates
            if r.name in ("faulty_delay", DRIFT) and r.note and not (is_survey and r.name == DRIFT)
        ]
        if is_survey:
            verdicts, advice = [headline.device_headline(estimates)], device_advice(estimates)
        else:
            verdicts, advice = headline.headlines(estimates), qubit_advice(estimates)
            notes += _revivals(data)
        if effects := readouts.by_added_error(estimates):
            verdicts = [*verdicts, readouts.verdict(effects)]
            advice = advice + readouts.advice(effects)
        # What was skipped matters least, so it comes last.
        notes = sorted(dict.fromkeys(notes), key=lambda note: note.startswith("Skipped"))
        warnings = _losses(data) + _warnings(estimates, is_survey, " ".join(verdicts))
        return cls(
            verdicts or ["This run holds no test for memory."],
            IdleBudgets.of(data, estimates, idle_time, is_survey=is_survey),
            device_findings(estimates) if is_survey else [],
            advice,
            warnings,
            notes,
            estimates,
            is_survey,
            effects,
        )

    @property
    def budget(self) -> list[str]:
        """What an idle costs, and why."""
        if self.is_survey:
            return self.costs.of_chip()
        return [text for qubit in self.costs.budgets for text in self.costs.of_qubit(qubit)]


def _losses(data: ExperimentData) -> list[str]:
    """A sentence if jobs or circuits have no counts."""
    parts = list(stored_parts(data.metadata))
    found = sum(len(part["counts"]["delays"]) for part in parts)
    sent = sum(part.get("num_circuits", 0) for part in parts)
    share = f" Only {found} of the {sent} circuits have counts." if found < sent else ""
    if jobs := missing_jobs(data):
        return [
            f"No counts came from the job {', '.join(jobs)}, which failed or is missing.{share}"
        ]
    return [f"A job failed or is missing.{share}"] if share else []


def _warnings(estimates: list[Estimate], is_survey: bool, said: str) -> list[str]:
    """One sentence for each reason that the verdict has not given, with all that it is true of."""
    subjects: dict[tuple[str, str], list[str]] = {}
    watched = (FAILURE, DRIFT, "memory_source", *NAMES, *["f_zz"] * is_survey)
    exchanging = {name for name, source in mechanisms.sources().items() if not source.mimics_zz}
    explained = {row.qubits for row in estimates if exchanging.intersection(named_sources(row))}
    explained |= {r.qubits for r in estimates if r.name == "relaxation_time" and not r.doubt}
    for row in estimates:
        is_rejected = row.name == "longitudinal_p_value" and row.value < VERDICT_LEVEL
        is_due = (row.name in watched and row.doubt) or (
            is_rejected and row.qubits not in explained
        )
        if is_due and (reason := str(row.doubt or row.note)) not in said:
            kind, shown = ("Edge", row.qubits) if row.name == "f_zz" else ("Qubit", row.qubits[:1])
            subjects.setdefault((kind, reason), []).append("–".join(map(str, shown)))
    sentences = []
    for (kind, reason), names in subjects.items():
        names = list(dict.fromkeys(names))
        more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
        sentences.append(
            f"{kind}{'s' * (len(names) > 1)} {', '.join(names[:_MAX_NAMED])}{more}: {reason}."
        )
    return sentences


def _revivals(data: ExperimentData) -> list[str]:
    sentences = []
    for _, (qubit,), record in artifacts_of(data, "backflow_curves"):
        for pair in record["pairs"]:
            if peaks := [
                f"{r['height']:.2f} at {r['peak'] * 1e6:.0f} µs" for r in pair["revivals"]
            ]:
                spectators = (
                    f" (spectators {' '.join(pair['spectators'])})" if pair["spectators"] else ""
                )
                sentences.append(
                    f"Qubit {qubit}: the trace distance of {' and '.join(pair['preps'])}"
                    f"{spectators} revives to {', '.join(peaks)}."
                )
    return sentences
