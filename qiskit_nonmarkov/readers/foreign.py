"""Formats that are recognised and not read, each with the way to export its data."""

import re
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from qiskit_nonmarkov.common.errors import InputError

_AS_A_DATAFRAME = 'analyze(pandas.DataFrame({"delay_us": delays, "p1": values}))'
_OF_QCODES = {"runs", "experiments", "layouts"}
_OF_LABBER = {"Channels", "Step list"}

# By name: how such a file starts, its usual suffixes, and what reads it.
_KINDS = {
    "a NumPy npz archive": (rb"PK\x03\x04.{26}[^\x00]{1,200}?\.npy", (".npz",), "numpy.load"),
    "a NumPy npy file": (rb"\x93NUMPY", (".npy",), "numpy.load"),
    "a pickle": (rb"\x80[\x02-\x05]|\([dl]p\d+\n", (".pkl", ".pickle"), "pickle, if you trust it,"),
    "a JSON file": (rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*[\[{"\d\]-])', (".json",), "json.load"),
}


def check_not_foreign(content: bytes, path: Path) -> None:
    """Raise if the file is of one of those kinds."""
    check_not_qcodes(path)
    known = [kind for kind, (start, *_) in _KINDS.items() if re.match(start, content, re.DOTALL)]
    if not known and (b"\0" in content[:2000] or path.suffix.lower() in (".pkl", ".pickle")):
        known = [
            kind for kind, (_, suffixes, _) in _KINDS.items() if path.suffix.lower() in suffixes
        ]
    if known:
        raise InputError(
            f"{path.name} is {known[0]}, which is not read. Load its arrays with "
            f"{_KINDS[known[0]][2]} and pass them as a DataFrame: "
            f"{_AS_A_DATAFRAME}."
        )


def check_not_qcodes(path: Path) -> None:
    """Raise if the file is a database of QCoDeS. It is opened for reading only."""
    tables: set[str] = set()
    address = f"{path.absolute().as_uri()}?immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as connection:
        tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    if tables >= _OF_QCODES:
        raise InputError(
            f"{path.name} is a QCoDeS database, which is not read. Export one run with "
            'qcodes.dataset.load_by_id(run_id).export("netcdf"), and give that file.'
        )


def check_not_labber(file: Any, name: str) -> None:
    """Raise if an open HDF5 file is one of Labber's logs."""
    if set(file) >= _OF_LABBER:
        raise InputError(
            f"{name} is a Labber log, which is not read. Get its arrays with "
            f"Labber.LogFile(path).getTraceXY() and pass them as a DataFrame: {_AS_A_DATAFRAME}."
        )
