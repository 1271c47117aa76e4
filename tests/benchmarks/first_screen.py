"""The truly worst qubits on the first screen: ``python -m tests.benchmarks.first_screen``."""

import re
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright
from qiskit_ibm_runtime.fake_provider import FakeAachen, FakeBoston, FakePittsburgh

from qiskit_nonmarkov import summarize, write_report
from tests.benchmarks.common import timed
from tests.benchmarks.realistic_chip import IDLE, survey
from tests.support.helpers import listing, simulator
from tests.support.idle_errors import true_idle_errors

CHIPS = ((FakePittsburgh, 2), (FakeBoston, 1), (FakeAachen, 3))


def true_cause(backend, qubit, error):
    """What the summary must say of a qubit that has this error with pulses."""
    device = backend._device
    states = list(device.with_steady_rates((qubit,)))
    kept = sum(chance * np.exp(-IDLE * state.relaxation[qubit]) for state, chance in states)
    relaxation = -np.log(kept) / 3
    dephasing = IDLE * device.dephasing[qubit] / 3
    if device.exchange[qubit] and error - relaxation - dephasing > max(relaxation, dephasing):
        return "defect" if max(device.exchange[qubit]) >= backend.num_qubits else "collision"
    usual, _ = max(states, key=lambda entry: entry[1])
    if relaxation > max(dephasing, 2 * IDLE * usual.relaxation[qubit] / 3):
        return "fast initial decay"
    return "short T1" if relaxation > dephasing else "pure dephasing"


def judge_summary(fake, seed, backend, data):
    device_with = partial(simulator, fake, seed, realistic=True)
    trains = [true_idle_errors(device_with, IDLE, 5000, train) for train in ("cpmg2", "xy16")]
    first_screen = summarize(data).replace("\n    ", " ")
    for qubit, error in np.minimum(*trains).nlargest(5).items():
        cause = true_cause(backend, qubit, error)
        told = re.search(rf"^Qubits? [\d, and]*\b{qubit}\b.*", first_screen, re.MULTILINE)
        line = told[0] if told else ""
        is_right = cause in line or (qubit in listing(fake).dead and "no signal" in line)
        print(f"{'Right' if is_right else 'WRONG'}: {qubit} has {error:.1%} from {cause}. {line}")


def time_the_page(data):
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        write_report(data, path := Path(folder) / "report.html")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1300, "height": 800})
        actions = {
            "opening": lambda: page.goto(path.as_uri()),
            "sorting": lambda: page.click("#qubits th:nth-child(5) button"),
            "searching": lambda: page.fill("#qubits input", "5"),
            "a card": lambda: page.click("#qubits [href='#qubit-5']"),
        }
        times = ", ".join(f"{name} {timed(action)[1]:.2f} s" for name, action in actions.items())
        box = page.locator("#decisions").bounding_box()
        size = path.stat().st_size / 1e6
        print(f"The page has {size:.1f} MB, and {box['height']:.0f} px of decisions: {times}.")


if __name__ == "__main__":
    for fake, seed in CHIPS:
        backend, data, _ = survey(seed, fake=fake)
        print(summarize(data))
        judge_summary(fake, seed, backend, data)
        time_the_page(data)
