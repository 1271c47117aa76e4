"""Follows one call of `ExperimentData.save()`, which never says that it has begun or ended.

It makes these calls in this order: the experiment's record; its metadata as a file, if that is
large; all its results; deletions of results; all its figures; deletions of figures; one file per
artifact name; deletions of files. The record lists the figures and files to come.
"""

from dataclasses import dataclass, field
from typing import Any

from qiskit_nonmarkov.runs.private import SOURCE_KEY


@dataclass
class Save:
    """What has arrived so far, and what is still expected."""

    run_id: str
    expects_figures: bool
    expected_files: set[str] = field(default_factory=set)
    from_experiment_data: bool = False
    results_arrived: bool = False
    error: Exception | None = None
    uploaded: set[tuple[str, str]] = field(default_factory=set)

    def read_metadata(self, metadata: dict[str, Any]) -> None:
        """Take note of what the metadata announce."""
        self.from_experiment_data = SOURCE_KEY in metadata or "artifact_files" in metadata
        self.expected_files = set(metadata.get("artifact_files", ()))

    def note_upload(self, kind: str, names: list[str]) -> None:
        """Take note of figures or files that were written."""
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
        """Whether a deletion means this item's predecessor.

        After a new analysis, save() deletes the old figures and files by name only once it has
        uploaded the new ones under the same names.
        """
        return self.error is not None or (kind, name) in self.uploaded
