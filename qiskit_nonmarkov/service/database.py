"""The store's file: its schema, its version, and transactions with errors that name the cause."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from qiskit_experiments.database_service.exceptions import ExperimentDataError

SCHEMA_VERSION = 1

_APPLICATION_ID = int.from_bytes(b"QNMK")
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


class Database:
    """One SQLite file. Each transaction has its own connection, so threads and forks are safe."""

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
        """A connection whose changes are all committed on leaving, or none."""
        try:
            with closing(
                sqlite3.connect(self.path, _LOCK_TIMEOUT, isolation_level=None)
            ) as connection:
                connection.execute("PRAGMA foreign_keys = ON")
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield connection
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            code = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
            raise self._error(_CAUSES.get(code, str(error))) from error

    def _is_new(self, connection: sqlite3.Connection) -> bool:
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
        return ExperimentDataError(f"Cannot use the store {self.path}: {cause}.")
