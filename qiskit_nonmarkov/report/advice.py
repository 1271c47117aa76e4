"""What to do, in sentences. The pulses that they name are those of the error budget."""

from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.inference.results.headline import verdicts_of
from qiskit_nonmarkov.noise.device import DeviceNoise
from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.noise.idle import READOUT
from qiskit_nonmarkov.noise.qubit import IdleBudget, QubitNoise
from qiskit_nonmarkov.noise.records import Coherence
from qiskit_nonmarkov.noise.released_names import COLLISION_SHARE, NO_SCHEME, SOURCE
from qiskit_nonmarkov.noise.verdict import NONE, VERDICT
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.physics.sequences import NO_PULSES
from qiskit_nonmarkov.reasons import Reasons, Why, distinct, has, remedy, say, when
from qiskit_nonmarkov.report.budget import IdleBudgets
from qiskit_nonmarkov.report.formatting import percent

_HOW = "decoupling_pass_manager(backend, data) applies it."


def qubit_advice(
    noise: DeviceNoise, qubits: Sequence[int], estimates: Sequence[Estimate], budgets: IdleBudgets
) -> list[str]:
    """The advice for each of these qubits, whose results are `estimates`."""
    sentences = []
    for qubit in qubits:
        sentences += _pulses(noise.qubit(qubit), budgets)
        found = {name for row in estimates if row.qubits[0] == qubit for name in named_sources(row)}
        remedies = [source.remedy for name, source in mechanisms.sources().items() if name in found]
        sentences += [text.format(subject=f"qubit {qubit}") for text in remedies if text]
    sentences += _collisions(estimates)
    if any(row.name == "jump_time" for row in estimates):
        sentences.append("Recalibrate the device, as it changed during the job.")
    if sentences or not verdicts_of(estimates):
        return sentences
    doubts = [row.doubts for row in estimates if row.name in (VERDICT, SOURCE)]
    doubts += [model.advice_doubts for qubit in qubits if (model := noise.part(Coherence, qubit))]
    first_doubts = next(filter(None, doubts), ())
    way_out = remedy(first_doubts) or say(first_doubts) or "run SpectatorZZCharacterization"
    return [f"These data support no advice yet: {way_out}."]


def device_advice(
    noise: DeviceNoise, estimates: Sequence[Estimate], budgets: IdleBudgets
) -> list[str]:
    """One sentence on decoupling, and one on each kind of trouble that needs more than pulses."""
    sentences = [_pulses_on_a_chip(noise, budgets)]
    for name, source in mechanisms.sources().items():
        affected = sorted({row.qubits[0] for row in estimates if name in named_sources(row)})
        if affected and source.remedy_for_many:
            sentences.append(source.remedy_for_many.format(qubits=affected))
    return sentences + _collisions(estimates)


def named_sources(row: Estimate) -> list[str]:
    """The sources that a good row shows: a ``memory_source``, or a result of a mechanism."""
    if row.doubts:
        return []
    if row.name == SOURCE:
        return row.extra.get("sources") or []
    mechanism = mechanisms.MECHANISMS.get(row.extra.get("mechanism", ""))
    return [mechanism.source] if mechanism and mechanism.source else []


def _collisions(estimates: Sequence[Estimate]) -> list[str]:
    pairs = sorted({tuple(sorted(r.qubits)) for r in estimates if r.name == COLLISION_SHARE})
    return [
        f"Retune qubit {first} or {second}, or avoid both: they exchange energy."
        for first, second in pairs
    ]


def _pulses(qubit: QubitNoise, budgets: IdleBudgets) -> list[str]:
    model = qubit.coherence
    subject = f"qubit {qubit.qubit}"
    if model is None or not model.has_ramsey_sweep:
        return []
    if not model.predicts_idles:
        if model.advice_doubts or not model.advice_notes:
            return []
        scheme = qubit.scheme_if_pulsed
        how = f'decoupling_pass_manager(backend, "{scheme}") applies it.'
        return [f"Use {scheme} decoupling on {subject}: {say(model.advice_notes)}. {how}"]
    budget = budgets.budgets[qubit.qubit]
    scheme = qubit.scheme(budget.train)
    doubts = model.advice_doubts + when(has(budget.doubts, Why.IDLE_TOO_LONG), Why.IDLE_TOO_LONG)
    if budget.train:
        return [_with_a_train(subject, scheme, budget, budgets.idle, doubts)]
    if doubts:
        return []
    if scheme != NO_SCHEME:
        return [
            f"Leave {subject} alone for {budgets.idle}: pulses would not lower its error of "
            f"{percent(budget.total)}. Other idles gain from {scheme} decoupling."
        ]
    blind_spots = qubit.blind_spots(scheme)
    lead = f"Decoupling would not help {subject}" + " against its own noise" * bool(blind_spots)
    why = say(model.advice_notes + blind_spots)
    if not why and getattr(model.estimate(VERDICT), "value", None) == NONE:
        why = "T1 and T2 describe it, so nothing needs doing"
    return [f"{lead}: {why}." if why else f"{lead}."]


def _with_a_train(subject: str, scheme: str, budget: IdleBudget, idle: str, doubts: Reasons) -> str:
    train = f"{len(budget.train)} pulses"
    if any(budget.train.axes):
        train += f" on two axes ({budget.train.name.upper()})"
    if READOUT in budget.causes:
        train += " and an rz against the readout's phase"
    gain = f"the error from {percent(budget.total)} to {percent(budget.decoupled)}"
    if doubts:
        return (
            f"Try {scheme} decoupling on {subject}: for {idle}, {train} are predicted to cut "
            f"{gain}, but {say(doubts)}."
        )
    return f"Use {scheme} decoupling on {subject}: for {idle}, {train} cut {gain}. {_HOW}"


def _pulses_on_a_chip(noise: DeviceNoise, budgets: IdleBudgets) -> str:
    models = [m for m in noise.all_of(Coherence) if m.predicts_idles and not m.advice_doubts]
    qubits = [noise.qubit(m.qubits[0]) for m in models if m.qubits[0] in budgets.budgets]
    helped = [qubit for qubit in qubits if budgets.budgets[qubit.qubit].train]
    if helped:
        before = np.median([budgets.budgets[qubit.qubit].total for qubit in helped])
        after = np.median([budgets.budgets[qubit.qubit].decoupled for qubit in helped])
        return (
            f"Use {_common_scheme(helped)} decoupling: in {budgets.idle} it helps {len(helped)} "
            f"qubit(s), whose median error falls from {percent(before)} to {percent(after)}. {_HOW}"
        )
    if helped := [qubit for qubit in qubits if qubit.scheme(NO_PULSES) != NO_SCHEME]:
        return (
            f"Use {_common_scheme(helped)} decoupling for other idles of {len(helped)} qubit(s); "
            f"in {budgets.idle} it would not pay. {_HOW}"
        )
    if not qubits:
        return "These data support advice on decoupling for none of the qubits."
    text = "Decoupling would help none of the qubits for which the data support advice."
    blind_spots = distinct(tuple(r for qubit in qubits for r in qubit.blind_spots(NO_SCHEME)))
    return f"{text} But for some, {say(blind_spots)}." if blind_spots else text


def _common_scheme(qubits: Sequence[QubitNoise]) -> str:
    """A staggered echo removes whatever a simultaneous one does."""
    schemes = {qubit.scheme_if_pulsed for qubit in qubits}
    return "staggered" if "staggered" in schemes else "simultaneous"
