"""The command ``status``. On ``noise.json`` files it needs none of Qiskit, and starts quickly."""

import json
import sys
from argparse import Namespace

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.files import NOISE_FILE, REPORT_FILE, check_unused, create_folder
from qiskit_nonmarkov.noise.device import DeviceNoise, devices_of, one_device
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.status import Status
from qiskit_nonmarkov.report.text import summary_of
from qiskit_nonmarkov.sources import noises_of


def status(options: Namespace) -> None:
    """Print the device as it now stands and what has changed, and write it if asked."""
    files = [options.out / name for name in (NOISE_FILE, REPORT_FILE)] if options.out else []
    for file in () if options.overwrite else files:
        check_unused(file, "Choose another --out, or pass --overwrite.")
    state = Status.of(_of_one_device(options), options.since)
    if options.json:
        print(json.dumps(state.record, allow_nan=False))
    if options.json and not options.out:
        return
    digest = Digest.of(state.noise, options.idle_time)
    if not options.json:
        print(
            state.text(all_rows=options.all_rows),
            summary_of(digest, all_rows=options.all_rows),
            sep="\n\n",
        )
    if options.out:
        from qiskit_nonmarkov.report.page import write_page

        create_folder(options.out)
        state.noise.save(options.out / NOISE_FILE)
        write_page(digest, [], options.out / REPORT_FILE, changes=state.table)
        print(f"Wrote {' and '.join(map(str, files))}", file=sys.stderr)


def _of_one_device(options: Namespace) -> list[DeviceNoise]:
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
            f"There is no run of {options.backend} in {named}; the devices there are {devices}."
        )
    return [noise for noise in noises if noise.device == options.backend]
