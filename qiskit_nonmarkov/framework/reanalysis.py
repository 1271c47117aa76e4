"""Analysis without a device: of a table, a stored run, or the counts of a stock experiment.

A *stock* experiment is one of Qiskit Experiments' own library, such as T1. `analyze` reads its
sources into `StoredCounts`, joins those that can share a fit (`parts_of`), chooses an analysis for
each group (`_prepared`), and collects all results in a new run.
"""

import warnings
from collections.abc import Mapping, Sequence
from datetime import UTC
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from qiskit_experiments.database_service.device_component import Qubit
from qiskit_experiments.framework import (
    ExperimentData,
    FigureData,
    Options,
)

from qiskit_nonmarkov.common.errors import InputError, ResultWarning
from qiskit_nonmarkov.common.files import readable
from qiskit_nonmarkov.common.phrases import named
from qiskit_nonmarkov.data.caveats import CAVEATS, NONLINEAR_SWEEPS, Caveat
from qiskit_nonmarkov.data.dataset import Dataset, from_record, to_record
from qiskit_nonmarkov.framework.analyses import (
    GROUPS,
    MEASURED_AT,
    IdleAnalysis,
    ReadoutIdleAnalysis,
    SpectatorZZAnalysis,
    SurveyAnalysis,
    failure,
)
from qiskit_nonmarkov.framework.options import as_options, plain_options
from qiskit_nonmarkov.inference.core.series import witnessed_pulses
from qiskit_nonmarkov.inference.pipeline import MEMORY_STEPS
from qiskit_nonmarkov.noise.device_noise import DeviceNoise, one_device
from qiskit_nonmarkov.readers.circuit_results import STOCK_TYPES
from qiskit_nonmarkov.readers.tables import Table, read_tables
from qiskit_nonmarkov.results.reasons import say
from qiskit_nonmarkov.runs.counts import (
    MISSING_JOBS,
    keep_counts,
    missing_jobs,
    restore_raw_data,
    stored_metadata,
)
from qiskit_nonmarkov.runs.private import new_run
from qiskit_nonmarkov.runs.rows import deliver, to_result
from qiskit_nonmarkov.runs.run_noise import TABLE_TYPE, device_of
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY

REANALYSIS_TYPE = "Reanalysis"
# From this many separately measured qubits on, they are treated as a survey: the verdicts allow for
# the number of tests, and no figures are drawn.
_MANY_QUBITS = 3


class MemoryAnalysis(SpectatorZZAnalysis):
    r"""Run every analysis of this package that the counts support, also for a stock experiment.

    As the ``analysis`` of ``T1``, ``T2Ramsey``, ``RamseyXY``, ``T2Hahn`` or ``ZZRamsey``, it adds a
    verdict on memory to a calibration, at no device time. It sees the counts of one experiment. To
    fit all sweeps of a qubit in a composite together, use `analyze`, which takes the same options.

    .. rubric:: Fit model

    Without memory, the qubit's population and coherence decay as (equations 48 and 52 of the paper)

    .. math::

        \xi_1(t) = e^{-\gamma_\downarrow t}, \qquad \xi_2(t) = e^{(i\omega_0 - \Gamma_0) t}.

    This is compared with the models of `SpectatorZZCharacterization`, which add ZZ couplings and
    noise mechanisms such as a fluctuator or a two-level system (TLS). If the counts include the
    tomography for them, the tests of `BackflowExperiment`, `IdleProcessTomography` and
    `MutualInfoExperiment` run too.

    .. rubric:: Results

    - ``memory_verdict`` and ``memory_source``: whether the qubit has memory, and from what.
    - The results of `SpectatorZZCharacterization` that the counts determine, such as
      ``relaxation_time`` from ``T1``, or ``ramsey_time`` from ``T2Ramsey``.
    - The results of each test that ran.

    Examples:
        >>> from qiskit_experiments.library import T2Ramsey
        >>> from qiskit_nonmarkov import IdleNoiseSimulator
        >>> experiment = T2Ramsey([0], [k * 2e-6 for k in range(60)], osc_freq=60e3)
        >>> experiment.analysis = MemoryAnalysis()
        >>> data = experiment.run(IdleNoiseSimulator(1, t1=2e-4, beat_frequency=11e3, seed=1))
        >>> data.analysis_results("memory_verdict", dataframe=True).value.item()
        'revival'
    """

    STEPS = MEMORY_STEPS

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.compare_models = True
        return options

    def set_options(self, **fields: Any) -> None:
        """Set analysis options.

        ``RamseyXY`` gives any analysis the starting value ``base=0.5``. This model has no such
        parameter, and fits the baseline itself, so that value is dropped.

        Args:
            fields: The new values by name.

        Raises:
            InputError: If an option is unknown and is not broadcast.
        """
        if isinstance(p0 := fields.get("p0"), Mapping) and p0.get("base") == 0.5:
            fields["p0"] = {name: value for name, value in p0.items() if name != "base"}
        super().set_options(**fields)


class StoredCounts(NamedTuple):
    """Counts that are analysed together.

    Attributes:
        dataset: The counts.
        metadata: This package's entry in their run's metadata, with the options and the notes.
    """

    dataset: Dataset
    metadata: dict[str, Any]


def analyze(
    source: str | PathLike | pd.DataFrame | ExperimentData | Sequence[Any] | Any,
    *,
    qubits: Sequence[int] | None = None,
    prep: str | Sequence[str] | None = None,
    shots: int | None = None,
    experiment: str | Sequence[str] | None = None,
    delay_unit: str | Sequence[str | None] | None = None,
    variables: Sequence[str] | None = None,
    columns: Mapping[Any, str] | None = None,
    **options: Any,
) -> ExperimentData:
    """Analyse a table of measurements or an earlier run, at no device time.

    Every analysis that the data support is run, as in `MemoryAnalysis`. A survey or a readout run
    gets the analysis of its experiment. All sweeps of one qubit are fitted together where they can
    be, with the analysis options that the run was made with unless you give others.

    Args:
        source: A table in a :doc:`known form </formats>`: a CSV, TSV, xlsx, netCDF or HDF5
            file, a `DataFrame` or an ``xarray.Dataset``. Or a run, fresh or loaded: of this
            package, or of ``T1``, ``T2Ramsey``, ``RamseyXY``, ``T2Hahn`` and ``ZZRamsey``, alone or
            in composites. Or a list of tables or of runs, which count as one.
        qubits: The main qubit, followed by its spectators, if the table does not name them all. For
            a table of several qubits, the qubits to analyse.
        prep: One preparation for each qubit, if the table gives none.
        shots: The number of shots behind each value, if the table does not give it.
        experiment: ``"ramsey"``, ``"echo"`` or ``"t1"``, for a table that does not say what was
            measured; or a list with one for each table.
        delay_unit: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``, for a table that states no unit; or a
            list with one for each table.
        variables: The names of the arrays that hold the measured values, if that is not clear.
        columns: New names for columns, variables or dimensions whose own names are not understood,
            as in ``{"x_pts": "delay_us", "avgi": "I", "avgq": "Q"}``. Each applies to every table
            that has the old name. The new name ``"ignore"`` leaves a column out.
        options: Analysis options, such as ``plot``, ``seed`` and ``fixed_parameters``. ``detuning``
            is roughly the detuning in Hz that was applied on purpose.

    Returns:
        A new run with the finished results, the counts, and the figures. No figures are drawn for
        three or more separately measured qubits, and `plot_qubit` draws any of those on request.

    Raises:
        InputError: If a table cannot be read, the data support no analysis, an option is invalid,
            runs are mixed with tables, or an argument that describes a table is given for a run.
        Exception: Whatever made the analysis fail. If only some qubits fail, each gets a warning
            and a result ``analysis_error``, and the others get their results.

    Examples:
        >>> import numpy as np
        >>> times = np.arange(1, 40) * 4.0
        >>> noise = np.random.default_rng(0).normal(0, 0.01, len(times))
        >>> table = pd.DataFrame({"delay_us": times, "p1": 0.95 * np.exp(-times / 50) + noise})
        >>> data = analyze(table, experiment="t1", plot=False)
        >>> round(data.analysis_results("relaxation_time", dataframe=True).value.item().n, 5)
        5e-05
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    runs = [each for each in sources if isinstance(each, ExperimentData)]
    described: dict[str, Any] = {"qubits": qubits, "prep": prep, "shots": shots}
    described |= {"experiment": experiment, "delay_unit": delay_unit, "columns": columns}
    described["variables"] = [variables] if isinstance(variables, str) else variables
    if any(isinstance(given, DeviceNoise) for given in sources):
        raise InputError(
            "A DeviceNoise holds no counts to analyse. Give the runs that it came from."
        )
    if runs:
        if len(runs) < len(sources):
            raise InputError("Runs and tables cannot be analysed as one. Give either.")
        if any(given is not None for given in described.values()):
            raise InputError(f"{', '.join(described)} describe a table; a run has its own.")
        one_device(DeviceNoise(device_of(run.experiment_type, run.backend_name)) for run in runs)
        is_of_tables = all(run.experiment_type == TABLE_TYPE for run in runs)
        parts = parts_of(*runs)
        kind = TABLE_TYPE if is_of_tables else REANALYSIS_TYPE
        known = {"backend": runs[0].backend_name, "start_datetime": runs[0].start_datetime}
    else:
        detuning = plain_options({"detuning": options.get("detuning")}, [])["detuning"]
        parts = list(map(_stored, read_tables(sources, detuning=detuning, **described)))
        kind = TABLE_TYPE
        known = {"backend": ", ".join(dict.fromkeys(map(_name_of, sources)))}
    if not parts:
        raise InputError(
            f"This run holds no counts of this package or of {', '.join(STOCK_TYPES)}."
        )
    jobs = _prepared(parts, options)
    metadata = jobs[0][1]
    if len(jobs) > 1:
        metadata = {"component_metadata": [job[1] for job in jobs]}
    data = new_run(experiment_type=kind, **known)
    data.metadata.update(metadata)
    if missing := [job for run in runs for job in missing_jobs(run)]:
        data.metadata[MISSING_JOBS] = missing
    restore_raw_data(data)
    results, figures = _results_of_each(jobs, kind)
    for artifact in deliver(results, data):
        artifact.experiment_id, artifact.experiment = data.experiment_id, kind
        data.add_artifacts(artifact)
    if figures:
        data.add_figures(figures, figure_names=options.get("figure_names"))
    return data


def _results_of_each(
    jobs: list[tuple[IdleAnalysis, dict[str, Any]]], kind: str
) -> tuple[list[Any], list[FigureData]]:
    """Run the analyses one after the other in this thread, and collect their output.

    Qiskit's composite analysis would keep threads for each of them. An analysis that fails gives a
    warning and a result ``analysis_error``, and the others go on.

    Args:
        jobs: Each analysis, with the metadata that hold its counts.
        kind: The experiment type of the new run.

    Returns:
        A list of all results and artifacts, and a list of all figures.

    Raises:
        Exception: The error of the first analysis, if all have failed.
    """
    results, figures, errors = [], [], []
    for analysis, metadata in jobs:
        part = new_run(experiment_type=kind)
        part.metadata.update(metadata)
        try:
            of_part, drawn = analysis.results_of(part)
        except Exception as error:
            errors.append(error)
            row = failure(part, f"{type(error).__name__}: {error}")
            of_part, drawn = [to_result(row)], []
            message = f"On {named('qubit', row.qubits)}, {row.doubt}."
            warnings.warn(message, ResultWarning, stacklevel=3)
        results += of_part
        figures += drawn
    if len(errors) == len(jobs):
        raise errors[0]
    return results, figures


def _stored(table: Table) -> StoredCounts:
    """Return a table's counts, with its reader's notes and doubts as plain metadata."""
    ours = {
        "notes": table.notes,
        CAVEATS: list(map(list, table.caveats)),
        NONLINEAR_SWEEPS: list(map(list, table.nonlinear_sweeps)),
    }
    return StoredCounts(table.dataset, ours)


def _name_of(source: object) -> str:
    """Return the name that stands in for a table's backend: its file's, or else its type's."""
    return (
        readable(Path(source).name) if isinstance(source, str | PathLike) else type(source).__name__
    )


def parts_of(*runs: ExperimentData) -> list[StoredCounts]:
    """Wait for the runs, and return their counts in groups that can each share one fit.

    This package's experiments are grouped first, so that stock sweeps can join them. Each
    experiment goes into the first group that `_belong_together` allows.
    """
    for run in runs:
        keep_counts(run.block_for_results())
    stored = [
        {MEASURED_AT: run.start_datetime.astimezone(UTC).isoformat()} | metadata
        for run in runs
        for metadata in stored_metadata(run.metadata)
    ]
    groups: list[list[StoredCounts]] = []
    for ours in sorted(stored, key=lambda ours: "stock" in ours):
        part = StoredCounts(from_record(ours["counts"]), ours)
        if members := next((group for group in groups if _belong_together(group, part)), None):
            members.append(part)
        else:
            groups.append([part])
    return [_joined(members) for members in groups]


def _belong_together(group: list[StoredCounts], part: StoredCounts) -> bool:
    """Return whether an experiment's counts can share a fit with those of a group.

    Both must have the same main qubit, the same edges if they are surveys, and the same groups of
    qubits if they are readout runs. Then:

    - Readout runs must have the same readouts and pulses.
    - A signal with a scale of its own, such as an analogue one, joins nothing.
    - A stock sweep joins, unless that brings two sweeps of the phase together while an applied
      detuning is unknown.
    - Any other experiment must have the same pulses in the sweep that the witnesses test, and its
      qubits must be the first few of the group's first member.
    """
    first = group[0].dataset
    added = part.dataset
    if (
        any(group[0].metadata.get(key) != part.metadata.get(key) for key in ("edges", GROUPS))
        or first.qubits[0] != added.qubits[0]
    ):
        return False
    if GROUPS in part.metadata:
        return set(np.unique(first.pulses)) == set(np.unique(added.pulses))
    if first.has_own_scale or added.has_own_scale:
        return False  # Each signal has its own scale.
    if "stock" in part.metadata:
        # An unknown detuning on top of the qubit's would put two sweeps in different frames.
        is_framed = not any(member.metadata.get("detuning_is_unknown") for member in (*group, part))
        return (
            is_framed or sum(bool(set(m.dataset.bases[:, 0]) - {"Z"}) for m in (*group, part)) < 2
        )
    is_same_sweep = witnessed_pulses(first) == witnessed_pulses(added)
    return is_same_sweep and first.qubits[: len(added.qubits)] == added.qubits


def _joined(members: list[StoredCounts]) -> StoredCounts:
    """Join a group's counts on all its qubits, and merge their metadata.

    Notes and caveats add up, and the date is the latest. For an option or any other entry, the
    first member that has it wins.
    """
    qubits = tuple(dict.fromkeys(qubit for member in members for qubit in member.dataset.qubits))
    owns = [member.metadata for member in members]
    metadata = {
        name: value for ours in owns[::-1] for name, value in ours.items() if name != "stock"
    }
    metadata |= {
        "options": {k: v for ours in owns[::-1] for k, v in ours.get("options", {}).items()},
        "notes": [note for ours in owns for note in ours.get("notes", [])],
        CAVEATS: [found for ours in owns for found in ours.get(CAVEATS, [])],
        MEASURED_AT: max(ours[MEASURED_AT] for ours in owns),
        "num_circuits": sum(ours.get("num_circuits", 0) for ours in owns),
        "detuning_is_unknown": any(ours.get("detuning_is_unknown") for ours in owns),
    }
    return StoredCounts(
        Dataset.concatenate([member.dataset.widened(qubits) for member in members]), metadata
    )


def _analysis_for(dataset: Dataset, metadata: dict[str, Any]) -> IdleAnalysis:
    """Return a new analysis for these counts: of a readout run, a survey, or one main qubit."""
    if dataset.has_readouts:
        return ReadoutIdleAnalysis()
    return MemoryAnalysis() if metadata.get("edges") is None else SurveyAnalysis()


def _prepared(
    parts: list[StoredCounts], options: dict[str, Any]
) -> list[tuple[IdleAnalysis, dict[str, Any]]]:
    """Choose and configure the analysis of each group of counts.

    Args:
        parts: The groups of counts.
        options: The user's analysis options. Each analysis takes those that it knows.

    Returns:
        Each analysis, with the metadata of a run that holds its counts. A group that supports no
        analysis is left out, and becomes a note in the first metadata.

    Raises:
        InputError: If no group supports an analysis, or an option is invalid or known to none.
    """
    everyone = list(dict.fromkeys(qubit for part in parts for qubit in part.dataset.qubits))
    plain = plain_options(options, everyone)
    jobs = list[tuple[IdleAnalysis, dict[str, Any]]]()
    refusals = []
    num_mains = len({part.dataset.qubits[0] for part in parts if not part.dataset.qubits[1:]})
    for dataset, ours in parts:
        if num_mains >= _MANY_QUBITS:
            ours = ours | {"num_verdicts": num_mains}
        analysis = _analysis_for(dataset, ours)
        analysis.set_options(**options | as_options(plain, dataset.qubits), broadcast=True)
        if "num_verdicts" in ours:
            # Figures are slow to draw, and the report draws those of any qubit on request.
            analysis.set_options(plot=False)
        try:
            skipped = analysis.skipped(dataset) if isinstance(analysis, MemoryAnalysis) else {}
        except InputError as error:
            # The cause may be a wrong description of the table, so add the reader's doubts.
            doubts = (say(Caveat(*stored).doubts) for stored in ours.get(CAVEATS, []))
            refusal = " ".join([str(error), *(f"Note that {doubt}." for doubt in doubts)])
            if len(parts) == 1:
                raise InputError(refusal) from None
            refusals.append(f"Qubit {dataset.qubits[0]}: {refusal}")
            continue
        ours = ours | {"counts": to_record(dataset), "gate_time": dataset.gate_time}
        ours |= {"notes": list(ours.get("notes", [])), "skipped": list(skipped.values())}
        components = [Qubit(qubit) for qubit in dataset.qubits]
        metadata = {"physical_qubits": list(dataset.qubits), "device_components": components}
        jobs.append((analysis, metadata | {METADATA_KEY: ours}))
    if not jobs:
        raise InputError(" ".join(refusals))
    if unknown := sorted(options.keys() - {name for job in jobs for name in job[0].options}):
        raise InputError(
            f"Unknown analysis options {unknown}; there are {sorted(jobs[0][0].options)}."
        )
    jobs[0][1][METADATA_KEY]["notes"] += refusals
    return jobs
