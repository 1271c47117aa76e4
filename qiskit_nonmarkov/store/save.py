"""Follow one call of `ExperimentData.save()`, which never tells a service that it has ended.

`save()` calls the service in this order:

1. The experiment's record, which lists the figures and files to come.
2. Its metadata as a file, if they are large.
3. All its results, and then the deletions of results.
4. All its figures, and then the deletions of figures.
5. One file for each name of an artifact, and then the deletions of files.

So the save is complete once the results and all announced figures and files have arrived.
"""

from dataclasses import dataclass, field
from typing import Any

from qiskit_nonmarkov.runs.private import SOURCE_KEY


@dataclass
class Save:
    """The progress of one save: what has arrived so far, and what is still expected.

    Attributes:
        run_id: The id of the run that is being saved.
        expects_figures: Whether announced figures have yet to arrive.
        expected_files: The names of the announced files that have yet to arrive.
        from_experiment_data: Whether the metadata are those of an `ExperimentData`. Otherwise
            someone is calling the service directly, and no further calls need follow.
        results_arrived: Whether the results have been written.
        error: The error of a write that failed, which the later calls of this save raise again.
        uploaded: The kind ("figure" or "file") and name of each item that this save has written.
    """

    run_id: str
    expects_figures: bool
    expected_files: set[str] = field(default_factory=set)
    from_experiment_data: bool = False
    results_arrived: bool = False
    error: Exception | None = None
    uploaded: set[tuple[str, str]] = field(default_factory=set)

    def read_metadata(self, metadata: dict[str, Any]) -> None:
        """Note whether the metadata are an `ExperimentData`'s, and which files they announce."""
        self.from_experiment_data = SOURCE_KEY in metadata or "artifact_files" in metadata
        self.expected_files = set(metadata.get("artifact_files", ()))

    def note_upload(self, kind: str, names: list[str]) -> None:
        """Note that items of one `kind`, "figure" or "file", have been written."""
        self.uploaded.update((kind, name) for name in names)
        # Files come after the figures, so a file also says that no figures are coming.
        self.expects_figures = False
        if kind == "file":
            self.expected_files -= set(names)

    @property
    def is_complete(self) -> bool:
        """Whether everything that was announced has arrived."""
        return self.results_arrived and not self.expects_figures and not self.expected_files

    def protects(self, kind: str, name: str) -> bool:
        """Return whether a request to delete this item must be ignored.

        After a new analysis, `save()` first uploads the new figures and files, and then deletes the
        old ones by the same names. Obeying would delete the new ones. And after a failed write
        nothing is deleted, so that the earlier save stays whole.
        """
        return self.error is not None or (kind, name) in self.uploaded
