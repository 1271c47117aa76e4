"""What a reader is told about the effect of readouts on idle qubits."""

from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.noise.idle import readout_error
from qiskit_nonmarkov.noise.records import ReadoutEffect, is_readout_effect
from qiskit_nonmarkov.noise.released_names import READOUT_PHASE, READOUT_RESULTS
from qiskit_nonmarkov.phrases import counted, percent


def verdict(effects: Sequence[ReadoutEffect]) -> str:
    """How many qubits are disturbed, and how much at the worst."""
    disturbed = [effect for effect in effects if any(map(is_readout_effect, effect.estimates))]
    undecided = sum(is_in_doubt(effect) and effect not in disturbed for effect in effects)
    if undecided == len(effects):
        return "These data do not tell what a readout of other qubits does to an idle one."
    text = f"A readout of other qubits disturbs {len(disturbed)} of {len(effects)} idle qubits"
    if len(effects) == 1:
        verb = "disturbs" if disturbed else "does not disturb"
        text = f"A readout of other qubits {verb} qubit {effects[0].qubits[0]}"
    if disturbed:
        worst = max(readout_error(effect.estimates) for effect in disturbed)
        text += f", and adds an error of up to {percent(worst)}"
    if undecided:
        text += f". For {counted(undecided, 'qubit')} the data cannot tell"
    return text + "."


def advice(effects: Sequence[ReadoutEffect]) -> list[str]:
    """What undoing the phases gains, and what an echo would not."""
    turned = [
        (effect.estimates, phase)
        for effect in effects
        if (phase := effect.estimate(READOUT_PHASE)) and is_readout_effect(phase)
    ]
    if not turned:
        return ["No readout gives a phase that could be undone."]
    before = np.mean([readout_error(estimates) for estimates, _ in turned])
    after = np.mean([readout_error(estimates, is_undone=True) for estimates, _ in turned])
    text = (
        f"Undo the phase of {counted(len(turned), 'qubit')} with an rz gate. That lowers the mean "
        f"error that a readout adds there from {percent(before)} to {percent(after)}. In Python, "
        "decoupling_pass_manager does it when it is given this run and a survey."
    )
    if echoed := [phase for _, phase in turned if "cpmg" in phase.extra["echoed"]]:
        kept = sum(abs(phase.extra["echoed"]["cpmg"][0]) for phase in echoed)
        share = kept / sum(abs(phase.value) for phase in echoed)
        text += f" Two pulses during each readout would leave {share:.0%} of the phase."
    return [text]


def is_in_doubt(effect: ReadoutEffect) -> bool:
    """Whether one of its results is bad or missing."""
    good = [estimate for estimate in effect.estimates if not estimate.doubts]
    return len(good) < len(READOUT_RESULTS)
