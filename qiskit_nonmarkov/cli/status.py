"""The command ``status``, which merges runs into the device as it now stands.

It starts quickly on ``noise.json`` files and runs' folders, because printing from those needs none
of Qiskit. That is why the modules that write files are imported late.
"""

import json
import sys
from argparse import Namespace
from typing import Any

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.files import (
    ATTENTION_FILE,
    BUDGET_FILE,
    NOISE_FILE,
    REPORT_FILE,
    check_unused,
    reserved,
)
from qiskit_nonmarkov.common.phrases import joined
from qiskit_nonmarkov.noise.device_noise import DeviceNoise, devices_of, one_device
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.formatting import plain_json, result_record
from qiskit_nonmarkov.report.needs_attention import attention_records
from qiskit_nonmarkov.report.text import summary_of
from qiskit_nonmarkov.store.sources import noises_of

_FILES = (NOISE_FILE, ATTENTION_FILE, BUDGET_FILE, REPORT_FILE)


def status(options: Namespace) -> bool:
    """Print the device as it now stands and what has changed, and write it if asked.

    Returns:
        Whether anything needs attention.
    """
    noises = _of_one_device(options)
    with reserved(options.out):
        return _deliver(noises, options)


def _deliver(noises: list[DeviceNoise], options: Namespace) -> bool:
    """Print the merged runs, write ``--out``, and return whether anything needs attention."""
    files = [options.out / name for name in _FILES] if options.out else []
    for file in () if options.overwrite else files:
        check_unused(file, "Choose another --out, or pass --overwrite.")
    digest = Digest.of(noises, options.idle_time, options.limits, since=options.since)
    if options.json:
        print(json.dumps(_record(digest), allow_nan=False))
    else:
        opening = f"{digest.noise.device or 'The device'} was measured {digest.when_measured}."
        if not digest.changes.has_earlier:
            opening += f" {digest.changes.sentence}"
        print(opening, summary_of(digest, all_rows=options.all_rows, flag="--all"), sep="\n")
    if options.out:
        from qiskit_nonmarkov.report.csv_files import digest_tables, write_csv
        from qiskit_nonmarkov.report.page.writer import write_page

        digest.noise.save(options.out / NOISE_FILE)
        for name, table in digest_tables(digest):
            write_csv(table, options.out / name)
        write_page(digest, options.sources, options.out / REPORT_FILE)
        print(f"Wrote {joined(file for file in files if file.exists())}", file=sys.stderr)
    return bool(digest.concerns)


def _record(digest: Digest) -> dict[str, Any]:
    """Return the object that ``--json`` prints. Each result also has its date and its run."""
    results = [
        result_record(estimate) | {"measured_at": part.measured_at.isoformat(), "run": part.run}
        for part, estimate in digest.noise.results
    ]
    return {
        "device": digest.noise.device,
        "attention": plain_json(attention_records(digest)),
        "results": results,
        "changes": digest.changes.records,
        "error_budget": digest.costs.records,
    }


def _of_one_device(options: Namespace) -> list[DeviceNoise]:
    """Read the noise of each run in the sources, keeping only the device of ``--backend``.

    Raises:
        InputError: If no run is found, or the runs are of several devices and none was chosen.
    """
    noises = noises_of(options.sources)
    named = ", ".join(map(str, options.sources))
    if not noises:
        raise InputError(f"There is no analysed run of this package in {named}.")
    if options.backend is None:
        one_device(noises, "Choose one with --backend.")
        return noises
    devices = devices_of(noises)
    if options.backend not in devices:
        raise InputError(
            f"There is no run of {options.backend} in {named}; "
            f"there are runs of {joined(devices) or 'no named device'}."
        )
    return [noise for noise in noises if noise.device == options.backend]
