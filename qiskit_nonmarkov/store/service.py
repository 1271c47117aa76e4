"""Qiskit's ExperimentService protocol on one SQLite file."""

import io
import json
import logging
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from sqlite3 import Connection
from typing import Any, TypeVar
from zipfile import is_zipfile

from qiskit_experiments.database_service import (
    DbAnalysisResultData,
    DbExperimentData,
    ResultQuality,
)
from qiskit_experiments.database_service.exceptions import (
    ExperimentDataError,
    ExperimentEntryNotFound,
)

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.runs.counts import keep_counts
from qiskit_nonmarkov.runs.private import saving_run
from qiskit_nonmarkov.store import database
from qiskit_nonmarkov.store.database import Database, decode, encode
from qiskit_nonmarkov.store.save import Save

_METADATA_FILE = "metadata.json"


class SQLiteExperimentService:
    """A result store for `ExperimentData.save` and `ExperimentData.load`.

    A save becomes visible to others as a whole, once it has ended. Any number of processes can use
    one file. The protocol's arguments for encoders, retries and workers are ignored.

    Args:
        path: The file, which is created if there is none.
        allow_unfinished: Also open runs whose save was interrupted, as far as it got.

    Raises:
        ExperimentDataError: If the file is no store or a newer one, or the disk is full.

    >>> import tempfile
    >>> from qiskit_experiments.framework import ExperimentData
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     store = SQLiteExperimentService(f"{folder}/lab.sqlite")
    ...     ExperimentData(service=store).save(suppress_errors=False)
    ...     len(store.experiments())
    1
    """

    def __init__(self, path: str | PathLike, *, allow_unfinished: bool = False) -> None:
        self.path = Path(path).expanduser().absolute()
        self._database = Database(self.path)
        self._allow_unfinished = allow_unfinished
        self._preferences = {"auto_save": False}
        self._saves: dict[int, Save] = {}
        self._written: set[str] = set()

    @property
    def options(self) -> dict[str, Any]:
        """The options that ExperimentData reads."""
        return self._preferences

    preferences = options

    def create_or_update_experiment(
        self, data: DbExperimentData, *_: Any, **__: Any
    ) -> DbExperimentData:
        """Store an experiment's own record."""
        save = self._saves[threading.get_ident()] = Save(
            data.experiment_id, bool(data.figure_names)
        )
        save.read_metadata(data.metadata)
        _add_counts(data.metadata)
        now = datetime.now().astimezone()
        data = replace(data, creation_datetime=data.start_datetime or now, updated_datetime=now)
        # Empty metadata mean that large ones follow as a file.
        with _errors_postponed(not data.metadata), self._writing(data.experiment_id) as connection:
            database.write_run(
                connection, data, finished=bool(data.metadata) and not save.from_experiment_data
            )
            if data.metadata:
                database.write_metadata(connection, data.experiment_id, data.metadata)
        return data

    def experiment(self, experiment_id: str, json_decoder: Any = None) -> DbExperimentData:
        """An experiment's own record."""
        with self._reading() as connection:
            run = database.read_run(connection, experiment_id)
            drafts = self._sees_drafts(experiment_id)
            if not drafts and not database.is_finished(connection, experiment_id):
                raise ExperimentDataError(
                    f"The save of experiment {experiment_id} did not finish. To load what there "
                    "is, open the store with allow_unfinished=True."
                )
            if not drafts and database.is_drafting(connection, experiment_id):
                message = f"A later save of {experiment_id} did not finish; this is the one before."
                warnings.warn(message, stacklevel=3)
            stored = database.item_names(connection, experiment_id, "figure", drafts=drafts)
        listed = [name for name in run.figure_names if name in stored]
        return replace(run, figure_names=list(dict.fromkeys(listed + stored)))

    def experiments(
        self, limit: int | None = None, json_decoder: Any = None, **filters: Any
    ) -> list[DbExperimentData]:
        """The records of the finished runs, newest first and without their metadata.

        Filter by any field, such as ``experiment_type``, ``parent_id`` or ``tags``.
        """
        with self._reading() as connection:
            found = [
                database.read_run(connection, i, with_metadata=False)
                for i in self._listed(connection)
            ]
        return matching(found, filters, DbExperimentData)[:limit]

    def delete_experiment(self, experiment_id: str) -> None:
        """Delete an experiment with its children, results, figures and files."""
        with self._writing(experiment_id) as connection:
            connection.execute(
                "WITH RECURSIVE family (id) AS (VALUES (?) UNION SELECT value FROM family "
                "JOIN runs USING (id), json_each(runs.children)) "
                "DELETE FROM runs WHERE id IN family",
                (experiment_id,),
            )

    def create_analysis_results(
        self, data: Sequence[DbAnalysisResultData], *_: Any, **__: Any
    ) -> None:
        """Store several results."""
        save = self._saves.get(threading.get_ident())
        if save and save.error:
            raise save.error
        if save is None or save.results_arrived or not save.from_experiment_data:
            for result in data:
                self.create_or_update_analysis_result(result)
            return
        with self._writing(save.run_id) as connection:
            database.begin_draft(connection, save.run_id)
            # The results of a copied ExperimentData still name the original.
            results = [_result_item(replace(r, experiment_id=save.run_id)) for r in data]
            database.write_items(connection, save.run_id, "result", results)
            save.results_arrived = True
            if save.is_complete:
                database.publish_draft(connection, save.run_id)

    def create_or_update_analysis_result(
        self, data: DbAnalysisResultData, *_: Any, **__: Any
    ) -> str:
        """Store one result, and return its id."""
        with self._writing(data.experiment_id) as connection:
            database.write_items(connection, data.experiment_id, "result", [_result_item(data)])
        return data.result_id

    def analysis_result(self, result_id: str, json_decoder: Any = None) -> DbAnalysisResultData:
        """One result."""
        with self._reading() as connection:
            query = "SELECT run_id FROM items WHERE kind = 'result' AND name = ? ORDER BY rowid"
            for (run_id,) in connection.execute(query, (result_id,)).fetchall():
                for content in self._items(connection, run_id, "result", result_id).values():
                    return _result_from(content)
        raise ExperimentEntryNotFound(f"The store has no analysis result {result_id}.")

    def analysis_results(
        self,
        experiment_id: str | None = None,
        limit: int | None = None,
        json_decoder: Any = None,
        **filters: Any,
    ) -> list[DbAnalysisResultData]:
        """The results of one experiment, or of all finished ones.

        Filter by any field, such as ``result_type``, ``quality`` or ``device_components``.
        """
        with self._reading() as connection:
            chosen = self._listed(connection) if experiment_id is None else [experiment_id]
            found = [
                _result_from(content)
                for run_id in chosen
                if database.exists(connection, run_id)
                for content in self._items(connection, run_id, "result").values()
            ]
        return matching(found, filters, DbAnalysisResultData)[:limit]

    def delete_analysis_result(self, result_id: str) -> None:
        """Delete one result."""
        if saving_run():
            # The save replaces all results of its own run anyway. And a copy of a run that was
            # analysed again asks here to delete the results of the original.
            return
        with self._database.transaction() as connection:
            connection.execute("DELETE FROM items WHERE kind = 'result' AND name = ?", (result_id,))

    def create_figures(
        self, experiment_id: str, figure_list: Sequence[tuple], *_: Any, **__: Any
    ) -> None:
        """Store figures, given as pairs of content and name."""
        self._upload(experiment_id, "figure", [_figure_item(*figure) for figure in figure_list])

    def create_or_update_figure(
        self,
        experiment_id: str,
        figure: bytes | str,
        figure_name: str | None = None,
        *_: Any,
        **__: Any,
    ) -> tuple[str, int]:
        """Store a figure, given as its content or a file name. Returns its name and size."""
        name, content = _figure_item(figure, figure_name)
        self._upload(experiment_id, "figure", [(name, content)])
        return name, len(content)

    def figure(
        self, experiment_id: str, figure_name: str, file_name: str | None = None
    ) -> bytes | int:
        """A figure's content; or, with `file_name`, the number of bytes written there."""
        content = self._download(experiment_id, "figure", figure_name)
        return content if file_name is None else Path(file_name).write_bytes(content)

    def delete_figure(self, experiment_id: str, figure_name: str) -> None:
        """Delete a figure."""
        self._delete(experiment_id, "figure", figure_name)

    def files(self, experiment_id: str) -> dict[str, list[dict[str, Any]]]:
        """The experiment's files, listed as IBM's service lists them."""
        with self._reading() as connection:
            found = self._items(connection, experiment_id, "file")
        return {"files": [{"Key": name, "Size": len(content)} for name, content in found.items()]}

    def experiment_has_file(self, experiment_id: str, file_name: str) -> bool:
        """Whether the experiment has that file."""
        with self._reading() as connection:
            drafts = self._sees_drafts(experiment_id)
            return file_name in database.item_names(
                connection, experiment_id, "file", drafts=drafts
            )

    def file_upload(
        self,
        experiment_id: str,
        file_name: str,
        file_data: dict | str | bytes,
        json_encoder: Any = None,
    ) -> None:
        """Store a file. A dictionary is stored as JSON."""
        save = self._current_save(experiment_id)
        if (
            save
            and not save.results_arrived
            and file_name == _METADATA_FILE
            and isinstance(file_data, dict)
        ):
            save.read_metadata(file_data)
            _add_counts(file_data)
            if save.from_experiment_data:
                if not save.error:
                    with _errors_postponed(), self._writing(experiment_id) as connection:
                        database.write_metadata(connection, experiment_id, file_data)
                return
        content = file_data.encode() if isinstance(file_data, str) else file_data
        if not isinstance(content, bytes):
            content = encode(content)
        if save and save.from_experiment_data and is_zipfile(io.BytesIO(content)):
            content = database.compressed_archive(content)
        self._upload(experiment_id, "file", [(file_name, content)])

    def file_download(self, experiment_id: str, file_name: str, json_decoder: Any = None) -> Any:
        """A file's bytes; or its content, if it is JSON."""
        content = database.decompressed_archive(self._download(experiment_id, "file", file_name))
        try:
            return decode(content)
        except (json.JSONDecodeError, UnicodeDecodeError):
            return content

    def file_delete(self, experiment_id: str, file_name: str) -> None:
        """Delete a file."""
        self._delete(experiment_id, "file", file_name)

    def _current_save(self, run_id: str) -> Save | None:
        save = self._saves.get(threading.get_ident())
        return save if save and save.run_id == run_id else None

    def _sees_drafts(self, run_id: str) -> bool:
        """A writer can read back a save that was told to leave something out."""
        return self._allow_unfinished or run_id in self._written

    def _listed(self, connection: Connection) -> list[str]:
        rows = connection.execute(
            "SELECT id FROM runs ORDER BY started DESC, rowid DESC"
        ).fetchall()
        return [i for (i,) in rows if self._sees_drafts(i) or database.is_finished(connection, i)]

    def _items(
        self, connection: Connection, run_id: str, kind: str, name: str | None = None
    ) -> dict[str, bytes]:
        return database.read_items(
            connection, run_id, kind, drafts=self._sees_drafts(run_id), name=name
        )

    def _upload(self, run_id: str, kind: str, items: list[tuple[str, bytes]]) -> None:
        save = self._current_save(run_id)
        if save and save.error:
            raise save.error
        with self._writing(run_id) as connection:
            database.write_items(connection, run_id, kind, items)
            if save and save.results_arrived:
                save.note_upload(kind, [name for name, _ in items])
                if save.is_complete and database.is_drafting(connection, run_id):
                    database.publish_draft(connection, run_id)

    def _download(self, run_id: str, kind: str, name: str) -> bytes:
        with self._reading() as connection:
            if name not in (found := self._items(connection, run_id, kind, name)):
                raise ExperimentEntryNotFound(f"Experiment {run_id} has no {kind} {name}.")
        return found[name]

    def _delete(self, run_id: str, kind: str, name: str) -> None:
        save = self._current_save(run_id)
        if save and saving_run() and save.protects(kind, name):
            return
        with self._writing(run_id) as connection:
            query = "DELETE FROM items WHERE run_id = ? AND kind = ? AND name = ?"
            connection.execute(query, (run_id, kind, name))

    @contextmanager
    def _reading(self) -> Iterator[Connection]:
        # save() never reads, so whatever follows is no longer part of one.
        self._saves.pop(threading.get_ident(), None)
        with self._database.transaction(write=False) as connection:
            yield connection

    @contextmanager
    def _writing(self, run_id: str) -> Iterator[Connection]:
        save = self._current_save(run_id)
        try:
            with self._database.transaction() as connection:
                yield connection
        except BaseException as error:
            self._written.discard(run_id)
            if save and isinstance(error, Exception):
                save.error = error
            raise
        self._written.add(run_id)


def _add_counts(metadata: dict[str, Any]) -> None:
    """Save a run's raw data with it, also if no analysis has seen them."""
    if metadata and (run := saving_run()):
        try:
            keep_counts(run, metadata)
        except InputError as error:
            warnings.warn(f"The run's new counts are not saved. {error}", stacklevel=1)


@contextmanager
def _errors_postponed(postponed: bool = True) -> Iterator[None]:
    """Log an error instead of raising it; the save's next call raises it.

    While save() uploads large metadata it has emptied them, and an exception there would leave the
    user's ExperimentData without them.
    """
    try:
        yield
    except ExperimentDataError as error:
        if not postponed:
            raise
        logging.getLogger(__name__).error("%s", error)


def _result_item(result: DbAnalysisResultData) -> tuple[str, bytes]:
    quality = getattr(result.quality, "value", result.quality)
    return result.result_id, database.compressed(vars(result) | {"quality": quality})


def _result_from(content: bytes) -> DbAnalysisResultData:
    fields = database.decompressed(content)
    return DbAnalysisResultData(**fields | {"quality": ResultQuality.from_str(fields["quality"])})


def _figure_item(figure: bytes | str, name: str | None) -> tuple[str, bytes]:
    if isinstance(figure, bytes):
        return name or f"figure_{datetime.now().isoformat()}.svg", figure
    return name or Path(figure).name, Path(figure).read_bytes()


Record = TypeVar("Record")


def matching(records: list[Record], filters: dict[str, Any], kind: type) -> list[Record]:
    """The records whose fields have the given values. A list field must contain all of them."""
    known = [field.name for field in fields(kind)]
    if unknown := sorted(filters.keys() - set(known)):
        raise InputError(f"Cannot filter by {unknown}; the fields are {known}.")
    return [
        record
        for record in records
        if all(_matches(getattr(record, name), wanted) for name, wanted in filters.items())
    ]


def _matches(actual: Any, wanted: Any) -> bool:
    if isinstance(actual, list):
        required = wanted if isinstance(wanted, list | tuple | set) else [wanted]
        return {str(item) for item in required} <= {str(item) for item in actual}
    return bool(getattr(actual, "value", actual) == getattr(wanted, "value", wanted))
