"""What a reader is told about a run, whether as text or as a page."""

from dataclasses import dataclass
from typing import Self

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.analysis.base import FAILURE
from qiskit_nonmarkov.analysis.counts import stored_parts
from qiskit_nonmarkov.analysis.results import artifacts_of, estimates_of
from qiskit_nonmarkov.inference.core import headline
from qiskit_nonmarkov.inference.core.estimate import VERDICT_LEVEL, Estimate
from qiskit_nonmarkov.report.formatting import format_value

_WORST_LISTED = 10


@dataclass(frozen=True)
class Digest:
    """Sentences by kind, the rows of results, and for a survey its worst qubits as table rows."""

    verdicts: list[str]
    advice: list[str]
    warnings: list[str]
    notes: list[str]
    estimates: list[Estimate]
    worst: list[tuple[str, ...]]
    is_survey: bool

    @classmethod
    def of(cls, data: ExperimentData) -> Self:
        """The digest of an analysed run."""
        estimates = [row for row in estimates_of(data) if row.name != "summary"]
        parts = list(stored_parts(data.metadata))
        is_survey = any(part.get("edges") is not None for part in parts)
        notes = [note for part in parts for note in part.get("notes", [])]
        if is_survey:
            verdicts, advice = [headline.device_headline(estimates)], _device_advice(estimates)
        else:
            verdicts = headline.headlines(estimates)
            advice, notes = _advice(estimates), _revivals(data) + notes
        worst = _worst(estimates) if is_survey else []
        verdicts = verdicts or ["This run holds no test for memory."]
        return cls(
            verdicts, advice, _warnings(estimates, is_survey), notes, estimates, worst, is_survey
        )


def _advice(estimates: list[Estimate]) -> list[str]:
    """The advice that the data support. Each fit's scheme is followed by its gain."""
    schemes = [row for row in estimates if row.name == "decoupling_scheme"]
    gains = iter(row for row in estimates if row.name == "decoupling_gain")
    sentences = []
    for row in schemes:
        gain, subject = next(gains) if row.value != "none" else None, f"qubit {row.qubits[0]}"
        if sum(other.qubits == row.qubits for other in schemes) > 1 and row.extra.get(
            "preparation"
        ):
            subject += f" with its spectators in {row.extra['preparation']}"
        if row.doubt:
            continue
        if gain is None:
            sentences.append(
                f"Decoupling would not help {subject}{f': {row.note}' * bool(row.note)}."
            )
            continue
        caveat = ", though its source is in doubt" if gain.doubt else ""
        sentences.append(
            f"Use {row.value} decoupling on {subject}: its RMS coherence over the sweep is "
            f"predicted to rise by a factor of {format_value(gain)}{caveat}. "
            f'decoupling_pass_manager(backend, "{row.value}") applies it.'
        )
    return sentences


def _device_advice(estimates: list[Estimate]) -> list[str]:
    schemes = [row.value for row in estimates if row.name == "decoupling_scheme"]
    gains = sorted(
        row.value for row in estimates if row.name == "decoupling_gain" and not row.doubt
    )
    if not gains:
        return []
    scheme = "staggered" if "staggered" in schemes else "simultaneous"
    return [
        f"Use {scheme} decoupling: it is predicted to help {len(gains)} qubits, whose RMS "
        f"coherence rises by a median factor of {gains[len(gains) // 2]:.2f}. "
        f'decoupling_pass_manager(backend, "{scheme}") applies it.'
    ]


def _warnings(estimates: list[Estimate], is_survey: bool) -> list[str]:
    sentences = []
    for row in estimates:
        rejected = row.name == "longitudinal_p_value" and row.value < VERDICT_LEVEL
        watched = (FAILURE, "drift_p_value", "memory_source", *(["f_zz"] if is_survey else []))
        if (row.name in watched and row.doubt) or rejected:
            shown = row.qubits if row.name == "f_zz" else row.qubits[:1]
            subject = "Edge" if len(shown) > 1 else "Qubit"
            sentences.append(f"{subject} {'–'.join(map(str, shown))}: {row.reason}.")
    return list(dict.fromkeys(sentences))


def _revivals(data: ExperimentData) -> list[str]:
    sentences = []
    for _, (qubit,), record in artifacts_of(data, "backflow_curves"):
        for pair in record["pairs"]:
            if peaks := [
                f"{r['height']:.2f} at {r['peak'] * 1e6:.0f} µs" for r in pair["revivals"]
            ]:
                spectators = f" (spectators {' '.join(pair['spectators'])})" * bool(
                    pair["spectators"]
                )
                sentences.append(
                    f"Qubit {qubit}: the trace distance of {' and '.join(pair['preps'])}"
                    f"{spectators} revives to {', '.join(peaks)}."
                )
    return sentences


def _worst(estimates: list[Estimate]) -> list[tuple[str, ...]]:
    sources = {row.qubits[0]: row.value for row in estimates if row.name == "memory_source"}
    edges = [row for row in estimates if row.name == "f_zz" and not row.doubt]
    table: list[tuple[str, ...]] = []
    for row in headline.worst_qubits(estimates)[:_WORST_LISTED]:
        qubit = row.qubits[0]
        own = [edge for edge in edges if qubit in edge.qubits]
        strongest = max(own, key=lambda edge: abs(edge.value), default=None)
        coupling = format_value(strongest) if strongest else ""
        table.append((str(qubit), f"{row.value:.2f}", sources[qubit], coupling))
    return table


WORST_HEADER = ("qubit", "T1/T2 model off by", "source", "strongest f_zz")
