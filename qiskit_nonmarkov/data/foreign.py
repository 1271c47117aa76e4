"""Files that hold arrays and no table. They are named, and never opened: a pickle can run code."""

import re
from pathlib import Path

from qiskit_nonmarkov.errors import InputError

# By name: how such a file starts, its usual suffixes, and what reads it.
_KINDS = {
    "a NumPy npz archive": (rb"PK\x03\x04.{26}[^\x00]{1,200}?\.npy", (".npz",), "numpy.load"),
    "a NumPy npy file": (rb"\x93NUMPY", (".npy",), "numpy.load"),
    "a pickle": (rb"\x80[\x02-\x05]|\([dl]p\d+\n", (".pkl", ".pickle"), "pickle, if you trust it,"),
    "a JSON file": (rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*[\[{"\d\]-])', (".json",), "json.load"),
}


def check_not_foreign(content: bytes, path: Path) -> None:
    """Raise if the file is of one of those kinds."""
    known = [kind for kind, (start, *_) in _KINDS.items() if re.match(start, content, re.DOTALL)]
    if not known and (b"\0" in content[:2000] or path.suffix.lower() in (".pkl", ".pickle")):
        known = [
            kind for kind, (_, suffixes, _) in _KINDS.items() if path.suffix.lower() in suffixes
        ]
    if known:
        raise InputError(
            f"{path.name} is {known[0]}, which is not read. Load its arrays with "
            f"{_KINDS[known[0]][2]} and pass them as a DataFrame: "
            'analyze(pandas.DataFrame({"delay_us": delays, "p1": values})).'
        )
