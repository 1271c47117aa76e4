"""Which part of a `DeviceNoise` each result of a qubit belongs to."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from qiskit_nonmarkov.noise.records import (
    EchoTime,
    GatesAndReadout,
    MemoryTest,
    Part,
    ReadoutEffect,
    Stability,
    Support,
    TrainTimes,
    plain_estimates,
)
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, has
from qiskit_nonmarkov.results.released_names import SOURCE
from qiskit_nonmarkov.results.result_table import kind_of
from qiskit_nonmarkov.results.verdict import MODEL, VERDICT


def with_estimates(models: Sequence[Part], estimates: Sequence[Estimate]) -> list[Part]:
    """All parts of one main qubit.

    Args:
        models: The parts that hold its fitted model, without their results. If there are any, the
            first is of the main qubit. Those of its spectators and couplings are passed on.
        estimates: Its results.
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
    """Readout crosstalk is listed in both directions, and both belong to the main qubit's fit."""
    return estimate.qubits[0] == qubit or _is_kept_by(GatesAndReadout.subject, estimate)


def _holds(model: Part, estimate: Estimate) -> bool:
    if estimate.name == VERDICT and estimate.extra["evidence"] != MODEL:
        return False
    mechanisms = [term.mechanism for term in getattr(model, "terms", ())]
    return _is_kept_by(model.subject, estimate) or estimate.extra.get("mechanism") in mechanisms


def _is_kept_by(subject: str, estimate: Estimate) -> bool:
    return kind_of(estimate.name).subject == subject


def _completed(model: Part, held: list[Estimate]) -> Part:
    """The part with its results. A relaxation is supported if its time or its rate is good."""
    part = replace(model, estimates=plain_estimates(held))
    decays = [row for row in held if row.name in ("relaxation_time", "gamma_down")]
    is_unmeasured = bool(decays) and all(row.doubts for row in decays)
    if part.support == Support.GOOD and (part.doubts or is_unmeasured):
        return replace(part, support=Support.DOUBTED)
    return part


def _parts_without_a_model(
    main: tuple[int, ...], estimates: list[Estimate], shared: dict[str, Any]
) -> Iterator[Part]:
    for kind in (EchoTime, TrainTimes, Stability, ReadoutEffect):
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
    if all(has(e.doubts, Why.ECHO_UNMEASURED, Why.NOTHING_READ) for e in estimates):
        return Support.UNMEASURED
    return Support.DOUBTED if any(estimate.doubts for estimate in estimates) else Support.GOOD
