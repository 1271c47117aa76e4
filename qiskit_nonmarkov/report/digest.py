"""What a reader is told about a device, whether as text or as a page."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from qiskit_nonmarkov.inference.results import headline
from qiskit_nonmarkov.noise.device import DeviceNoise
from qiskit_nonmarkov.noise.estimate import VERDICT_LEVEL, Estimate
from qiskit_nonmarkov.noise.qubit import DEFAULT_IDLE, checked_idle_time
from qiskit_nonmarkov.noise.records import Coherence, Relaxation
from qiskit_nonmarkov.noise.released_names import (
    COLLISION_SHARE,
    DRIFT,
    FAILURE,
    READOUT_RESULTS,
    SOURCE,
)
from qiskit_nonmarkov.noise.verdict import VERDICT
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.reasons import say
from qiskit_nonmarkov.report import readouts
from qiskit_nonmarkov.report.advice import device_advice, named_sources, qubit_advice
from qiskit_nonmarkov.report.budget import IdleBudgets
from qiskit_nonmarkov.report.key_results import device_findings
from qiskit_nonmarkov.sources import Runs, noise_of, runs_among

_MAX_NAMED = 8


@dataclass(frozen=True)
class RunDetails:
    """What only runs can tell, and a `DeviceNoise` cannot.

    Attributes:
        rows: Every result of a single run.
        findings: The results that are about the runs, and not about the device.
        idle_time: The analysis option of that name.
    """

    rows: list[Estimate] | None = None
    findings: list[Estimate] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    revivals: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    idle_time: float | None = None
    is_survey: bool = False


@dataclass(frozen=True)
class Digest:
    """Sentences by kind, and the results behind them.

    Attributes:
        estimates: The results that describe the fitted qubits, their edges and readout effects.
        rows: All results: those of a single run, or else those of the noise.
    """

    noise: DeviceNoise
    verdicts: list[str]
    costs: IdleBudgets
    found: list[str]
    advice: list[str]
    warnings: list[str]
    notes: list[str]
    estimates: list[Estimate]
    rows: list[Estimate]
    is_survey: bool
    effects: list[readouts.Effects]

    @classmethod
    def of(cls, source: Runs, idle_time: float | None) -> Self:
        """The digest of runs or a `DeviceNoise`, with the error budget of such an idle."""
        noise = noise_of(source)
        details = _details(source)
        fitted = noise.fitted_qubits
        estimates = [
            e
            for part, e in noise.results
            if part.qubits[0] in fitted or not isinstance(part, Relaxation)
        ]
        is_survey = details.is_survey or any(part.in_survey for part in noise.parts)
        if idle_time is None:
            idle_time = details.idle_time or _usual_idle(noise, is_survey)
        costs = IdleBudgets.of(noise, checked_idle_time(idle_time))
        notes = details.notes + _notes(estimates + details.findings, is_survey)
        if is_survey:
            verdicts = [headline.device_headline(estimates)]
            advice = device_advice(noise, estimates, costs)
        else:
            verdicts = headline.headlines(estimates + details.findings)
            advice = qubit_advice(noise, fitted, estimates, costs)
            notes += details.revivals
        if effects := readouts.by_added_error(estimates):
            verdicts.append(readouts.verdict(effects))
            advice += readouts.advice(effects)
        return cls(
            noise=noise,
            verdicts=verdicts or ["This run holds no test for memory."],
            costs=costs,
            found=device_findings(estimates) if is_survey else [],
            advice=advice,
            warnings=details.losses + _warnings(details.findings + estimates, is_survey),
            # What was skipped matters least, so it comes last.
            notes=list(dict.fromkeys(notes + details.skipped)),
            estimates=estimates,
            rows=noise.estimates if details.rows is None else details.rows,
            is_survey=is_survey,
            effects=effects,
        )

    @property
    def budget(self) -> list[str]:
        """What an idle costs, and why."""
        if self.is_survey:
            return self.costs.of_chip()
        return [text for qubit in self.costs.budgets for text in self.costs.of_qubit(qubit)]


def _details(source: Runs) -> RunDetails:
    if not (runs := runs_among(source)):
        return RunDetails()
    from qiskit_nonmarkov.report.run_details import run_details

    return run_details(runs)


def _usual_idle(noise: DeviceNoise, is_survey: bool) -> float:
    """That of the advice for single qubits, and one length for all qubits of a chip."""
    times = [] if is_survey else [model.advice_time for model in noise.all_of(Coherence)]
    return next(filter(None, times), DEFAULT_IDLE)


def _notes(estimates: Sequence[Estimate], is_survey: bool) -> list[str]:
    notes = []
    for row in estimates:
        if is_survey and row.name == "faulty_delay":
            notes.append(f"Qubit {row.qubits[0]}: {row.note}.")
        elif not is_survey and row.name in ("faulty_delay", DRIFT) and (text := row.note):
            notes.append(f"{text[0].upper()}{text[1:]}.")
    return notes


def _warnings(estimates: list[Estimate], is_survey: bool) -> list[str]:
    """One sentence for each reason that the verdict has not given, with all that it is true of."""
    watched = (FAILURE, DRIFT, SOURCE, *READOUT_RESULTS, *["f_zz"] * is_survey)
    exchanging = {name for name, source in mechanisms.sources().items() if not source.mimics_zz}
    explained = {row.qubits for row in estimates if exchanging.intersection(named_sources(row))}
    explained |= {r.qubits for r in estimates if r.name == "relaxation_time" and not r.doubts}
    explained |= {row.qubits[:1] for row in estimates if row.name == COLLISION_SHARE}
    verdicts = [] if is_survey else [row for row in estimates if row.name == VERDICT]
    told = [reason for verdict in verdicts for reason in verdict.doubts]
    subjects: dict[tuple[str, str | None], list[str]] = {}
    for row in estimates:
        reasons = row.doubts if row.name in watched else ()
        if (
            row.name == "longitudinal_p_value"
            and row.value < VERDICT_LEVEL
            and row.qubits not in explained
        ):
            reasons = row.doubts or row.notes
        if any(reason not in told for reason in reasons):
            kind, shown = ("Edge", row.qubits) if row.name == "f_zz" else ("Qubit", row.qubits[:1])
            subjects.setdefault((kind, say(reasons)), []).append("–".join(map(str, shown)))
    sentences = []
    for (kind, text), names in subjects.items():
        names = list(dict.fromkeys(names))
        more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
        sentences.append(
            f"{kind}{'s' * (len(names) > 1)} {', '.join(names[:_MAX_NAMED])}{more}: {text}."
        )
    return sentences
