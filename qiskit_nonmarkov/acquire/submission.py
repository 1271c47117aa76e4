"""How circuits reach a device: in which jobs and chunks, through what, and with which limits."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from numbers import Real
from typing import Any

import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.readers.circuit_results import CHUNK

# IBM's limit on circuits times shots in one job.
MAX_EXECUTIONS = 10_000_000
# In seconds. IBM ends any job after three hours.
LONGEST_JOB = 10_800
# A job may take this many times its estimate, and so many seconds more for loading.
_TIME_MARGIN = 1.5
_LOADING_TIME = 20
RUNTIME_DEFAULT_SHOTS = 4096
# What IBM's estimate of the usage adds for each job, and for each part that it cuts one into.
JOB_OVERHEAD = 2.0
_TAG = "qiskit-nonmarkov"
_EXECUTION_OPTIONS = ("rep_delay", "init_qubits")


def our_metadata(metadata: Mapping[str, Any]) -> Any:
    """A circuit's metadata without the wrapping of the batches that it is in."""
    while "composite_metadata" in metadata:
        metadata = metadata["composite_metadata"][0]
    return metadata


def job_ends(
    circuits: Sequence[QuantumCircuit], shots: int, max_circuits: int | None, longest_shot: float
) -> list[int]:
    """Where each job ends. The circuits of one delay stay in one job if they fit.

    A recalibration between two jobs then turns a delay's states alike, and changes no distance.
    """
    in_time = int((LONGEST_JOB - _LOADING_TIME) / _TIME_MARGIN / longest_shot)
    limit = min(max_circuits or len(circuits), max(min(MAX_EXECUTIONS, in_time) // shots, 1))
    delays = [our_metadata(circuit.metadata)["xval"] for circuit in circuits]
    ends = [0]
    while (end := ends[-1] + limit) < len(circuits):
        seams = (k for k in range(end, ends[-1], -1) if delays[k] != delays[k - 1])
        ends.append(next(seams, end))
    return [*ends[1:], len(circuits)]


def time_limit(seconds: float, doublings: int = 0) -> int:
    """What a job of that estimate may take: more, for loading and for what the estimate lacks."""
    return min(math.ceil(_TIME_MARGIN * seconds + _LOADING_TIME) << doublings, LONGEST_JOB)


def runtime_sampler(backend: BackendV2) -> Any:
    """IBM's sampler, for a user who gave none."""
    return qiskit_ibm_runtime.SamplerV2(mode=backend)


def send(
    sampler: Any,
    circuits: list[QuantumCircuit],
    run_options: Mapping[str, Any],
    limit: int,
    tags: Sequence[str] = (),
) -> Any:
    """Start one job that may take `limit` seconds. The sampler is left as it was."""
    options = getattr(sampler, "options", None)
    changes: list[tuple[Any, str, Any]] = []
    if hasattr(options, "execution") and options is not None:
        given = (name for name in _EXECUTION_OPTIONS if run_options.get(name) is not None)
        changes += [(options.execution, name, run_options[name]) for name in given]
        own_tags = options.environment.job_tags or []
        changes.append(
            (options.environment, "job_tags", [*dict.fromkeys([*own_tags, _TAG, *tags])])
        )
        if sampler_limit(sampler) is None:
            changes.append((options, "max_execution_time", limit))
    elif hasattr(options, "run_options"):
        sampler = _passing_on(sampler, run_options.get("rep_delay"))
    with _changed(changes):
        return sampler.run(circuits, shots=run_options["shots"])


def _passing_on(sampler: Any, pause: float | None) -> Any:
    """Qiskit's samplers read their options only once the job is under way, so a copy gets ours."""
    backend = backend_of(sampler)
    given = sampler.options.run_options or {}
    passed = _with_long_idles(backend, given if pause is None else given | {"rep_delay": pause})
    if passed != given:
        sampler = deepcopy(sampler, {id(backend): backend})
        sampler.options.run_options = passed
    return sampler


def backend_of(sampler: Any) -> BackendV2 | None:
    """A sampler's backend. It is a method of IBM's samplers, and a property of Qiskit's."""
    backend = getattr(sampler, "backend", None)
    return backend() if callable(backend) else backend


def sampler_pause(sampler: Any) -> float | None:
    """The repetition delay that a sampler would send, unless it leaves that to the backend."""
    passed = _option(sampler, "run_options") or {}
    return _number(_option(sampler, "execution", "rep_delay"), passed.get("rep_delay"))


def sampler_limit(sampler: Any) -> float | None:
    """The time limit that a sampler gives its jobs, if it has one."""
    places = ("max_execution_time",), ("environment", "max_execution_time")
    return _number(*(_option(sampler, *place) for place in places))


def planned_pause(sampler: Any, asked: float | None) -> float | None:
    """The repetition delay of a run through this sampler. Raises unless it would be sent."""
    of_sampler = sampler_pause(sampler)
    if None not in (of_sampler, asked) and not math.isclose(of_sampler or 0, asked or 0):
        raise InputError(
            f"The sampler has rep_delay={of_sampler:g}, and the run {asked:g}. Give one."
        )
    options = getattr(sampler, "options", None)
    if asked is not None and not (hasattr(options, "execution") or hasattr(options, "run_options")):
        raise InputError(f"A {type(sampler).__name__} cannot send rep_delay. Leave it out.")
    return asked if of_sampler is None else of_sampler


def check_sampler(sampler: Any) -> None:
    """Raise if a sampler would change the idles that are to be measured, or return no counts."""
    for group, name in (
        ("dynamical_decoupling", "enable"),
        ("twirling", "enable_gates"),
        ("twirling", "enable_measure"),
    ):
        if _option(sampler, group, name) is True:
            raise InputError(
                f"The sampler has options.{group}.{name} on. It would put pulses into the circuits "
                "that the analysis knows nothing of, and hide the noise. Turn it off."
            )
    if _option(sampler, "execution", "meas_type") in ("kerneled", "avg_kerneled"):
        raise InputError("The sampler must return counts: set its meas_type to 'classified'.")


def backend_options(backend: BackendV2, run_options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for `backend.run`: the user's, and a request for the order of the shots."""
    options = {"memory": True, **{k: v for k, v in run_options.items() if v is not None}}
    implied = ("memory", "meas_level", "job_duration")
    known = {k: v for k, v in options.items() if k not in implied or hasattr(backend.options, k)}
    return _with_long_idles(backend, known)


def _with_long_idles(backend: BackendV2 | None, options: dict[str, Any]) -> dict[str, Any]:
    """IQM's server refuses circuits that last a few T2, as ours must, unless it is told not to."""
    iqm = sys.modules.get("iqm.qiskit_iqm")
    if iqm is None or not isinstance(backend, iqm.IQMBackend):
        return options
    name = "circuit_compilation_options"
    compilation = options.get(name) or sys.modules["iqm.iqm_client"].CircuitCompilationOptions()
    if compilation.max_circuit_duration_over_t2 is None:
        compilation = replace(compilation, max_circuit_duration_over_t2=0.0)
    return options | {name: compilation}


def _option(sampler: Any, *path: str) -> Any:
    found = getattr(sampler, "options", None)
    for name in path:
        found = getattr(found, name, None)
    return found


def _number(*values: Any) -> float | None:
    """The first that is a number. Older runtimes mark an option that is not set by an object."""
    return next((float(value) for value in values if isinstance(value, Real)), None)


@contextmanager
def _changed(changes: list[tuple[Any, str, Any]]) -> Iterator[None]:
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in changes]
    try:
        for change in changes:
            setattr(*change)
        yield
    finally:
        for earlier in before:
            setattr(*earlier)


def chunks_of(result: Any) -> list[int]:
    """For each circuit of a sampler's result, the number of the first chunk that ran it."""
    metadata = getattr(result, "metadata", None) or {}
    timing = getattr(metadata.get("executor"), "chunk_timing", ())
    # The runtime's earlier sampler calls them execution spans.
    spans = metadata.get("execution", {}).get("execution_spans", ())
    contents: list[Sequence[int]] = [[part.idx_item for part in chunk.parts] for chunk in timing]
    contents += [span.pub_idxs for span in spans]
    first = {k: chunk for chunk, places in reversed(list(enumerate(contents))) for k in places}
    return [first.get(k, 0) for k in range(len(result))]


def telling_chunks(job: Any) -> Any:
    """The job, with each circuit's chunk in that circuit's metadata.

    An ExperimentData keeps only that of a result, and a composite hands on nothing else.
    """
    fetch = job.result

    def result(*args: Any, **kwargs: Any) -> Any:
        found = fetch(*args, **kwargs)
        for pub, chunk in zip(found or (), chunks_of(found or ()), strict=True):
            if chunk and "circuit_metadata" in pub.metadata:
                our_metadata(pub.metadata["circuit_metadata"])[CHUNK] = chunk
        return found

    job.result = result
    return job


def with_metadata(job: Any, circuits: Sequence[QuantumCircuit]) -> Any:
    """The job of `backend.run`, with each circuit's metadata in the header of its result.

    An ExperimentData reads it there, and not every vendor puts it there. Results keep their order.
    """
    fetch = job.result

    def result(*args: Any, **kwargs: Any) -> Any:
        found = fetch(*args, **kwargs)
        if len(results := getattr(found, "results", ())) == len(circuits):
            for one, circuit in zip(results, circuits, strict=True):
                one.header = {**(one.header or {}), "metadata": deepcopy(circuit.metadata)}
        return found

    job.result = result
    return job
