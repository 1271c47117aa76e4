"""Counts on their way between an ExperimentData and a dataset.

`save()` stores no raw data and a new analysis clears the artifacts, so the counts are kept in the
experiment's metadata. They sit in a dictionary of their own: a composite analysis hands each child
a shallow copy of its metadata, and so that dictionary is the one that the parent saves.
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

MISSING_JOBS = "jobs_without_counts"
# The key of a restored circuit, under which it names the counts that it was restored from.
_RESTORED = "restored_from"


class _Record(dict[str, Any]):
    """Counts that were stored in this process. A loaded record is a plain dictionary.

    Attributes:
        loaded: The rows that the run had when it was loaded. The others are its raw data.
    """

    loaded: Dataset | None = None


def collect_dataset(data: ExperimentData) -> Dataset:
    """All counts of a run that is no composite. They are also put where `save()` finds them."""
    note_surroundings(data)
    dataset = _keep(data.metadata, raw_data(data), data.experiment_type)
    if dataset is None:
        raise InputError("There are no counts to analyse: no job returned any, none are stored.")
    return dataset


def keep_counts(data: ExperimentData, metadata: dict[str, Any] | None = None) -> None:
    """Put the raw data of every experiment that can be analysed into the run's metadata."""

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
    """The ids of the run's jobs whose counts it does not have."""
    known = {job_number(datum.get("job_id")) for datum in raw_data(data)}
    known |= {
        job for part in stored_parts(data.metadata) for job in part["counts"].get("jobs", [0])
    }
    known = set(map(whole_job, known))
    # Counts that do not name their job may be of any.
    missing = [] if 0 in known else [i for i in data.job_ids if job_number(i) not in known]
    return list(dict.fromkeys([*data.metadata.get(MISSING_JOBS, []), *missing]))


def stored_parts(metadata: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Our part of the metadata of each experiment with stored counts, however deeply nested."""
    if "counts" in metadata.get(METADATA_KEY, {}):
        yield metadata[METADATA_KEY]
    for component in metadata.get("component_metadata", []):
        yield from stored_parts(component)


def restore_raw_data(data: ExperimentData) -> None:
    """Give a loaded run its circuits' counts back, beside any that it has been given since."""
    raw = raw_data(data) if any(stored_parts(data.metadata)) else []
    if lacking := list(_lacking(data.metadata, raw)):
        data.add_data(lacking)


def _lacking(metadata: Mapping[str, Any], raw: list[Datum]) -> Iterator[dict[str, Any]]:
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
    """The stored counts and the raw data together, each shot once."""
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
        # The raw data of a table are restored from its counts, and do not say what they stand for.
        stored = from_record(ours["counts"])
        dataset = replace(
            dataset, shots_are_nominal=stored.shots_are_nominal, compression=stored.compression
        )
    record = _Record(to_record(dataset))
    record.loaded = _loaded(ours)
    ours["counts"] = record
    return dataset


def _loaded(ours: Mapping[str, Any]) -> Dataset | None:
    if (record := ours.get("counts")) is None:
        return None
    return record.loaded if isinstance(record, _Record) else from_record(record)


def _earlier(ours: Mapping[str, Any], raw: Sequence[Datum]) -> Dataset | None:
    """The stored rows that did not come from the raw data, and were not restored to them."""
    earlier = _loaded(ours)
    marks = {datum.get(_RESTORED) for datum in raw}
    return None if earlier is None or _checksum(earlier) in marks else earlier


def _without_refetched(stored: Dataset, fresh: Dataset) -> Dataset:
    """A run that was loaded with its provider fetches its jobs again."""
    return stored.select(
        (stored.jobs == 0) | ~np.isin(whole_job(stored.jobs), whole_job(fresh.jobs))
    )


def _checksum(dataset: Dataset) -> int:
    return zlib.crc32(dataset.outcome_counts.tobytes() + dataset.delays.tobytes())


def _setting(circuit: Mapping[str, Any], kind: str, ours: dict[str, Any]) -> Setting:
    if "prep" in circuit or kind not in STOCK_TYPES:
        return Setting.from_metadata(circuit)
    setting = stock_setting(kind, circuit, ours["stock"])
    if "series" in circuit:
        # With this, the stock analysis can also run on the restored counts.
        ours["stock"].setdefault("series", {})[" ".join(setting.prep)] = circuit["series"]
    return setting
