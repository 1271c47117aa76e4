"""The queries behind the store. An item is a result, a figure or a file of a run."""

import json
from collections.abc import Iterable
from sqlite3 import Connection
from typing import Any

from qiskit_experiments.database_service import DbExperimentData
from qiskit_experiments.database_service.exceptions import ExperimentEntryNotFound

from qiskit_nonmarkov.service.encoding import decode, encode


def write_run(connection: Connection, run: DbExperimentData, *, finished: bool) -> None:
    """Insert or update a run's own record, without its metadata."""
    record = encode(vars(run) | {"metadata": {}})
    started = run.start_datetime.timestamp() if run.start_datetime else None
    connection.execute(
        "INSERT INTO runs VALUES (?1, ?2, ?3, ?4, 0, '[]', ?5, ?6) ON CONFLICT (id) "
        "DO UPDATE SET parent_id = ?2, started = ?3, record = ?5",
        (run.experiment_id, run.parent_id, started, finished, record, encode({})),
    )


def write_metadata(connection: Connection, run_id: str, metadata: dict[str, Any]) -> None:
    """Replace a run's metadata."""
    children = json.dumps(list(metadata.get("child_data_ids", [])))
    connection.execute(
        "UPDATE runs SET metadata = ?, children = ? WHERE id = ?",
        (encode(metadata), children, run_id),
    )


def read_run(
    connection: Connection, run_id: str, *, with_metadata: bool = True
) -> DbExperimentData:
    """A run's record."""
    run = DbExperimentData(**decode(_column(connection, run_id, "record")))
    if with_metadata:
        run.metadata = decode(_column(connection, run_id, "metadata"))
    return run


def exists(connection: Connection, run_id: str) -> bool:
    """Whether there is such a run, finished or not."""
    return bool(connection.execute("SELECT 1 FROM runs WHERE id = ?", (run_id,)).fetchone())


def is_finished(connection: Connection, run_id: str) -> bool:
    """Whether a save of the run and of all its children has run to its end."""
    row = connection.execute(
        "SELECT finished, children FROM runs WHERE id = ?", (run_id,)
    ).fetchone()
    return bool(row and row[0] and all(is_finished(connection, c) for c in json.loads(row[1])))


def is_drafting(connection: Connection, run_id: str) -> bool:
    """Whether the latest save of the run has not ended."""
    return bool(_column(connection, run_id, "drafting"))


def begin_draft(connection: Connection, run_id: str) -> None:
    """Start a save, dropping what an interrupted one left."""
    connection.execute("DELETE FROM items WHERE run_id = ? AND draft", (run_id,))
    connection.execute("UPDATE runs SET drafting = 1 WHERE id = ?", (run_id,))


def publish_draft(connection: Connection, run_id: str) -> None:
    """End a save: its results replace the old ones, and its figures and files their namesakes."""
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
    """Insert or update items; as drafts, while a save of the run is under way."""
    draft = is_drafting(connection, run_id)
    connection.executemany(
        "INSERT INTO items VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT DO UPDATE SET content = excluded.content",
        ((run_id, kind, name, draft, content) for name, content in items),
    )


def read_items(
    connection: Connection, run_id: str, kind: str, *, drafts: bool, name: str | None = None
) -> dict[str, bytes]:
    """The content of a run's items by name, in the order they were written."""
    drafts = drafts and is_drafting(connection, run_id)
    rows = connection.execute(
        "SELECT name, content FROM items WHERE run_id = ?1 AND kind = ?2 "
        "AND (?3 IS NULL OR name = ?3) AND draft BETWEEN ?4 AND ?5 ORDER BY draft, rowid",
        (run_id, kind, name, drafts and kind == "result", drafts),
    )
    return dict(rows)


def item_names(connection: Connection, run_id: str, kind: str, *, drafts: bool) -> list[str]:
    """The names of a run's figures or files."""
    rows = connection.execute(
        "SELECT name FROM items WHERE run_id = ? AND kind = ? AND draft <= ? ORDER BY rowid",
        (run_id, kind, drafts),
    )
    return list(dict.fromkeys(name for (name,) in rows))


def _column(connection: Connection, run_id: str, column: str) -> Any:
    row = connection.execute(f"SELECT {column} FROM runs WHERE id = ?", (run_id,)).fetchone()
    if row is None:
        raise ExperimentEntryNotFound(f"The store has no experiment {run_id}.")
    return row[0]
