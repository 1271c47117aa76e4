"""All that is decided about one fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qiskit_nonmarkov.inference.core.reasons import Reasons
from qiskit_nonmarkov.inference.decide import coherence, relaxation
from qiskit_nonmarkov.inference.decide.attribution import Case
from qiskit_nonmarkov.inference.decide.causes import Causes, causes_of
from qiskit_nonmarkov.inference.decide.couplings import Coupling, coupling
from qiskit_nonmarkov.inference.decide.idle_advice import IdleAdvice, idle_advice
from qiskit_nonmarkov.inference.decide.imperfections import Imperfections, imperfections
from qiskit_nonmarkov.inference.decide.kernel import TransverseKernel, transverse_kernel
from qiskit_nonmarkov.inference.decide.rules import Judged
from qiskit_nonmarkov.inference.decide.scheme_advice import SchemeAdvice, scheme_advice
from qiskit_nonmarkov.inference.decide.source import SourceDecision, source
from qiskit_nonmarkov.inference.decide.standing import Standing, as_given
from qiskit_nonmarkov.inference.decide.switching import with_switching_rates
from qiskit_nonmarkov.inference.decide.terms import TermResult, term_results
from qiskit_nonmarkov.inference.decide.verdict import Verdict, verdicts
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.evidence import Evidence
from qiskit_nonmarkov.inference.witnesses.free_spectrum import has_spectrum
from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.physics.sequences import PulseSequence


@dataclass(frozen=True)
class Precession:
    """What only a Ramsey sweep tells. `train_times` is empty without enough pulse trains."""

    terms: list[TermResult]
    ramsey_time: Judged
    centre_frequency: Judged
    ground_frequency: Judged
    transverse_rate: Judged
    dephasing_rate: Judged
    kernel: TransverseKernel
    scheme: SchemeAdvice
    idle: IdleAdvice | None


@dataclass(frozen=True)
class Decisions:
    """The dictionaries are by the position of a qubit."""

    standing: Standing
    verdicts: list[Verdict]
    source: SourceDecision
    couplings: dict[int, Coupling]
    relaxation_rates: dict[int, Judged]
    relaxation_time: Judged
    relaxation_doubts: Reasons
    relaxation_kernel: MemoryKernel | None
    exponential_test: Judged | None
    echo_time: Judged | None
    train_times: dict[PulseSequence, Judged]
    imperfections: Imperfections
    precession: Precession | None
    causes: Causes

    @classmethod
    def of(cls, fit: Fit, evidence: Evidence, draws: list[Model], rng: np.random.Generator) -> Self:
        """Apply every table of rules. `draws` are models that give the kernel its band."""
        case = Case(fit, evidence)
        standing = case.standing
        judged_verdicts = verdicts(case)
        judged_source = source(case, judged_verdicts)
        couplings = {k: coupling(fit, standing, k) for k in fit.spectators.positions}
        rates = {k: _relaxation_rate(case, couplings, k) for k in range(len(fit.qubits))}
        echo_time = precession = None
        if fit.observations.has_coherence:
            echo_time = coherence.echo_time(fit, standing)
        if fit.observations.has_ramsey_sweep:
            kernel = transverse_kernel(fit, standing, draws, rng)
            precession = _precession(case, judged_source.judged, couplings, rates[0], kernel)
        return cls(
            standing=standing,
            verdicts=judged_verdicts,
            source=judged_source,
            couplings=couplings,
            relaxation_rates=rates,
            relaxation_time=coherence.relaxation_time(fit, standing, rates[0]),
            relaxation_doubts=case.relaxation_doubts,
            relaxation_kernel=evidence.longitudinal.kernel,
            exponential_test=relaxation.exponential_test(evidence.longitudinal, standing),
            echo_time=echo_time,
            train_times=_train_times(fit, standing),
            imperfections=imperfections(fit, standing),
            precession=precession,
            causes=causes_of(
                fit, standing, rates[0], precession.terms if precession else (), couplings
            ),
        )


def _relaxation_rate(case: Case, couplings: dict[int, Coupling], position: int) -> Judged:
    if given := as_given(case.fit, case.standing, (position, "decay")):
        return given
    if goodness := case.evidence.relaxations.get(position):
        shape_doubts = case.relaxation_doubts if position == 0 else ()
        return relaxation.measured_rate(case.fit, case.standing, position, goodness, shape_doubts)
    if position in case.fit.model.coupled:
        return relaxation.inferred_rate(case.fit, position, couplings[position].judged)
    return relaxation.unmeasured_rate(case.standing)


def _train_times(fit: Fit, standing: Standing) -> dict[PulseSequence, Judged]:
    """A single pulse has `echo_time`, and counts as a train only among others, for a spectrum."""
    trains = [train for train in fit.observations.trains if len(train) > 1 or has_spectrum(fit)]
    return {train: coherence.train_time(fit, standing, train) for train in trains}


def _precession(
    case: Case,
    source: Judged,
    couplings: dict[int, Coupling],
    relaxation_rate: Judged,
    kernel: TransverseKernel,
) -> Precession:
    fit, standing = case.fit, case.standing
    terms = term_results(case)
    if has_spectrum(fit):
        terms = with_switching_rates(fit, standing, terms)
    transverse = coherence.transverse_rate(fit, standing)
    return Precession(
        terms=terms,
        ramsey_time=coherence.ramsey_time(fit, standing),
        centre_frequency=coherence.centre_frequency(fit, standing),
        ground_frequency=coherence.ground_frequency(fit, standing, couplings),
        transverse_rate=transverse,
        dephasing_rate=coherence.dephasing_rate(fit, standing, transverse, relaxation_rate),
        kernel=kernel,
        scheme=scheme_advice(case, source),
        idle=idle_advice(case, source),
    )
