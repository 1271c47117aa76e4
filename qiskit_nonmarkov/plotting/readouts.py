"""Figures of what reading some qubits does to the idle qubits beside them."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qiskit_nonmarkov.noise.records import is_readout_effect
from qiskit_nonmarkov.plotting.style import GREY, colour, finish, new_figure
from qiskit_nonmarkov.plotting.sweeps import FittedCurve
from qiskit_nonmarkov.results.artifacts import ReadoutCurves
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import READOUT_DEPHASING, READOUT_FLIP, READOUT_PHASE

_PANELS = {
    READOUT_PHASE: ("Phase (rad)", 1),
    READOUT_DEPHASING: ("Dephasing (%)", 100),
    READOUT_FLIP: ("Flips (%)", 100),
}
# In each panel, this many of the largest significant values are labelled with their qubit.
_LABELLED = 5


def readout_curves(record: ReadoutCurves, results: Mapping[str, Estimate]) -> list[FittedCurve]:
    """Return one qubit's phase, coherence and population against the number n of readouts.

    A phase φ for each readout gives the line n·φ. A chance p of dephasing or of a flip leaves (1 −
    2p)ⁿ of the coherence or of the contrast between |0⟩ and |1⟩.

    Args:
        record: The artifact ``readout_curves``.
        results: The qubit's results by name, which give φ and p.

    Returns:
        A curve for each of the three that was measured. Its `memoryless` line is the qubit without
        readouts.
    """
    curves = []
    for name, title, points in (
        (READOUT_PHASE, "Phase from the readouts (rad)", record["coherence"]),
        (READOUT_DEPHASING, "Coherence that the readouts leave", record["coherence"]),
        (READOUT_FLIP, "Contrast of |0⟩ and |1⟩ that they leave", record["population"]),
    ):
        counts = points["readouts"]
        if name not in results or not len(counts):
            continue
        value = results[name].value
        dense = np.arange(counts.max() + 1)
        measured = np.abs(points["ratio"])
        error = points["error"]
        if name == READOUT_PHASE:
            error = np.minimum(error / measured.clip(1e-9), np.pi)
            # A phase is known only modulo 2π, so each is drawn on the branch nearest to the fit.
            measured = value * counts + np.angle(points["ratio"] * np.exp(-1j * value * counts))
            model = value * dense
        else:
            model = (1 - 2 * value) ** dense
        undisturbed = np.full(len(dense), model[0])
        curves.append(
            FittedCurve(title, counts, measured, error, dense, model, undisturbed, "Readouts")
        )
    return curves


def readouts_figure(estimates: Sequence[Estimate]) -> Figure:
    """Draw the phase, dephasing and flips from one readout against the number of the idle qubit.

    Significant effects are blue squares, and results in doubt are left out.
    """
    figure = new_figure(7.5, 5, "What one readout does to an idle qubit")
    panels = figure.subplots(len(_PANELS), sharex=True)
    for axes, (name, (label, scale)) in zip(panels, _PANELS.items(), strict=True):
        rows = [row for row in estimates if row.name == name and not row.doubts]
        axes.axhline(0, color=GREY, lw=0.6)
        for shade, is_shown in ((GREY, False), (colour(0), True)):
            chosen = [row for row in rows if is_readout_effect(row) == is_shown]
            points = np.array([(row.qubits[0], row.value, row.error or 0.0) for row in chosen])
            qubits, values, errors = points.reshape(-1, 3).T
            style = {"fmt": "s" if is_shown else "o", "ms": 3, "lw": 1, "color": shade}
            axes.errorbar(qubits, scale * values, scale * errors, **style)  # type: ignore[arg-type]
        for row in sorted(filter(is_readout_effect, rows), key=lambda row: -abs(row.value))[
            :_LABELLED
        ]:
            place = row.qubits[0], scale * row.value
            axes.annotate(str(place[0]), place, (4, -3), textcoords="offset points", fontsize=8)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        finish(axes, label, "Idle qubit" if axes is panels[-1] else "")
    return figure
