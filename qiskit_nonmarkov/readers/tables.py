"""Read tables of any form, from one source or several, into a dataset for each main qubit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import named
from qiskit_nonmarkov.data.caveats import EVERYTHING, Caveat, NonlinearSweep, caveat
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.preparations import EQUATORIAL, product_state
from qiskit_nonmarkov.data.pulse_names import parse_pulses
from qiskit_nonmarkov.readers.count_tables import TableReader, checked_qubits
from qiskit_nonmarkov.readers.curves import UNKNOWN_SHOTS, Curve, dataset_of
from qiskit_nonmarkov.readers.hints import Given, against_delay_unit
from qiskit_nonmarkov.readers.lab_sweeps import EXPERIMENTS, NoSignal, Sweeps, read_sweeps
from qiskit_nonmarkov.readers.limits import check_number_of_delays
from qiskit_nonmarkov.readers.pooling import check_not_split, disagree
from qiskit_nonmarkov.readers.qubit_names import Block, blocks_of, with_qubits
from qiskit_nonmarkov.readers.renaming import check_all_found, checked_columns
from qiskit_nonmarkov.readers.rows import Rows
from qiskit_nonmarkov.readers.sheet import read_sheet
from qiskit_nonmarkov.results.reasons import Why


@dataclass
class Table:
    """One main qubit's data, with all that was assumed in reading them.

    Attributes:
        dataset: The counts, or the equivalent counts of probabilities and signals.
        notes: Sentences on what was assumed or left out.
        caveats: The doubts that make results bad.
        nonlinear_sweeps: The raw values of the sweeps that are only a magnitude or a phase.
        told_units: The units of the delays that come from --delay-unit and not from the tables.
    """

    dataset: Dataset
    notes: list[str]
    caveats: list[Caveat] = field(default_factory=list)
    nonlinear_sweeps: list[NonlinearSweep] = field(default_factory=list)
    told_units: list[str] = field(default_factory=list)


def read_tables(
    source: Any,
    *,
    qubits: Sequence[int] | None = None,
    prep: str | Sequence[str] | None = None,
    shots: int | None = None,
    experiment: str | Sequence[str] | None = None,
    delay_unit: str | Sequence[str | None] | None = None,
    variables: Sequence[str] | None = None,
    columns: Mapping[Any, str] | None = None,
    detuning: float | None = None,
) -> list[Table]:
    """Read one source or several, and return the data of each main qubit.

    Several sources count as one long table. A qubit's sweeps are joined so that they are fitted
    together, with one readout. Data on different scales, such as probabilities and a voltage,
    cannot share a readout, and give separate tables. A qubit without a usable signal is left out,
    and named in a note of the first table.

    Args:
        source: A path, a DataFrame or an ``xarray.Dataset``, or a list of these.
        qubits: The main qubit and its spectators, or a choice among the qubits that the tables
            name; see `qubit_names.with_qubits`.
        prep: The preparation of all qubits or of each, where the tables give none.
        shots: The shots of each point.
        experiment: "t1", "ramsey" or "echo", for all sources or for each.
        delay_unit: "s", "ms", "us" or "ns", for all sources or for each.
        variables: The arrays that hold the measured values, in a source of arrays.
        columns: A new name for each column that is not understood, or "ignore".
        detuning: The detuning that was applied on purpose, in Hz.

    Raises:
        InputError: If an option or a source is invalid, or no qubit has a usable signal.
    """
    if shots is not None and not (isinstance(shots, int | np.integer) and shots > 0):
        raise InputError(f"shots must be a positive integer, got {shots!r}.")
    qubits = None if qubits is None else checked_qubits(qubits)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    kinds = _for_each(experiment, len(sources), "experiment")
    if any(kind not in (None, *EXPERIMENTS) for kind in kinds):
        raise InputError(f"experiment must be one of {EXPERIMENTS}, got {experiment!r}.")
    units = _for_each(delay_unit, len(sources), "delay_unit")
    names = checked_columns(columns)
    sheets = [read_sheet(given, variables, names) for given in sources]
    check_all_found(names, [name for sheet in sheets for name in sheet.written])
    tables = []
    blocks = []
    for sheet, kind, unit in zip(sheets, kinds, units, strict=True):
        rows = Rows(sheet, unit)
        check_not_split(rows)
        if rows.header.qubits("prep", "basis"):
            # Columns such as prep_5 name their qubits, so the table needs no numbering.
            groups = rows.grouped(rows.qubit).values()
            tables += [
                _read_count_table(Block(group, kind), qubits, prep, shots) for group in groups
            ]
        else:
            blocks += blocks_of(rows, kind)
    alike: dict[tuple, list[Sweeps]] = defaultdict(list)
    failures = {}
    for block in with_qubits(blocks, qubits) if blocks else ():
        if block.rows.header.form != "sweep":
            tables.append(_read_count_table(block, block.qubits, prep, shots))
            continue
        try:
            sweeps = _read_sweep_block(block, prep, Given(shots, block.experiment, detuning))
        except NoSignal as error:
            failures[f"Qubit {block.qubits[0]} of {block.rows.name} was left out."] = error
            continue
        alike[block.qubits, sweeps.curves[0].scale, sweeps.curves[0].form].append(sweeps)
    tables += [_pool_sweeps(members, key[0]) for key, members in alike.items()]
    if not tables:
        raise InputError(str(next(iter(failures.values()))))
    tables = _joined(tables)
    for table in tables:
        table.caveats += against_delay_unit(table.dataset, table.told_units)
    tables[0].notes += [f"{sentence} {error}" for sentence, error in failures.items()]
    check_number_of_delays(max(len(np.unique(table.dataset.delays)) for table in tables))
    return tables


def _for_each(given: Any, count: int, option: str) -> list[Any]:
    """Return an option's value for each of `count` sources, from a list or from one for all."""
    values = list(given) if isinstance(given, list | tuple) else [given] * count
    if not count or len(values) != count:
        raise InputError(f"There are {count} files, and {len(values)} values of {option}.")
    return values


def _notes_on(block: Block) -> list[str]:
    ignored = block.rows.header.ignored
    return [*[f"Ignored the columns {ignored}."] * bool(ignored), *block.notes]


def _read_count_table(
    block: Block, qubits: Sequence[int] | None, prep: str | Sequence[str] | None, shots: int | None
) -> Table:
    """Read a block of counts, Pauli expectations or Bloch vectors."""
    reader = TableReader(block.rows, qubits, prep, Given(shots, block.experiment))
    dataset = reader.dataset()
    caveats = reader.against_hints(dataset)
    units = [unit for unit in [block.rows.header.told_unit] if unit]
    return Table(dataset, _notes_on(block) + reader.notes, caveats, told_units=units)


def _read_sweep_block(block: Block, prep: str | Sequence[str] | None, given: Given) -> Sweeps:
    """Read a block of sweeps, with its spectators in the states that `prep` gives."""
    if len(block.qubits) > 1 and prep is None:
        raise InputError(f"Give the preparation of {named('qubit', block.qubits)} with --prep.")
    main, *spectators = ("",) if prep is None else product_state(prep, len(block.qubits))
    sweeps = read_sweeps(block.rows, block.column, spectators, given)
    # The kind of a sweep fixes the main qubit's state. So a single label for several qubits is
    # meant for the spectators.
    fitting = [("Zm",) if curve.relaxes else EQUATORIAL for curve in sweeps.curves]
    is_for_main = main and not (spectators and isinstance(prep, str))
    if is_for_main and not any(main in states for states in fitting):
        sweeps.notes.append(f"--prep says {main}, in which no such sweep starts, and was not used.")
    return replace(sweeps, notes=_notes_on(block) + sweeps.notes)


def _pool_sweeps(members: list[Sweeps], qubits: Sequence[int]) -> Table:
    """Pool one qubit's sweeps of one scale into a table.

    If curves of the same setting plainly disagree, their mean describes neither, and a caveat marks
    the results as bad. A column "repeat" says that the user wants the mean, so there is then only a
    note.
    """
    notes = [note for member in members for note in member.notes]
    caveats = [found for member in members for found in member.caveats]
    by_setting = defaultdict(list)
    for curve in (curve for member in members for curve in member.curves):
        by_setting[curve.setting].append(curve)
    for runs in by_setting.values():
        if not disagree(runs):
            continue
        name = "T1" if runs[0].relaxes else "Ramsey" if runs[0].precesses else "echo"
        if all(curve.is_repeat for curve in runs):
            notes.append(f"The repeats of the {name} sweep differ, and the results are their mean.")
        else:
            caveats.append(caveat(Why.CURVES_DISAGREE, EVERYTHING, experiment=name))
    curves = [Curve.joined(runs) for runs in by_setting.values()]
    dataset = dataset_of(curves, qubits)
    if dataset.shots_are_nominal:
        notes.append(UNKNOWN_SHOTS)
    nonlinear = [_nonlinear_sweep(curve) for curve in curves if curve.form]
    units = [member.told_unit for member in members if member.told_unit]
    return Table(dataset, notes, caveats, nonlinear, units)


def _nonlinear_sweep(curve: Curve) -> NonlinearSweep:
    """Return the record of a magnitude's or a phase's raw values, averaged at each delay."""
    delays, which = np.unique(curve.delays[~curve.calibrates], return_inverse=True)
    values = np.bincount(which, curve.body) / np.bincount(which)
    num_pulses = len(parse_pulses(curve.setting.pulses)[0]) if curve.setting.pulses else 0
    oscillates = curve.precesses or bool(curve.setting.detuning)
    return NonlinearSweep(
        str(curve.form), curve.relaxes, num_pulses, oscillates, delays.tolist(), values.tolist()
    )


def _joined(tables: list[Table]) -> list[Table]:
    """Join the tables of each main qubit, as far as they have one scale and can share a readout."""
    groups: dict[tuple, list[Table]] = defaultdict(list)
    for place, table in enumerate(tables):
        dataset = table.dataset
        # No two signals in unknown units are on one scale.
        scale = (dataset.shots_are_nominal, dataset.compression) if dataset.compression else place
        groups[dataset.qubits[0], scale].append(table)
    mains = [main for main, _ in groups]
    joined = [_concatenate_tables(members) for members in groups.values()]
    for table in joined:
        if mains.count(main := table.dataset.qubits[0]) > 1:
            table.notes.append(
                f"The data of qubit {main} are on different scales, and are fitted apart."
            )
    return [replace(table, notes=list(dict.fromkeys(table.notes))) for table in joined]


def _concatenate_tables(members: list[Table]) -> Table:
    """Join tables of one main qubit and one scale, on the union of their qubits."""
    if len(members) == 1:
        return members[0]
    qubits = tuple(dict.fromkeys(qubit for table in members for qubit in table.dataset.qubits))
    return Table(
        Dataset.concatenate([table.dataset.widened(qubits) for table in members]),
        [note for table in members for note in table.notes],
        [found for table in members for found in table.caveats],
        told_units=[unit for table in members for unit in table.told_units],
    )
