"""The content of a summary or a report, decided once for the terminal, the page and the files."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import chain
from typing import Self

from qiskit_nonmarkov.common.phrases import capitalized, counted, joined
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.qubit import DEFAULT_IDLE, checked_idle_time
from qiskit_nonmarkov.noise.records import Coherence, ReadoutEffect, Relaxation
from qiskit_nonmarkov.report import readout_advice
from qiskit_nonmarkov.report.advice import HOW_TO_ADD_PULSES, device_advice, qubit_advice
from qiskit_nonmarkov.report.attention.limits import (
    GivenLimits,
    checked_limits,
    warn_of_unused_limits,
)
from qiskit_nonmarkov.report.attention.lines import Line, lines_of
from qiskit_nonmarkov.report.attention.rules import Concern, concerns_of
from qiskit_nonmarkov.report.attention.situation import Situation, Subject
from qiskit_nonmarkov.report.changes import Changes
from qiskit_nonmarkov.report.details import RunDetails
from qiskit_nonmarkov.report.formatting import format_date
from qiskit_nonmarkov.report.idle_costs import IdleBudgets
from qiskit_nonmarkov.report.key_results import device_findings
from qiskit_nonmarkov.results import headline
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import (
    DRIFT,
    FAILURE,
)
from qiskit_nonmarkov.results.verdict import VERDICT
from qiskit_nonmarkov.store.sources import Runs, noises_of, runs_among

# Up to this many qubits are described one by one, unless they were measured as a survey.
_FEW_QUBITS = 4


@dataclass(frozen=True)
class Digest:
    """All that a reader is told about a device: the conclusions, and the results behind them.

    Attributes:
        situation: The device's noise, its error budgets and the user's limits.
        qubits: The qubits that have an error budget or a verdict, or whose analysis failed, sorted.
        headlines: The opening sentences. For a chip they say how many qubits and edges need
            attention, and otherwise they give the verdict on each qubit.
        overview: Sentences on the error of an idle and its causes, on the effect of readouts, and
            for a chip on how many qubits have memory.
        losses: Warnings about jobs that gave no counts.
        changes: What has changed since earlier runs.
        lines: The qubits and edges that need attention, grouped by cause and action.
        advice: Sentences on whether to use decoupling, and on undoing the phases of readouts.
        found: A sentence on the kinds of noise that were found on a chip. Empty for a few qubits.
        notes: Remarks of the runs and their analyses, each once.
        estimates: The current results on the qubits, their edges and the effects of readouts. The
            relaxation of a qubit that was only a spectator is left out.
        rows: The results that ``--all`` lists: all rows of the run if exactly one was given, and
            otherwise all estimates of the merged noise.
    """

    situation: Situation
    qubits: list[int]
    headlines: list[str]
    overview: list[str]
    losses: list[str]
    changes: Changes
    lines: list[Line]
    advice: list[str]
    found: list[str]
    notes: list[str]
    estimates: list[Estimate]
    rows: list[Estimate]

    @classmethod
    def of(
        cls,
        source: Runs,
        idle_time: float | None,
        limits: GivenLimits | None = None,
        *,
        earlier: Sequence[DeviceNoise] = (),
        since: datetime | None = None,
    ) -> Self:
        """Merge the runs, work out the error budgets, and decide what needs attention.

        Args:
            source: Runs, a `DeviceNoise`, paths, or a list of these.
            idle_time: The duration of the idle whose error is given, in seconds. If it is None, the
                runs' analysis option of that name is used, or else `_usual_idle`.
            limits: The user's acceptable ranges of results.
            earlier: Further runs of the device, which serve only to tell what has changed.
            since: The date to compare with. By default, each quantity is compared with its previous
                measurement.

        Raises:
            InputError: If the source, the idle time or a limit is not valid.
        """
        checked = checked_limits(limits)
        noises = noises_of(source)
        noise = source if isinstance(source, DeviceNoise) else DeviceNoise.merged(noises)
        details = _details(source)
        estimates = [
            estimate
            for part, estimate in noise.results
            if part.qubits[0] in noise.fitted_qubits or not isinstance(part, Relaxation)
        ]
        known = estimates + details.findings
        tested = {row.qubits[0] for row in known if row.name in (VERDICT, FAILURE) and row.qubits}
        qubits = sorted({*noise.budgeted_qubits, *tested})
        is_survey = details.is_survey or any(part.in_survey for part in noise.parts) or not tested
        is_chip = len(qubits) > (1 if is_survey else _FEW_QUBITS)
        if idle_time is None:
            idle_time = details.idle_time or _usual_idle(noise, is_chip)
        costs = IdleBudgets.of(noise, checked_idle_time(idle_time))
        situation = Situation(noise, costs, known, is_chip, checked)
        warn_of_unused_limits(checked, chain.from_iterable(situation.limited_results.values()))
        concerns = concerns_of(situation, qubits)
        if is_chip:
            headlines = [_state_of_a_chip(situation, qubits, concerns)]
            overview = costs.of_chip()
            if tested:
                overview.append(_memory_of_a_chip(estimates, len(qubits) - len(tested)))
            advice = device_advice(noise, costs)
        else:
            explained = [concern.subject[0] for concern in concerns if len(concern.subject) == 1]
            headlines = headline.headlines(known, explained=explained)
            overview = [text for qubit in qubits for text in costs.of_qubit(qubit)]
            advice = _advice_for_each(noise, costs, explained)
        if effects := noise.all_of(ReadoutEffect):
            (overview if headlines else headlines).append(readout_advice.verdict(effects))
            advice += readout_advice.advice(effects, concerns)
        notes = details.notes + _notes(known, is_chip) + details.revivals * (not is_chip)
        return cls(
            situation=situation,
            qubits=qubits,
            headlines=headlines or ["This run holds no test for memory."],
            overview=overview,
            losses=details.losses,
            changes=Changes.of(noise, [*earlier, *noises], since, costs.time),
            lines=lines_of(situation, concerns),
            advice=advice,
            found=device_findings(estimates) if is_chip else [],
            # The notes on skipped steps of the analysis matter least, so they come last.
            notes=list(dict.fromkeys(notes + details.skipped)),
            estimates=estimates,
            rows=noise.estimates if details.rows is None else details.rows,
        )

    @property
    def noise(self) -> DeviceNoise:
        """The device's noise, merged from all the runs."""
        return self.situation.noise

    @property
    def costs(self) -> IdleBudgets:
        """The error budgets of the qubits."""
        return self.situation.costs

    @property
    def is_chip(self) -> bool:
        """Whether the qubits are compared with each other, and not described one by one."""
        return self.situation.is_chip

    @cached_property
    def concerns(self) -> list[Concern]:
        """The qubits and edges that need attention, in the order of the `lines`."""
        return [concern for line in self.lines for concern in line.concerns]

    @property
    def when_measured(self) -> str:
        """The date of the results as "at ..." or "between ... and ...", or "" if there are none."""
        dates = sorted({format_date(part.measured_at) for part, _ in self.noise.results})
        if len(dates) > 1:
            return f"between {dates[0]} and {dates[-1]}"
        return f"at {dates[0]}" if dates else ""

    def concern_about(self, subject: Subject) -> Concern | None:
        """Return why a qubit or an edge needs attention, or None if it does not."""
        return next((concern for concern in self.concerns if subject == concern.subject), None)


def _details(source: Runs) -> RunDetails:
    """Return the details of the runs in `source`, importing Qiskit only if there are any."""
    if not (runs := runs_among(source)):
        return RunDetails()
    from qiskit_nonmarkov.report.run_details import run_details

    return run_details(runs)


def _usual_idle(noise: DeviceNoise, is_chip: bool) -> float:
    """Return the default duration of the idle, in seconds.

    The qubits of a chip are compared, so they all get `DEFAULT_IDLE`. For a few qubits, it is the
    idle of the first fit that gave advice on decoupling, if there is one.
    """
    times = [] if is_chip else [model.advice_time for model in noise.all_of(Coherence)]
    return next(filter(None, times), DEFAULT_IDLE)


def _state_of_a_chip(situation: Situation, qubits: list[int], concerns: list[Concern]) -> str:
    """Return a chip's headline, which says how many qubits and edges need attention."""
    subjects = {concern.subject for concern in concerns}
    num_edges = sum(len(subject) == 2 for subject in subjects)
    num_qubits = len(subjects) - num_edges
    device = f" of {situation.noise.device}" if situation.noise.device else ""
    if not subjects:
        edges = f" or {counted(len(situation.edges), 'edge')}" if situation.edges else ""
        return f"None of the {len(qubits)} qubits{edges}{device} needs attention."
    counts = [f"{num_qubits} of the {len(qubits)} qubits"] if num_qubits else []
    if num_edges:
        counts.append(f"{num_edges} of the {counted(len(situation.edges), 'edge')}")
    return f"{joined(counts)}{device} {'needs' if len(subjects) == 1 else 'need'} attention."


def _memory_of_a_chip(estimates: Sequence[Estimate], num_untested: int) -> str:
    """Return the sentences on a chip's memory, and on how many qubits were not tested for it."""
    text = headline.device_headline(estimates)
    if num_untested:
        text += f" That leaves out {counted(num_untested, 'qubit')} that no run tested for memory."
    return text


def _advice_for_each(noise: DeviceNoise, costs: IdleBudgets, listed: list[int]) -> list[str]:
    """Return the advice on decoupling for each fitted qubit. The `listed` ones need attention."""
    advice = [
        text
        for qubit in noise.fitted_qubits
        for text in qubit_advice(noise.qubit(qubit), costs, needs_attention=qubit in listed)
    ]
    if advice and any(budget.sequence for budget in costs.budgets.values()):
        advice[-1] += f" {HOW_TO_ADD_PULSES}"
    return advice


def _notes(estimates: Sequence[Estimate], is_chip: bool) -> list[str]:
    """Return the notes on faulty delays and, for a few qubits, on drift during the job."""
    notes = []
    for row in estimates:
        if is_chip and row.name == "faulty_delay":
            notes.append(f"On qubit {row.qubits[0]}, {row.note}.")
        elif not is_chip and row.name in ("faulty_delay", DRIFT) and (text := row.note):
            notes.append(f"{capitalized(text)}.")
    return notes
