"""Which echo scheme the fitted model calls for, and what it would gain."""

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.search import SPECTATOR_ZZ
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import scheme_sequences

# Pulses have errors of their own, which a smaller gain would not repay.
WORTHWHILE_GAIN = 1.02


def predicted_gain(environment: Environment, scheme: str, duration: float) -> np.ndarray:
    """The RMS of |ξ₂| over idles up to `duration` under `scheme`, divided by that without it."""
    times = duration * (np.arange(150) + 0.5) / 150
    pulses = scheme_sequences(scheme, 1 + len(environment.spectators))
    # An exchange treats the states along the pulses' axis and across it differently.
    starts = (1.0, 1j) if environment.exchanges else (1.0,)
    echoed = np.mean([np.abs(environment.coherence(times, pulses, s)) ** 2 for s in starts], axis=0)
    return np.sqrt(echoed.sum(axis=1) / (np.abs(environment.coherence(times)) ** 2).sum(axis=1))


def scheme_for(fit: Fit, source: Estimate) -> str:
    """A staggered echo removes whatever a simultaneous one does, so it is the answer in doubt."""
    is_coupled = SPECTATOR_ZZ in fit.search.sources(fit.search.best)
    return "staggered" if is_coupled or (source.doubt and len(fit.qubits) > 1) else "simultaneous"


def recommend(fit: Fit, source: Estimate, relaxation_doubt: str | None) -> list[Estimate]:
    """``decoupling_scheme``, and ``decoupling_gain`` if there is a scheme to recommend."""
    main, prepared = fit.qubits[:1], fit.observations.preparations[0]
    if doubt := fit.doubt or fit.ambiguity:
        return [
            Estimate("decoupling_scheme", "none", main, doubt=f"there is no advice, as {doubt}")
        ]
    if not fit.search.best.model.shape:
        return [Estimate("decoupling_scheme", "none", main, doubt=source.doubt or relaxation_doubt)]
    scheme = scheme_for(fit, source)
    gain, error = fit.estimate(
        lambda model: predicted_gain(model.environment(prepared), scheme, fit.duration)
    )
    if gain < WORTHWHILE_GAIN:
        effect = (
            f"lower the coherence to {gain:.2f} of its value"
            if gain < 0.99
            else "gain less than 2%"
        )
        doubt = relaxation_doubt or ("the gain is uncertain" if gain + 2 * error > 1.1 else None)
        return [
            Estimate("decoupling_scheme", "none", main, doubt=doubt, note=f"an echo would {effect}")
        ]
    note = None
    if scheme == "simultaneous" and len(fit.likelihood.labelled) < max(len(fit.qubits) - 1, 1):
        note = "not every neighbour's ZZ was measured, and only a staggered echo would remove it"
    doubt = relaxation_doubt or (
        "the data do not show that it helps" if gain - 2 * error < 1 else None
    )
    return [
        Estimate("decoupling_scheme", scheme, main, doubt=doubt, note=note),
        Estimate(
            "decoupling_gain",
            gain,
            main,
            error,
            doubt=doubt or (source.doubt and "the source is in doubt"),
        ),
    ]
