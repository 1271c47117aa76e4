"""Attach the results of one qubit's analysis to the parts of a `DeviceNoise`.

Runs are merged part by part, so a result must be stored with the values that it was fitted with: T1
with the qubit's defects, and T2* with its detuning and slow noise. The table in
`results.result_table` gives the subject of each result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from qiskit_nonmarkov.noise.records import (
    CpmgTimes,
    EchoTime,
    GatesAndReadout,
    MemoryTest,
    Part,
    ReadoutEffect,
    Stability,
    Support,
    plain_estimates,
)
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, has
from qiskit_nonmarkov.results.released_names import SOURCE
from qiskit_nonmarkov.results.result_table import kind_of
from qiskit_nonmarkov.results.verdict import MODEL, VERDICT


def with_estimates(models: Sequence[Part], estimates: Sequence[Estimate]) -> list[Part]:
    """Return all parts of one main qubit's analysis, with the results attached.

    A result that has no subject, such as a kernel's poles, is not stored in any part.

    Args:
        models: The parts that hold the fitted model, still without results. If there are any, the
            first must be of the main qubit. The parts of spectators and couplings pass unchanged.
        estimates: The results of the analysis.

    Returns:
        The `models`, followed by new parts for results that need no model, such as an echo time.
    """
    if not estimates:
        return list(models)
    main = (models or estimates)[0].qubits[:1]
    left = [estimate for estimate in estimates if _is_about(estimate, main[0])]
    parts = []
    for model in models:
        held = []
        if model.qubits == main:
            held = [estimate for estimate in left if _holds(model, estimate)]
            left = [estimate for estimate in left if not _holds(model, estimate)]
        parts.append(_completed(model, held) if held else model)
    shared = {"fit": models[0].fit, "in_survey": models[0].in_survey} if models else {}
    return [*parts, *_parts_without_a_model(main, left, shared)]


def _is_about(estimate: Estimate, qubit: int) -> bool:
    """Return whether a result belongs to the analysis of this main qubit.

    The fit also gives the spectators' stray population, and readout crosstalk in both directions.
    These results belong to the main qubit even if they list another qubit first.
    """
    return estimate.qubits[0] == qubit or _is_kept_by(GatesAndReadout.subject, estimate)


def _holds(model: Part, estimate: Estimate) -> bool:
    """Return whether a result belongs in the part `model`, by its subject or by its mechanism.

    The verdict of a model-free test never does, since it gets a `MemoryTest`.
    """
    if estimate.name == VERDICT and estimate.extra["evidence"] != MODEL:
        return False
    mechanisms = [term.mechanism for term in getattr(model, "terms", ())]
    return _is_kept_by(model.subject, estimate) or estimate.extra.get("mechanism") in mechanisms


def _is_kept_by(subject: str, estimate: Estimate) -> bool:
    """Return whether the table of results assigns this result to parts of this subject."""
    return kind_of(estimate.name).subject == subject


def _completed(model: Part, held: list[Estimate]) -> Part:
    """Return the part with the results `held`, and with its support lowered if it is in doubt.

    A relaxation is also in doubt if its T1 and its rate both are. One good value is enough, because
    a defect makes T1 meaningless while γ↓ is still well measured.
    """
    part = replace(model, estimates=plain_estimates(held))
    decays = [row for row in held if row.name in ("relaxation_time", "gamma_down")]
    is_unmeasured = bool(decays) and all(row.doubts for row in decays)
    if part.support == Support.GOOD and (part.doubts or is_unmeasured):
        return replace(part, support=Support.DOUBTED)
    return part


def _parts_without_a_model(
    main: tuple[int, ...], estimates: list[Estimate], shared: dict[str, Any]
) -> Iterator[Part]:
    """Yield the parts that consist of results alone.

    Args:
        main: The main qubit, as a tuple of one.
        estimates: The results that no fitted model took.
        shared: The fields `fit` and `in_survey` for each new part, if there was a fit.

    Yields:
        An `EchoTime`, `CpmgTimes`, `Stability` and `ReadoutEffect` if there are results for them,
        and a `MemoryTest` for each verdict. The first of these tests also gets ``memory_source``. A
        `Stability` is always good: its results are bad when the device changed, which is a finding
        and no failure to measure.
    """
    for kind in (EchoTime, CpmgTimes, Stability, ReadoutEffect):
        if held := [estimate for estimate in estimates if _is_kept_by(kind.subject, estimate)]:
            yield kind(
                qubits=held[0].qubits if kind is ReadoutEffect else main,
                estimates=plain_estimates(held),
                support=Support.GOOD if kind is Stability else _support_of(held),
                **shared,
            )
    sources = [estimate for estimate in estimates if estimate.name == SOURCE]
    for verdict in (estimate for estimate in estimates if estimate.name == VERDICT):
        yield MemoryTest(
            qubits=main,
            preparation=verdict.extra["preparation"],
            estimates=plain_estimates([verdict, *sources]),
            **shared,
        )
        sources = []


def _support_of(estimates: list[Estimate]) -> Support:
    """Return the support of a part without a model, which is unmeasured if no circuit probed it."""
    if all(has(e.doubts, Why.ECHO_UNMEASURED, Why.NOTHING_READ) for e in estimates):
        return Support.UNMEASURED
    return Support.DOUBTED if any(estimate.doubts for estimate in estimates) else Support.GOOD
