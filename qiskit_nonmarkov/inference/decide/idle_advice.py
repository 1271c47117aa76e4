"""How many pulses an idle of a given length should get, and what they gain."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.records import DecouplingTable
from qiskit_nonmarkov.inference.decide.scheme import WORTHWHILE_GAIN, scheme_for
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import scheme_sequences

PULSE_COUNTS = (0, 2, 4, 8, 16, 32)
# More pulses must gain this much over fewer, for they have errors that no model lists.
_WORTH_MORE_PULSES = 1.015
# At most this share of an idle may be taken up by pulses.
_MAX_DUTY = 0.25


def idle_advice(fit: Fit, source: Estimate, doubt: str | None) -> list[Estimate]:
    """The pulses for the idle of the option ``idle_time``; by default, for where they help most."""
    if fit.doubt or fit.ambiguity:
        return []
    scheme, best = scheme_for(fit, source), fit.model.in_seconds(fit.duration)
    times = np.array([float(f"{t:.2g}") for t in fit.duration * np.arange(1, 17) / 24])
    times = np.array([fit.context.idle_time]) if fit.context.idle_time else times
    table = np.array([_coherence(fit, scheme, n, times, best)[0] for n in PULSE_COUNTS])
    helps = table.max(axis=0) - table[0]
    column = int(helps.argmax()) if helps.max() > 0.01 else len(times) * 3 // 4
    time = times[column : column + 1]
    free = partial(_coherence, fit, scheme, 0, time)
    count = 0
    for candidate in _improving(table[:, column]):
        pulsed = partial(_coherence, fit, scheme, candidate, time)
        rise, error = fit.estimate(lambda model, p=pulsed: p(model) - free(model))  # type: ignore[misc]
        # Under no model that the data allow may the advice do harm.
        if rise - 2 * error > (1 - WORTHWHILE_GAIN) * table[0, column]:
            count = candidate
            break
    pulsed, main = partial(_coherence, fit, scheme, count, time), fit.qubits[:1]
    known = {"idle_time": float(time[0]), "scheme": scheme if count else "none"}
    note = f"for an idle of {1e6 * time[0]:.3g} µs"
    if time[0] > 2 * fit.dataset.delays.max():
        doubt = doubt or "this idle is much longer than any that was measured"
    rows = [Estimate("idle_pulses", count, main, doubt=doubt, note=note, extra=known)]
    for name, quantity in (
        ("idle_error", partial(_infidelity, fit, scheme, 0, time)),
        ("decoupled_idle_error", partial(_infidelity, fit, scheme, count, time)),
        ("idle_coherence_gain", lambda model: pulsed(model) - free(model)),
    )[: 3 if count else 1]:
        value, error = fit.estimate(quantity)
        rows.append(Estimate(name, value, main, error, doubt=doubt, note=note, extra=known))
    return rows


def decoupling_table(fit: Fit, label: str) -> DecouplingTable:
    """What the pass manager chooses from."""
    model = fit.model.in_seconds(fit.duration)
    # A defect makes the coherence oscillate, under any pulses.
    main, times = model.main, np.geomspace(2e-7, 2e-3, 300 if model.exchanges else 60)
    alone = Environment(main["frequency"], main["decay"], main["dephasing"], (), model.terms)
    rows = [_with_pulses(fit, alone, "simultaneous", n, times, _in_phase)[0] for n in PULSE_COUNTS]
    return {
        "fit": label,
        "pulses": np.array(PULSE_COUNTS),
        "times": times,
        "coherence": np.array(rows),
    }


def _in_phase(coherence: np.ndarray) -> np.ndarray:
    """The part that has kept its phase. The table is too coarse to trust a phase that returns."""
    return np.abs(coherence) * np.minimum.accumulate(np.cos(np.angle(coherence)), axis=-1)


def _improving(coherences: np.ndarray) -> list[int]:
    """The numbers of pulses that beat all smaller ones, best first."""
    found, bar = [], WORTHWHILE_GAIN * coherences[0]
    for count, coherence in zip(PULSE_COUNTS[1:], coherences[1:], strict=True):
        if coherence > bar:
            found.append(count)
            bar = _WORTH_MORE_PULSES * coherence
    return found[::-1]


def _coherence(fit: Fit, scheme: str, count: int, times: np.ndarray, model: Model) -> np.ndarray:
    """|ξ₂| with the spectators as they were prepared."""
    environment = model.environment(fit.observations.preparations[0])
    return _with_pulses(fit, environment, scheme, count, times, np.abs)


def _with_pulses(
    fit: Fit, environment: Environment, scheme: str, count: int, times: np.ndarray, part: Callable
) -> np.ndarray:
    pulses = scheme_sequences(scheme, 1 + len(environment.spectators), count)
    # An exchange treats the states along the pulses' axis and across it differently.
    starts = (1.0, 1j) if environment.exchanges and count else (1.0,)
    kept = np.mean([part(environment.coherence(times, pulses, start)) for start in starts], axis=0)
    fits_in = count * (fit.dataset.gate_time or 0.0) <= _MAX_DUTY * times
    return kept * _survival(fit, count) * fits_in


def _survival(fit: Fit, count: int) -> float:
    """What the pulses leave of a Bloch vector, by their listed error or a larger measured one."""
    listed, loss = (
        2 * fit.context.pulse_errors.get(fit.qubits[0], 0.0),
        fit.model.main["pulse_loss"],
    )
    is_measured = loss > 3 * fit.error((0, "pulse_loss"))
    return float(np.exp(-count * max(min(listed, 0.1), loss * is_measured)))


def _infidelity(fit: Fit, scheme: str, count: int, time: np.ndarray, model: Model) -> np.ndarray:
    """One minus the average fidelity of the idle, once its mean phase is corrected."""
    environment = model.environment(fit.observations.preparations[0])
    pulses = scheme_sequences(scheme, 1 + len(environment.spectators), count)
    contrast = environment.excited(time, pulses) - environment.excited(time, pulses, start=0.0)
    return (
        0.5
        - (2 * _coherence(fit, scheme, count, time, model) + contrast * _survival(fit, count)) / 6
    )
