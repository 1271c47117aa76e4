"""Draws the manual's images: ``python docs/images/draw.py REPORT``. The screenshot needs Chromium.

REPORT is the page of ``qiskit-nonmarkov survey --backend fake_pittsburgh --realistic --seed 2``.
"""

import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from playwright.sync_api import sync_playwright
from qiskit_ibm_runtime.fake_provider import FakeBrussels

import qiskit_nonmarkov as nm

HERE = Path(__file__).parent
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8a8a"


def explainer() -> None:
    """A qubit with T2 = 120 µs, beside a spectator with f_zz = 25 kHz and T1 = 200 µs."""
    backend = nm.IdleNoiseSimulator(2, f_zz={(0, 1): 25e3}, t1=200e-6, t2=120e-6, seed=1)
    equation = nm.MasterEquation.from_experiment_data(
        nm.SpectatorZZCharacterization([0, 1]).run(backend)
    )
    micros = np.linspace(0, 100, 400)
    population, coherence = equation.mode_functions(micros * 1e-6)
    size = abs(coherence)
    figure, ((a, b), (c, d)) = plt.subplots(2, 2, figsize=(10, 6.6), layout="constrained")

    a.plot(micros, size, color=BLUE, label="neighbour in |+⟩")
    a.plot(micros, np.exp(-micros / 120), "--", color=GREY, label="T2 alone")
    for time in (0, 10, 20, 30, 40):
        for sign in (1, -1):
            angle = sign * np.pi * 0.025 * time
            tip = {
                "xytext": (15 * np.cos(angle), 15 * np.sin(angle)),
                "textcoords": "offset points",
            }
            a.annotate(
                "",
                (time, 1.2),
                **tip,
                arrowprops={"arrowstyle": "<-", "color": ORANGE, "shrinkA": 0, "shrinkB": 0},
            )
    a.text(47, 1.2, "the two halves of the phase", color=ORANGE, va="center")
    a.set(
        title="a  The coherence dies and revives",
        ylabel="Coherence",
        ylim=(0, 1.36),
        xlim=(-4, 100),
    )
    a.legend(loc=(0.6, 0.55), frameon=False)

    b.plot(micros, size, color=BLUE)
    b.fill_between(
        micros, size, where=np.gradient(size) > 0, color=ORANGE, alpha=0.25, lw=0, label="backflow"
    )
    b.set(
        title="b  |+⟩ and |−⟩ become easier to tell apart", ylabel="Trace distance", ylim=(0, 1.05)
    )
    b.legend(frameon=False)

    # The step from s to t scales the population by p and the coherence by r.
    p, r = (mode[:, None] / mode for mode in (population, size))
    least = np.where(micros[:, None] > micros, (1 + p - np.hypot(1 - p, 2 * r)) / 2, np.nan).clip(
        max=0
    )
    image = c.pcolormesh(
        micros, micros, least, cmap="Oranges_r", vmin=-1.5, vmax=0, rasterized=True
    )
    figure.colorbar(image, ax=c, label="Least Choi eigenvalue", extend="min")
    c.text(50, 20, "dark: the step from s to t\nis not physical")
    c.set(title="c  Steps that stretch the Bloch sphere", xlabel="s (µs)", ylabel="t (µs)")

    kernel = equation.k2(micros * 1e-6) * np.exp(-1j * equation.omega_0 * micros * 1e-6)
    d.plot(micros, kernel.real / 1e12, color=BLUE, label="neighbour in |+⟩")
    d.axhline(0, ls="--", color=GREY, label="no memory")
    d.set(title="d  The past acts on the present", ylabel="Kernel k₂ (1/µs²)", xlabel="τ (µs)")
    d.legend(frameon=False, loc="lower right")
    for axes in (a, b, c, d):
        axes.set_xlabel(axes.get_xlabel() or "Delay (µs)")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(HERE / "memory.png", dpi=110)


def revival() -> None:
    """The paper's result, on the simulated qubit 49 of ibm_brussels with its listed ZZ."""
    backend = nm.IdleNoiseSimulator.from_backend(FakeBrussels(), seed=1)
    data = nm.SpectatorZZCharacterization([49, 48, 50, 55], backend=backend).run()
    curves = data.block_for_results().artifacts("model_curves").data
    measured = next(series for series in curves["measured"] if series["prep"] == "Xp")
    is_read = np.isfinite(measured["bloch"][:, :2]).all(axis=1)
    micros = 1e6 * curves["times"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")

    sizes, errors = (np.hypot(*measured[name][is_read, :2].T) for name in ("bloch", "error"))
    delays = 1e6 * measured["delays"][is_read]
    left.errorbar(
        delays, sizes, errors / np.sqrt(2), fmt="o", ms=4, color=BLUE, label="simulated data"
    )
    left.plot(micros, abs(curves["xi_2"]), color="black", lw=1.2, label="fit with memory")
    left.plot(micros, abs(curves["memoryless_xi_2"]), "--", color=GREY, label="fit of T1 and T2")
    left.set(title="The coherence dies and revives", xlabel="Delay (µs)", ylabel="Coherence")

    kernel = curves["kernel"].table()
    for part, label, colour in (("real", "real part", BLUE), ("imag", "imaginary part", ORANGE)):
        value, band = kernel[part] / 1e12, kernel[f"{part}_stderr"] / 1e12
        right.plot(1e6 * kernel.time, value, color=colour, lw=1.2, label=label)
        right.fill_between(1e6 * kernel.time, value - band, value + band, color=colour, alpha=0.25)
    right.set(title="The memory kernel behind it", xlabel="τ (µs)", ylabel="k₂ (1/µs²)")
    for axes in (left, right):
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(HERE / "revival.png", dpi=110)


def screenshot(report: Path) -> None:
    """The top of a report, down to the end of its map."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1300, "height": 700})
        page.goto(report.resolve().as_uri())
        box = page.locator("#map").bounding_box()
        clip = {"x": 0, "y": 0, "width": 1300, "height": box["y"] + box["height"] + 5}
        page.screenshot(path=HERE / "report.png", clip=clip, full_page=True)


if __name__ == "__main__":
    revival()
    explainer()
    screenshot(Path(sys.argv[1]))
