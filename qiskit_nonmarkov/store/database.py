"""The store's SQLite file: its schema, transactions and queries, and the encoding of its values.

The table ``runs`` has one row for each run or child. The table ``items`` holds their results,
figures and files. An item is a *draft* from when a save writes it until that save has ended.

Values are stored as JSON, for which Qiskit's encoder handles objects and arrays. That encoder turns
tuples into lists, integer keys into strings and NumPy scalars into Python's, and it loses the sign
of a complex zero. `_pack` tags such values first, so that they come back exactly.
"""

import io
import json
import lzma
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from sqlite3 import Connection
from typing import Any
from zipfile import ZipFile

import numpy as np
from qiskit_experiments.database_service import DbExperimentData
from qiskit_experiments.database_service.exceptions import (
    ExperimentDataError,
    ExperimentEntryNotFound,
)
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

SCHEMA_VERSION = 2

# SQLite keeps this number in the file's header, which tells a store from any other database.
_APPLICATION_ID = int.from_bytes(b"QNMK")
# How long to wait for another process to release the file, in seconds.
_LOCK_TIMEOUT = 120.0
_SCHEMA = (
    """CREATE TABLE runs (
        id TEXT PRIMARY KEY,
        parent_id TEXT,
        started REAL,
        finished INTEGER NOT NULL,  -- some save of it has run to its end
        drafting INTEGER NOT NULL,  -- a save has begun to write drafts and has not ended
        children TEXT NOT NULL,     -- a JSON list of ids
        record BLOB NOT NULL,
        metadata BLOB NOT NULL
    )""",
    """CREATE TABLE items (
        run_id TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
        kind TEXT NOT NULL,         -- result, figure or file
        name TEXT NOT NULL,
        draft INTEGER NOT NULL,
        content BLOB NOT NULL,
        PRIMARY KEY (run_id, kind, name, draft)
    )""",
    "CREATE INDEX items_by_name ON items (name)",
    "CREATE INDEX runs_by_parent ON runs (parent_id)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {SCHEMA_VERSION}",
)
_CAUSES = {
    "SQLITE_FULL": "the disk is full",
    "SQLITE_IOERR": "the disk is full or failing",
    "SQLITE_NOTADB": "it is not a result store",
    "SQLITE_CORRUPT": "the file is damaged",
    "SQLITE_READONLY": "it is read-only",
    "SQLITE_CANTOPEN": "it cannot be opened; check the folder and its permissions",
    "SQLITE_BUSY": "another process keeps it locked",
}


class DamagedStore(ExperimentDataError):
    """The file is no store, or one that has been cut short or overwritten."""


class Database:
    """One SQLite file, which gets its tables if it is new.

    Each transaction opens its own connection, so threads and forked processes can share the object.

    Raises:
        DamagedStore: If the file is no store, or is damaged.
        ExperimentDataError: If it is from a newer release, or cannot be opened.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.transaction(write=False) as connection:
            is_new = self._is_new(connection)
        if is_new:
            with self.transaction() as connection:
                # Another process may have created it since.
                for statement in _SCHEMA if self._is_new(connection) else ():
                    connection.execute(statement)

    @contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[sqlite3.Connection]:
        """Open a connection whose changes are all committed on leaving, or none on an error.

        Args:
            write: Whether to take the write lock at once. That also raises a store of schema
                version 1 to the current version.

        Raises:
            ExperimentDataError: For any error of SQLite, with its cause in plain words.
        """
        try:
            with closing(
                sqlite3.connect(self.path, timeout=_LOCK_TIMEOUT, isolation_level=None)
            ) as connection:
                connection.execute("PRAGMA foreign_keys = ON")
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                if write and connection.execute("PRAGMA user_version").fetchone() == (1,):
                    # An earlier release could not read what is about to be written.
                    connection.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
                yield connection
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            code = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
            raise self._error(_CAUSES.get(code, str(error))) from error

    def _is_new(self, connection: sqlite3.Connection) -> bool:
        """Return whether the file is still empty. Raise if it holds anything but a usable store."""
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        # SQLite reads a file of a single byte as an empty database.
        if not (application or version or tables) and self.path.stat().st_size != 1:
            return True
        if application != _APPLICATION_ID:
            raise self._error(_CAUSES["SQLITE_NOTADB"])
        if version > SCHEMA_VERSION:
            raise self._error(
                f"its schema version {version} is newer than this release's {SCHEMA_VERSION}; "
                "upgrade qiskit-nonmarkov"
            )
        return False

    def _error(self, cause: str) -> ExperimentDataError:
        """Return the exception for a cause, which is a `DamagedStore` if the file is to blame."""
        is_damaged = cause in (_CAUSES["SQLITE_CORRUPT"], _CAUSES["SQLITE_NOTADB"])
        kind = DamagedStore if is_damaged else ExperimentDataError
        return kind(f"Cannot use the store {self.path}: {cause}.")


def write_run(connection: Connection, run: DbExperimentData, *, finished: bool) -> None:
    """Insert or update a run's record, without its metadata.

    Args:
        connection: An open transaction.
        run: The record.
        finished: Whether a new run counts as saved at once. An existing run keeps its state.
    """
    record = encode(vars(run) | {"metadata": {}})
    started = run.start_datetime.timestamp() if run.start_datetime else None
    connection.execute(
        "INSERT INTO runs VALUES (?1, ?2, ?3, ?4, 0, '[]', ?5, ?6) ON CONFLICT (id) "
        "DO UPDATE SET parent_id = ?2, started = ?3, record = ?5",
        (run.experiment_id, run.parent_id, started, finished, record, encode({})),
    )


def write_metadata(connection: Connection, run_id: str, metadata: dict[str, Any]) -> None:
    """Replace a run's metadata, and the list of children that is taken from them."""
    children = json.dumps(list(metadata.get("child_data_ids", [])))
    connection.execute(
        "UPDATE runs SET metadata = ?, children = ? WHERE id = ?",
        (compressed(metadata), children, run_id),
    )


def read_run(
    connection: Connection, run_id: str, *, with_metadata: bool = True
) -> DbExperimentData:
    """Return a run's record. Its metadata hold the counts, and are slow to read.

    Raises:
        ExperimentEntryNotFound: If there is no such run.
    """
    run = DbExperimentData(**decode(_column(connection, run_id, "record")))
    if with_metadata:
        run.metadata = decompressed(_column(connection, run_id, "metadata"))
    return run


def exists(connection: Connection, run_id: str) -> bool:
    """Return whether the store has the run, finished or not."""
    return bool(connection.execute("SELECT 1 FROM runs WHERE id = ?", (run_id,)).fetchone())


def is_finished(connection: Connection, run_id: str) -> bool:
    """Return whether the run and each of its descendants have had a save that ran to its end."""
    row = connection.execute(
        "SELECT finished, children FROM runs WHERE id = ?", (run_id,)
    ).fetchone()
    return bool(row and row[0] and all(is_finished(connection, c) for c in json.loads(row[1])))


def is_drafting(connection: Connection, run_id: str) -> bool:
    """Return whether the latest save of the run has begun to write drafts, and has not ended."""
    return bool(_column(connection, run_id, "drafting"))


def begin_draft(connection: Connection, run_id: str) -> None:
    """Start the drafts of a save, and drop any that an interrupted save has left."""
    connection.execute("DELETE FROM items WHERE run_id = ? AND draft", (run_id,))
    connection.execute("UPDATE runs SET drafting = 1 WHERE id = ?", (run_id,))


def publish_draft(connection: Connection, run_id: str) -> None:
    """End a save by publishing its drafts.

    The new results replace all old results. A new figure or file replaces only the old one of the
    same name.
    """
    connection.execute(
        "DELETE FROM items WHERE run_id = ? AND kind = 'result' AND NOT draft", (run_id,)
    )
    connection.execute(
        "UPDATE OR REPLACE items SET draft = 0 WHERE run_id = ? AND draft", (run_id,)
    )
    connection.execute("UPDATE runs SET finished = 1, drafting = 0 WHERE id = ?", (run_id,))


def write_items(
    connection: Connection, run_id: str, kind: str, items: Iterable[tuple[str, bytes]]
) -> None:
    """Insert or update items of a run. While a save of the run is under way, they are drafts.

    Args:
        connection: An open transaction.
        run_id: The id of the run.
        kind: "result", "figure" or "file".
        items: The name and the stored bytes of each item. A result's name is its id.
    """
    draft = is_drafting(connection, run_id)
    connection.executemany(
        "INSERT INTO items VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT DO UPDATE SET content = excluded.content",
        ((run_id, kind, name, draft, content) for name, content in items),
    )


def read_items(
    connection: Connection, run_id: str, kind: str, *, drafts: bool, name: str | None = None
) -> dict[str, bytes]:
    """Return the stored bytes of a run's items by name, in the order in which they were written.

    Args:
        connection: An open transaction.
        run_id: The id of the run.
        kind: "result", "figure" or "file".
        drafts: Whether to show an unfinished save as if it had been published.
        name: The name of the one item to read. By default all are read.
    """
    drafts = drafts and is_drafting(connection, run_id)
    rows = connection.execute(
        "SELECT name, content FROM items WHERE run_id = ?1 AND kind = ?2 "
        "AND (?3 IS NULL OR name = ?3) AND draft BETWEEN ?4 AND ?5 ORDER BY draft, rowid",
        (run_id, kind, name, drafts and kind == "result", drafts),
    )
    return dict(rows)


def item_names(connection: Connection, run_id: str, kind: str, *, drafts: bool) -> list[str]:
    """Return the names of a run's figures or files, with those of drafts if `drafts` is set."""
    rows = connection.execute(
        "SELECT name FROM items WHERE run_id = ? AND kind = ? AND draft <= ? ORDER BY rowid",
        (run_id, kind, drafts),
    )
    return list(dict.fromkeys(name for (name,) in rows))


def _column(connection: Connection, run_id: str, column: str) -> Any:
    """Return one column of a run's row. Raise `ExperimentEntryNotFound` if there is no such run."""
    row = connection.execute(f"SELECT {column} FROM runs WHERE id = ?", (run_id,)).fetchone()
    if row is None:
        raise ExperimentEntryNotFound(f"The store has no experiment {run_id}.")
    return row[0]


# The key that marks a dictionary as a value that `_pack` has tagged.
_TAG = "__exact__"
# The first bytes of a file that `compressed_archive` has written.
_ARCHIVE = b"qiskit-nonmarkov: a zip file in xz\n"
# The text that most results repeat. As zlib's preset dictionary, it lets even one short result
# compress well. Stored results cannot be read without it, so never change it.
_USUAL_TEXT = (
    b'{"result_id": "", "experiment_id": "", "result_type": "", "result_data": {"_value": '
    b'{"__type__": "ufloat", "__value__": {"value": 0, "std_dev": 0}}, "_chisq": null, "_extra": '
    b'{"unit": "", "reason": null, "ends": null, "preparation": null, "source": null, '
    b'"memoryless_error": null, "evidence": null, "p_value": null, "criterion": null, "sources": '
    b'null, "mechanism": null, "route": null, "stderr": null, "sigmas": null, "idle_time": null, '
    b'"scheme": null, "sequence": null, "experiment": "DeviceSurvey", "run_time": null}, '
    b'"_source": {"class": "qiskit_experiments.framework.analysis_result.AnalysisResult", '
    b'"data_version": 1, "qiskit_version": {"qiskit": "2.", "qiskit-experiments": "0.14.2"}}, '
    b'"value": 0, "variance": 0, "unit": ""}, "device_components": [{"__type__": "object", '
    b'"__value__": {"class": {"__type__": "type", "__value__": {"name": "Qubit", "module": '
    b'"qiskit_experiments.database_service.device_component", "version": "0.14.2"}}, "settings": '
    b'{"index": 0}, "version": "0.14.2"}}], "quality": "good", "verified": false, "tags": [], '
    b'"backend_name": "", "creation_datetime": {"__type__": "datetime", "__value__": "20"}, '
    b'"updated_datetime": null, "chisq": null}'
)


def encode(value: Any) -> bytes:
    """Return a value as JSON from which `decode` restores it exactly."""
    return json.dumps(_pack(value), cls=ExperimentEncoder).encode()


def decode(stored: bytes) -> Any:
    """Return the value that `encode` was given."""
    return _unpack(json.loads(stored, cls=ExperimentDecoder))


def compressed(value: Any) -> bytes:
    """Return a result or a run's metadata as compressed JSON."""
    compressor = zlib.compressobj(zdict=_USUAL_TEXT)
    return compressor.compress(encode(value)) + compressor.flush()


def decompressed(stored: bytes) -> Any:
    """Return the value that `compressed` was given, or that schema version 1 stored as plain JSON.

    Raises:
        ValueError: If the bytes are damaged.
    """
    if stored.startswith(b"{"):
        return decode(stored)
    try:
        return decode(zlib.decompressobj(zdict=_USUAL_TEXT).decompress(stored))
    except zlib.error as error:
        raise ValueError(f"It cannot be decompressed: {error}") from None


def compressed_archive(archive: bytes) -> bytes:
    """Compress a zip file of artifacts as a whole, with xz.

    A zip file compresses each member alone, but the artifacts of a chip's qubits have much in
    common. So the members are unpacked first.
    """
    plain = io.BytesIO()
    with ZipFile(io.BytesIO(archive)) as source, ZipFile(plain, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name))
    return _ARCHIVE + lzma.compress(plain.getvalue(), preset=3)


def decompressed_archive(stored: bytes) -> bytes:
    """Undo `compressed_archive`, giving a zip file with the same members. Other files pass as is.

    Raises:
        DamagedStore: If the archive cannot be decompressed.
    """
    if not stored.startswith(_ARCHIVE):
        return stored
    try:
        return lzma.decompress(stored.removeprefix(_ARCHIVE))
    except lzma.LZMAError as error:
        raise DamagedStore(f"A file of artifacts in the store is damaged: {error}.") from None


def _pack(value: Any) -> Any:
    """Replace each value that JSON would change by a tagged dictionary, at any depth."""
    if isinstance(value, np.generic):
        return {_TAG: "scalar", "items": np.asarray(value)}
    if isinstance(value, complex):
        return {_TAG: "complex", "items": [value.real, value.imag]}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {_TAG: "objects", "items": [list(value.shape), _pack(list(value.flat))]}
    if isinstance(value, tuple):
        return {_TAG: "tuple", "items": _pack(list(value))}
    if isinstance(value, list):
        return [_pack(item) for item in value]
    if isinstance(value, dict):
        if all(isinstance(key, str) and key not in (_TAG, "__type__") for key in value):
            return {key: _pack(item) for key, item in value.items()}
        return {_TAG: "dict", "items": [_pack(list(pair)) for pair in value.items()]}
    return value


def _unpack(value: Any) -> Any:
    """Restore the values that `_pack` has tagged."""
    if isinstance(value, list):
        return [_unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _TAG not in value:
        return {key: _unpack(item) for key, item in value.items()}
    items = _unpack(value["items"])
    match value[_TAG]:
        case "scalar":
            return items[()]
        case "complex":
            return complex(*items)
        case "objects":
            return np.fromiter(items[1], dtype=object).reshape(items[0])
        case "tuple":
            return tuple(items)
        case _:
            return dict(items)
