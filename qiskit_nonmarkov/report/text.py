"""The summary for a terminal."""

import textwrap
from collections.abc import Iterable

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.report.digest import WORST_HEADER, Digest
from qiskit_nonmarkov.report.formatting import line, text_table

_WIDTH = 100


def summarize(data: ExperimentData) -> str:
    """The verdict, the advice and the results of an analysed run, as plain text."""
    digest = Digest.of(data)
    blocks = [
        digest.verdicts,
        _wrapped(digest.advice),
        _wrapped(f"Warning: {w}" for w in digest.warnings),
    ]
    blocks += _survey_blocks(digest) if digest.is_survey else _result_blocks(digest)
    blocks.append(_wrapped(digest.notes))
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _result_blocks(digest: Digest) -> list[list[str]]:
    lines = [line(estimate) for estimate in digest.estimates]
    reasons = list(dict.fromkeys(part for one in lines for part in one.reason.split("; ") if part))
    rows = [
        (
            *one[:-1],
            " ".join(f"[{reasons.index(part) + 1}]" for part in one.reason.split("; ") if part),
        )
        for one in lines
    ]
    return [
        text_table(("result", "qubits", "value", "χ²", "quality", ""), rows),
        _wrapped(f"[{number}] {reason}" for number, reason in enumerate(reasons, 1)),
    ]


def _survey_blocks(digest: Digest) -> list[list[str]]:
    edges = [row for row in digest.estimates if row.name == "f_zz"]
    count = f"{sum(not edge.doubt for edge in edges)} of {len(edges)} couplings are good."
    return [[count], ["The worst qubits:", *text_table(WORST_HEADER, digest.worst)]]


def _wrapped(sentences: Iterable[str]) -> list[str]:
    return [textwrap.fill(sentence, _WIDTH, subsequent_indent="    ") for sentence in sentences]
