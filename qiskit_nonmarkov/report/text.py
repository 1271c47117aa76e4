"""The summary for a terminal."""

import textwrap
from collections.abc import Iterable, Sequence

from qiskit_nonmarkov.reasons import clauses
from qiskit_nonmarkov.report import chip, readouts
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.formatting import line, text_table
from qiskit_nonmarkov.report.key_results import key_values
from qiskit_nonmarkov.sources import Runs

_WIDTH, _HEIGHT = 100, 30
_WORST_LISTED = 10
_BUDGET_COLUMNS = ("Qubit", "Idle error", "With pulses", "Mostly from")
_WORST_COLUMNS = (*_BUDGET_COLUMNS, "T1", "Strongest ZZ")
_COLUMNS_WITHOUT_EDGES = (*_BUDGET_COLUMNS, "Verdict", "T1", "T2 echo")
_READOUT_COLUMNS = readouts.HEADER[:-1]


def summarize(data: Runs, *, all_rows: bool = False, idle_time: float | None = None) -> str:
    """The verdict, the error budget, the advice and the main results, as plain text.

    Args:
        data: An analysed run, a list of runs or a `DeviceNoise`.
        all_rows: List every result under its own name, with every reason and note. Otherwise the
            text of one qubit or of a survey fits one screen of 30 lines.
        idle_time: The seconds of the idle whose error is given. By default it is the analysis
            option of that name, or else 10 µs for a survey and that of the advice for one qubit.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3}, t1=2e-4, seed=1)
    >>> summarize(SpectatorZZCharacterization([0, 1]).run(backend)).partition(";")[0]
    'Qubit 0 has memory (p < 1e-12)'
    """
    return summary_of(Digest.of(data, idle_time), all_rows=all_rows)


def summary_of(digest: Digest, *, all_rows: bool) -> str:
    """The text of `summarize`."""
    warnings = [f"Warning: {warning}" for warning in digest.warnings]
    if all_rows:
        table, reasons = _with_footnotes(
            [(*line(row)[:-1], row.doubts + row.notes) for row in digest.rows],
            ("result", "qubits", "value", "χ²", "quality"),
        )
        return _joined(
            [
                digest.verdicts,
                _wrapped(digest.budget + digest.found + digest.advice),
                _wrapped(warnings),
                table,
                _wrapped(reasons),
                _wrapped(digest.notes),
            ]
        )
    if digest.is_survey:
        table = _survey_table(digest)
        reasons = []
    else:
        rows = [
            (*row[:3], "bad" if row.doubts else "", row.doubts)
            for row in key_values(digest.estimates)
        ]
        table, reasons = _with_footnotes(rows, ("", "qubit", "value", "")) if rows else ([], [])
    if digest.effects:
        worst = readouts.table(digest.effects[:_WORST_LISTED])
        lines = text_table(*_columns([readouts.HEADER, *worst], _READOUT_COLUMNS))
        table = [*table, "The most disturbed qubits:", *lines]
    height = _HEIGHT * max(len(digest.noise.fitted_qubits), 1)
    footer = [f"--all, or all_rows=True, shows all {len(digest.rows)} results, reasons and notes."]
    blocks: list[list[str]] = [list(digest.verdicts), [], [], [], [], [], footer]
    urgent = 1 if digest.is_survey else 2
    # In the order of their importance, as much of each block as there is room for.
    for place, items in (
        (0, digest.budget),
        (1, digest.advice),
        (2, warnings[:urgent]),
        (3, table),
        (0, digest.found),
        (2, warnings[urgent:]),
        (4, reasons),
        (5, digest.notes),
    ):
        for item in items:
            before = blocks[place]
            blocks[place] = before + ([item] if place == 3 else _wrapped([item]))
            if _joined(blocks).count("\n") >= (_HEIGHT if digest.is_survey else height):
                blocks[place] = before
                break
    return _joined(blocks)


def _with_footnotes(rows: list, header: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """A table whose last column, of reasons, is replaced by numbers; and those reasons."""
    parts = [clauses(row[-1]) for row in rows]
    reasons = list(dict.fromkeys(part for of_row in parts for part in of_row))
    marked = [
        (*row[:-1], " ".join(f"[{reasons.index(part) + 1}]" for part in of_row))
        for row, of_row in zip(rows, parts, strict=True)
    ]
    return text_table((*header, ""), marked), [
        f"[{k}] {reason}" for k, reason in enumerate(reasons, 1)
    ]


def _survey_table(digest: Digest) -> list[str]:
    edges = [row for row in digest.estimates if row.name == "f_zz"]
    count = f"{sum(not edge.doubts for edge in edges)} of {len(edges)} couplings are good. " * bool(
        edges
    )
    worst = list(chip.by_qubit(digest.estimates, digest.costs).items())[:_WORST_LISTED]
    rows = (chip.qubit_row(*entry, digest.costs) for entry in worst)
    cells = [[cell.text + " (bad)" * bool(cell.doubt) for cell in row] for row in rows]
    wanted: Sequence[str] = _WORST_COLUMNS if edges else _COLUMNS_WITHOUT_EDGES
    return [f"{count}The worst qubits:", *text_table(*_columns([chip.HEADER, *cells], wanted))]


def _columns(
    lines: Sequence[Sequence[str]], wanted: Sequence[str]
) -> tuple[list[str], list[list[str]]]:
    """The header and the rows, of those wanted columns that are not empty."""
    columns = [k for k in map(lines[0].index, wanted) if any(row[k] for row in lines[1:])]
    header, *rows = ([row[k] for k in columns] for row in lines)
    return header, rows


def _wrapped(sentences: Iterable[str]) -> list[str]:
    return [textwrap.fill(sentence, _WIDTH, subsequent_indent="    ") for sentence in sentences]


def _joined(blocks: list[list[str]]) -> str:
    return "\n\n".join("\n".join(block) for block in blocks if block)
