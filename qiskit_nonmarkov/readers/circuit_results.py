"""Convert between the raw data of an `ExperimentData` and a `Dataset`.

A "datum" is one circuit's entry in the raw data: a dictionary with "counts", "metadata", "job_id"
and, if the order of the shots is known, "memory". It may come from one of our circuits or from a
stock experiment of Qiskit Experiments.
"""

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

# The key under which a circuit's metadata says in which chunk of its job the circuit ran.
CHUNK = "chunk"
# An entry of `Dataset.jobs` has the checksum of the job's id in its lowest bits, and the number of
# the chunk above them.
_ID_BITS = 32


def from_circuit_data(
    qubits: Sequence[int],
    settings: Sequence[Setting],
    raw: Sequence[Datum],
    gate_time: float | None,
) -> Dataset:
    """Return the dataset of circuits' counts, with their jobs and the order of their shots.

    Args:
        qubits: The physical qubits, main qubit first.
        settings: The setting of each circuit.
        raw: The datum of each circuit.
        gate_time: The duration of a one-qubit gate in seconds, if it is known.

    Raises:
        InputError: If a circuit has no counts, or counts that do not match its setting.
    """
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
    """Return whether a datum holds I and Q (``meas_level=1``) in place of counts."""
    return "counts" not in datum and datum.get("meas_level") == 1


def from_kerneled_data(
    qubits: Sequence[int], settings: Sequence[Setting], raw: Sequence[Datum]
) -> Dataset:
    """Return the dataset of circuits that each measure I and Q of one qubit.

    Single shots are averaged, and the points are then read as a lab's table of I and Q is. So the
    dataset has an unknown scale, and its noise will be taken from the scatter. The arguments are as
    for `from_circuit_data`.

    Raises:
        InputError: If a circuit lacks finite I and Q of one qubit, or all points are equal.
    """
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
    """Yield one datum for each row, as the inverse of `from_circuit_data`.

    A dataset does not keep the ids of its jobs, so "job_id" is the job's number.
    """
    boundaries = np.arange(1, len(dataset))
    order = np.argsort(dataset.outcome_rows, kind="stable")
    groups = np.split(order, np.searchsorted(dataset.outcome_rows[order], boundaries))
    shots = dataset.shot_outcomes
    histories = np.split(shots, np.searchsorted(dataset.outcome_rows[shots], boundaries))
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
    """Validate a circuit's counts, and drop the bits that readouts during its idle wrote.

    Some devices, such as IQM's, allow a classical bit to be written only once. Each readout during
    the idle then has a further bit, to the left of the final measurement's. `number` is the
    circuit's index, for messages.
    """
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
    """Return the counts of circuit `number`, or raise `InputError` if absent or invalid."""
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
    """Return the outcome of each shot in order of time, as an index into the keys of `counts`.

    The order is kept only to a resolution of one in `TIME_SLICES`.

    Args:
        counts: One circuit's counts.
        memory: The same circuit's shots, as bit strings or in hexadecimal, or None.

    Returns:
        Integers of shape (shots,), or an empty array if `memory` does not match the counts.
    """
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
    """Return a checksum of a job's id, by which all experiments of a batch know the same job.

    No id gives 0. An integer is already such a number, and is returned as it is.
    """
    return job_id if isinstance(job_id, int) else zlib.crc32(str(job_id or "").encode())


def whole_job(numbers: Any) -> Any:
    """Return values of `Dataset.jobs` without their chunks, so that a job's rows all agree."""
    return numbers & (1 << _ID_BITS) - 1


def _chunk_number(datum: Datum) -> int:
    """Return a circuit's entry in `Dataset.jobs`, which combines its job and its chunk."""
    return job_number(datum.get("job_id")) | datum["metadata"].get(CHUNK, 0) << _ID_BITS


STOCK_TYPES = ("T1", "T2Ramsey", "RamseyXY", "T2Hahn", "ZZRamsey")


def stock_setting(kind: str, circuit: Mapping[str, Any], known: Mapping[str, Any]) -> Setting:
    """Return the setting of one circuit of a stock experiment.

    In the Ramsey and echo circuits, the first √X prepares |−i⟩ ("Ym"), and the last √X turns the
    measurement into one of Y. The Rz between them lowers the apparent frequency, so the detuning is
    minus ``osc_freq``.

    Args:
        kind: The experiment's type, one of `STOCK_TYPES`.
        circuit: The circuit's metadata, with the delay in seconds as "xval".
        known: The experiment's ``osc_freq`` in Hz and ``num_echoes``, as far as they are known.
            They default to 0 and 1.
    """
    delay = float(circuit["xval"])
    shift = -float(known.get("osc_freq", 0.0))
    if kind == "T1":
        return Setting(delay, ("Zm",), "Z")
    if kind == "T2Hahn":
        # After an even number of echoes the last pulse is reversed, which is equivalent to starting
        # in the opposite state.
        echoes = known.get("num_echoes", 1)
        pulses = (f"cpmg{echoes}",) if echoes else ()
        return Setting(delay, ("Ym" if echoes % 2 else "Yp",), "Y", pulses)
    if kind == "ZZRamsey":
        spectator = "Zm" if circuit["series"] == "1" else "Zp"
        return Setting(delay, ("Ym", spectator), "YI", (HAHN_ECHO,) * 2, shift)
    return Setting(delay, ("Xm" if circuit.get("series") == "Y" else "Ym",), "Y", (), shift)
