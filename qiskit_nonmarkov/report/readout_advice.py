"""The sentences on what reading some qubits does to the idle qubits beside them."""

from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.common.phrases import counted, percent
from qiskit_nonmarkov.noise.idle import readout_error
from qiskit_nonmarkov.noise.records import ReadoutEffect, is_readout_effect
from qiskit_nonmarkov.report.attention.rules import Concern
from qiskit_nonmarkov.results.released_names import READOUT_RESULTS


def verdict(effects: Sequence[ReadoutEffect]) -> str:
    """Say how many idle qubits a readout disturbs, and the largest error that it adds."""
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


def advice(effects: Sequence[ReadoutEffect], concerns: Sequence[Concern]) -> list[str]:
    """Say what undoing the readouts' phases with an rz gains, and how much an echo would leave.

    Args:
        effects: The measured effects of readouts on idle qubits.
        concerns: What needs attention. The gain is averaged over the qubits that are listed for
            their phase, and other qubits with a significant phase are only counted.

    Returns:
        One paragraph.
    """
    significant = [(effect, phase) for effect in effects if (phase := effect.significant_phase)]
    if not significant:
        return ["No readout gives a phase that could be undone."]
    listed = {concern.subject for concern in concerns if concern.is_about_a_phase}
    turned = [effect for effect, _ in significant if effect.qubits[:1] in listed]
    num_others = len({effect.qubits[:1] for effect, _ in significant} - listed)
    text = ""
    if turned:
        before = np.mean([readout_error(effect.estimates) for effect in turned])
        after = np.mean([readout_error(effect.estimates, is_undone=True) for effect in turned])
        text = (
            f"Undo the phase of {counted(len(listed), 'qubit')} with an rz gate. That lowers the "
            f"mean error that a readout adds there from {percent(before)} to {percent(after)}. "
        )
    if num_others:
        others = counted(num_others, "further qubit" if turned else "qubit")
        text += f"On {others}, the phase is real but slight, or is not the main trouble. "
    text += "In Python, decoupling_pass_manager undoes them all, given this run and a survey."
    if echoed := [phase for _, phase in significant if "cpmg" in phase.extra["echoed"]]:
        kept = sum(abs(phase.extra["echoed"]["cpmg"][0]) for phase in echoed)
        share = kept / sum(abs(phase.value) for phase in echoed)
        text += f" Two pulses during each readout would leave {share:.0%} of the phase."
    return [text]


def is_in_doubt(effect: ReadoutEffect) -> bool:
    """Return whether the phase, the dephasing or the flips of an effect are bad or missing."""
    good = [estimate for estimate in effect.estimates if not estimate.doubts]
    return len(good) < len(READOUT_RESULTS)
