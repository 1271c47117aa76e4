"""Check the arguments of `IdleNoiseSimulator`, and convert them to rates and angular frequencies.

The functions take an argument as the user gave it, and raise an `InputError` that names it if it is
malformed or out of range.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.common.errors import InputError

PerQubit = float | Sequence[Any] | Mapping[int, Any] | np.ndarray
PerPair = Mapping[tuple[int, int], float]
Hidden = Mapping[int, Mapping[str, float] | Sequence[Mapping[str, float]]]

PairRecords = Mapping[tuple[int, int], Mapping[str, float]]
Switches = tuple[list[tuple[float, float]], ...]

# The keys of each dictionary argument, as (default, lowest, highest). A default of None marks a
# required key. A fluctuator's equilibrium of NaN stands for its initial population.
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
    """A fluctuator or a defect, as a site that no circuit can address.

    Attributes:
        qubit: The qubit that the site is coupled to.
        exchanges: True for a defect, which exchanges energy; False for a fluctuator, which has ZZ.
        strength: The exchange coupling g or the ZZ coupling J, in rad/s.
        columns: The site's entries in the arrays of a `Device`, by name. All others are zero.
    """

    qubit: int
    exchanges: bool
    strength: float
    columns: dict[str, float]


class SecondState(NamedTuple):
    """A state with another relaxation rate or beat, which a qubit keeps for a whole shot.

    Attributes:
        share: The probability of the state in each shot.
        extra_rate: The relaxation rate in this state minus the usual rate, in 1/s.
        extra_beat: The beat in this state minus the usual beat, in rad/s.
    """

    share: float
    extra_rate: float
    extra_beat: float


class Collision(NamedTuple):
    """A frequency collision: two qubits so close in frequency that they exchange energy.

    Attributes:
        first: The qubit in whose frame the pair is simulated.
        second: The other qubit.
        coupling: The exchange coupling g, in rad/s.
        detuning: How far the second qubit is tuned and driven above the first, in rad/s.
    """

    first: int
    second: int
    coupling: float
    detuning: float


class ReadoutDisturbance(NamedTuple):
    """What one measurement does to another, idle qubit.

    Attributes:
        qubit: The idle qubit.
        phase: The angle of its rotation about Z, in radians.
        dephasing: The probability of a phase flip.
        flip: The probability of a bit flip, which is simulated as depolarization.
        pulse_share: The fraction of the measurement, from its start, over which the effect builds.
    """

    qubit: int
    phase: float
    dephasing: float
    flip: float
    pulse_share: float


def per_qubit(
    name: str, given: PerQubit | None, num_qubits: int, default: float, limits: tuple[float, float]
) -> np.ndarray:
    """Expand an argument to an array with one value for each qubit.

    Args:
        name: The argument's name, for messages.
        given: One number for all qubits, a list, a dictionary by qubit, or None.
        num_qubits: The size of the device.
        default: The value of a qubit for which none is given.
        limits: The lowest and the highest value allowed.

    Returns:
        An array of shape (qubits,), in the given unit. For ``readout_error`` it has the shape
        (qubits, 2), with P(1|0) and P(0|1).
    """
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
    """Convert f_zz in Hz by pair into each qubit's J = π·f_zz in rad/s by neighbour."""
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
    """Return, for each qubit, what each other excited qubit adds to its chance of reading 1.

    Args:
        given: One number for all coupled pairs, or a dictionary by (excited qubit, read qubit).
        neighbours: The result of `couplings`, which tells the coupled pairs.
    """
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
    """Yield a site for each fluctuator, and then for each defect.

    Args:
        given: All arguments of the simulator, by name.
        frequencies: The qubits' frequencies in rad/s, from which defects' detunings are counted.
    """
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
    """Return each site's switches of the relaxation rate, as (factor, dwell time in seconds)."""
    found: Switches = tuple([] for _ in range(num_sites))
    for qubit, entry in _records("relaxation_switches", given, num_qubits, _SWITCH):
        found[qubit].append((entry["factor"], entry["dwell"]))
    return found


def second_states(
    given: Hidden | None, num_sites: int, rates: np.ndarray, beats: np.ndarray
) -> tuple[list[SecondState], ...]:
    """Return each site's second states, as differences from its usual state.

    Args:
        given: The argument ``second_states``.
        num_sites: The number of qubits and hidden sites. Hidden sites get an empty list.
        rates: The qubits' usual relaxation rates, in 1/s.
        beats: The qubits' usual beats, in rad/s.
    """
    found: tuple[list[SecondState], ...] = tuple([] for _ in range(num_sites))
    for qubit, entry in _records("second_states", given, len(rates), _SECOND_STATE):
        extras = 1 / entry["t1"] - rates[qubit], 2 * np.pi * entry["beat_frequency"] - beats[qubit]
        found[qubit].append(SecondState(entry["share"], *np.nan_to_num(extras)))
    return found


def collisions(given: PairRecords | None, num_qubits: int) -> Iterator[Collision]:
    """Yield the pairs of qubits that exchange energy. A qubit can be in only one pair."""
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
    """Return, for each qubit, the effects that measuring it has on other qubits."""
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
    """Yield (qubit, record) for each dictionary in an argument, checked and with its defaults.

    Args:
        name: The argument's name, for messages.
        given: By qubit, one dictionary or a list of them.
        num_qubits: The size of the device.
        keys: The allowed keys, each with (default, lowest, highest).
    """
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
