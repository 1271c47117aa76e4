"""Recognise file formats that are not read, and tell the user how to export their data.

The formats are NumPy's npy and npz, pickle, JSON, QCoDeS databases and Labber logs. Nothing is ever
unpickled.
"""

import re
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from qiskit_nonmarkov.common.errors import InputError

_AS_A_DATAFRAME = 'analyze(pandas.DataFrame({"delay_us": delays, "p1": values}))'
# The SQL tables that mark a QCoDeS database, and the HDF5 entries that mark a Labber log.
_OF_QCODES = {"runs", "experiments", "layouts"}
_OF_LABBER = {"Channels", "Step list"}

# For each format: the pattern of its first bytes, its usual suffixes, and what loads it.
_KINDS = {
    "a NumPy npz archive": (rb"PK\x03\x04.{26}[^\x00]{1,200}?\.npy", (".npz",), "numpy.load"),
    "a NumPy npy file": (rb"\x93NUMPY", (".npy",), "numpy.load"),
    "a pickle": (rb"\x80[\x02-\x05]|\([dl]p\d+\n", (".pkl", ".pickle"), "pickle, if you trust it,"),
    "a JSON file": (rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*[\[{"\d\]-])', (".json",), "json.load"),
}


def check_not_foreign(content: bytes, path: Path) -> None:
    """Raise `InputError` if the file is NumPy's, a pickle, JSON or a QCoDeS database.

    The first bytes of `content` decide. The suffix counts only for a binary file or a pickle, so
    that a text table with a misleading name is still read.
    """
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
    """Raise `InputError` if the file is a QCoDeS database. It is opened for reading only."""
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
    """Raise `InputError` if an open HDF5 file is a Labber log. `name` is for the message."""
    if set(file) >= _OF_LABBER:
        raise InputError(
            f"{name} is a Labber log, which is not read. Get its arrays with "
            f"Labber.LogFile(path).getTraceXY() and pass them as a DataFrame: {_AS_A_DATAFRAME}."
        )
