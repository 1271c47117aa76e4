"""The sentences on whether to use dynamical decoupling.

The sequence that they name is the one that the error budget chose. Its "scheme" says whether
neighbours are pulsed simultaneously or staggered, which is needed to remove their ZZ.
"""

from collections.abc import Sequence

from qiskit_nonmarkov.common.phrases import counted, percent
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.idle_budget import IdleBudget
from qiskit_nonmarkov.noise.qubit import QubitNoise
from qiskit_nonmarkov.noise.records import Coherence
from qiskit_nonmarkov.physics.sequences import NO_PULSES
from qiskit_nonmarkov.report.idle_costs import IdleBudgets
from qiskit_nonmarkov.results.reasons import Why, distinct, findings, has, say, when
from qiskit_nonmarkov.results.released_names import NO_SCHEME
from qiskit_nonmarkov.results.verdict import NONE, VERDICT

HOW_TO_ADD_PULSES = "In Python, noise_aware_pass_manager adds the pulses to a circuit."
_SCHEME_UNKNOWN = (
    " This run cannot tell whether the neighbours' pulses must be staggered, because it did not "
    "measure all their ZZ."
)


def qubit_advice(qubit: QubitNoise, budgets: IdleBudgets, *, needs_attention: bool) -> list[str]:
    """Say whether decoupling helps one qubit, and by how much.

    The advice is to use it, to try it if the prediction is in doubt, to leave the qubit alone in
    this idle although other durations gain, or that it would not help.

    Args:
        qubit: The qubit's model.
        budgets: The error budgets, which hold the idle's duration and the chosen sequence.
        needs_attention: Whether the qubit is listed for some cause. If so, the advice never says
            that nothing needs doing.

    Returns:
        One paragraph, or none if the qubit has no Ramsey sweep or its fit cannot tell.
    """
    model = qubit.coherence
    subject = f"qubit {qubit.qubit}"
    if model is None or not model.has_ramsey_sweep:
        return []
    decoupling, caveat = _decoupling([qubit])
    if not model.predicts_idles or qubit.qubit not in budgets.budgets:
        if model.advice_doubts or not model.advice_notes:
            return []
        return [f"Use {decoupling} on {subject}: {findings(model.advice_notes)}.{caveat}"]
    budget = budgets.budgets[qubit.qubit]
    doubts = model.advice_doubts + when(has(budget.doubts, Why.IDLE_TOO_LONG), Why.IDLE_TOO_LONG)
    if budget.sequence:
        remedy = _sequence_in_words(budget, qubit)
        gain = f"the error from {percent(budget.total)} to {percent(budget.decoupled)}"
        lead = f"{decoupling} on {subject}: for {budgets.idle}, {remedy}"
        if doubts:
            return [f"Try {lead} should cut {gain}, but {say(doubts)}.{caveat}"]
        return [f"Use {lead} cut {gain}.{caveat}"]
    if doubts:
        return []
    if qubit.scheme(budget.sequence) != NO_SCHEME:
        return [
            f"Leave {subject} alone for {budgets.idle}: pulses would not lower its error of "
            f"{percent(budget.total)}. Longer or shorter idles gain from {decoupling}.{caveat}"
        ]
    blind_spots = qubit.blind_spots(NO_SCHEME)
    lead = f"Decoupling would not help {subject}" + " against its own noise" * bool(blind_spots)
    why = say(model.advice_notes + blind_spots)
    if not why and getattr(model.estimate(VERDICT), "value", None) == NONE:
        why = "T1 and T2 describe it" + ", so nothing needs doing" * (not needs_attention)
    return [f"{lead}: {why}." if why else f"{lead}."]


def device_advice(noise: DeviceNoise, budgets: IdleBudgets) -> list[str]:
    """Say how many qubits of a chip decoupling helps, counting only fits that can predict it.

    Returns:
        One paragraph, or none if no qubit has a Ramsey sweep.
    """
    models = [model for model in noise.all_of(Coherence) if model.has_ramsey_sweep]
    if not models:
        return []
    trusted = [m.qubits[0] for m in models if m.predicts_idles and not m.advice_doubts]
    qubits = [noise.qubit(qubit) for qubit in trusted if qubit in budgets.budgets]
    if helped := [qubit for qubit in qubits if budgets.budgets[qubit.qubit].sequence]:
        decoupling, caveat = _decoupling(helped)
        count = counted(len(helped), "qubit")
        return [f"Use {decoupling}, which helps {count}.{caveat} {HOW_TO_ADD_PULSES}"]
    if helped := [qubit for qubit in qubits if qubit.scheme(NO_PULSES) != NO_SCHEME]:
        decoupling, caveat = _decoupling(helped)
        return [
            f"Pulses would not pay in {budgets.idle}. In longer or shorter idles, {decoupling} "
            f"helps {counted(len(helped), 'qubit')}.{caveat} {HOW_TO_ADD_PULSES}"
        ]
    if not qubits:
        return ["These data do not tell whether pulses would help."]
    text = "Decoupling would not help any qubit whose fit can tell."
    blind_spots = distinct(tuple(r for qubit in qubits for r in qubit.blind_spots(NO_SCHEME)))
    return [f"{text} But for some, {say(blind_spots)}." if blind_spots else text]


def _sequence_in_words(budget: IdleBudget, qubit: QubitNoise) -> str:
    """Describe the advised sequence, as in "8 pulses on two axes (XY8)"."""
    sequence = f"{len(budget.sequence)} pulses"
    if any(budget.sequence.axes):
        sequence += f" on two axes ({budget.sequence.name.upper()})"
    if any(effect.significant_phase for effect in qubit.readout_effects):
        sequence += " and an rz against the readout's phase"
    return sequence


def _decoupling(qubits: Sequence[QubitNoise]) -> tuple[str, str]:
    """Name the scheme of decoupling that serves all these qubits.

    Returns:
        A phrase such as "staggered decoupling", and a caveat to append. The caveat is empty unless
        some ZZ was not measured, so that the scheme is left open.
    """
    # A staggered echo removes whatever a simultaneous one does.
    if any(qubit.scheme_if_pulsed == "staggered" for qubit in qubits):
        return "staggered decoupling", ""
    if any(qubit.blind_spots("simultaneous") for qubit in qubits):
        return "decoupling", _SCHEME_UNKNOWN
    return "simultaneous decoupling", ""
