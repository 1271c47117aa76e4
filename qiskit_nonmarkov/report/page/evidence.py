"""The evidence on a page: the artifacts of the current runs, and the large figures of them."""

import base64
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.framework.analyses import FIGURE
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.records import ReadoutEffect
from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.plotting.readouts import readouts_figure
from qiskit_nonmarkov.plotting.views import LEAD, VIEWS
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.figures import as_svg, stored_figures
from qiskit_nonmarkov.report.formatting import format_value, with_error
from qiskit_nonmarkov.report.page.cards import CURVES
from qiskit_nonmarkov.report.tables import couplings_of
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.released_names import SOURCE
from qiskit_nonmarkov.results.verdict import VERDICT
from qiskit_nonmarkov.runs.rows import artifacts_of
from qiskit_nonmarkov.store.sources import Runs, runs_among, stores_among
from qiskit_nonmarkov.store.stored_runs import stored_artifacts

_MOST_POLES = 31
_READOUTS = (
    "Each point is one idle qubit, while the others beside it are read once. The blue squares "
    "differ from zero. An rz gate undoes a phase; nothing undoes the rest."
)


class FigureSection(NamedTuple):
    """One large figure on the page.

    Attributes:
        title: The heading.
        reading: The text that says how to read the figure.
        image: The SVG, encoded in base64.
        poles: The rows of a table of poles, for the figure of a memory kernel.
    """

    title: str
    reading: str
    image: str
    poles: Sequence[Sequence[str]] = ()


def current_artifacts(source: Runs, noise: DeviceNoise) -> list[Artifact]:
    """Return the artifacts behind the current results, so that no card shows a superseded curve.

    A single run gives all its artifacts. Of several, each gives those of the qubits whose fit,
    verdict or readout effect in `noise` comes from it. From a store, only the curves for the cards
    are loaded.
    """
    runs = runs_among(source)
    stores = stores_among(source)
    if len(runs) == 1 and not stores:
        return artifacts_of(runs[0])
    current = {
        (part.run, part.qubits[:1])
        for part in noise.current.values()
        if part.estimate(SOURCE) or part.estimate(VERDICT) or isinstance(part, ReadoutEffect)
    }
    by_run = {run.experiment_id: artifacts_of(run) for run in runs}
    for store in stores:
        by_run |= stored_artifacts(store, {run for run, _ in current} - by_run.keys(), CURVES)
    return [a for run, found in by_run.items() for a in found if (run, a.qubits[:1]) in current]


def figure_sections(
    digest: Digest,
    artifacts: Sequence[Artifact],
    runs: Sequence[ExperimentData],
    qubits: Sequence[int],
) -> Iterator[FigureSection]:
    """Yield the large figures of a page, in the order of `VIEWS`.

    A few qubits get every figure. A chip gets those of `qubits`, and any that its run has already
    drawn. The figure of readouts follows on a chip, and then any other figures that the run holds.

    Args:
        digest: What the page tells.
        artifacts: The artifacts to draw.
        runs: The runs that were given as objects. If there is just one, its stored figures are
            reused, except where several fits of a qubit make a name ambiguous.
        qubits: The qubits of a chip whose figures were asked for.
    """
    stored = dict(stored_figures(runs[0])) if len(runs) == 1 else {}
    repeats = Counter((artifact.name, artifact.qubits) for artifact in artifacts)
    for view in VIEWS:
        for name, subject, content in (a for a in artifacts if a.name == view.artifact):
            svg = stored.pop(view.file_name(subject), None)
            if repeats[name, subject] > 1:
                svg = None
            is_wanted = not digest.is_chip or subject[0] in qubits
            if figure := svg or (is_wanted and view.draw(subject, content)):
                reading = view.reading + _which_neighbour(digest, subject)
                poles = _pole_rows(content) if isinstance(content, MemoryKernel) else ()
                yield FigureSection(view.title, reading, _encoded(as_svg(figure)), poles)
    readouts = stored.pop(FIGURE, None)
    if digest.is_chip and digest.noise.all_of(ReadoutEffect):
        figure = readouts or readouts_figure(digest.estimates)
        yield FigureSection("Readouts", _READOUTS, _encoded(as_svg(figure)))
    # The page draws the sweeps and the map itself. Any other figure is a user's or a stock one.
    own = {"device_map.svg", *(LEAD.file_name((qubit,)) for qubit in digest.qubits)}
    for name in (name for name in stored if name not in own):
        yield FigureSection(name, "", _encoded(stored[name]))


def _which_neighbour(digest: Digest, subject: tuple[int, ...]) -> str:
    """Return a remark for the figure of a pair: its ZZ, and whether another neighbour's is larger.

    It is "" for the figure of a single qubit.
    """
    couplings = {pair: row for pair, row in couplings_of(digest).items() if subject[0] in pair}
    pair = tuple(sorted(subject))
    if pair not in couplings:
        return ""
    text = f" Their ZZ is {format_value(couplings[pair])}."
    strongest = next(iter(couplings))
    if strongest != pair:
        (other,) = set(strongest) - {subject[0]}
        text += (
            f" The ZZ with qubit {other} is stronger, but this test takes only the first neighbour."
        )
    return text


def _pole_rows(kernel: MemoryKernel) -> list[list[str]]:
    """Return the table of a kernel's poles, with the largest residue first.

    For a pole p, the cells are the detuning −Im p/2π in kHz, the decay rate −Re p in 1/ms, and the
    real and imaginary parts of its residue in 1/µs².
    """
    unknown = np.zeros_like(kernel.poles)
    pole_errors = kernel.pole_errors if kernel.pole_errors.size else unknown
    residue_errors = kernel.residue_errors if kernel.residue_errors.size else unknown
    rows = []
    for k in np.argsort(-np.abs(kernel.residues))[:_MOST_POLES]:
        # The poles go from 1/s to 1/ms, and the residues from 1/s² to 1/µs².
        pole = kernel.poles[k] / 1e3
        pole_error = pole_errors[k] / 1e3
        residue = kernel.residues[k] / 1e12
        residue_error = residue_errors[k] / 1e12
        rows.append(
            [
                with_error(-pole.imag / (2 * np.pi), pole_error.imag / (2 * np.pi)),
                with_error(-pole.real, pole_error.real),
                with_error(residue.real, residue_error.real),
                with_error(residue.imag, residue_error.imag),
            ]
        )
    return rows


def _encoded(svg: bytes) -> str:
    """Encode an SVG for an <img>, where it can neither run scripts nor restyle the page."""
    return base64.b64encode(svg).decode()
