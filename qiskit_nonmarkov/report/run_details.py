"""Reads from runs what a `DeviceNoise` does not keep: their rows, notes and failed jobs."""

from collections.abc import Sequence

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.common.phrases import joined
from qiskit_nonmarkov.report.details import RunDetails
from qiskit_nonmarkov.results.released_names import FAILURE
from qiskit_nonmarkov.results.terms import ket
from qiskit_nonmarkov.runs.counts import missing_jobs, stored_metadata
from qiskit_nonmarkov.runs.rows import artifacts_of, estimates_of


def run_details(runs: Sequence[ExperimentData]) -> RunDetails:
    """Collect the details of runs that come oldest first. The newest ``idle_time`` option wins."""
    parts = [part for run in runs for part in stored_metadata(run.metadata)]
    rows = [row for run in runs for row in estimates_of(run) if row.name != "summary"]
    asked = [part.get("options", {}).get("idle_time") for part in reversed(parts)]
    return RunDetails(
        rows=rows if len(runs) == 1 else None,
        findings=[
            row for row in rows if row.name in (FAILURE, "faulty_delay", "mutual_info_p_value")
        ],
        notes=[note for part in parts for note in part.get("notes", [])],
        revivals=[sentence for run in runs for sentence in _revivals(run)],
        skipped=[note for part in parts for note in part.get("skipped", [])],
        losses=[sentence for run in runs for sentence in _losses(run)],
        idle_time=next(filter(None, asked), None),
        is_survey=any(part.get("edges") is not None or "num_verdicts" in part for part in parts),
    )


def _losses(data: ExperimentData) -> list[str]:
    """Return a warning if some jobs or circuits of the run have no counts, or else no sentence."""
    parts = list(stored_metadata(data.metadata))
    found = sum(len(part["counts"]["delays"]) for part in parts)
    sent = sum(part.get("num_circuits", 0) for part in parts)
    share = f" Only {found} of the {sent} circuits have counts." if found < sent else ""
    if jobs := missing_jobs(data):
        return [
            f"No counts came from the job {', '.join(jobs)}, which failed or is missing.{share}"
        ]
    return [f"A job failed or is missing.{share}"] if share else []


def _revivals(data: ExperimentData) -> list[str]:
    """Return a sentence for each pair of states whose trace distance revives, with its peaks."""
    sentences = []
    for _, (qubit,), record in artifacts_of(data, "backflow_curves"):
        for pair in (pair for pair in record["pairs"] if pair["revivals"]):
            peaks = (f"{r['height']:.0%} at {r['peak'] * 1e6:.0f} µs" for r in pair["revivals"])
            states = joined(ket([prep]) for prep in pair["preps"])
            beside = f", beside neighbours in {ket(pair['spectators'])}," * bool(pair["spectators"])
            sentences.append(
                f"On qubit {qubit}{beside or ','} the trace distance of {states} comes back to "
                f"{joined(peaks)}."
            )
    return sentences
