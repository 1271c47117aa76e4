"""How a run is cut into jobs, and how each job is sent through a sampler or `backend.run`.

A "pause" is the repetition delay between two shots, in seconds. A "chunk" is one of the pieces into
which IBM may cut a job. Chunks run at different times, so the analysis is told of them and can
allow for a shift of the qubit's frequency in between.
"""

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
# A job's time limit is its estimate times the margin, plus the seconds for loading.
_TIME_MARGIN = 1.5
_LOADING_TIME = 20
RUNTIME_DEFAULT_SHOTS = 4096
# The seconds that IBM's estimate of the usage adds for each job, and for each chunk of one.
JOB_OVERHEAD = 2.0
_TAG = "qiskit-nonmarkov"
_EXECUTION_OPTIONS = ("rep_delay", "init_qubits")


def our_metadata(metadata: Mapping[str, Any]) -> Any:
    """Return a circuit's own metadata, unwrapped from any composite experiments around it."""
    while "composite_metadata" in metadata:
        metadata = metadata["composite_metadata"][0]
    return metadata


def job_ends(
    circuits: Sequence[QuantumCircuit], shots: int, max_circuits: int | None, longest_shot: float
) -> list[int]:
    """Cut a run into jobs that respect the limits on circuits, executions and time.

    The device may be recalibrated between two jobs. If all states of one delay are measured in one
    job, that rotates them alike and leaves the distances between them unchanged. So a cut falls
    where the delay changes, unless the circuits of one delay alone exceed a job.

    Args:
        circuits: The circuits in the order of sending, each with its delay as "xval" in its
            metadata.
        shots: The shots per circuit.
        max_circuits: The most circuits in one job, or None for no limit.
        longest_shot: The duration of one shot of the slowest circuit, in seconds.

    Returns:
        For each job, the index after its last circuit.
    """
    in_time = int((LONGEST_JOB - _LOADING_TIME) / _TIME_MARGIN / longest_shot)
    limit = min(max_circuits or len(circuits), max(min(MAX_EXECUTIONS, in_time) // shots, 1))
    delays = [our_metadata(circuit.metadata)["xval"] for circuit in circuits]
    ends = [0]
    while (end := ends[-1] + limit) < len(circuits):
        boundaries = (k for k in range(end, ends[-1], -1) if delays[k] != delays[k - 1])
        ends.append(next(boundaries, end))
    return [*ends[1:], len(circuits)]


def time_limit(seconds: float, doublings: int = 0) -> int:
    """Return the time limit, in seconds, of a job whose estimated device time is `seconds`.

    Loading takes time and the estimate may be short, so the limit is 1.5·seconds + 20. It is
    doubled `doublings` times, and never exceeds IBM's three hours.
    """
    return min(math.ceil(_TIME_MARGIN * seconds + _LOADING_TIME) << doublings, LONGEST_JOB)


def runtime_sampler(backend: BackendV2) -> Any:
    """Return Qiskit Runtime's sampler for the backend, which is used if the user gave none."""
    return qiskit_ibm_runtime.SamplerV2(mode=backend)


def send(
    sampler: Any,
    circuits: list[QuantumCircuit],
    run_options: Mapping[str, Any],
    limit: int,
    tags: Sequence[str] = (),
) -> Any:
    """Start one job through a sampler, and leave the sampler's options as they were.

    Args:
        sampler: One of IBM's samplers or of Qiskit's. Only IBM's take a time limit and tags.
        circuits: The circuits, ready for the device.
        run_options: "shots", and optionally "rep_delay" in seconds and "init_qubits".
        limit: The job's time limit in seconds. A limit that the sampler already has wins.
        tags: Tags to add to the sampler's tags and to this package's.

    Returns:
        The sampler's job.
    """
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
        sampler = _with_run_options(sampler, run_options.get("rep_delay"))
    with _temporarily_set(changes):
        return sampler.run(circuits, shots=run_options["shots"])


def _with_run_options(sampler: Any, pause: float | None) -> Any:
    """Return one of Qiskit's samplers with our repetition delay and IQM's option for long idles.

    These samplers read their options only once the job is under way, so the options cannot be set
    and then restored. A copy of the sampler gets them instead.
    """
    backend = backend_of(sampler)
    given = sampler.options.run_options or {}
    passed = _with_long_idles(backend, given if pause is None else given | {"rep_delay": pause})
    if passed != given:
        sampler = deepcopy(sampler, {id(backend): backend})
        sampler.options.run_options = passed
    return sampler


def backend_of(sampler: Any) -> BackendV2 | None:
    """Return a sampler's backend. It is a method of IBM's samplers and a property of Qiskit's."""
    backend = getattr(sampler, "backend", None)
    return backend() if callable(backend) else backend


def sampler_pause(sampler: Any) -> float | None:
    """Return the repetition delay that is set on a sampler, in seconds, or None if none is."""
    passed = _option(sampler, "run_options") or {}
    return _number(_option(sampler, "execution", "rep_delay"), passed.get("rep_delay"))


def sampler_limit(sampler: Any) -> float | None:
    """Return the time limit per job that is set on a sampler, in seconds, or None if none is."""
    places = ("max_execution_time",), ("environment", "max_execution_time")
    return _number(*(_option(sampler, *place) for place in places))


def planned_pause(sampler: Any, asked: float | None) -> float | None:
    """Return the repetition delay with which a run through this sampler must be planned.

    Args:
        sampler: The user's sampler.
        asked: The repetition delay that was given to the run, in seconds, or None.

    Returns:
        The sampler's repetition delay if it has one, and otherwise `asked`.

    Raises:
        InputError: If the two differ, or the sampler has no way to send `asked`.
    """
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
    """Check that a sampler leaves the idles as they are, and returns counts.

    Raises:
        InputError: If it has dynamical decoupling or twirling on, or returns I and Q.
    """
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
    """Return the keyword arguments for `backend.run`.

    They are the run options that are not None, and `memory=True` to get the order of the shots. The
    options that we add without being asked are passed only if the backend has them.
    """
    options = {"memory": True, **{k: v for k, v in run_options.items() if v is not None}}
    implied = ("memory", "meas_level", "job_duration")
    known = {k: v for k, v in options.items() if k not in implied or hasattr(backend.options, k)}
    return _with_long_idles(backend, known)


def _with_long_idles(backend: BackendV2 | None, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with IQM's check of a circuit's duration turned off.

    IQM's server refuses circuits that last a few T2, as ours must. A limit that the user has set is
    kept, and the options of other vendors' backends are returned unchanged.
    """
    iqm = sys.modules.get("iqm.qiskit_iqm")
    if iqm is None or not isinstance(backend, iqm.IQMBackend):
        return options
    name = "circuit_compilation_options"
    compilation = options.get(name) or sys.modules["iqm.iqm_client"].CircuitCompilationOptions()
    if compilation.max_circuit_duration_over_t2 is None:
        compilation = replace(compilation, max_circuit_duration_over_t2=0.0)
    return options | {name: compilation}


def _option(sampler: Any, *path: str) -> Any:
    """Return the nested attribute `path` of a sampler's options, or None if it is absent."""
    found = getattr(sampler, "options", None)
    for name in path:
        found = getattr(found, name, None)
    return found


def _number(*values: Any) -> float | None:
    """Return the first value that is a number. Older runtimes mark an unset option by an object."""
    return next((float(value) for value in values if isinstance(value, Real)), None)


@contextmanager
def _temporarily_set(changes: list[tuple[Any, str, Any]]) -> Iterator[None]:
    """Set each (owner, attribute, value) for the duration of the block, and then restore it."""
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in changes]
    try:
        for change in changes:
            setattr(*change)
        yield
    finally:
        for earlier in before:
            setattr(*earlier)


def chunks_of(result: Any) -> list[int]:
    """Return, for each circuit of a sampler's result, the number of the first chunk that ran it.

    All numbers are 0 if the result does not say how the job was cut.
    """
    metadata = getattr(result, "metadata", None) or {}
    timing = getattr(metadata.get("executor"), "chunk_timing", ())
    # The runtime's earlier sampler calls them execution spans.
    spans = metadata.get("execution", {}).get("execution_spans", ())
    contents: list[Sequence[int]] = [[part.idx_item for part in chunk.parts] for chunk in timing]
    contents += [span.pub_idxs for span in spans]
    first = {k: chunk for chunk, places in reversed(list(enumerate(contents))) for k in places}
    return [first.get(k, 0) for k in range(len(result))]


def with_chunk_metadata(job: Any) -> Any:
    """Patch a sampler's job so that its result has each circuit's chunk in the circuit's metadata.

    The chunks are listed in the metadata of the whole result. But an `ExperimentData` keeps only
    each circuit's metadata, and a composite experiment hands nothing else to its children.

    Returns:
        The same job.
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
    """Patch a job of `backend.run` so that each result has its circuit's metadata in its header.

    An `ExperimentData` looks for the metadata there, and not every vendor puts it there; IQM does
    not. Results are matched to `circuits` by their position.

    Returns:
        The same job.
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
