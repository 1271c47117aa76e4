"""Counts on their way between an ExperimentData and a dataset.

`save()` stores no raw data and a new analysis clears the artifacts, so the counts are kept in the
experiment's metadata. They sit in a dictionary of their own: a composite analysis hands each child
a shallow copy of its metadata, and so that dictionary is the one that the parent saves.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.data.dataset import UNMEASURED, Dataset, Setting
from qiskit_nonmarkov.data.record import from_record, to_record
from qiskit_nonmarkov.errors import InputError

METADATA_KEY = "nonmarkov"


def collect_dataset(data: ExperimentData) -> Dataset:
    """The run's dataset. Counts that came from jobs are also put where `save()` finds them."""
    own = data.metadata.setdefault(METADATA_KEY, {})
    raw = data.data()
    if not raw:
        if "counts" not in own:
            raise InputError(
                "There are no counts to analyse: no job returned any, none are stored."
            )
        return from_record(own["counts"])
    try:
        qubits = data.metadata["physical_qubits"]
        described = [circuit["metadata"] for circuit in raw]
        settings = [Setting.from_metadata(d) for d in described]
        counts = [circuit["counts"] for circuit in raw]
    except KeyError as missing:
        raise InputError(
            f"These data lack {missing}: they must be counts of this package's experiments. "
            "For a composite experiment, run the composite's own analysis."
        ) from None
    parity_only = [d.get("parity_only", False) for d in described]
    dataset = Dataset.from_counts(
        qubits, settings, counts, parity_only=parity_only, gate_time=own.get("gate_time")
    )
    own["counts"] = to_record(dataset)
    return dataset


def stored_parts(metadata: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Our part of the metadata of each experiment with stored counts, however deeply nested."""
    if "counts" in metadata.get(METADATA_KEY, {}):
        yield metadata[METADATA_KEY]
    for component in metadata.get("component_metadata", []):
        yield from stored_parts(component)


def restore_raw_data(data: ExperimentData) -> None:
    """Give a loaded run its circuits' counts back, if it has no raw data."""
    # data() would log a warning, and ask the provider for jobs.
    if not data._result_data and any(stored_parts(data.metadata)):
        data.add_data(_raw_data(data.metadata))


def _raw_data(metadata: Mapping[str, Any]) -> list[dict[str, Any]]:
    if "counts" in metadata.get(METADATA_KEY, {}):
        return list(_circuit_data(from_record(metadata[METADATA_KEY]["counts"])))
    return [
        datum | {"metadata": {"composite_index": [k], "composite_metadata": [datum["metadata"]]}}
        for k, component in enumerate(metadata.get("component_metadata", []))
        for datum in _raw_data(component)
    ]


def _circuit_data(dataset: Dataset) -> Iterator[dict[str, Any]]:
    order = np.argsort(dataset.outcome_rows, kind="stable")
    groups = np.split(order, np.searchsorted(dataset.outcome_rows[order], range(1, len(dataset))))
    for row, (setting, outcomes) in enumerate(zip(dataset.settings, groups, strict=True)):
        measured = np.flatnonzero(dataset.bases[row] != UNMEASURED)[::-1]
        digits = dataset.outcome_bits[np.ix_(measured, outcomes)].T + ord("0")
        counts: dict[str, float] = {}
        for bits, count in zip(digits, dataset.outcome_counts[outcomes].tolist(), strict=True):
            key = bits.tobytes().decode()
            counts[key] = counts.get(key, 0) + (int(count) if count.is_integer() else count)
        metadata = setting.as_metadata()
        if dataset.parity_only[row]:
            metadata["parity_only"] = True
        yield {"counts": counts, "shots": sum(counts.values()), "metadata": metadata}
