"""The summary for a terminal, which fits one screen by leaving out what matters least."""

import re
import textwrap
from collections.abc import Iterable, Sequence

from qiskit_nonmarkov.common.phrases import counted, joined
from qiskit_nonmarkov.report import changes
from qiskit_nonmarkov.report.attention.limits import GivenLimits
from qiskit_nonmarkov.report.attention.lines import Line, lines_of
from qiskit_nonmarkov.report.attention.rules import Kind
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.formatting import format_value, result_line, text_table
from qiskit_nonmarkov.report.key_results import key_results, title_of
from qiskit_nonmarkov.report.tables import ACTION, CAUSE, qubit_table
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Reasons, clauses
from qiskit_nonmarkov.store.sources import Runs

_WIDTH = 100
_HEIGHT = 30
# This many changes, and lines of what needs attention, get room on the screen before the advice.
_URGENT_CHANGES = 3
_URGENT_CONCERNS = 9
_MOST_CHANGES = 10
_WORST_QUBITS = 10
_IN_DOUBT = "in doubt"
_WITHIN_A_VALUE = re.compile(r"(?<=\d) (?=±|µs|kHz)|(?<=±) ")
_NO_BREAK = "\N{NO-BREAK SPACE}"
# The parts of a summary, from the top of the screen down.
_BLOCKS = ("overview", "changes", "concerns", "advice", "found", "table", "reasons", "notes")


def summarize(
    data: Runs,
    *,
    all_rows: bool = False,
    idle_time: float | None = None,
    limits: GivenLimits | None = None,
) -> str:
    """Return a plain-text summary: how the device is, what needs attention and what to do.

    Args:
        data: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these. If several runs measured the same qubits, the summary also says what
            has changed.
        all_rows: Whether to list every result under its name in the API, with every reason and
            note. Otherwise the text of one qubit or of a survey fits one screen of 30 lines, and
            its last line says how to see the rest.
        idle_time: The duration of the idle whose error is given, in seconds. By default it is the
            analysis option of that name. Without that option it is 10 µs for a survey, and for one
            qubit the idle that its advice on decoupling is for.
        limits: The acceptable ranges of results, as in `needs_attention`.

    Returns:
        The text, ready to print.

    Raises:
        InputError: If ``data`` cannot be read, or ``idle_time`` or a limit is not valid.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3}, t1=2e-4, seed=1)
    >>> summarize(SpectatorZZCharacterization([0, 1]).run(backend)).partition(";")[0]
    'Qubit 0 has memory (p < 1e-12)'
    """
    return summary_of(Digest.of(data, idle_time, limits), all_rows=all_rows, flag="all_rows=True")


def summary_of(digest: Digest, *, all_rows: bool, flag: str) -> str:
    """Return the text of `summarize` for a digest.

    Args:
        digest: What to tell.
        all_rows: Whether to show everything, however long it is.
        flag: How the user asks for everything, such as ``--all``. The last line names it.
    """
    text, is_whole = _on_one_screen(digest, digest.lines, all_rows, flag)
    if is_whole:
        return text
    # Naming every qubit that needs attention matters more than giving the worst ones a line each.
    shared_lines = lines_of(digest.situation, digest.concerns, num_alone=0)
    return _on_one_screen(digest, shared_lines, all_rows, flag)[0]


def _on_one_screen(
    digest: Digest, lines: Sequence[Line], all_rows: bool, flag: str
) -> tuple[str, bool]:
    """Fill the screen with the most important items first, and show them in the order of `_BLOCKS`.

    A chip gets 30 lines, and a few qubits get 30 lines each. If lines of what needs attention or
    changes do not fit, the last line says how many are left out.

    Args:
        digest: What to tell.
        lines: The lines of what needs attention.
        all_rows: Whether to show everything, however long it is.
        flag: How the user asks for everything.

    Returns:
        The text, and whether it holds all of `lines`.
    """
    changed = _changes(digest)
    concerns = [_line(line, digest) for line in lines]
    table, reasons = _all_results(digest) if all_rows else _short_table(digest)
    by_importance = [
        ("overview", _wrapped(digest.overview + digest.losses)),
        ("concerns", concerns[:_URGENT_CONCERNS]),
        ("changes", changed[:_URGENT_CHANGES]),
        ("advice", _wrapped(digest.advice)),
        ("concerns", concerns[_URGENT_CONCERNS:]),
        ("changes", changed[_URGENT_CHANGES : None if all_rows else _MOST_CHANGES]),
        ("found", _wrapped(digest.found)),
        ("table", table),
        ("reasons", _wrapped(reasons)),
        ("notes", _wrapped(digest.notes)),
    ]
    blocks: dict[str, list[str]] = {name: [] for name in _BLOCKS}
    blocks["overview"] += digest.headlines
    has_more = not all_rows and len(digest.rows) > 1
    footer = [f"{flag} shows all {len(digest.rows)} results, and every note."] if has_more else []
    height = _HEIGHT * (1 if digest.is_chip else max(len(digest.qubits), 1))
    for name, items in by_importance:
        for item in items:
            blocks[name].append(item)
            if not all_rows and _joined([*blocks.values(), footer]).count("\n") >= height:
                blocks[name].pop()
                break
    left_out = []
    if count := len(concerns) - len(blocks["concerns"]):
        left_out.append(f"{counted(count, 'more line')} of what needs attention")
    if count := len(changed) - len(blocks["changes"]):
        left_out.append(counted(count, "more change"))
    if left_out:
        footer = [f"{flag} shows {joined([*left_out, 'every result'])}."]
    return _joined([*blocks.values(), footer]), len(blocks["concerns"]) == len(concerns)


def _changes(digest: Digest) -> list[str]:
    """Return the table of changes, with one item for each. It is empty without an earlier run."""
    if not digest.changes.has_earlier:
        return []
    # The last column, of dates, would not fit.
    rows = [row[:-1] for row in digest.changes.rows]
    lines = text_table(changes.HEADER[:-1], rows) if rows else []
    # The sentence and the header stay with the first change.
    return ["\n".join([digest.changes.sentence, *lines[:2]]), *lines[2:]]


def _line(line: Line, digest: Digest) -> str:
    """Format one line of what needs attention. A command is never wrapped, so it can be pasted."""
    error = ""
    if line.error:
        error = f", {line.error} {digest.costs.titles[digest.costs.ranking].lower()}"
    end = ":" if line.command else "."
    (text,) = _wrapped([f"{line.where}: {line.finding}{error}. {line.action}{end}"])
    return f"{text}\n    {line.command}" if line.command else text


def _all_results(digest: Digest) -> tuple[list[str], list[str]]:
    """Return the lines of the table of every result, and its footnotes."""
    rows = [(result_line(row)[:-1], row.doubts + row.notes) for row in digest.rows]
    return _with_footnotes(("result", "qubits", "value", "χ²", "quality"), rows)


def _short_table(digest: Digest) -> tuple[list[str], list[str]]:
    """Return the lines and footnotes of a chip's worst qubits, or of a few qubits' key results."""
    if digest.is_chip:
        return _worst_qubits(digest), []
    rows = []
    for row in key_results(digest.estimates):
        cells = str(row.qubits[0]), title_of(row), format_value(row), _IN_DOUBT * bool(row.doubts)
        rows.append((cells, _unreported_doubts(digest, row)))
    return _with_footnotes(("Qubit", "Result", "Value", ""), rows) if rows else ([], [])


def _unreported_doubts(digest: Digest, row: Estimate) -> Reasons:
    """Return the doubts of a result that its qubit's line of attention does not already give.

    A frequency collision explains all doubts of its qubit, so none of them is repeated.
    """
    concern = digest.concern_about(row.qubits[:1])
    if concern is None:
        return row.doubts
    if concern.kind == Kind.COLLISION:
        return ()
    return tuple(doubt for doubt in row.doubts if doubt not in concern.doubts)


def _worst_qubits(digest: Digest) -> list[str]:
    """Return the table of a chip's worst qubits, dropping columns from the right until it fits.

    The title and the header share an item with the first row, so that they never stand alone.
    """
    table = qubit_table(digest)
    header = [name for name in table.header if name not in (ACTION, CAUSE)]
    # A qubit without a signal has no error to show, and is already listed as needing attention.
    worst = [row.cells for row in table.rows if row.subject[0] in digest.costs.budgets]
    is_by_t1 = digest.costs.has_only_relaxation
    title = f"The qubits with the {'shortest T1' if is_by_t1 else 'largest errors'}:"
    if not worst:
        return []
    while True:
        rows = [
            [cells[name].text + f" ({_IN_DOUBT})" * cells[name].is_in_doubt for name in header]
            for cells in worst[:_WORST_QUBITS]
        ]
        lines = text_table(header, rows)
        if max(map(len, lines)) <= _WIDTH:
            return ["\n".join([title, *lines[:2]]), *lines[2:]]
        header.pop()


def _with_footnotes(
    header: Sequence[str], rows: Sequence[tuple[Sequence[str], Reasons]]
) -> tuple[list[str], list[str]]:
    """Lay out a table in which the reasons are numbered footnotes, so that each is printed once.

    Args:
        header: The headings.
        rows: For each row, its cells and its doubts or notes.

    Returns:
        The lines of the table, and the footnotes.
    """
    numbers: dict[str, str] = {}
    marked = []
    for cells, reasons in rows:
        marks = [numbers.setdefault(text, f"[{len(numbers) + 1}]") for text in clauses(reasons)]
        marked.append([*cells, " ".join(marks)])
    return text_table([*header, ""], marked), [f"{mark} {text}" for text, mark in numbers.items()]


def _wrapped(sentences: Iterable[str]) -> list[str]:
    """Wrap each sentence to the screen, never between a value, its error and its unit."""
    tied = (_WITHIN_A_VALUE.sub(_NO_BREAK, sentence) for sentence in sentences)
    filled = (textwrap.fill(sentence, _WIDTH, subsequent_indent="    ") for sentence in tied)
    return [sentence.replace(_NO_BREAK, " ") for sentence in filled]


def _joined(blocks: Iterable[list[str]]) -> str:
    return "\n\n".join("\n".join(block) for block in blocks if block)
