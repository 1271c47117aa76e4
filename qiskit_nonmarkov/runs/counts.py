"""Convert a run's raw data to a `Dataset`, and keep the counts where `save()` finds them.

The *raw data* are Qiskit's list of one dictionary for each circuit. `save()` does not store them,
and a new analysis clears the artifacts, so the counts are kept in the run's metadata. They sit in
this package's own dictionary there, called `ours` below. A composite analysis hands each child a
shallow copy of its metadata, so what a child writes into that dictionary is saved by the parent.

A loaded run can have both stored counts and raw data: restored from those counts, fetched from the
provider again, or added by the user. Most of this module makes sure that each shot counts once.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import Dataset, Setting, from_record, to_record
from qiskit_nonmarkov.readers.circuit_results import (
    STOCK_TYPES,
    Datum,
    from_circuit_data,
    from_kerneled_data,
    is_kerneled,
    job_number,
    stock_setting,
    to_circuit_data,
    whole_job,
)
from qiskit_nonmarkov.runs.private import raw_data, split_by_component
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY, note_surroundings

# The key of a run's metadata that lists the jobs that returned no counts, where the run itself no
# longer has their ids.
MISSING_JOBS = "jobs_without_counts"
# The key under which a restored circuit holds the checksum of the counts that it was restored from.
_RESTORED = "restored_from"


class _Record(dict[str, Any]):
    """Stored counts that were written in this process. Loaded ones are a plain dictionary.

    The record is rewritten whenever raw data are read, so it must remember which of its circuits
    did not come from them.

    Attributes:
        loaded: The circuits that the run had when it was loaded, or None for a fresh run.
    """

    loaded: Dataset | None = None


def collect_dataset(data: ExperimentData) -> Dataset:
    """Return all counts of a run that is no composite, and store them in its metadata.

    Raises:
        InputError: If the run has no counts, or they are of an experiment that cannot be read.
    """
    note_surroundings(data)
    dataset = _keep(data.metadata, raw_data(data), data.experiment_type)
    if dataset is None:
        raise InputError("There are no counts to analyse: no job returned any, none are stored.")
    return dataset


def keep_counts(data: ExperimentData, metadata: dict[str, Any] | None = None) -> None:
    """Store the counts of every experiment of a run that this package can analyse.

    Those are this package's experiments and the stock sweeps in `STOCK_TYPES`, at any depth of
    composites.

    Args:
        data: The run.
        metadata: The dictionary to write into, if not the run's own metadata. A store passes the
            metadata that it is saving.

    Raises:
        InputError: If the raw data of such an experiment cannot be read.
    """

    def visit(node: dict[str, Any], raw: list[Datum], kind: str) -> None:
        if "component_metadata" not in node:
            is_sweep = bool(raw) and "xval" in raw[0].get("metadata", {})
            if is_sweep if kind in STOCK_TYPES else METADATA_KEY in node:
                _keep(node, raw, kind)
            return
        parts = split_by_component(raw)
        kinds = node.get("component_types", {})
        for k, component in enumerate(node["component_metadata"]):
            visit(component, parts.get(k, []), kinds[k] if kinds else "")

    note_surroundings(data, metadata)
    visit(data.metadata if metadata is None else metadata, raw_data(data), data.experiment_type)


def missing_jobs(data: ExperimentData) -> list[str]:
    """Return the ids of the run's jobs whose counts are neither in its raw data nor stored."""
    known = {job_number(datum.get("job_id")) for datum in raw_data(data)}
    known |= {
        job for part in stored_metadata(data.metadata) for job in part["counts"].get("jobs", [0])
    }
    known = set(map(whole_job, known))
    # Counts that do not name their job may be of any.
    missing = [] if 0 in known else [i for i in data.job_ids if job_number(i) not in known]
    return list(dict.fromkeys([*data.metadata.get(MISSING_JOBS, []), *missing]))


def stored_metadata(metadata: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield this package's metadata of each experiment with stored counts, at any depth."""
    if "counts" in metadata.get(METADATA_KEY, {}):
        yield metadata[METADATA_KEY]
    for component in metadata.get("component_metadata", []):
        yield from stored_metadata(component)


def restore_raw_data(data: ExperimentData) -> None:
    """Rebuild a loaded run's raw data from its stored counts, beside any that it has been given."""
    raw = raw_data(data) if any(stored_metadata(data.metadata)) else []
    if lacking := list(_lacking(data.metadata, raw)):
        data.add_data(lacking)


def _lacking(metadata: Mapping[str, Any], raw: list[Datum]) -> Iterator[dict[str, Any]]:
    """Yield the raw data of each stored circuit that `raw` does not hold yet.

    A job that is already in `raw` is skipped. The circuits of a composite are wrapped in the
    metadata by which Qiskit assigns them to its experiments.
    """
    ours = metadata.get(METADATA_KEY, {})
    if (earlier := _earlier(ours, raw)) is not None:
        mark = _checksum(earlier)
        stock = ours.get("stock", {})
        known = {job_number(datum.get("job_id")) for datum in raw}
        known |= {job for job in earlier.jobs.tolist() if whole_job(job) in known}
        for datum in to_circuit_data(earlier):
            if not (datum["job_id"] and datum["job_id"] in known):
                series = stock.get("series", {}).get(" ".join(datum["metadata"]["prep"]))
                datum["metadata"] |= {"series": series} if series else {}
                yield datum | {_RESTORED: mark}
    parts = split_by_component(raw) if "component_metadata" in metadata else {}
    for k, component in enumerate(metadata.get("component_metadata", [])):
        for datum in _lacking(component, parts.get(k, [])):
            wrapped = {"composite_index": [k], "composite_metadata": [datum["metadata"]]}
            yield datum | {"metadata": wrapped}


def _keep(metadata: dict[str, Any], raw: list[Datum], kind: str) -> Dataset | None:
    """Join one experiment's stored counts and raw data, each shot once, and store the result.

    Kerneled data of a stock experiment, which are IQ values and no counts, replace what is stored.

    Args:
        metadata: The experiment's metadata, which are changed in place.
        raw: The experiment's raw data.
        kind: The experiment type.

    Returns:
        All counts, or None if there are neither stored counts nor raw data.

    Raises:
        InputError: If the raw data lack an entry that is needed to read them.
    """
    ours = metadata.setdefault(METADATA_KEY, {})
    if not raw:
        return from_record(ours["counts"]) if "counts" in ours else None
    try:
        if kind in STOCK_TYPES and (kerneled := [datum for datum in raw if is_kerneled(datum)]):
            settings = [_setting(datum["metadata"], kind, ours) for datum in kerneled]
            dataset = from_kerneled_data(metadata["physical_qubits"], settings, kerneled)
            ours["counts"] = _Record(to_record(dataset))
            return dataset
        settings = [_setting(datum["metadata"], kind, ours) for datum in raw]
        dataset = from_circuit_data(
            metadata["physical_qubits"], settings, raw, ours.get("gate_time")
        )
    except KeyError as missing:
        raise InputError(
            f"These data lack {missing}: they must be counts of this package's experiments, or of "
            f"{', '.join(STOCK_TYPES)}. For a composite experiment, use analyze()."
        ) from None
    if (earlier := _earlier(ours, raw)) is not None:
        dataset = Dataset.concatenate([_without_refetched(earlier, dataset), dataset])
    if "counts" in ours:
        # A table's raw data are restored from its counts, and do not say that these stand for a
        # signal or for rescaled values. So that is carried over from the stored counts.
        stored = from_record(ours["counts"])
        dataset = replace(
            dataset, shots_are_nominal=stored.shots_are_nominal, compression=stored.compression
        )
    record = _Record(to_record(dataset))
    record.loaded = _loaded(ours)
    ours["counts"] = record
    return dataset


def _loaded(ours: Mapping[str, Any]) -> Dataset | None:
    """Return the counts that the run had when it was loaded, or None for a fresh run."""
    if (record := ours.get("counts")) is None:
        return None
    return record.loaded if isinstance(record, _Record) else from_record(record)


def _earlier(ours: Mapping[str, Any], raw: Sequence[Datum]) -> Dataset | None:
    """Return the counts that the run was loaded with, unless they have been restored to `raw`."""
    earlier = _loaded(ours)
    marks = {datum.get(_RESTORED) for datum in raw}
    return None if earlier is None or _checksum(earlier) in marks else earlier


def _without_refetched(stored: Dataset, fresh: Dataset) -> Dataset:
    """Return the stored circuits without those of the jobs that are also in `fresh`.

    A run that is loaded with its provider fetches its jobs again, and their shots must not count
    twice. Circuits that name no job are kept.
    """
    return stored.select(
        (stored.jobs == 0) | ~np.isin(whole_job(stored.jobs), whole_job(fresh.jobs))
    )


def _checksum(dataset: Dataset) -> int:
    """Return a number by which restored raw data are matched to the counts that they came from."""
    return zlib.crc32(dataset.outcome_counts.tobytes() + dataset.delays.tobytes())


def _setting(circuit: Mapping[str, Any], kind: str, ours: dict[str, Any]) -> Setting:
    """Return what a circuit did, from its metadata and, for a stock one, the noted options."""
    if "prep" in circuit or kind not in STOCK_TYPES:
        return Setting.from_metadata(circuit)
    setting = stock_setting(kind, circuit, ours["stock"])
    if "series" in circuit:
        # The stock analysis needs each circuit's series, to run on the restored counts.
        ours["stock"].setdefault("series", {})[" ".join(setting.prep)] = circuit["series"]
    return setting
