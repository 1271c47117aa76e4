"""The report in a real browser, on a laptop's screen."""

import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    ReadoutIdleExperiment,
    SpectatorZZCharacterization,
    analyze,
    write_report,
)
from tests.devices import defect
from tests.helpers import pair_device, run

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
MARKUP = "<img src=x onerror=alert(1)>"
# Chromium would otherwise look up its vendor's hosts when it starts.
OFFLINE = [
    "--disable-background-networking",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)


@pytest.fixture
def show(browser, tmp_path):
    page, errors = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.on(
        "request",
        lambda request: request.url.startswith(("file:", "data:")) or errors.append(request),
    )

    def show(data):
        write_report(data, tmp_path / "report.html")
        page.goto((tmp_path / "report.html").as_uri())
        for selector in (".verdict", "figure img, figure svg", ".advice"):
            box = page.locator(selector).first.bounding_box()
            assert box["y"] + box["height"] < 800
        for bar in page.locator(".bar").all():
            assert bar.bounding_box()["y"] < 800
        assert page.locator("figure img, figure svg").first.bounding_box()["height"] > 200
        return page

    yield show
    assert not errors


@pytest.mark.parametrize(
    ("changes", "verdict", "advice"),
    [
        ({}, "ZZ coupling", "staggered"),
        ({"f_zz": {(0, 1): 0}} | defect(30e3, 1e4, 3e-5), "a defect", "two axes"),
        ({"f_zz": {(0, 1): 0}}, "no significant memory", "nothing needs doing"),
    ],
)
def test_the_first_screen_of_one_qubit(show, changes, verdict, advice):
    page = show(run(SpectatorZZCharacterization([0, 1]), pair_device(**changes)))
    assert verdict in page.inner_text(".verdict")
    assert advice in page.inner_text(".advice")
    assert page.inner_text(".budget").startswith("In an idle of")
    assert page.locator(".bar .track").bounding_box()["width"] > 500
    assert "T2*" in page.inner_text(".lead table")
    assert page.get_by_text("mse_model").is_hidden()


def test_the_first_screen_of_a_readout_run(show):
    effects = {(1, 2): {"phase": -0.3, "dephasing": 0.01}}
    backend = IdleNoiseSimulator(3, f_zz={(0, 1): 0, (1, 2): 0}, readout_effects=effects, seed=0)
    page = show(run(ReadoutIdleExperiment(range(3)), backend))
    assert page.inner_text(".verdict").startswith("1 of 3 idle qubits are disturbed")
    assert "with an rz" in page.inner_text(".advice")
    qubit, read, error = page.locator(".readouts td").all_inner_texts()[:3]
    assert (qubit, read, float(error[:-1])) == ("1", "0, 2", pytest.approx(2.1, abs=0.15))


def test_names_from_a_lab_table_stay_text(show, tmp_path):
    times = np.arange(60) * 0.5
    values = np.exp(-times / 20) * np.cos(1.5 * times) + np.random.default_rng(0).normal(
        0, 0.02, 60
    )
    path = tmp_path / "<b onclick=alert(1)>.csv"
    pd.DataFrame({"delay_us": times, "signal": values, MARKUP: 1}).to_csv(path, index=False)
    page = show(analyze(path, plot=False, compare_models=False))
    assert path.name in page.inner_text("h1")
    assert MARKUP in page.inner_text("ul")
    assert "--detuning-khz" in page.inner_text(".advice")


def test_a_survey_sorts_and_opens_its_qubits(show):
    f_zz, t1 = {(0, 1): 30e3, (1, 2): 50e3, (2, 3): 9e3}, [3e-4, 9e-5, 2e-4, 4e-4]
    backend = IdleNoiseSimulator(4, f_zz=f_zz, t1=t1, t2=1e-4, seed=0, name="</script>" + MARKUP)
    page = show(run(DeviceSurvey(backend=backend), backend, None))
    assert page.locator(".bar > span:first-child").all_inner_texts() == [
        f"Qubit {q}" for q in "1203"
    ]
    parts = page.locator(".bar").first.locator(".track span").all()
    widest = max(parts, key=lambda part: part.bounding_box()["width"])
    assert widest.get_attribute("title").startswith("ZZ")
    assert "10 µs" in page.inner_text(".legend")
    table = page.locator(".sortable").first
    for expected in (["1", "2", "0", "3"], ["3", "0", "2", "1"]):
        table.get_by_role("button", name="T1", exact=True).click()
        assert table.locator("td:first-child").all_inner_texts() == expected
    for opener, qubit in (
        ("g[data-qubit='2']", 2),
        ("tr[data-qubit='0']", 0),
        (".bar[data-qubit='1']", 1),
    ):
        page.click(opener)
        assert f"Qubit {qubit} has memory" in page.inner_text("dialog")
        assert page.locator("dialog svg circle").count() > 20
        page.click("dialog button")
