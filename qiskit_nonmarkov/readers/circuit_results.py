"""The results of our circuits and of stock experiments, to a dataset and back."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.dataset import TIME_SLICES, UNMEASURED, Dataset, Setting
from qiskit_nonmarkov.data.pulse_names import HAHN_ECHO, parse_repeat
from qiskit_nonmarkov.readers.curves import IQ, Curve, dataset_of

Datum = Mapping[str, Any]

# The key in a circuit's metadata of the chunk of its job that it ran in.
CHUNK = "chunk"
# A dataset's number of a job has the checksum of its id in so many bits, and the chunk above them.
_ID_BITS = 32


def from_circuit_data(
    qubits: Sequence[int],
    settings: Sequence[Setting],
    raw: Sequence[Datum],
    gate_time: float | None,
) -> Dataset:
    """The dataset of circuits with these settings, with their jobs and the order of their shots."""
    raw = list(map(_without_spare_bits, raw, settings, range(len(raw))))
    counts = [datum["counts"] for datum in raw]
    starts = np.cumsum([0, *map(len, counts)])
    orders = (
        start + shot_order(outcomes, d.get("memory"))
        for start, outcomes, d in zip(starts, counts, raw, strict=False)
    )
    return Dataset.from_counts(
        qubits,
        settings,
        counts,
        parity_only=[datum["metadata"].get("parity_only", False) for datum in raw],
        jobs=np.array([_chunk_number(datum) for datum in raw]),
        shot_outcomes=np.concatenate(list(orders)),
        gate_time=gate_time,
    )


def is_kerneled(datum: Datum) -> bool:
    """Whether it holds I and Q, averaged or of each shot, in place of counts."""
    return "counts" not in datum and datum.get("meas_level") == 1


def from_kerneled_data(
    qubits: Sequence[int], settings: Sequence[Setting], raw: Sequence[Datum]
) -> Dataset:
    """The dataset of circuits that each measure I and Q of one qubit."""
    points = defaultdict(list)
    for number, (setting, datum) in enumerate(zip(settings, raw, strict=True)):
        memory = np.asarray(datum["memory"], dtype=float)
        if memory.shape[-2:] != (1, 2) or not memory.size or not np.isfinite(memory).all():
            raise InputError(f"Circuit {number} does not hold finite I and Q of one qubit.")
        value = complex(*memory.reshape(-1, 2).mean(axis=0))
        points[setting._replace(delay=0.0)].append((setting.delay, value, np.nan, np.nan, False))
    if len({point[1] for of_setting in points.values() for point in of_setting}) < 2:
        raise InputError("The measured I and Q are all the same.")
    curves = [
        Curve.of(setting, IQ, of_setting).in_order() for setting, of_setting in points.items()
    ]
    return dataset_of(curves, qubits)


def to_circuit_data(dataset: Dataset) -> Iterator[dict[str, Any]]:
    """The inverse of `from_circuit_data`. A job's number stands for its id."""
    seams = np.arange(1, len(dataset))
    order = np.argsort(dataset.outcome_rows, kind="stable")
    groups = np.split(order, np.searchsorted(dataset.outcome_rows[order], seams))
    shots = dataset.shot_outcomes
    histories = np.split(shots, np.searchsorted(dataset.outcome_rows[shots], seams))
    for row, (setting, outcomes) in enumerate(zip(dataset.settings, groups, strict=True)):
        measured = np.flatnonzero(dataset.bases[row] != UNMEASURED)[::-1]
        digits = dataset.outcome_bits[np.ix_(measured, outcomes)].T + ord("0")
        keys = {
            k: bits.tobytes().decode() for k, bits in zip(outcomes.tolist(), digits, strict=True)
        }
        counts: dict[str, float] = {}
        for key, count in zip(
            keys.values(), dataset.outcome_counts[outcomes].tolist(), strict=True
        ):
            counts[key] = counts.get(key, 0) + (int(count) if count.is_integer() else count)
        metadata = setting.as_metadata() | (
            {"parity_only": True} if dataset.parity_only[row] else {}
        )
        datum: dict[str, Any] = {
            "counts": counts,
            "shots": sum(counts.values()),
            "metadata": metadata,
        }
        if len(histories[row]):
            datum["memory"] = [keys[k] for k in histories[row].tolist()]
        yield datum | {"job_id": int(dataset.jobs[row])}


def _without_spare_bits(datum: Datum, setting: Setting, number: int) -> Datum:
    """A circuit's data without the leftmost bits, to which readouts during its idle may go."""
    counts = _checked_counts(datum, number)
    width = len(setting.basis) - setting.basis.count(UNMEASURED)
    if len(next(iter(counts), "")) <= width or not any(map(parse_repeat, setting.pulses)):
        return datum
    kept: dict[str, float] = defaultdict(int)
    for outcome, count in counts.items():
        kept[outcome.replace(" ", "")[-width:]] += count
    shots = (
        int(shot.replace(" ", ""), 0 if "x" in shot else 2) for shot in datum.get("memory") or ()
    )
    return {**datum, "counts": kept, "memory": [hex(shot % 2**width) for shot in shots]}


def _checked_counts(datum: Datum, number: int) -> Mapping[str, float]:
    if not isinstance(counts := datum.get("counts"), Mapping):
        raise InputError(f"Circuit {number} has no counts. Kerneled data need meas_level=2.")
    for outcome, count in counts.items():
        is_number = isinstance(count, int | Real) and 0 <= float(count) < np.inf
        if not is_number or not isinstance(outcome, str) or outcome.strip("01 "):
            raise InputError(
                f"Circuit {number} has the invalid counts {{{outcome!r}: {count!r}}}. "
                "An outcome is a string of bits, and its count a number from 0 up."
            )
    return counts


def shot_order(counts: Mapping[str, float], memory: Any) -> np.ndarray:
    """Each shot's place among the outcomes, or nothing if `memory` does not match the counts."""
    unknown = np.zeros(0, dtype=int)
    if not isinstance(memory, list) or not memory or not isinstance(memory[0], str):
        return unknown
    is_hex = memory[0].startswith("0x")
    keys = (hex(int(key.replace(" ", ""), 2)) for key in counts) if is_hex else counts
    place = {key: k for k, key in enumerate(keys)}
    places = np.fromiter(map(place.get, memory, repeat(len(place))), int, len(memory))
    if np.bincount(places, minlength=len(place)).tolist() != list(counts.values()):
        return unknown
    # Sorted within each slice of time, the order compresses to the size of a histogram.
    slices = ((np.arange(len(places)) + 0.5) / len(places) * TIME_SLICES).astype(int)
    return np.sort(slices * len(place) + places) % len(place)


def job_number(job_id: object) -> int:
    """A number for a job's id that all experiments of a batch share, and 0 for no job."""
    return job_id if isinstance(job_id, int) else zlib.crc32(str(job_id or "").encode())


def whole_job(numbers: Any) -> Any:
    """The numbers of jobs, from those of their chunks."""
    return numbers & (1 << _ID_BITS) - 1


def _chunk_number(datum: Datum) -> int:
    return job_number(datum.get("job_id")) | datum["metadata"].get(CHUNK, 0) << _ID_BITS


STOCK_TYPES = ("T1", "T2Ramsey", "RamseyXY", "T2Hahn", "ZZRamsey")


def stock_setting(kind: str, circuit: Mapping[str, Any], known: Mapping[str, Any]) -> Setting:
    """The setting of a circuit with this metadata.

    `known` has the experiment's ``osc_freq`` and ``num_echoes``, as far as they are known. The
    first √X prepares |−i⟩, the last reads Y, and an Rz between them lowers the frequency.
    """
    delay = float(circuit["xval"])
    shift = -float(known.get("osc_freq", 0.0))
    if kind == "T1":
        return Setting(delay, ("Zm",), "Z")
    if kind == "T2Hahn":
        # After an even number of echoes the last pulse is reversed, as if the start had been.
        echoes = known.get("num_echoes", 1)
        pulses = (f"cpmg{echoes}",) if echoes else ()
        return Setting(delay, ("Ym" if echoes % 2 else "Yp",), "Y", pulses)
    if kind == "ZZRamsey":
        spectator = "Zm" if circuit["series"] == "1" else "Zp"
        return Setting(delay, ("Ym", spectator), "YI", (HAHN_ECHO,) * 2, shift)
    return Setting(delay, ("Xm" if circuit.get("series") == "Y" else "Ym",), "Y", (), shift)
