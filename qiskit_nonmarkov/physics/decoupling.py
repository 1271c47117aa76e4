"""Echo schemes, and the coherence that the spectator model predicts under them."""

import numpy as np

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.physics.spectators import CoherenceModel, TwoStateFactor

QUARTERS = 4

# After which quarters of the idle an X pulse falls: on the main qubit, and on its spectators.
PULSES: dict[str, tuple[tuple[int, ...], tuple[int, ...]]] = {
    "simultaneous": ((1, 3), (1, 3)),
    "staggered": ((1, 3), (2, 4)),
}


def check_scheme(scheme: object) -> None:
    """Raise unless `scheme` names an echo scheme."""
    if not isinstance(scheme, str) or scheme not in PULSES:
        raise InputError(f"decoupling must be 'simultaneous' or 'staggered', got {scheme!r}.")


def echoed_coherence(model: CoherenceModel, scheme: str, times: np.ndarray) -> np.ndarray:
    """The value of |ξ₂| after an idle of each length under `scheme`, with ideal pulses.

    The main qubit's echo cancels its detuning, its beat and slow noise exactly.
    """
    main_pulses, spectator_pulses = PULSES[scheme]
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
