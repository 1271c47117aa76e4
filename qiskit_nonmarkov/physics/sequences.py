"""Pulse sequences: when a qubit gets X pulses during an idle.

A sequence is named by its family and its number of pulses. ``cpmg2`` has them at 1/4 and 3/4 of
the idle, and ``cpmg1`` is a Hahn echo. ``pdd2`` has them at 1/2 and at the end.
"""

import re
from functools import cache

import numpy as np

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.physics.spectators import CoherenceModel, TwoStateFactor

FREE = "free"
# Pulses whose times a table does not give. The witnesses need none; the model does.
UNKNOWN = "unknown"
MAX_PULSES = 1024

# The sequences of the main qubit and of its spectators.
SCHEMES = {"simultaneous": ("cpmg2", "cpmg2"), "staggered": ("cpmg2", "pdd2")}

_NAME = re.compile(r"(cpmg|pdd)([1-9]\d*)")
QUARTERS = 4


@cache
def pulse_times(sequence: str) -> tuple[float, ...]:
    """When the pulses fall, as shares of the idle.

    >>> pulse_times("cpmg2"), pulse_times("pdd2"), pulse_times("free")
    ((0.25, 0.75), (0.5, 1.0), ())
    """
    if sequence == FREE:
        return ()
    if not (match := _NAME.fullmatch(sequence)) or int(match[2]) > MAX_PULSES:
        raise InputError(
            f"{sequence!r} is no pulse sequence. Use free, or cpmgN or pddN with up to "
            f"{MAX_PULSES} pulses, such as cpmg1 for a Hahn echo."
        )
    count, lead = int(match[2]), 0.5 * (match[1] == "cpmg")
    return tuple((k - lead) / count for k in range(1, count + 1))


def check_scheme(scheme: object) -> None:
    """Raise unless `scheme` names an echo scheme."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"decoupling must be 'simultaneous' or 'staggered', got {scheme!r}.")


def scheme_pulses(scheme: str | None, num_qubits: int) -> tuple[str, ...]:
    """Each qubit's sequence under an echo scheme, main qubit first. It is empty for no scheme."""
    if scheme is None:
        return ()
    check_scheme(scheme)
    main, spectator = SCHEMES[scheme]
    return (main, *[spectator] * (num_qubits - 1))


def read_pulses(text: str, num_qubits: int) -> tuple[str, ...]:
    """The inverse of `scheme_name`. Qubits beyond those that `text` names get no pulses.

    Any other name, such as XY4, stands for pulses on all qubits at unknown times.
    """
    names = text.lower().split()
    if set(names) <= {"none", FREE}:
        return ()
    if names[0] in SCHEMES:
        return scheme_pulses(names[0], num_qubits)
    if not any(name == FREE or _NAME.fullmatch(name) for name in names):
        return (UNKNOWN,) * num_qubits
    if len(names) > num_qubits:
        raise InputError(f"{text!r} names {len(names)} sequences for {num_qubits} qubits.")
    for name in names:
        pulse_times(name)
    return (*names, *[FREE] * (num_qubits - len(names)))


def scheme_name(pulses: tuple[str, ...]) -> str | None:
    """The echo scheme with these sequences, or else the sequences' own names."""
    named = (scheme for scheme in SCHEMES if scheme_pulses(scheme, len(pulses)) == pulses)
    return next(named, " ".join(pulses)) if pulses else None


def echoed_coherence(model: CoherenceModel, scheme: str, times: np.ndarray) -> np.ndarray:
    """The value of |ξ₂| after an idle of each length under `scheme`, with ideal pulses.

    The main qubit's echo cancels its detuning, its beat and slow noise exactly.
    """
    main_pulses, spectator_pulses = (4 * np.array(pulse_times(s)) for s in SCHEMES[scheme])
    coherence = np.exp(-model.transverse_rate * times)
    for spectator in model.spectators:
        state = np.outer(spectator.populations(), np.ones_like(times))
        excited = TwoStateFactor(spectator.coupling, spectator.decay, 1.0)
        from_excited = excited.amplitudes(times / QUARTERS)
        from_ground = np.exp(-1j * spectator.coupling * times / QUARTERS)
        for quarter in range(1, QUARTERS + 1):
            state, ground = from_excited * state[1], from_ground * state[0]
            state[0] += ground
            if quarter in main_pulses:
                # The coherence turns into its conjugate, which is the same as reversing J.
                state = state.conj()
            if quarter in spectator_pulses:
                state = state[::-1]
        coherence = coherence * np.abs(state.sum(axis=0))
    return coherence
