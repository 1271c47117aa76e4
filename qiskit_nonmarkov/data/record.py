"""A dataset's stored form, and the migration of its earlier versions."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import FREE, read_pulses
from qiskit_nonmarkov.errors import InputError

FORMAT_VERSION = 2


def to_record(dataset: Dataset) -> dict[str, Any]:
    """Plain values and arrays. The order of the shots takes a byte or two a shot, uncompressed."""
    record = {field.name: getattr(dataset, field.name) for field in fields(dataset)}
    # Within a row, one shot's outcome is near the last one's, so the steps are small numbers.
    steps = np.diff(record.pop("shot_outcomes"), prepend=0)
    return record | {
        "version": FORMAT_VERSION,
        "qubits": list(dataset.qubits),
        "outcome_bits": np.packbits(dataset.outcome_bits, axis=1),
        "shot_steps": steps.astype(np.min_scalar_type(-1 - np.abs(steps).max(initial=0))),
    }


def from_record(record: Mapping[str, Any]) -> Dataset:
    """The dataset in a record of this or any earlier version."""
    stored = dict(record)
    if (version := stored.pop("version")) > FORMAT_VERSION:
        raise InputError(f"These counts have format {version}; upgrade qiskit-nonmarkov.")
    if version == 1:
        stored = _from_version_1(stored)
    stored["qubits"] = tuple(stored["qubits"])
    stored["shot_outcomes"] = np.cumsum(stored.pop("shot_steps"), dtype=int)
    stored["outcome_bits"] = np.unpackbits(
        stored["outcome_bits"], axis=1, count=len(stored["outcome_rows"])
    )
    return Dataset(**stored)


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 named one echo scheme for all rows, and knew neither jobs nor the shots' order."""
    scheme, (rows, width) = stored.pop("decoupling"), stored["preps"].shape
    echoed = read_pulses(scheme or "", width) or (FREE,) * width
    calibrates = (stored["delays"] == 0) & np.isin(stored["preps"][:, 0], ["Zp", "Zm"])
    return stored | {
        "pulses": np.where(calibrates[:, None], FREE, [echoed]),
        "detunings": np.zeros(rows),
        "jobs": np.zeros(rows, dtype=int),
        "shot_steps": np.zeros(0, dtype=int),
    }
