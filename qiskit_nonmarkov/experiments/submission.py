"""How circuits reach a device: in which jobs, through what, and with which limits."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_nonmarkov.errors import InputError

# IBM's limit on circuits times shots in one job.
MAX_EXECUTIONS = 10_000_000
RUNTIME_DEFAULT_SHOTS = 4096


def own_metadata(metadata: Mapping[str, Any]) -> Mapping[str, Any]:
    """A circuit's metadata without the wrapping of the batches that it is in."""
    while "composite_metadata" in metadata:
        metadata = metadata["composite_metadata"][0]
    return metadata


def job_ends(circuits: Sequence[QuantumCircuit], shots: int, max_circuits: int | None) -> list[int]:
    """Where each job ends. The circuits of one delay stay in one job if they fit.

    A recalibration between two jobs then turns a delay's states alike, and changes no distance.
    """
    limit = min(max_circuits or len(circuits), max(MAX_EXECUTIONS // shots, 1))
    delays, ends = [own_metadata(circuit.metadata)["xval"] for circuit in circuits], [0]
    while (end := ends[-1] + limit) < len(circuits):
        seams = (k for k in range(end, ends[-1], -1) if delays[k] != delays[k - 1])
        ends.append(next(seams, end))
    return [*ends[1:], len(circuits)]


def time_limit(seconds: float) -> int:
    """What a job of that estimate may take: more, for loading and for what the estimate lacks."""
    return math.ceil(1.5 * seconds + 20)


def runtime_sampler(
    backend: BackendV2, limit: int, run_options: Mapping[str, Any], tags: Sequence[str] = ()
) -> Any:
    """IBM's sampler for one job that may take `limit` seconds."""
    execution = {name: run_options.get(name) for name in ("rep_delay", "init_qubits")}
    options = {
        "max_execution_time": limit,
        "environment": {"job_tags": ["qiskit-nonmarkov", *tags]},
        "execution": {name: value for name, value in execution.items() if value is not None},
    }
    return qiskit_ibm_runtime.SamplerV2(mode=backend, options=options)


def check_sampler(sampler: Any) -> None:
    """Raise if a sampler would change the idles that are to be measured."""
    options = getattr(sampler, "options", None)
    for group, name in (
        ("dynamical_decoupling", "enable"),
        ("twirling", "enable_gates"),
        ("twirling", "enable_measure"),
    ):
        if getattr(getattr(options, group, None), name, None) is True:
            raise InputError(
                f"The sampler has options.{group}.{name} on. It would put pulses into the circuits "
                "that the analysis knows nothing of, and hide the noise. Turn it off."
            )


def backend_options(backend: BackendV2, run_options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for `backend.run`: the user's, and a request for the order of the shots."""
    options = {"memory": True, **{k: v for k, v in run_options.items() if v is not None}}
    implied = ("memory", "meas_level")
    return {k: v for k, v in options.items() if k not in implied or hasattr(backend.options, k)}
