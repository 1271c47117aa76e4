"""The simulator's arguments, checked and brought into one form."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.common.errors import InputError

PerQubit = float | Sequence[Any] | Mapping[int, Any] | np.ndarray
PerPair = Mapping[tuple[int, int], float]
Hidden = Mapping[int, Mapping[str, float] | Sequence[Mapping[str, float]]]

PairRecords = Mapping[tuple[int, int], Mapping[str, float]]
Switches = tuple[list[tuple[float, float]], ...]

# Each key's default and range. None marks a key that must be given.
_FLUCTUATOR = {
    "splitting": (None, -1e10, 1e10),
    "rate": (0.0, 0, 1e8),
    "population": (0.5, 0, 1),
    "equilibrium": (np.nan, 0, 1),
}
_DEFECT = {
    "coupling": (None, 0, 1e10),
    "detuning": (0.0, -1e10, 1e10),
    "lifetime": (np.inf, 1e-12, np.inf),
}


_SWITCH = {"factor": (None, 1e-3, 1e3), "dwell": (5.0, 1e-3, np.inf)}
# NaN stands for the qubit's usual value.
_SECOND_STATE = {
    "share": (None, 0, 1),
    "t1": (np.nan, 1e-12, np.inf),
    "beat_frequency": (np.nan, 0, 1e10),
}
_READOUT_EFFECT = {
    "phase": (0.0, -np.pi, np.pi),
    "dephasing": (0.0, 0, 0.5),
    "flip": (0.0, 0, 0.5),
    "pulse_share": (0.5, 0, 1),
}
_COLLISION = {name: _DEFECT[name] for name in ("coupling", "detuning")}


class HiddenSite(NamedTuple):
    """A fluctuator or defect: its qubit, its J or g in rad/s, and its entries in a `Device`."""

    qubit: int
    exchanges: bool
    strength: float
    columns: dict[str, float]


class SecondState(NamedTuple):
    """A state that a qubit is in for a `share` of the shots.

    Attributes:
        extra_rate: Its relaxation rate minus the usual one, in 1/s.
        extra_beat: Its beat minus the usual one, in rad/s.
    """

    share: float
    extra_rate: float
    extra_beat: float


class Collision(NamedTuple):
    """Two qubits, their g, and how far the second is driven above the first, in rad/s."""

    first: int
    second: int
    coupling: float
    detuning: float


class ReadoutDisturbance(NamedTuple):
    """What a measurement does to that other qubit."""

    qubit: int
    phase: float
    dephasing: float
    flip: float
    pulse_share: float


def per_qubit(
    name: str, given: PerQubit | None, num_qubits: int, default: float, limits: tuple[float, float]
) -> np.ndarray:
    """One value per qubit, from one for all, a list or a dictionary."""
    values = np.full((num_qubits, 2) if name == "readout_error" else num_qubits, float(default))
    if given is None:
        return values
    if isinstance(given, Mapping):
        entries = dict(given)
    elif not np.iterable(given):
        entries = dict.fromkeys(range(num_qubits), given)
    elif len(entries := dict(enumerate(np.asarray(given, dtype=object)))) != num_qubits:
        raise InputError(f"{name} needs one value per qubit ({num_qubits}), got {len(entries)}.")
    for qubit, value in entries.items():
        _check_qubit(name, qubit, num_qubits)
        try:
            values[qubit] = value
        except (TypeError, ValueError):
            raise InputError(f"{name} of qubit {qubit} cannot be {value!r}.") from None
    _check_range(name, values, *limits)
    return values


def couplings(f_zz: PerPair, num_qubits: int) -> list[dict[int, float]]:
    """Each qubit's J by neighbour."""
    found: list[dict[int, float]] = [{} for _ in range(num_qubits)]
    for edge, frequency in f_zz.items():
        first, second = _checked_pair("f_zz", edge, num_qubits)
        if second in found[first] or not np.isfinite(frequency):
            raise InputError(f"f_zz needs one finite value for the edge {edge}.")
        found[first][second] = found[second][first] = np.pi * frequency
    return found


def crosstalk(
    given: float | PerPair | None, neighbours: list[dict[int, float]]
) -> tuple[dict[int, float], ...]:
    """Each qubit's shift of P(1) by the qubit that causes it."""
    if not isinstance(given, Mapping):
        given = {(a, b): given or 0.0 for a, around in enumerate(neighbours) for b in around}
    found: tuple[dict[int, float], ...] = tuple({} for _ in neighbours)
    for pair, shift in given.items():
        source, target = _checked_pair("readout_crosstalk", pair, len(neighbours))
        _check_range("readout_crosstalk", shift, -0.5, 0.5)
        if shift:
            found[target][source] = shift
    return found


def hidden_sites(given: Mapping[str, Any], frequencies: np.ndarray) -> Iterator[HiddenSite]:
    """The fluctuators and the defects, for qubits with these frequencies in rad/s."""
    for qubit, entry in _records(
        "fluctuators", given["fluctuators"], len(frequencies), _FLUCTUATOR
    ):
        start = entry["population"]
        thermal = start if np.isnan(entry["equilibrium"]) else entry["equilibrium"]
        columns = {"relaxation": entry["rate"], "thermal": thermal, "preparation_error": start}
        yield HiddenSite(qubit, False, np.pi * entry["splitting"], columns)
    for qubit, entry in _records("defects", given["defects"], len(frequencies), _DEFECT):
        frequency = frequencies[qubit] + 2 * np.pi * entry["detuning"]
        columns = {"relaxation": 1 / entry["lifetime"], "frequency": frequency}
        yield HiddenSite(qubit, True, 2 * np.pi * entry["coupling"], columns)


def switches(given: Hidden | None, num_sites: int, num_qubits: int) -> Switches:
    """The factor and the dwell time of each switch of each site's relaxation rate."""
    found: Switches = tuple([] for _ in range(num_sites))
    for qubit, entry in _records("relaxation_switches", given, num_qubits, _SWITCH):
        found[qubit].append((entry["factor"], entry["dwell"]))
    return found


def second_states(
    given: Hidden | None, num_sites: int, rates: np.ndarray, beats: np.ndarray
) -> tuple[list[SecondState], ...]:
    """Each site's second states, for qubits with these usual rates in 1/s and beats in rad/s."""
    found: tuple[list[SecondState], ...] = tuple([] for _ in range(num_sites))
    for qubit, entry in _records("second_states", given, len(rates), _SECOND_STATE):
        extras = 1 / entry["t1"] - rates[qubit], 2 * np.pi * entry["beat_frequency"] - beats[qubit]
        found[qubit].append(SecondState(entry["share"], *np.nan_to_num(extras)))
    return found


def collisions(given: PairRecords | None, num_qubits: int) -> Iterator[Collision]:
    """The pairs of qubits that exchange energy."""
    if not isinstance(given or {}, Mapping):
        raise InputError(f"collisions must be a dictionary by pair of qubits, got {given!r}.")
    seen: set[int] = set()
    for pair, record in (given or {}).items():
        first, second = _checked_pair("collisions", pair, num_qubits)
        if seen.intersection(pair):
            raise InputError(f"A qubit can be in only one of the collisions; {pair} has another.")
        seen.update(pair)
        for _, entry in _records("collisions", {first: record}, num_qubits, _COLLISION):
            yield Collision(
                first, second, 2 * np.pi * entry["coupling"], 2 * np.pi * entry["detuning"]
            )


def readout_effects(
    given: PairRecords | None, num_qubits: int
) -> tuple[list[ReadoutDisturbance], ...]:
    """By the qubit that is read, what that does to others."""
    if not isinstance(given or {}, Mapping):
        raise InputError(f"readout_effects must be a dictionary by pair of qubits, got {given!r}.")
    found: tuple[list[ReadoutDisturbance], ...] = tuple([] for _ in range(num_qubits))
    for pair, record in (given or {}).items():
        idle, read = _checked_pair("readout_effects", pair, num_qubits)
        for _, entry in _records("readout_effects", {idle: record}, num_qubits, _READOUT_EFFECT):
            found[read].append(ReadoutDisturbance(idle, **entry))
    return found


def _records(
    name: str, given: Hidden | None, num_qubits: int, keys: Mapping[str, tuple]
) -> Iterator[tuple[int, dict[str, float]]]:
    required = {key for key, (default, *_) in keys.items() if default is None}
    needed = "".join(f"{key!r} and " for key in required)
    if not isinstance(given or {}, Mapping):
        raise InputError(f"{name} must be a dictionary by qubit, got {given!r}.")
    for qubit, records in (given or {}).items():
        _check_qubit(name, qubit, num_qubits)
        for record in records if isinstance(records, list | tuple) else [records]:
            if not isinstance(record, Mapping) or required - record.keys() or record.keys() - keys:
                raise InputError(
                    f"Each of the {name} is a dictionary with {needed}any of "
                    f"{[key for key in keys if key not in required]}; qubit {qubit} has {record!r}."
                )
            for key, value in record.items():
                _check_range(f"The {key} of the {name}", value, *keys[key][1:])
            yield qubit, {key: record.get(key, spec[0]) for key, spec in keys.items()}


def _checked_pair(name: str, pair: Any, num_qubits: int) -> tuple[int, int]:
    if np.shape(pair) != (2,) or pair[0] == pair[1] or min(pair) < 0 or max(pair) >= num_qubits:
        raise InputError(f"{name} needs pairs of different qubits below {num_qubits}: {pair}.")
    return pair


def _check_qubit(name: str, qubit: int, num_qubits: int) -> None:
    if qubit not in range(num_qubits):
        raise InputError(f"{name} names qubit {qubit}, but there are {num_qubits} qubits.")


def _check_range(name: str, given: Any, low: float, high: float) -> None:
    values = np.ravel(given)
    if (outside := values[~((values >= low) & (values <= high))]).size:
        raise InputError(f"{name} must lie between {low:g} and {high:g}, got {outside[0]:g}.")
