"""Check the analysis options, and convert them between their three forms.

A user may give an option in several ways, such as a list, a dictionary by qubit or a readout
mitigator. `plain_options` checks it and makes *plain* JSON of it, which a run stores so that it can
be analysed again in the same way. `context_of` turns the plain form into the `Context` that the
inference takes.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.caveats import CAVEATS, NONLINEAR_SWEEPS, Caveat, NonlinearSweep
from qiskit_nonmarkov.inference.core.findings import Constraints, Context
from qiskit_nonmarkov.inference.core.readout import supplied_readouts
from qiskit_nonmarkov.inference.decide.kernel import check_route
from qiskit_nonmarkov.inference.model import names
from qiskit_nonmarkov.inference.quality.data_concerns import concern_of_caveat
from qiskit_nonmarkov.noise.qubit import checked_idle_time

# The options that are dictionaries by the name of a fit parameter.
BY_PARAMETER = ("p0", "bounds", "fixed_parameters")

# In Hz. A larger detuning would exceed the frequency of the qubit itself.
_LARGEST_DETUNING = 1e10
# The options that decide the results, and that a run therefore stores. The others only say how the
# results are delivered.
KEPT = (
    "seed",
    "assignment_matrices",
    "spectator_t1",
    "kernel_route",
    "compare_models",
    "detuning",
    "idle_time",
    *BY_PARAMETER,
)


def plain_options(options: Mapping[str, Any], qubits: Sequence[int]) -> dict[str, Any]:
    """Check the options that a run stores, and return them as plain JSON.

    Args:
        options: Analysis options as the user gave them. Those not in `KEPT` are dropped.
        qubits: The physical qubits, the main qubit first. Options given as lists follow this order.

    Returns:
        The options. JSON has no integer keys, so one that is given by qubit becomes a list of pairs
        [qubit, value].

    Raises:
        InputError: If an option is invalid.
    """
    plain = {name: options[name] for name in KEPT if name in options}
    if (seed := plain.get("seed")) is not None:
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed must be a non-negative integer or None, got {seed!r}.")
        plain["seed"] = int(seed)
    check_route(plain.get("kernel_route", "auto"))
    if (detuning := plain.get("detuning")) is not None:
        if not isinstance(detuning, Real) or not abs(float(detuning)) < _LARGEST_DETUNING:
            raise InputError(f"detuning must be a number in Hz, got {detuning!r}.")
        plain["detuning"] = float(detuning)
    if plain.get("idle_time") is not None:
        plain["idle_time"] = checked_idle_time(plain["idle_time"])
    if (matrices := plain.get("assignment_matrices")) is not None:
        if hasattr(matrices, "assignment_matrix"):
            # A mitigator of a whole chip serves any part of it.
            matrices = {q: matrices.assignment_matrix([q]) for q in qubits if q in matrices.qubits}
            if not matrices:
                raise InputError(f"The mitigator covers none of the qubits {list(qubits)}.")
        by_qubit = _by_qubit("assignment_matrices", matrices, qubits)
        supplied_readouts(by_qubit)
        plain["assignment_matrices"] = [
            [q, np.asarray(m, float).tolist()] for q, m in by_qubit.items()
        ]
    if (given := plain.get("spectator_t1")) is not None:
        by_qubit = _by_qubit("spectator_t1", given, qubits[1:], qubits)
        times = {q: float(getattr(t1, "nominal_value", t1)) for q, t1 in by_qubit.items()}
        if not all(0 < t1 < 1 for t1 in times.values()):
            raise InputError(f"spectator_t1 must be positive times in seconds, got {times}.")
        plain["spectator_t1"] = [list(pair) for pair in times.items()]
    return plain | plain_constraints({n: plain[n] for n in BY_PARAMETER if n in plain}, qubits)


def as_options(plain: Mapping[str, Any], qubits: Sequence[int]) -> dict[str, Any]:
    """Convert plain options back for `set_options`, without the entries of other qubits."""
    by_qubit = {
        name: {qubit: value for qubit, value in plain[name] if qubit in qubits}
        for name in ("assignment_matrices", "spectator_t1")
        if plain.get(name) is not None
    }
    by_parameter = {
        name: {
            parameter: value
            for parameter, value in plain[name].items()
            if names.is_of(parameter, qubits)
        }
        for name in BY_PARAMETER
        if name in plain
    }
    return {**plain, **by_qubit, **by_parameter}


def context_of(plain: Mapping[str, Any], run: Mapping[str, Any], qubits: Sequence[int]) -> Context:
    """Collect all that the inference needs to know besides the counts.

    Args:
        plain: The options, as `plain_options` returns them.
        run: This package's entry in the run's metadata, with what the backend listed and what a
            reader of tables had to guess.
        qubits: The physical qubits of the dataset, in the order of the run's ``pulse_errors``.
    """
    broken: dict[int, list[int]] = {}
    for main, neighbour in run.get("broken_neighbours", []):
        broken.setdefault(main, []).append(neighbour)
    return Context(
        seed=plain.get("seed"),
        readouts=supplied_readouts(dict(plain.get("assignment_matrices") or [])),
        known_t1=dict(plain.get("spectator_t1") or []),
        kernel_route=plain.get("kernel_route", "auto"),
        compare_models=plain.get("compare_models", False),
        detuning=plain.get("detuning") or 0.0,
        detuning_is_unknown=run.get("detuning_is_unknown", False),
        broken_neighbours=broken,
        pulse_errors=dict(zip(qubits, run.get("pulse_errors", []), strict=False)),
        gate_durations=run.get("gate_durations") or _one_qubit_gates(run.get("gate_time"), qubits),
        idle_time=plain.get("idle_time"),
        constraints=constraints_of(plain),
        concerns=[concern_of_caveat(Caveat(*stored)) for stored in run.get(CAVEATS, [])],
        nonlinear_sweeps=[NonlinearSweep(*stored) for stored in run.get(NONLINEAR_SWEEPS, [])],
        num_verdicts=run.get("num_verdicts", 1),
    )


def _one_qubit_gates(duration: float | None, qubits: Sequence[int]) -> list[list[Any]]:
    """Return ``gate_durations`` for a run that stored only the typical duration of a pulse."""
    return [["sx", [qubit], duration] for qubit in qubits if duration]


def _by_qubit(
    name: str, given: Any, listed: Sequence[int], allowed: Sequence[int] = ()
) -> dict[int, Any]:
    """Return an option as a dictionary by qubit, whether it was given as one or as a list.

    Args:
        name: The name of the option, for messages.
        given: The user's value.
        listed: The qubits that the entries of a list stand for.
        allowed: The qubits that a dictionary may name. By default, those in `listed`.

    Raises:
        InputError: If a list has the wrong length, or a dictionary names another qubit.
    """
    if not isinstance(given, Mapping):
        if not np.iterable(given) or len(given := list(given)) != len(listed):
            raise InputError(
                f"{name} needs {len(listed)} entries, for the qubits {list(listed)}, "
                f"or a dictionary by qubit; got {given!r}."
            )
        return dict(zip(listed, given, strict=True))
    known = {str(qubit) for qubit in allowed or listed}
    if absent := [qubit for qubit in given if str(qubit) not in known]:
        raise InputError(f"{name} names the qubits {absent}, but there are only {list(listed)}.")
    return {int(qubit): value for qubit, value in given.items()}


def no_constraints() -> dict[str, dict]:
    """Return the defaults of ``p0``, ``bounds`` and ``fixed_parameters``: empty dictionaries."""
    return {option: {} for option in BY_PARAMETER}


def without_foreign_names(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return broadcast options without the fit parameters that belong to other analyses.

    A composite sends the same ``p0``, ``bounds`` and ``fixed_parameters`` to all its analyses, so
    these may name the parameters of a stock fit.
    """
    kept = dict(options)
    for option in BY_PARAMETER:
        if isinstance(given := kept.get(option), Mapping):
            kept[option] = {name: value for name, value in given.items() if names.parse(name)}
    return kept


def plain_constraints(options: Mapping[str, Any], qubits: Sequence[int]) -> dict[str, dict]:
    """Check ``p0``, ``bounds`` and ``fixed_parameters``, and return them as plain JSON.

    The values are in SI units. JSON has no infinity, so a missing bound is None.

    Raises:
        InputError: If a parameter is unknown, or a value is impossible or outside its bounds.
    """
    plain: dict[str, dict] = {}
    for option, given in options.items():
        if not isinstance(given, Mapping | None):
            raise InputError(f"{option} must be a dictionary by parameter name, got {given!r}.")
        names.check_names(option, given or {}, qubits)
        read = _bounds if option == "bounds" else _value
        plain[option] = {
            name: read(option, name, setting) for name, setting in (given or {}).items()
        }
    _check_within_bounds(constraints_of(plain))
    return plain


def constraints_of(plain: Mapping[str, Any]) -> Constraints:
    """Return the starting values, bounds and fixed values of plain options, for the inference."""
    bounds = {
        name: (-math.inf if low is None else low, math.inf if high is None else high)
        for name, (low, high) in plain.get("bounds", {}).items()
    }
    return Constraints(plain.get("p0", {}), bounds, plain.get("fixed_parameters", {}))


def _value(option: str, name: str, given: Any) -> float:
    """Return a starting or fixed value as a float. Raise unless the parameter can take it."""
    value = getattr(given, "nominal_value", given)
    low, high = _possible(name)
    if not isinstance(value, Real) or not math.isfinite(value) or not low <= float(value) <= high:
        raise InputError(
            f"{option}[{name!r}] must be a finite number from {low:g} to {high:g} in SI units, "
            f"got {given!r}."
        )
    return float(value)


def _bounds(option: str, name: str, given: Any) -> list[float | None]:
    """Return bounds as [lower, upper], with None for no bound. Raise if they leave no room."""
    lowest, highest = _possible(name)
    try:
        low, high = given
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < high and low < highest and high > lowest):
        raise InputError(
            f"{option}[{name!r}] must be a pair (lower, upper) that leaves room between {lowest:g} "
            f"and {highest:g}, got {given!r}. For one value, use fixed_parameters."
        )
    return [bound if math.isfinite(bound) else None for bound in (low, high)]


def _possible(name: str) -> tuple[float, float]:
    """Return the lowest and the highest value that the model allows for a parameter.

    The fit works in scaled units, but the limits of a rate or a frequency are 0 or infinite, and so
    hold in SI units too.
    """
    parsed = names.parse(name)
    assert parsed is not None
    return parsed[0].lower, parsed[0].upper


def _check_within_bounds(constraints: Constraints) -> None:
    for name, value in [*constraints.p0.items(), *constraints.fixed.items()]:
        low, high = constraints.bounds.get(name, (-math.inf, math.inf))
        if not low <= value <= high:
            raise InputError(f"{name} = {value:g} lies outside its bounds, {low:g} to {high:g}.")
