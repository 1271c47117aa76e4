"""The last section of the page, which says where its results come from."""

from collections import Counter
from importlib.metadata import version

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.report.formatting import format_date
from qiskit_nonmarkov.runs.counts import stored_metadata


def origins(noise: DeviceNoise) -> dict[str, object]:
    """Return a label and a text for each run that contributes to merged results, newest first."""
    counts = Counter((part.measured_at, part.run) for part, _ in noise.results)
    return {
        f"Run {run}": f"{count} results, measured at {format_date(date)}"
        for (date, run), count in sorted(counts.items(), reverse=True)
    }


def facts(data: ExperimentData) -> dict[str, object]:
    """Return one run's device, date, size, seeds, ids and software versions, by their labels.

    Unknown facts are left out. So is the number of shots if a table did not state it.
    """
    parts = list(stored_metadata(data.metadata))
    first = parts[0] if parts else {}
    analysed = first.get("analysis", {})
    shots = sum(part["counts"]["outcome_counts"].sum() for part in parts)
    circuits = sum(len(part["counts"]["delays"]) for part in parts)
    is_counted = not any(part["counts"].get("shots_are_nominal") for part in parts)
    versions = analysed.get("versions", {})
    facts = {
        "Experiment": data.experiment_type,
        "Device or file": data.backend_name,
        "Date": data.start_datetime and data.start_datetime.astimezone().isoformat(" ", "seconds"),
        "Data": parts and f"{circuits:,} circuits" + f", {shots:,.0f} shots" * is_counted,
        "Repetition delay": first.get("rep_delay") and f"{1e6 * first['rep_delay']:g} µs",
        "Account": first.get("account"),
        "Instance": first.get("instance"),
        "Analysed with": ", ".join(f"{name} {number}" for name, number in versions.items()),
        "Report written with": f"qiskit-nonmarkov {version('qiskit-nonmarkov')}",
        "Analysis seed": str(analysed.get("seed", "")),
        "Simulator seed": str(data.metadata.get("simulator_seed", "")),
        "Experiment id": data.experiment_id,
        "Job ids": ", ".join(data.job_ids),
        "Tags": ", ".join(data.tags),
        "Notes": data.notes,
    }
    return {name: value for name, value in facts.items() if value}
