"""Whether to use pulses, in sentences. The pulses that they name are those of the error budget."""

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
    """Whether pulses help one qubit, if its fit can tell."""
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
    if budget.train:
        remedy = _train_in_words(budget, qubit)
        gain = f"the error from {percent(budget.total)} to {percent(budget.decoupled)}"
        lead = f"{decoupling} on {subject}: for {budgets.idle}, {remedy}"
        if doubts:
            return [f"Try {lead} should cut {gain}, but {say(doubts)}.{caveat}"]
        return [f"Use {lead} cut {gain}.{caveat}"]
    if doubts:
        return []
    if qubit.scheme(budget.train) != NO_SCHEME:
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
    """Whether pulses help a chip, if its precession was measured."""
    models = [model for model in noise.all_of(Coherence) if model.has_ramsey_sweep]
    if not models:
        return []
    trusted = [m.qubits[0] for m in models if m.predicts_idles and not m.advice_doubts]
    qubits = [noise.qubit(qubit) for qubit in trusted if qubit in budgets.budgets]
    if helped := [qubit for qubit in qubits if budgets.budgets[qubit.qubit].train]:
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


def _train_in_words(budget: IdleBudget, qubit: QubitNoise) -> str:
    train = f"{len(budget.train)} pulses"
    if any(budget.train.axes):
        train += f" on two axes ({budget.train.name.upper()})"
    if any(effect.significant_phase for effect in qubit.readout_effects):
        train += " and an rz against the readout's phase"
    return train


def _decoupling(qubits: Sequence[QubitNoise]) -> tuple[str, str]:
    """The decoupling with its scheme; or without one, and a sentence on why, if ZZ is not known."""
    # A staggered echo removes whatever a simultaneous one does.
    if any(qubit.scheme_if_pulsed == "staggered" for qubit in qubits):
        return "staggered decoupling", ""
    if any(qubit.blind_spots("simultaneous") for qubit in qubits):
        return "decoupling", _SCHEME_UNKNOWN
    return "simultaneous decoupling", ""
