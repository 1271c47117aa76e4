"""A fit as the records from which a `DeviceNoise` is built.

A "part" is one such record: a qubit's `Relaxation`, `Coherence` or `GatesAndReadout`, or a pair's
`ZZCoupling`. Its `Support` says how directly it was measured, which counts when runs are merged.
`noise.assignment.with_estimates` later attaches the result rows to the parts.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.decide.decisions import Decisions
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.decide.imperfections import Imperfections
from qiskit_nonmarkov.inference.decide.relaxation import as_time
from qiskit_nonmarkov.inference.model.names import with_qubit_numbers
from qiskit_nonmarkov.inference.model.observations import has_ramsey_sweep
from qiskit_nonmarkov.inference.outputs.rows import row, scaled
from qiskit_nonmarkov.inference.search.effort import SIDE_BUDGET
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.noise.records import (
    Coherence,
    Deviations,
    FittedKernel,
    GatesAndReadout,
    NoiseTerm,
    Part,
    Relaxation,
    Support,
    ZZCoupling,
    durations_on,
    plain_estimates,
)
from qiskit_nonmarkov.results.causes import COLLISION, UNDECIDED, cause_of
from qiskit_nonmarkov.results.reasons import Why, because
from qiskit_nonmarkov.results.result_table import MODEL, Basis

# The fitted loss per pulse counts only if it is more than this many standard errors.
_MEASURED_LOSS = 3.0
# The cap on a listed loss per pulse. A backend lists more only to mark a gate as dead.
_LARGEST_LISTED_LOSS = 0.1
# In a matrix of correlations, a direction with less variance than this is only rounding.
_NEGLIGIBLE_VARIANCE = 1e-8


def main_qubit_parts(fit: Fit, decisions: Decisions) -> list[Part]:
    """Return the main qubit's relaxation and coherence, where measured, and its gates and readout.

    A term that takes energy from the qubit belongs to the relaxation, and any other to the
    coherence. If the relaxation was not measured, the coherence holds all terms and all of T2.
    """
    model = fit.in_seconds
    quality = decisions.quality
    terms = [NoiseTerm.of(term, _cause(fit, decisions, k)) for k, term in enumerate(model.terms)]
    rate = decisions.relaxation_rates[0]
    has_relaxation = bool(np.isfinite(rate.value))
    of_relaxation = [k for k, term in enumerate(terms) if has_relaxation and term.takes_energy]
    of_coherence = [k for k in range(len(terms)) if k not in of_relaxation]
    parts: list[Part] = []
    if has_relaxation:
        kernel = decisions.relaxation_kernel
        relaxation = replace(
            _relaxation(fit, decisions.imperfections, 0),
            terms=tuple(terms[place] for place in of_relaxation),
            deviations=_deviations(fit, "decay", of_relaxation),
            has_signal=not (quality.dead and rate.doubts and decisions.relaxation_time.doubts),
            kernel=FittedKernel.of(kernel) if kernel else None,
            doubts=quality.judge.objections(Basis.RELAXATION) + decisions.unsure_exchange,
        )
        parts.append(relaxation)
    if fit.observations.has_coherence:
        transverse = decisions.precession.kernel if decisions.precession else None
        coherence = replace(
            _coherence(fit, quality, [terms[place] for place in of_coherence]),
            deviations=_deviations(fit, "dephasing", of_coherence),
            includes_relaxation=not has_relaxation,
        )
        if transverse and transverse.free_fit:
            fitted = FittedKernel.of(transverse.judged.value, transverse.eigenvalue.imag)
            coherence = replace(coherence, kernel=fitted)
        parts.append(coherence)
    return [*parts, _gates_and_readout(fit, decisions.imperfections, 0)]


def spectator_parts(fit: Fit, decisions: Decisions) -> Iterator[Part]:
    """Yield each spectator's coupling, its relaxation if that was fitted, and its readout."""
    main = fit.qubits[0]
    for k, coupling in decisions.couplings.items():
        judged = coupling.judged
        estimate = row("f_zz", scaled(judged, 1 / np.pi), (main, *coupling.owners))
        # The line of a spectator that was not read may as well be that of a hidden fluctuator.
        doubts = [doubt for doubt in judged.doubts if doubt.kind != Why.SIGN_UNDECIDED]
        is_unsure = k in fit.spectators.unlabelled and bool(doubts)
        part = ZZCoupling.of((main, fit.qubits[k]), estimate, is_attributed=not is_unsure)
        if not (fit.spectators.was_superposed(k) or fit.spectators.was_varied(k)):
            part = replace(part, support=Support.UNMEASURED)
        yield part
        if (k, "decay") in fit.solution.expansion.used:
            yield _spectator_relaxation(fit, decisions, k)
        yield replace(_gates_and_readout(fit, decisions.imperfections, k), support=Support.INDIRECT)


def probed_spectators(fit: Fit) -> Iterator[Coherence]:
    """Yield the coherence of each spectator that has a Ramsey sweep of its own in the data.

    Two-qubit tomography, for example, also reads a spectator in X and Y while the main qubit is
    read in Z. Each such spectator gets a short fit with the roles swapped. Its terms are not
    attributed to any cause, and it gives no predictions for idles.
    """
    dataset = fit.dataset
    alike = dataset.select((dataset.preps == dataset.preps[:, :1]).all(axis=1))
    alike = replace(alike, detunings=np.zeros(len(alike)))
    constraints = fit.context.constraints.renamed(partial(with_qubit_numbers, qubits=fit.qubits))
    context = replace(fit.context, constraints=constraints)
    for k in fit.spectators.positions:
        is_probed = np.isin(dataset.bases[:, k], ["X", "Y"]) & (dataset.bases[:, 0] == "Z")
        if is_probed.any() and has_ramsey_sweep(swapped := alike.marginal([k, 0])):
            probed = Fit.of(swapped, context, budget=SIDE_BUDGET)
            terms = [NoiseTerm.of(term, UNDECIDED) for term in probed.in_seconds.terms]
            coherence = _coherence(probed, FitQuality.of(probed), terms)
            yield replace(coherence, support=Support.INDIRECT, predicts_idles=False)


def _cause(fit: Fit, decisions: Decisions, place: int) -> str:
    """Return the column of the error budget that the term at `place` in the model counts under.

    A term without any good result counts as undecided, unless it bends the relaxation. A TLS that
    stands in for a spectator of nearly the same frequency counts as a collision.
    """
    term = fit.model.terms[place]
    if term.other_state and not term.bends_relaxation:
        # This second state changes only a beat, and so belongs where that beat does.
        beats = (k for k, other in enumerate(fit.model.terms) if other.static_beat)
        return next((_cause(fit, decisions, k) for k in beats), UNDECIDED)
    if term.exchanges and fit.partners:
        return COLLISION
    is_known = any(result.place == place and not result.judged.doubts for result in decisions.terms)
    return cause_of(term.mechanism) if is_known or term.bends_relaxation else UNDECIDED


def _deviations(fit: Fit, rate: str, places: list[int]) -> Deviations:
    """Return the covariance of a part's parameters, as independent directions of error.

    Each row is a shift by one standard error along a principal axis of the correlation matrix, so
    the covariance is the sum of the rows' outer products.

    Args:
        fit: The fit.
        rate: The main qubit's rate that the part holds, ``"decay"`` or ``"dephasing"``.
        places: The indices in the model of the part's terms.

    Returns:
        Rows in SI units and to three digits. The columns are the rate, and then each term's values.
    """
    terms = [fit.model.numbered_terms[place] for place in places]
    keys = [(0, rate), *((part, name) for part, term in terms for name in term.values)]
    varied = fit.solution.expansion.keys
    units = np.array([fit.duration ** -fit.model.parameter(key).power for key in keys])
    selection = np.array([[key == other for other in varied] for key in keys], dtype=float)
    covariance = np.nan_to_num(selection @ fit.covariance @ selection.T)
    errors = np.sqrt(covariance.diagonal().clip(0))
    scales = np.where(errors > 0, errors, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(scales, scales))
    rows = (directions * np.sqrt(variances.clip(0))).T * errors * units
    is_kept = variances > _NEGLIGIBLE_VARIANCE
    # Even a rate that was fixed gets a row, to tell it from one whose error is not known.
    is_kept[-1] = True
    return tuple(tuple(float(f"{step:.3g}") for step in row) for row in rows[is_kept])


def _relaxation(fit: Fit, imperfections: Imperfections, position: int) -> Relaxation:
    values = fit.in_seconds.qubits[position]
    return Relaxation(
        qubits=(fit.qubits[position],),
        rate=max(float(values["decay"]), 0.0),
        thermal_population=float(values["thermal"]),
        is_heated=(position, "thermal") in imperfections.significant,
    )


def _spectator_relaxation(fit: Fit, decisions: Decisions, position: int) -> Relaxation:
    """Return a spectator's relaxation, as measured in passing or as only assumed."""
    part = _relaxation(fit, decisions.imperfections, position)
    if not fit.observations.relaxation_is_measured(position):
        # It is little more than the prior, which the model of the main qubit needs all the same.
        return replace(part, support=Support.UNMEASURED)
    rate = decisions.relaxation_rates[position]
    rate = replace(rate, notes=because(Why.READ_AS_SPECTATOR, qubit=fit.qubits[0]))
    estimates = [
        row("relaxation_time", as_time(rate), part.qubits),
        row("gamma_down", rate, part.qubits),
    ]
    return replace(
        part,
        support=Support.INDIRECT,
        estimates=plain_estimates(estimates),
        deviations=((float(np.nan_to_num(rate.error or 0.0)),),),
    )


def _coherence(fit: Fit, quality: FitQuality, terms: list[NoiseTerm]) -> Coherence:
    """Return the record of the main qubit's frequency, its white dephasing and these `terms`.

    It predicts idles only if there is a Ramsey sweep, and its model is neither in doubt nor
    ambiguous.
    """
    model = fit.in_seconds
    has_ramsey = fit.observations.has_ramsey_sweep
    doubts = quality.judge.objections(MODEL | Basis.ENVELOPE) + quality.ambiguity
    prepared = [
        (fit.qubits[k], float(model.population(k, fit.preparation[k - 1]))) for k in model.coupled
    ]
    return Coherence(
        qubits=fit.qubits[:1],
        support=Support.GOOD if has_ramsey else Support.INDIRECT,
        doubts=doubts,
        frequency=float(model.main["frequency"]),
        dephasing=max(float(model.main["dephasing"]), 0.0),
        terms=tuple(terms),
        has_ramsey_sweep=has_ramsey,
        has_signal=not quality.dead,
        prepared=tuple(prepared),
        pulse_loss=_pulse_loss(fit),
        pulse_time=fit.dataset.gate_time or 0.0,
        sweep_length=float(fit.duration),
        longest_delay=float(fit.dataset.delays.max()),
        predicts_idles=has_ramsey and not (quality.doubts or quality.ambiguity),
    )


def _pulse_loss(fit: Fit) -> float:
    """Return the share of the Bloch vector that one pulse takes away.

    It is twice the listed error of an X pulse, or the fitted loss if that is significant and
    larger.
    """
    listed = min(2 * fit.context.pulse_errors.get(fit.qubits[0], 0.0), _LARGEST_LISTED_LOSS)
    measured = fit.model.main["pulse_loss"]
    if measured > _MEASURED_LOSS * fit.error((0, "pulse_loss")):
        return float(max(listed, measured))
    return float(listed)


def _gates_and_readout(fit: Fit, imperfections: Imperfections, position: int) -> GatesAndReadout:
    """Return the record of one qubit's errors of pulses, preparation and readout.

    Over-rotation and crosstalk slow a simulation down, so they enter only if they are significant.
    The readout errors have the dataset's `compression` undone.
    """
    qubit = fit.qubits[position]
    values = fit.model.qubits[position]
    is_tilted = (position, "tilt") in imperfections.significant
    shifts = imperfections.crosstalk.items()
    part = GatesAndReadout(
        qubits=(qubit,),
        over_rotation=float(values["tilt"]) / (np.pi / 2) if is_tilted else 0.0,
        crosstalk=tuple(
            (fit.qubits[k], shift.value) for (k, read), shift in shifts if read == position
        ),
        gate_durations=durations_on(qubit, fit.context.gate_durations),
    )
    compression = fit.dataset.compression
    # A signal in an unknown unit says nothing of the readout.
    if compression is None or not fit.observations.is_read(position):
        return part
    errors = 0.5 - (0.5 - np.array(fit.model.true_readout_errors(position))) / compression
    false_one, false_zero = errors.clip(0, 1).tolist()
    return replace(
        part, readout_error=(false_one, false_zero), preparation_error=float(values["reset"])
    )
