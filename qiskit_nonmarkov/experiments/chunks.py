"""The chunks into which IBM may cut one job. They run apart, as separate jobs do."""

from collections.abc import Sequence
from typing import Any

from qiskit_nonmarkov.data.circuits import CHUNK
from qiskit_nonmarkov.experiments.submission import own_metadata


def chunks_of(result: Any) -> list[int]:
    """For each circuit of a sampler's result, the number of the first chunk that ran it."""
    metadata = getattr(result, "metadata", None) or {}
    timing = getattr(metadata.get("executor"), "chunk_timing", ())
    # The runtime's earlier sampler calls them execution spans.
    spans = metadata.get("execution", {}).get("execution_spans", ())
    contents: list[Sequence[int]] = [[part.idx_item for part in chunk.parts] for chunk in timing]
    contents += [span.pub_idxs for span in spans]
    first = {k: chunk for chunk, own in reversed(list(enumerate(contents))) for k in own}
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
                own_metadata(pub.metadata["circuit_metadata"])[CHUNK] = chunk
        return found

    job.result = result
    return job
