"""The record of all that is decided about one fit, and the order in which it is decided."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qiskit_nonmarkov.inference.decide import coherence, relaxation
from qiskit_nonmarkov.inference.decide.attribution import Attribution
from qiskit_nonmarkov.inference.decide.couplings import Coupling, coupling
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality, as_given
from qiskit_nonmarkov.inference.decide.imperfections import Imperfections, imperfections
from qiskit_nonmarkov.inference.decide.kernel import TransverseKernel, resting_on, transverse_kernel
from qiskit_nonmarkov.inference.decide.source import SourceDecision, source
from qiskit_nonmarkov.inference.decide.terms import TermResult, term_results, with_switching_rates
from qiskit_nonmarkov.inference.decide.verdict import Verdict, verdicts
from qiskit_nonmarkov.inference.evidence.fit_evidence import Evidence
from qiskit_nonmarkov.inference.evidence.free_spectrum import has_spectrum
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.physics.sequences import PulseSequence
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Reasons


@dataclass(frozen=True)
class Precession:
    """The results that need a Ramsey sweep.

    Attributes:
        ramsey_time: T2*, in seconds.
        centre_frequency: ω₀, in rad/s.
        ground_frequency: The frequency with the spectators in |0⟩, in rad/s.
        transverse_rate: Γ₀, in 1/s.
        dephasing_rate: γφ, in 1/s.
        kernel: The memory kernel k₂.
    """

    ramsey_time: Judged
    centre_frequency: Judged
    ground_frequency: Judged
    transverse_rate: Judged
    dephasing_rate: Judged
    kernel: TransverseKernel


@dataclass(frozen=True)
class Decisions:
    """Every judged result of one fit.

    Attributes:
        quality: The concerns about the fit.
        verdicts: One verdict for each spectator preparation, with the main one first.
        source: Where the memory comes from.
        couplings: J, by the spectator's position.
        terms: The results of the noise mechanisms.
        relaxation_rates: γ↓ in 1/s, by the qubit's position.
        relaxation_time: The main qubit's T1, in seconds.
        unsure_exchange: Why the model's TLS is not established, if so.
        relaxation_kernel: k₁ from a free sum of exponentials, if the model misses the relaxation.
        exponential_test: The p-value of a single exponential relaxation, if it could be tested.
        echo_time: The 1/e time of a Hahn echo in seconds, or None if no coherence was measured.
        cpmg_times: The 1/e time in seconds under each decoupling sequence that was measured.
        imperfections: The significant errors of reset, pulses and readout.
        precession: The results that need a Ramsey sweep, or None without one.
    """

    quality: FitQuality
    verdicts: list[Verdict]
    source: SourceDecision
    couplings: dict[int, Coupling]
    terms: list[TermResult]
    relaxation_rates: dict[int, Judged]
    relaxation_time: Judged
    unsure_exchange: Reasons
    relaxation_kernel: MemoryKernel | None
    exponential_test: Judged | None
    echo_time: Judged | None
    cpmg_times: dict[PulseSequence, Judged]
    imperfections: Imperfections
    precession: Precession | None

    @classmethod
    def of(
        cls,
        fit: Fit,
        quality: FitQuality,
        evidence: Evidence,
        draws: list[Model],
        rng: np.random.Generator,
    ) -> Self:
        """Decide and judge every result of a fit.

        Args:
            fit: The fit.
            quality: The concerns about that fit.
            evidence: The tests of that fit.
            draws: Models drawn from the fit's errors, which give the kernel its error band.
            rng: The source of that band if the kernel comes from a free sum of exponentials.
        """
        attribution = Attribution(fit, evidence, quality)
        judged_verdicts = verdicts(attribution)
        judged_source = source(attribution, judged_verdicts)
        couplings = {k: coupling(fit, quality, k) for k in fit.spectators.positions}
        rates = {k: _relaxation_rate(attribution, couplings, k) for k in range(len(fit.qubits))}
        t1 = coherence.relaxation_time(fit, quality, rates[0], attribution.exchanges)
        terms = term_results(attribution)
        echo_time = precession = None
        if fit.observations.has_coherence:
            echo_time = coherence.echo_time(fit, quality, attribution.exchanges)
        if fit.observations.has_ramsey_sweep:
            terms = with_switching_rates(fit, quality, terms) if has_spectrum(fit) else terms
            kernel = transverse_kernel(fit, quality, draws, rng)
            precession = _precession(attribution, couplings, terms, t1, rates[0], kernel)
        return cls(
            quality=quality,
            verdicts=judged_verdicts,
            source=judged_source,
            couplings=couplings,
            terms=terms,
            relaxation_rates=rates,
            relaxation_time=t1,
            unsure_exchange=attribution.unsure_exchange,
            relaxation_kernel=evidence.longitudinal.kernel,
            exponential_test=relaxation.exponential_test(evidence.longitudinal, quality),
            echo_time=echo_time,
            cpmg_times=_cpmg_times(fit, quality),
            imperfections=imperfections(fit, quality),
            precession=precession,
        )


def _relaxation_rate(
    attribution: Attribution, couplings: dict[int, Coupling], position: int
) -> Judged:
    """Return γ↓ of the qubit at `position`, from the most direct evidence.

    In order, that is a value fixed by the user, the qubit's readings in Z, and the fading of its
    line in the main qubit's coherence. Without any, the rate is NaN.
    """
    fit = attribution.fit
    quality = attribution.quality
    if given := as_given(fit, quality, "gamma_down", (position, "decay")):
        return given
    if fit.observations.relaxation_is_measured(position):
        if position:
            return relaxation.spectator_rate(fit, quality, position)
        return relaxation.main_rate(fit, quality, attribution.unsure_exchange)
    if position in fit.model.coupled:
        return relaxation.inferred_rate(fit, quality, position, couplings[position].judged)
    return relaxation.unmeasured_rate(quality)


def _cpmg_times(fit: Fit, quality: FitQuality) -> dict[PulseSequence, Judged]:
    """Return the 1/e time under each measured decoupling sequence.

    A single pulse already has ``echo_time``, so it is included only as part of a noise spectrum.
    """
    sequences = [
        sequence
        for sequence in fit.observations.sequences
        if len(sequence) > 1 or has_spectrum(fit)
    ]
    return {sequence: coherence.cpmg_time(fit, quality, sequence) for sequence in sequences}


def _precession(
    attribution: Attribution,
    couplings: dict[int, Coupling],
    terms: list[TermResult],
    t1: Judged,
    relaxation_rate: Judged,
    kernel: TransverseKernel,
) -> Precession:
    """Judge the results of the Ramsey sweep, and give the kernel the doubts of its ingredients."""
    fit = attribution.fit
    quality = attribution.quality
    acting = (k for k in couplings if k in fit.model.coupled or fit.spectators.was_superposed(k))
    with_poles = [result for result in terms if fit.model.terms[result.place].system]
    kernel = resting_on(kernel, {fit.qubits[k]: couplings[k].judged for k in acting}, with_poles)
    transverse = coherence.transverse_rate(fit, quality)
    return Precession(
        ramsey_time=coherence.ramsey_time(fit, quality, attribution.exchanges),
        centre_frequency=coherence.centre_frequency(fit, quality, terms),
        ground_frequency=coherence.ground_frequency(fit, quality, terms, couplings),
        transverse_rate=transverse,
        dephasing_rate=coherence.dephasing_rate(fit, quality, transverse, t1, relaxation_rate),
        kernel=kernel,
    )
