"""`SQLiteExperimentService`: Qiskit's ExperimentService protocol on one SQLite file.

`ExperimentData.save()` is a series of calls, and may die between any two. So the results, figures
and files of a save are written as *drafts*, which other readers do not see. The service follows
each thread's save with a `Save`, and publishes the drafts in one transaction once all have arrived.
The run's record and metadata are no drafts, and are replaced at once.
"""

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
    """A store in one SQLite file, for ``ExperimentData.save`` and ``ExperimentData.load``.

    Results, figures, artifacts and children come back as they were saved, for stock experiments
    too. Nothing is pickled. Qiskit saves no counts, so this store adds them to the metadata of
    every run that `analyze` can read, even if the run was never analysed.

    Any number of processes can use one file, and a save becomes visible to the others only once its
    last figure and artifact have arrived. If a first save dies, the run is not listed and cannot be
    loaded. If a later save dies, loading gives the results of the earlier one, with a warning.

    Qiskit does not tell a service that a save has ended. A save that leaves out figures or
    artifacts that the run has, or ``save_metadata()`` alone, therefore looks unfinished to every
    service object but the one that wrote it. The protocol's arguments for encoders, retries and
    workers are ignored.

    Args:
        path: The file, which is created if there is none.
        allow_unfinished: Whether to open runs whose save was interrupted too, as far as it got.

    Raises:
        ExperimentDataError: If the file is no store or is from a newer release, or the disk is
            full.

    Examples:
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
        # The save that is under way in each thread, by the thread's id.
        self._saves: dict[int, Save] = {}
        # The runs that this object has written. It may read their drafts.
        self._written: set[str] = set()

    @property
    def options(self) -> dict[str, Any]:
        """The preferences that `ExperimentData` reads from a service, such as ``auto_save``."""
        return self._preferences

    preferences = options

    def create_or_update_experiment(
        self, data: DbExperimentData, *_: Any, **__: Any
    ) -> DbExperimentData:
        """Store a run's record and metadata, with its counts. This is the first call of a save.

        Args:
            data: The record.

        Returns:
            The record, with its dates of creation and update.

        Raises:
            ExperimentDataError: If the file cannot be written.
        """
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
        """Return a run's record, with its metadata.

        Args:
            experiment_id: The id of the run.
            json_decoder: Ignored.

        Returns:
            The record. It names only the figures that the store holds.

        Raises:
            ExperimentEntryNotFound: If there is no such run.
            ExperimentDataError: If no save of the run has finished, unless ``allow_unfinished``.
        """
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
        """List the runs whose save has finished, newest first.

        Args:
            limit: The most runs to return. By default all.
            json_decoder: Ignored.
            filters: The values that fields of the record must have, such as ``experiment_type``,
                ``backend`` or ``tags``. A field that is a list must contain all given values. The
                children of a composite are runs too, and ``parent_id=None`` leaves them out.

        Returns:
            The records of the runs, without their metadata. Pass a record's ``experiment_id`` to
            ``ExperimentData.load`` for the whole run.

        Raises:
            InputError: If a filter names no field of the record.
            ExperimentDataError: If the file cannot be read.
        """
        with self._reading() as connection:
            found = [
                database.read_run(connection, i, with_metadata=False)
                for i in self._listed(connection)
            ]
        return matching(found, filters, DbExperimentData)[:limit]

    def delete_experiment(self, experiment_id: str) -> None:
        """Delete a run with its children, results, figures and files.

        Args:
            experiment_id: The id of the run. An id that the store lacks is ignored.

        Raises:
            ExperimentDataError: If the file cannot be written.
        """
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
        """Store several results.

        Within a save, they are drafts that will replace all earlier results of the run. Otherwise
        each is added or updated on its own.

        Args:
            data: The results.

        Raises:
            ExperimentDataError: If this write or an earlier one of the same save has failed.
        """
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
        """Store one result.

        Args:
            data: The result.

        Returns:
            The id of the result.

        Raises:
            ExperimentEntryNotFound: If the store lacks the result's run.
        """
        with self._writing(data.experiment_id) as connection:
            database.write_items(connection, data.experiment_id, "result", [_result_item(data)])
        return data.result_id

    def analysis_result(self, result_id: str, json_decoder: Any = None) -> DbAnalysisResultData:
        """Return one result.

        Args:
            result_id: The id of the result.
            json_decoder: Ignored.

        Returns:
            The record of the result.

        Raises:
            ExperimentEntryNotFound: If there is no such result.
        """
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
        """List results, without loading their runs.

        Args:
            experiment_id: The id of one run, whose children are not included. By default, all runs
                whose save has finished, newest first.
            limit: The most results to return. By default all.
            json_decoder: Ignored.
            filters: The values that fields of the result must have, such as ``result_type`` (its
                name), ``quality`` or ``device_components``. A field that is a list must contain all
                given values.

        Returns:
            The records of the results. The list is empty if the store lacks the run.

        Raises:
            InputError: If a filter names no field of a result.
            ExperimentDataError: If the file cannot be read.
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
        """Delete one result. Within a save, this does nothing.

        Args:
            result_id: The id of the result. An id that the store lacks is ignored.

        Raises:
            ExperimentDataError: If the file cannot be written.
        """
        if saving_run():
            # The save replaces all results of its own run anyway. And a copy of a run that was
            # analysed again asks here to delete the results of the original.
            return
        with self._database.transaction() as connection:
            connection.execute("DELETE FROM items WHERE kind = 'result' AND name = ?", (result_id,))

    def create_figures(
        self, experiment_id: str, figure_list: Sequence[tuple], *_: Any, **__: Any
    ) -> None:
        """Store several figures of a run.

        Args:
            experiment_id: The id of the run.
            figure_list: For each figure, a pair of its content or its file's path, and its name.

        Raises:
            ExperimentDataError: If there is no such run, or the file cannot be written.
        """
        self._upload(experiment_id, "figure", [_figure_item(*figure) for figure in figure_list])

    def create_or_update_figure(
        self,
        experiment_id: str,
        figure: bytes | str,
        figure_name: str | None = None,
        *_: Any,
        **__: Any,
    ) -> tuple[str, int]:
        """Store one figure of a run.

        Args:
            experiment_id: The id of the run.
            figure: The figure's content, or the path of its file.
            figure_name: Its name. By default, the name of its file, or one made from the time.

        Returns:
            The figure's name, and its size in bytes.

        Raises:
            ExperimentDataError: If there is no such run, or the file cannot be written.
        """
        name, content = _figure_item(figure, figure_name)
        self._upload(experiment_id, "figure", [(name, content)])
        return name, len(content)

    def figure(
        self, experiment_id: str, figure_name: str, file_name: str | None = None
    ) -> bytes | int:
        """Return a figure of a run, or write it to a file.

        Args:
            experiment_id: The id of the run.
            figure_name: The name of the figure.
            file_name: A path to write the figure to.

        Returns:
            The figure's content, or with ``file_name`` the number of bytes written.

        Raises:
            ExperimentEntryNotFound: If the run has no such figure.
        """
        content = self._download(experiment_id, "figure", figure_name)
        return content if file_name is None else Path(file_name).write_bytes(content)

    def delete_figure(self, experiment_id: str, figure_name: str) -> None:
        """Delete a figure of a run, unless the save that asks for this has just written it.

        Args:
            experiment_id: The id of the run.
            figure_name: The name of the figure.

        Raises:
            ExperimentDataError: If the file cannot be written.
        """
        self._delete(experiment_id, "figure", figure_name)

    def files(self, experiment_id: str) -> dict[str, list[dict[str, Any]]]:
        """List a run's files, in the form that IBM's service uses.

        Args:
            experiment_id: The id of the run.

        Returns:
            A dictionary whose entry ``"files"`` lists each file's name (``"Key"``) and stored size
            in bytes (``"Size"``).

        Raises:
            ExperimentDataError: If the store cannot be read.
        """
        with self._reading() as connection:
            found = self._items(connection, experiment_id, "file")
        return {"files": [{"Key": name, "Size": len(content)} for name, content in found.items()]}

    def experiment_has_file(self, experiment_id: str, file_name: str) -> bool:
        """Look a file up without reading it.

        Args:
            experiment_id: The id of the run.
            file_name: The name of the file.

        Returns:
            Whether the run has that file.

        Raises:
            ExperimentDataError: If the store cannot be read.
        """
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
        """Store a file of a run.

        A save sends large metadata as the file ``metadata.json``, which is stored as the run's
        metadata instead. It sends artifacts as zip files, which are compressed further. Qiskit has
        already encoded the artifacts by then, so the store has no say in how they are encoded.

        Args:
            experiment_id: The id of the run.
            file_name: The name of the file.
            file_data: The content. A dictionary is stored as JSON.
            json_encoder: Ignored.

        Raises:
            ExperimentDataError: If there is no such run, or the store cannot be written.
        """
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
        """Return a file of a run.

        Args:
            experiment_id: The id of the run.
            file_name: The name of the file.
            json_decoder: Ignored.

        Returns:
            The decoded content if the file is JSON, and otherwise its bytes.

        Raises:
            ExperimentEntryNotFound: If the run has no such file.
        """
        content = database.decompressed_archive(self._download(experiment_id, "file", file_name))
        try:
            return decode(content)
        except (json.JSONDecodeError, UnicodeDecodeError):
            return content

    def file_delete(self, experiment_id: str, file_name: str) -> None:
        """Delete a file of a run, unless the save that asks for this has just written it.

        Args:
            experiment_id: The id of the run.
            file_name: The name of the file.

        Raises:
            ExperimentDataError: If the store cannot be written.
        """
        self._delete(experiment_id, "file", file_name)

    def _current_save(self, run_id: str) -> Save | None:
        """Return the save of this run that is under way in this thread, or None."""
        save = self._saves.get(threading.get_ident())
        return save if save and save.run_id == run_id else None

    def _sees_drafts(self, run_id: str) -> bool:
        """Return whether this object reads a run's unpublished drafts.

        A save that was told to leave out figures or artifacts never looks finished. Its writer
        should still be able to read it back.
        """
        return self._allow_unfinished or run_id in self._written

    def _listed(self, connection: Connection) -> list[str]:
        """Return the ids of the runs that this object may read, newest first."""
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
        """Write figures or files, and publish the save's drafts if these were its last items."""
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
        """Open a transaction for reading, and forget this thread's save."""
        # save() never reads, so whatever follows is no longer part of one.
        self._saves.pop(threading.get_ident(), None)
        with self._database.transaction(write=False) as connection:
            yield connection

    @contextmanager
    def _writing(self, run_id: str) -> Iterator[Connection]:
        """Open a transaction for writing to a run.

        If it fails, the error is kept in the current save, whose later calls must not go on as if
        nothing had happened. This object then stops reading the run's drafts.
        """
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
    """Add the counts of the run that is being saved to `metadata`, even if it was not analysed."""
    if metadata and (run := saving_run()):
        try:
            keep_counts(run, metadata)
        except InputError as error:
            warnings.warn(f"The run's new counts are not saved. {error}", stacklevel=1)


@contextmanager
def _errors_postponed(postponed: bool = True) -> Iterator[None]:
    """Log an error of the store instead of raising it, and leave it to the save's next call.

    While `save()` uploads large metadata, it has emptied those of the run. An exception at that
    point would leave the user's `ExperimentData` without its metadata.

    Args:
        postponed: With False, the error is raised at once.
    """
    try:
        yield
    except ExperimentDataError as error:
        if not postponed:
            raise
        logging.getLogger(__name__).error("%s", error)


def _result_item(result: DbAnalysisResultData) -> tuple[str, bytes]:
    """Return a result's id and its stored bytes."""
    quality = getattr(result.quality, "value", result.quality)
    return result.result_id, database.compressed(vars(result) | {"quality": quality})


def _result_from(content: bytes) -> DbAnalysisResultData:
    """Decode the stored bytes of a result."""
    fields = database.decompressed(content)
    return DbAnalysisResultData(**fields | {"quality": ResultQuality.from_str(fields["quality"])})


def _figure_item(figure: bytes | str, name: str | None) -> tuple[str, bytes]:
    """Return the name and the bytes of a figure that is given as bytes or as a file's path."""
    if isinstance(figure, bytes):
        return name or f"figure_{datetime.now().isoformat()}.svg", figure
    return name or Path(figure).name, Path(figure).read_bytes()


Record = TypeVar("Record")


def matching(records: list[Record], filters: dict[str, Any], kind: type) -> list[Record]:
    """Return the records whose fields have the values in `filters`.

    Args:
        records: Instances of the dataclass `kind`.
        filters: The wanted value of each field. A field that is a list must contain all of them.
        kind: The dataclass, whose fields are the allowed filters.

    Raises:
        InputError: If a filter names no field.
    """
    known = [field.name for field in fields(kind)]
    if unknown := sorted(filters.keys() - set(known)):
        raise InputError(f"Cannot filter by {unknown}; the fields are {known}.")
    return [
        record
        for record in records
        if all(_matches(getattr(record, name), wanted) for name, wanted in filters.items())
    ]


def _matches(actual: Any, wanted: Any) -> bool:
    """Compare one field with a filter: enums by their values, and items of lists by their text."""
    if isinstance(actual, list):
        required = wanted if isinstance(wanted, list | tuple | set) else [wanted]
        return {str(item) for item in required} <= {str(item) for item in actual}
    return bool(getattr(actual, "value", actual) == getattr(wanted, "value", wanted))
