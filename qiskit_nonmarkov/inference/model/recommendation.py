"""Which echo scheme the fitted model calls for, and what it would gain."""

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.model.expectation import ENVELOPE
from qiskit_nonmarkov.inference.model.spectator_fit import SpectatorFit
from qiskit_nonmarkov.physics.sequences import echoed_coherence
from qiskit_nonmarkov.physics.spectators import CoherenceModel

# Pulses have errors of their own, which a smaller gain would not repay.
_WORTHWHILE_GAIN = 1.02


def predicted_gain(model: CoherenceModel, scheme: str, duration: float) -> float:
    """The RMS of |ξ₂| over idles up to `duration` under `scheme`, divided by that without it."""
    times = duration * (np.arange(200) + 0.5) / 200
    echoed, free = echoed_coherence(model, scheme, times), np.abs(model(times))
    return float(np.linalg.norm(echoed) / np.linalg.norm(free))


def recommend(fit: SpectatorFit, source: Estimate, rng: np.random.Generator) -> list[Estimate]:
    """``decoupling_scheme``, and ``decoupling_gain`` if there is a scheme to recommend."""
    main = fit.qubits[:1]
    if fit.dead:
        return [Estimate("decoupling_scheme", "none", main, doubt=fit.dead)]
    if source.value == "none" and ENVELOPE not in fit.solution.terms:
        return [Estimate("decoupling_scheme", "none", main, doubt=source.doubt)]
    # A staggered echo removes whatever a simultaneous one does, so it is also the answer in doubt.
    scheme = "simultaneous" if source.value in ("none", "local_beat") else "staggered"
    gain, *draws = (
        predicted_gain(fit.coherence(values), scheme, fit.duration)
        for values in (fit.values, *fit.draws(20, rng))
    )
    if gain < _WORTHWHILE_GAIN:
        slight = "an echo would gain less than 2%"
        return [Estimate("decoupling_scheme", "none", main, doubt=source.doubt, note=slight)]
    note = None
    if scheme == "simultaneous" and len(fit.likelihood.labelled) < max(len(fit.qubits) - 1, 1):
        note = "not every neighbour's ZZ was measured, and only a staggered echo would remove it"
    doubt = fit.doubt or ("the source is in doubt" if source.doubt else None)
    return [
        Estimate("decoupling_scheme", scheme, main, doubt=fit.doubt, note=note),
        Estimate("decoupling_gain", gain, main, float(np.std(draws)), doubt=doubt),
    ]
