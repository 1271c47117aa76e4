"""Which qubit each part of the tables is of. A number that a table states is never changed."""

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
    """The rows and columns of one source that are of one main qubit.

    Attributes:
        column: The number in the names of its columns of values, if they have one.
        label: What the table calls its qubit, if anything.
        is_stated: Whether the label is a qubit's number for sure.
        qubits: The main qubit and its spectators, once they are settled.
    """

    rows: Rows
    experiment: str | None
    column: int | None = None
    label: int | str | None = None
    is_stated: bool = False
    qubits: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


def blocks_of(rows: Rows, experiment: str | None) -> list[Block]:
    """The blocks of a table of sweeps or of Bloch vectors."""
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
    """The blocks to analyse, each with its qubits. `wanted` is the argument of `analyze`."""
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
    """The name of a file counts only where it tells that file from others."""
    named = [qubit_in(block.rows.title) if block.label is None else None for block in blocks]
    if len(set(named) - {None}) <= 1 and all(block.label is None for block in blocks):
        return list(blocks)
    return [
        block if qubit is None else replace(block, label=qubit, is_stated=True)
        for block, qubit in zip(blocks, named, strict=True)
    ]


def _numbered(blocks: Sequence[Block]) -> list[Block]:
    """Qubits without a number get the lowest that are free, and a note says which."""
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
