"""Write and read ``noise.json``, the file of a `DeviceNoise`.

The file is an object with ``format``, ``version``, ``device``, a list of ``parts`` and optionally
``access``. A part has the fields of its class in `records`, except for those at their defaults. A
run's artifact ``device_noise`` has the same form.

The file names no class or module, so reading it runs nothing. People may edit it, so the reader
refuses a wrong type or unit, an unknown or repeated field and an impossible value.
"""

import json
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import MISSING, fields, is_dataclass, replace
from datetime import UTC, datetime
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict, TypeAdapter, ValidationError

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.files import write_atomically
from qiskit_nonmarkov.noise.consistency import FIELDS, first_contradiction
from qiskit_nonmarkov.noise.records import (
    LARGEST_NUMBER,
    SUBJECTS,
    Access,
    NoiseTerm,
    Part,
    ReadoutEffect,
    Support,
    ZZCoupling,
)
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.results.causes import all_causes
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Reason, Reasons, Why, because, say
from qiskit_nonmarkov.results.released_names import READOUT_PHASE, SOURCE
from qiskit_nonmarkov.results.result_table import kind_of
from qiskit_nonmarkov.results.verdict import VERDICT

FORMAT = "qiskit-nonmarkov device noise"
FORMAT_VERSION = 1

_KINDS = {subject: kind for kind, subject in SUBJECTS.items()}
_REASON_KINDS = {str(kind): kind for kind in Why}
_REASON_FIELDS = ("doubts", "notes", "advice_doubts", "advice_notes")
# For each result, the entries of `extra` that other code relies on, and their types.
_NEEDED_EXTRAS: dict[str, dict[str, Any]] = {
    VERDICT: {
        "preparation": str,
        "evidence": Literal["model", "witness"],
        "p_value": float,
        "source": str | None,
        "sources": list[str] | None,
        "memoryless_error": float | None,
    },
    SOURCE: {"sources": list[str] | None},
    READOUT_PHASE: {"shares": list[float], "echoed": dict[str, tuple[float, float]]},
    "cpmg_time": {"pulses": float},
}
# In 1/s. No fit gives a faster rate or frequency, and the formulas would overflow far beyond it.
_FASTEST_RATE = 1e13
# In seconds. A longer time that is not in doubt was written in another unit.
_LONGEST_TIME = 1.0


def noise_record(device: str | None, parts: Iterable[Part]) -> dict[str, Any]:
    """Return the content of a ``noise.json`` as plain dictionaries and lists, without `Access`."""
    header = {"format": FORMAT, "version": FORMAT_VERSION, "device": device}
    return header | {"parts": [_encoded(part) for part in parts]}


def read_record(record: Any, name: str) -> tuple[str | None, list[Part]]:
    """Check and decode what `noise_record` has written.

    Args:
        record: The parsed JSON.
        name: What error messages call it, such as the path of its file.

    Returns:
        The name of the device, and the parts.

    Raises:
        InputError: If the record has another format or a newer version, or is damaged. The message
            numbers the parts from 1.
    """
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(
            f"{name} is no description of a device's noise: its format is not {FORMAT!r}."
        )
    version = record.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, which is newer than this release's "
            f"{FORMAT_VERSION}. Upgrade qiskit-nonmarkov."
        )
    has_device = isinstance(record.get("device", 0), str | None)
    if version != FORMAT_VERSION or not has_device or not isinstance(record.get("parts"), list):
        raise InputError(f"{name} is damaged: it needs a version, a device and a list of parts.")
    parts = []
    for number, entry in enumerate(record["parts"], 1):
        try:
            parts.append(_decoded(entry))
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"][1:]))
            raise InputError(
                f"{name} is damaged in part {number}, at {place}: {first['msg']}."
            ) from None
        except ValueError as error:
            raise InputError(f"{name} is damaged in part {number}: {error}.") from None
    return record["device"], parts


def write_file(
    path: str | PathLike, device: str | None, parts: Iterable[Part], access: Access | None
) -> None:
    """Write the file as a whole or not at all, with one part per line for readable diffs."""
    record = noise_record(device, parts) | ({"access": _encoded(access)} if access else {})
    lines = [_compact(part) for part in record.pop("parts")]
    text = _compact(record).removesuffix("}") + ',"parts":[\n' + ",\n".join(lines) + "\n]}\n"
    write_atomically(Path(path), text)


def read_file(path: str | PathLike) -> tuple[str | None, list[Part], Access | None]:
    """Read a ``noise.json``, which a person may have edited.

    Returns:
        The name of the device, the parts, and the `Access` if the file has one.

    Raises:
        InputError: If the file cannot be read, if `read_record` refuses it, or if a result
            contradicts the model beside it.
    """
    try:
        content = Path(path).read_bytes()
        record = json.loads(
            content, parse_float=_finite, parse_constant=_finite, object_pairs_hook=_without_repeats
        )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not JSON: {error}.") from None
    device, parts = read_record(record, str(path))
    try:
        access = _adapter(Access | None).validate_python(record.get("access"))
    except ValidationError as error:
        raise InputError(f"{path} is damaged in its access: {error.errors()[0]['msg']}.") from None
    if found := first_contradiction(parts):
        index, estimate = found
        field = FIELDS.get(estimate.name, "terms")
        raise InputError(
            f"{path} contradicts itself in part {index + 1}: the model of qubit "
            f"{estimate.qubits[0]} there does not give its {estimate.name} of {estimate.value:g} "
            f"{estimate.unit}. Change the part's {field} with that result, or delete the result."
        )
    return device, parts, access


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False)


def _finite(text: str) -> float:
    """Parse a JSON number, and refuse the NaN and infinities that Python's parser accepts."""
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is no finite number")
    return number


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object, and refuse a repeated key, of which Python would keep the last."""
    if repeated := [
        name for name, count in Counter(name for name, _ in pairs).items() if count > 1
    ]:
        raise ValueError(f"an object has the field {repeated[0]!r} twice")
    return dict(pairs)


def _encoded(value: Any) -> Any:
    """Convert a record or one of its fields to JSON's types, recursively.

    A field at its default is left out, except for ``subject`` and ``support``. A reason is stored
    with its text as well as its kind, so that a release that lacks the kind can still show it.
    """
    if isinstance(value, Reason):
        stored = {"kind": str(value.kind), "text": say((value,))}
        further = {"details": value.details, "quoted": _encoded(value.quoted)}
        return stored | {name: entry for name, entry in further.items() if entry}
    if is_dataclass(value):
        return {
            field.name: _encoded(getattr(value, field.name))
            for field in fields(value)
            if field.name in ("subject", "support")
            or getattr(value, field.name)
            != (field.default if field.default_factory is MISSING else {})
        }
    if isinstance(value, tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat()
    return str(value) if isinstance(value, Support) else value


def _decoded(entry: Any) -> Part:
    """Convert one entry of ``parts`` to a checked `Part`.

    Raises:
        ValidationError: If a field is missing, unknown or of the wrong type.
        ValueError: If the subject is unknown, or a value is impossible.
    """
    subject = entry.get("subject") if isinstance(entry, dict) else None
    if not isinstance(subject, str) or subject not in _KINDS:
        raise ValueError(f"its subject must be one of {', '.join(_KINDS)}")
    entry = _with_reasons(entry)
    if isinstance(entry.get("estimates"), list):
        entry["estimates"] = [_with_reasons(estimate) for estimate in entry["estimates"]]
    # Pydantic takes no configuration for a bare dataclass, so the part is wrapped in a tuple.
    (part,) = _adapter(tuple[_KINDS[subject]]).validate_python([entry])  # type: ignore[valid-type]
    _check_part(part)
    for estimate in part.estimates:
        _check_estimate(estimate)
        if set(estimate.qubits).isdisjoint(part.qubits):
            raise ValueError(f"its {estimate.name} is of other qubits than {list(part.qubits)}")
    for term in getattr(part, "terms", ()):
        _check_term(term)
    if isinstance(part, ZZCoupling):
        part = replace(part, qubits=tuple(sorted(part.qubits)))
    return replace(part, measured_at=part.measured_at.astimezone(UTC))


@cache
def _adapter(kind: Any) -> TypeAdapter:
    """Return a validator for this type that refuses unknown fields, NaN and infinities."""
    return TypeAdapter(kind, config=ConfigDict(extra="forbid", allow_inf_nan=False))


def _with_reasons(entry: Any) -> Any:
    """Return a stored part or result with its doubts and notes decoded."""
    if not isinstance(entry, dict):
        return entry
    return entry | {name: _reasons(entry[name]) for name in _REASON_FIELDS if name in entry}


def _reasons(stored: Any) -> Reasons:
    """Decode a list of stored reasons.

    If this release does not know a reason's kind, or the details do not fit its wording, the reason
    keeps the text that it was stored with.
    """
    reasons: Reasons = ()
    for entry in stored if isinstance(stored, list) else [None]:
        if not isinstance(entry, dict) or not isinstance(entry.get("text"), str):
            raise ValueError("doubts and notes must be lists of objects that each have a text")
        quoted = _reasons(entry.get("quoted", []))
        try:
            reason = Reason(_REASON_KINDS[entry["kind"]], dict(entry.get("details", {})), quoted)
            say((reason,))
            reasons += (reason,)
        except (KeyError, TypeError, ValueError, OverflowError):
            reasons += because(Why.STORED_TEXT, text=entry["text"])
    return reasons


def _check_part(part: Part) -> None:
    """Raise a `ValueError` if a part's qubits, covariance, date or parameters are impossible."""
    sizes = {ZZCoupling: range(2, 3), ReadoutEffect: range(1, len(part.qubits) + 1)}
    is_distinct = len(set(part.qubits)) == len(part.qubits)
    if (
        len(part.qubits) not in sizes.get(type(part), range(1, 2))
        or not is_distinct
        or min(part.qubits) < 0
    ):
        raise ValueError(f"a part about {part.subject} cannot have the qubits {list(part.qubits)}")
    num_values = 1 + sum(len(term.values) for term in getattr(part, "terms", ()))
    if any(len(deviation) != num_values for deviation in getattr(part, "deviations", ())):
        raise ValueError(f"each of its deviations needs {num_values} values")
    if part.measured_at.tzinfo is None:
        raise ValueError("measured_at needs a time zone")
    limits = dict.fromkeys(("rate", "dephasing"), (0.0, _FASTEST_RATE))
    limits |= dict.fromkeys(("frequency", "f_zz"), (-_FASTEST_RATE, _FASTEST_RATE))
    limits |= dict.fromkeys(
        ("thermal_population", "preparation_error", "pulse_loss", "pulse_time"), (0.0, 1.0)
    )
    for name, (low, high) in limits.items():
        if not low <= (value := getattr(part, name, low)) <= high:
            raise ValueError(f"its {name} must lie between {low:g} and {high:g}, and is {value:g}")


def _check_estimate(estimate: Estimate) -> None:
    """Raise a `ValueError` if a result has a wrong type, size or unit, or an unusable `extra`."""
    kind = str if estimate.name in (VERDICT, SOURCE) else int | float
    if not isinstance(estimate.value, kind) or not estimate.qubits:
        raise ValueError(f"{estimate.name} has a value of the wrong type, or no qubits")
    size = 0.0 if isinstance(estimate.value, str) else abs(estimate.value)
    if not (size < LARGEST_NUMBER and 0 <= (estimate.error or 0.0) < LARGEST_NUMBER):
        raise ValueError(f"the value or the error of {estimate.name} is impossible")
    unit = kind_of(estimate.name).unit
    if estimate.unit and unit and estimate.unit != unit:
        raise ValueError(f"its {estimate.name} must be in {unit}, and not in {estimate.unit}")
    if unit == "s" and not estimate.doubts and not 0 < float(estimate.value) < _LONGEST_TIME:
        raise ValueError(f"its {estimate.name} must be in seconds, and is {estimate.value:g}")
    if not isinstance(estimate.extra.get("mechanism", ""), str):
        raise ValueError(f"the mechanism of {estimate.name} must be a name")
    for name, needed in _NEEDED_EXTRAS.get(estimate.name, {}).items():
        try:
            _adapter(needed).validate_python(estimate.extra.get(name))
        except ValidationError:
            raise ValueError(f"the {name} of {estimate.name} is missing or wrong") from None
    if estimate.name == READOUT_PHASE and len(estimate.extra["shares"]) != len(estimate.qubits) - 1:
        raise ValueError(f"its {READOUT_PHASE} needs one share for each qubit that is read")


def _check_term(term: NoiseTerm) -> None:
    """Raise a `ValueError` if a term has an unknown mechanism or cause, or wrong parameters."""
    if term.mechanism not in MECHANISMS:
        raise ValueError(
            f"it has the mechanism {term.mechanism!r}, which this release does not know"
        )
    if term.cause not in all_causes():
        raise ValueError(f"the cause of its {term.mechanism} must be one of {all_causes()}")
    declared = MECHANISMS[term.mechanism].parameters
    # A parameter is optional if it has a cost in the model search, or a prior that fixes it at 0.
    needed = {name for name, p in declared.items() if not p.cost and p.prior != (0, 0)}
    if not needed <= term.values.keys() <= declared.keys():
        raise ValueError(
            f"its {term.mechanism} has the values {sorted(term.values)}, and needs {sorted(needed)}"
        )
    for name, value in term.values.items():
        if value < 0 <= declared[name].lower:
            raise ValueError(f"the {name} of its {term.mechanism} cannot be negative")
