"""The decisions about a fit as result rows, under their public names and in their public units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_nonmarkov.data.preparations import bloch_vectors
from qiskit_nonmarkov.inference.core.findings import AdviceErrors
from qiskit_nonmarkov.inference.decide.advice import HARMFUL_GAIN
from qiskit_nonmarkov.inference.decide.decisions import Decisions
from qiskit_nonmarkov.inference.decide.kernel import TransverseKernel
from qiskit_nonmarkov.inference.search import comparison
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.noise.qubit import QubitNoise
from qiskit_nonmarkov.physics.sequences import NO_PULSES, PulseSequence
from qiskit_nonmarkov.results.estimate import Estimate, Judged
from qiskit_nonmarkov.results.reasons import Why, because, has, when
from qiskit_nonmarkov.results.released_names import NO_SCHEME
from qiskit_nonmarkov.results.result_table import kind_of
from qiskit_nonmarkov.results.verdict import (
    MODEL,
    UNDETERMINED,
    preparation_label,
    verdict_row,
)

Qubits = tuple[int, ...]


def row(name: str, judged: Judged, qubits: Qubits, unit: str = "", **extra: Any) -> Estimate:
    """Return a judged value as a result row.

    Args:
        name: The public name of the result.
        judged: Its value, error, doubts and notes.
        qubits: The physical qubits that it belongs to.
        unit: The unit of a mechanism's result. The table of results knows the unit of any other.
        **extra: Entries of the row's ``extra``.
    """
    return Estimate(
        name,
        judged.value,
        qubits,
        judged.error,
        kind_of(name, unit).unit,
        judged.doubts,
        judged.notes,
        judged.chisq,
        extra,
    )


def scaled(judged: Judged, factor: float) -> Judged:
    """Return the value and its error multiplied by `factor`, as for another unit."""
    return replace(judged, value=judged.value * factor, error=abs(factor) * (judged.error or 0.0))


def preparation_labels(fit: Fit) -> list[str]:
    """Return a label such as ``"Xp Xp"`` for each spectator preparation, with the main one first.

    A fit without spectators has one empty label.
    """
    if len(fit.qubits) == 1:
        return [""]
    preps = np.unique(fit.dataset.preps[fit.dataset.delays > 0, 1:], axis=0)
    excited = (1 - bloch_vectors(preps)[..., 2]) / 2
    nearest = (np.abs(excited - p).sum(axis=1).argmin() for p in fit.observations.preparations)
    return [preparation_label(preps[k].tolist()) for k in nearest]


def verdict_rows(fit: Fit, decisions: Decisions) -> list[Estimate]:
    """Return a ``memory_verdict`` for each spectator preparation, and ``memory_source``.

    Each spectator that exchanges energy with the main qubit also gets an ``exchanged_share``.
    """
    source = decisions.source
    rows = list[Estimate]()
    for verdict, label in zip(decisions.verdicts, preparation_labels(fit), strict=True):
        extra = {"source": UNDETERMINED if source.judged.doubts else source.judged.value}
        if not source.judged.doubts:
            extra["sources"] = source.established
        if not rows and not decisions.quality.doubts:
            extra["memoryless_error"] = float(comparison.memoryless_error(fit))
        rows.append(
            verdict_row(
                verdict.value,
                fit.qubits[0],
                label,
                MODEL,
                verdict.p_value,
                verdict.reasons,
                **extra,
            )
        )
    ranking: dict[str, Any] = {
        "p_value": source.p_value,
        "criterion": source.lags,
        "sources": source.established,
    }
    rows.append(row("memory_source", source.judged, fit.qubits[:1], **ranking))
    for position, share in fit.partners.items():
        pair = fit.qubits[0], fit.qubits[position]
        rough = because(Why.ROUGH_SHARE)
        rows.append(
            Estimate("exchanged_share", min(share.value, 1.0), pair, share.error, notes=rough)
        )
    return rows


def coupling_rows(couplings: Sequence[tuple[Qubits, Judged, dict[str, Any]]]) -> list[Estimate]:
    """Return ``J_0q`` in rad/s for every coupling, and then ``f_zz`` = J/π in Hz for each.

    Args:
        couplings: For each coupling, its physical qubits, its J, and the entries of its ``extra``.
    """
    return [
        row(name, scaled(judged, factor), qubits, **extra)
        for name, factor in (("J_0q", 1.0), ("f_zz", 1 / np.pi))
        for qubits, judged, extra in couplings
    ]


def main_qubit_rows(fit: Fit, decisions: Decisions) -> list[Estimate]:
    """Return the rows of the main qubit's mechanisms, decay times, rates and kernel.

    The frequencies, the dephasing, the kernel and the comparison with the memoryless fit need a
    Ramsey sweep, and are left out without one.
    """
    main = fit.qubits[:1]
    precession = decisions.precession
    relaxation_time = row("relaxation_time", decisions.relaxation_time, main)
    relaxation_rate = row("gamma_down", decisions.relaxation_rates[0], main)
    echo = _optional("echo_time", decisions.echo_time, main)
    test = _optional("longitudinal_p_value", decisions.exponential_test, main)
    terms = [row(t.name, t.judged, main, t.unit, mechanism=t.mechanism) for t in decisions.terms]
    if precession is None:
        sequences = _cpmg_rows(decisions, main)
        return [*terms, relaxation_time, relaxation_rate, *test, *echo, *sequences]
    # RamseyXY counts the other way: it reports the drive's frequency minus the qubit's.
    detuning = scaled(precession.ground_frequency, -1 / (2 * np.pi))
    return [
        *terms,
        relaxation_time,
        row("ramsey_time", precession.ramsey_time, main),
        *echo,
        row("omega_0", precession.centre_frequency, main),
        row("detuning", detuning, main),
        row("transverse_rate", precession.transverse_rate, main),
        row("gamma_phi", precession.dephasing_rate, main),
        relaxation_rate,
        *_kernel_rows(precession.kernel, main),
        *test,
        *_fit_error_rows(fit, decisions),
        *_cpmg_rows(decisions, main),
    ]


def spectator_rows(fit: Fit, decisions: Decisions) -> list[Estimate]:
    """Return the rows of the spectators' couplings and rates, and of significant imperfections.

    A rate that was inferred from a line lists every qubit that the line could belong to.
    """
    main = fit.qubits[0]
    rows = coupling_rows([((main, *c.owners), c.judged, {}) for c in decisions.couplings.values()])
    for k, coupling in decisions.couplings.items():
        is_inferred = k in fit.model.coupled and not fit.observations.relaxation_is_measured(k)
        owners = coupling.owners if is_inferred else (fit.qubits[k],)
        rows.append(row("gamma_down", decisions.relaxation_rates[k], owners))
    rows += _optional("thermal_population", decisions.imperfections.reset_error, fit.qubits[:1])
    for pair, shift in decisions.imperfections.crosstalk.items():
        qubits = tuple(fit.qubits[k] for k in pair)
        rows.append(replace(row("readout_crosstalk", shift, qubits), notes=because(Why.CROSSTALK)))
    return rows


def holdout_rows(errors: dict[str, comparison.SquaredError], main: Qubits) -> list[Estimate]:
    """Return a ``holdout_mse_*`` row for each model, with its error on the delays held out."""
    return [
        Estimate(
            f"holdout_mse_{name}",
            squared_error.value,
            main,
            squared_error.error,
            chisq=squared_error.chisq,
        )
        for name, squared_error in errors.items()
    ]


def _optional(name: str, judged: Judged | None, qubits: Qubits) -> list[Estimate]:
    return [] if judged is None else [row(name, judged, qubits)]


def _kernel_rows(transverse: TransverseKernel, main: Qubits) -> list[Estimate]:
    """Return ``kernel_poles``, ``kernel_residues`` and ``kernel_delta``.

    Their values are complex, so their errors go in ``extra["stderr"]``.
    """
    kernel = transverse.judged.value
    arrays = [kernel.poles, kernel.pole_errors, kernel.residues, kernel.residue_errors]
    if len(kernel.poles) == 1:
        # pandas strips the axis off a one-element array in the results table, also on loading. So a
        # single pole is listed twice, the second time with the residue 0.
        arrays = [np.repeat(a, 2) for a in arrays[:2]] + [np.append(a, 0 * a) for a in arrays[2:]]
    poles, pole_errors, residues, residue_errors = arrays

    def part(name: str, value: Any, error: Any) -> Estimate:
        judged = replace(transverse.judged, value=value, error=None)
        stderr = {"stderr": error} if error is not None and np.size(error) else {}
        return row(name, judged, main, route=kernel.route, **stderr)

    return [
        part("kernel_poles", poles, pole_errors),
        part("kernel_residues", residues, residue_errors),
        part("kernel_delta", kernel.delta, transverse.judged.error),
    ]


def _fit_error_rows(fit: Fit, decisions: Decisions) -> list[Estimate]:
    """Return the rows that compare the model with the memoryless fit.

    ``mse_model`` and ``mse_memoryless`` are mean squared errors of the main qubit's Bloch
    components as read out, after equations 87 and 88 of the paper. ``memoryless_error`` is the
    largest gap between the two fits.
    """
    main = fit.qubits[:1]
    quality = decisions.quality
    rows = []
    for name, solution in (("mse_model", fit.solution), ("mse_memoryless", fit.memoryless)):
        squared_error = comparison.squared_error(fit, solution)
        judged = replace(quality.judge(name, squared_error.value), chisq=squared_error.chisq)
        rows.append(row(name, judged, main))
    gap = replace(quality.judge("memoryless_error", comparison.memoryless_error(fit)), chisq=None)
    return [*rows, row("memoryless_error", gap, main)]


def _cpmg_rows(decisions: Decisions, main: Qubits) -> list[Estimate]:
    """Return a ``cpmg_time`` for each decoupling sequence, with its number of pulses."""
    return [
        replace(
            row("cpmg_time", time, main, pulses=len(sequence)),
            notes=because(Why.UNDER_TRAIN, count=len(sequence)) + time.notes,
        )
        for sequence, time in decisions.cpmg_times.items()
    ]


def advice_rows(qubit: QubitNoise, errors: AdviceErrors) -> list[Estimate]:
    """Return the rows of the advice on dynamical decoupling for one qubit.

    The values come from the noise model, so that they agree with everything else that reads it.

    Args:
        qubit: The qubit's noise model.
        errors: The standard errors and doubts from its fit.

    Returns:
        ``decoupling_scheme``; ``decoupling_gain`` if pulses are advised; and the rows of
        `_idle_rows` if the model predicts idles. A fit in doubt gives only a bad
        ``decoupling_scheme``.
    """
    coherence = qubit.coherence
    main = (qubit.qubit,)
    assert coherence is not None
    if has(coherence.advice_doubts, Why.NO_ADVICE):
        return [Estimate("decoupling_scheme", NO_SCHEME, main, doubts=coherence.advice_doubts)]
    scheme = qubit.scheme_if_pulsed
    idle_rows = []
    if time := coherence.advice_time:
        sequence, free, pulsed = qubit.channel.best_sequence(time)
        scheme = qubit.scheme(sequence)
        idle_rows = _idle_rows(qubit, errors, time, sequence, free, pulsed)
    doubts = coherence.advice_doubts
    gain = errors.pair_gain
    notes = coherence.advice_notes + (qubit.blind_spots(scheme) if time else ())
    if scheme == NO_SCHEME or gain is None:
        return [Estimate("decoupling_scheme", scheme, main, doubts=doubts, notes=notes), *idle_rows]
    # A scheme's name stands for two pulses, so it is bad where only a longer sequence helps.
    doubts += when(gain.value < HARMFUL_GAIN, Why.NEEDS_LONGER_TRAIN, gain=gain.value)
    return [
        Estimate("decoupling_scheme", scheme, main, doubts=doubts, notes=notes),
        row("decoupling_gain", gain, main),
        *idle_rows,
    ]


def _idle_rows(
    qubit: QubitNoise,
    errors: AdviceErrors,
    time: float,
    sequence: PulseSequence,
    free: float,
    pulsed: float,
) -> list[Estimate]:
    """Return the rows of the advice for one idle.

    Args:
        qubit: The qubit's noise model.
        errors: The standard errors and doubts from its fit.
        time: The duration of the idle, in seconds.
        sequence: The advised decoupling sequence, which may be empty.
        free: The idle's error, one minus its average fidelity, without pulses.
        pulsed: The idle's error under `sequence`.

    Returns:
        ``idle_pulses`` and ``idle_error``, and with pulses also ``decoupled_idle_error`` and
        ``idle_coherence_gain``.
    """
    assert qubit.coherence is not None
    values = {"idle_error": (free, errors.free)}
    if sequence:
        with_sequence, without = (
            abs(qubit.channel.coherence(t, np.array([time])).item()) for t in (sequence, NO_PULSES)
        )
        values["decoupled_idle_error"] = pulsed, errors.pulsed
        values["idle_coherence_gain"] = with_sequence - without, errors.coherence
    extra = {"idle_time": time, "scheme": qubit.scheme_if_pulsed if sequence else NO_SCHEME}
    shared: dict[str, Any] = {"qubits": (qubit.qubit,), "notes": because(Why.FOR_IDLE, time=time)}
    unproven = when(has(qubit.coherence.advice_doubts, Why.GAIN_UNPROVEN), Why.GAIN_UNPROVEN)
    pulses = Estimate(
        "idle_pulses",
        len(sequence),
        doubts=errors.doubts + unproven,
        extra=extra | {"sequence": sequence.name},
        **shared,
    )
    return [pulses] + [
        Estimate(name, value, error=error, doubts=errors.doubts, extra=extra, **shared)
        for name, (value, error) in values.items()
    ]
