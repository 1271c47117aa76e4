"""Which part of a `DeviceNoise` each result of a qubit belongs to."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.noise.records import (
    Coherence,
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
from qiskit_nonmarkov.noise.released_names import SOURCE
from qiskit_nonmarkov.noise.verdict import MODEL, VERDICT
from qiskit_nonmarkov.reasons import Why, distinct, has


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
    verdicts = [row for row in left if row.name == VERDICT and row.extra["evidence"] == MODEL]
    parts = []
    for model in models:
        held = []
        if model.qubits == main:
            held = [estimate for estimate in left if _holds(model, estimate)]
            left = [estimate for estimate in left if not _holds(model, estimate)]
        parts.append(_completed(model, held, verdicts) if held else model)
    shared = {"fit": models[0].fit, "in_survey": models[0].in_survey} if models else {}
    return [*parts, *_parts_without_a_model(main, left, shared)]


def _is_about(estimate: Estimate, qubit: int) -> bool:
    """Readout crosstalk is listed in both directions, and both belong to the main qubit's fit."""
    return estimate.qubits[0] == qubit or estimate.name in GatesAndReadout.RESULTS


def _holds(model: Part, estimate: Estimate) -> bool:
    if estimate.name == VERDICT and estimate.extra["evidence"] != MODEL:
        return False
    mechanisms = [term.mechanism for term in getattr(model, "terms", ())]
    return estimate.name in model.RESULTS or estimate.extra.get("mechanism") in mechanisms


def _completed(model: Part, held: list[Estimate], verdicts: list[Estimate]) -> Part:
    """The part with its results, and with the support that their doubts leave it."""
    part = replace(model, estimates=plain_estimates(held))
    if isinstance(part, Coherence) and part.has_ramsey_sweep:
        undecided = tuple(doubt for verdict in verdicts for doubt in verdict.doubts)
        part = replace(part, doubts=distinct(part.doubts + undecided))
    rate = part.estimate("gamma_down")
    if part.support == Support.GOOD and (part.doubts or (rate and rate.doubts)):
        return replace(part, support=Support.DOUBTED)
    return part


def _parts_without_a_model(
    main: tuple[int, ...], estimates: list[Estimate], shared: dict[str, Any]
) -> Iterator[Part]:
    for kind in (EchoTime, TrainTimes, Stability, ReadoutEffect):
        if held := [estimate for estimate in estimates if estimate.name in kind.RESULTS]:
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
