"""Split tables into blocks of one main qubit each, and give each block its qubit's number.

A qubit may be named in a column's heading, in a column of labels, in a comment or in the file's
name. A number that a table states is never changed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import joined, named
from qiskit_nonmarkov.readers import columns as roles
from qiskit_nonmarkov.readers.labels import qubit_in
from qiskit_nonmarkov.readers.rows import Rows
from qiskit_nonmarkov.readers.signals import value_roles


@dataclass(frozen=True)
class Block:
    """The rows and columns of one source that belong to one main qubit.

    Attributes:
        rows: The block's rows.
        experiment: The user's option `experiment` for this source.
        column: The number in the names of its columns of values, such as 5 for "p1_q5", or None.
        label: What the table calls its qubit: a number, a name, or None.
        is_stated: Whether the label is certainly a qubit's number, and not possibly a channel's.
        qubits: The main qubit and its spectators, once `with_qubits` has settled them.
        notes: A sentence on the number that was assigned, if the table gave none.
    """

    rows: Rows
    experiment: str | None
    column: int | None = None
    label: int | str | None = None
    is_stated: bool = False
    qubits: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


def blocks_of(rows: Rows, experiment: str | None) -> list[Block]:
    """Split a table of sweeps or of Bloch vectors into one block for each qubit.

    Raises:
        InputError: If only some columns of values name a qubit, or if the headings and the rows
            name qubits in conflicting ways.
    """
    header = rows.header
    columns = header.qubits(*roles.VALUES) or [None]
    if len(columns) > 1 and None in columns:
        raise InputError(f"Some of the columns {list(header.names)} name a qubit, and some none.")
    groups = rows.grouped(rows.qubit)
    if len(columns) > 1 and len(groups) > 1:
        raise InputError(f"{rows.name} names its qubits both in its columns and in its rows.")
    blocks = []
    for column in columns:
        in_title = column is not None and roles.states_its_qubit(
            header.title((value_roles(header, column)[0], column))
        )
        for label, group in groups.items():
            if label is None or len(columns) > 1:
                blocks.append(Block(group, experiment, column, column, in_title))
            elif in_title and label != column:
                raise InputError(
                    f"{rows.name} has qubit {column} in its header, and {label} below."
                )
            else:
                blocks.append(Block(group, experiment, column, label, isinstance(label, int)))
    return blocks


def with_qubits(blocks: Sequence[Block], wanted: Sequence[int] | None) -> list[Block]:
    """Return the blocks to analyse, each with its `qubits` filled in.

    Args:
        blocks: The blocks of all sources.
        wanted: The argument `qubits` of `analyze`. If the tables hold one qubit and state no other
            number for it, this is that qubit followed by its spectators. Otherwise it chooses among
            the qubits that the tables name.

    Raises:
        InputError: If a wanted qubit is absent, or `wanted` has to choose and a block names no
            qubit.
    """
    blocks = _with_qubits_of_titles(blocks)
    labels = {block.label for block in blocks}
    stated = {block.label for block in blocks if block.is_stated}
    is_one_qubit = len(labels - {None}) <= 1
    if wanted and is_one_qubit and stated <= {wanted[0]}:
        return [replace(block, qubits=tuple(wanted)) for block in blocks]
    if wanted and None in labels:
        unnamed = next(block.rows.name for block in blocks if block.label is None)
        raise InputError(f"{unnamed} does not say which qubit it is of. Add a column qubit.")
    numbered = _numbered(blocks)
    numbers = sorted({block.qubits[0] for block in numbered})
    if absent := sorted(set(wanted or ()) - set(numbers)):
        raise InputError(f"The table has {named('qubit', numbers)}, but not {joined(absent)}.")
    return [block for qubit in wanted or numbers for block in numbered if block.qubits[0] == qubit]


def _with_qubits_of_titles(blocks: Sequence[Block]) -> list[Block]:
    """Label the unlabelled blocks with the qubit in their file's name or title, as in t1_q3.csv.

    A name counts only where it tells files apart: if the names give different qubits, or if another
    block has a label.
    """
    named = [qubit_in(block.rows.title) if block.label is None else None for block in blocks]
    if len(set(named) - {None}) <= 1 and all(block.label is None for block in blocks):
        return list(blocks)
    return [
        block if qubit is None else replace(block, label=qubit, is_stated=True)
        for block, qubit in zip(blocks, named, strict=True)
    ]


def _numbered(blocks: Sequence[Block]) -> list[Block]:
    """Return the blocks with their main qubit's number.

    A qubit with only a name, or with no label, gets the lowest free number and a note. But if the
    only labelled qubit is 0, unlabelled blocks are taken to be of qubit 0 too.
    """
    taken = {block.label for block in blocks if isinstance(block.label, int)}
    free = (number for number in count() if number not in taken)
    names = sorted({block.label for block in blocks if isinstance(block.label, str)})
    numbers: dict[int | str | None, int] = dict(zip(names, free, strict=False))
    numbers[None] = 0 if taken == {0} and not names else next(free)
    numbered = []
    for block in blocks:
        if isinstance(block.label, int):
            numbered.append(replace(block, qubits=(block.label,)))
            continue
        number = numbers[block.label]
        note = f"The table's {block.label!r} is called qubit {number} here."
        if block.label is None:
            note = f"The table names no qubit, so it is called qubit {number}."
        numbered.append(replace(block, qubits=(number,), notes=(note,)))
    return numbered
