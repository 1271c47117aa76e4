"""The report in a real browser: on a laptop, on a phone, by keyboard and on paper."""

import re
import shutil
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.noise.records import ZZCoupling
from qiskit_nonmarkov.plotting.sweeps import lines_figure, sweep_curves
from qiskit_nonmarkov.plotting.timescales import stability_figure
from qiskit_nonmarkov.results.reasons import clauses
from qiskit_nonmarkov.runs.rows import artifacts_of
from qiskit_nonmarkov.store.stored_runs import save_to
from tests.support import troubled_chip as chip
from tests.support.devices import defect
from tests.support.helpers import RICH_DEVICE, pair_device, row, run
from tests.support.troubled_chip import troubled_survey

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
MARKUP = "<img src=x onerror=alert(1)>"
# Chromium would otherwise look up its vendor's hosts when it starts.
OFFLINE = [
    "--disable-background-networking",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
LAPTOP = {"width": 1300, "height": 800}
PHONE = {"width": 390, "height": 844}


@cache
def one_qubit():
    backend = nm.IdleNoiseSimulator(3, seed=2, **RICH_DEVICE)
    return run(nm.NonMarkovianCharacterization([0, 2, 1]), backend, 1000)


@cache
def spectrum():
    return run(nm.NoiseSpectroscopy([0]), pair_device(slow_noise={0: 6e3}), None)


@cache
def readouts():
    effects = {(1, 2): {"phase": -0.3, "dephasing": 0.01}}
    edges = {(0, 1): 0, (1, 2): 0}
    backend = nm.IdleNoiseSimulator(3, f_zz=edges, readout_effects=effects, seed=0)
    return run(nm.ReadoutIdleExperiment(range(3)), backend)


def status():
    return nm.DeviceNoise.from_runs(troubled_survey())


every_page = pytest.mark.parametrize(
    "source", [one_qubit, troubled_survey, spectrum, readouts, status]
)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)


@pytest.fixture
def show(browser, tmp_path):
    page, errors = browser.new_page(viewport=LAPTOP), []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.on(
        "request",
        lambda request: request.url.startswith(("file:", "data:")) or errors.append(request),
    )

    def show(data, **options):
        nm.write_report(data, tmp_path / "report.html", **options)
        page.goto((tmp_path / "report.html").as_uri())
        box = page.locator("#decisions").bounding_box()
        assert box["y"] + box["height"] < LAPTOP["height"]
        return page

    yield show
    page.close()
    assert not errors


def cells(page, rows):
    return [row.locator("th, td").all_inner_texts() for row in page.locator(rows).all()]


def shown_qubits(page):
    return page.locator("#qubits tbody th:visible").all_inner_texts()


@pytest.mark.parametrize(
    ("changes", "verdict", "advice"),
    [
        ({}, "ZZ coupling", "staggered"),
        ({"f_zz": {(0, 1): 0}} | defect(30e3, 1e4, 3e-5), "a defect", "two axes"),
        ({"f_zz": {(0, 1): 0}}, "no significant memory", "nothing needs doing"),
    ],
)
def test_the_first_screen_of_one_qubit(show, changes, verdict, advice):
    page = show(run(nm.SpectatorZZCharacterization([0, 1]), pair_device(**changes)))
    assert verdict in page.inner_text(".verdict")
    assert advice in page.inner_text(".advice")
    assert page.inner_text(".overview").startswith("In an idle of")
    assert page.locator(".plots svg").first.bounding_box()["y"] < 500
    assert "T2*" in page.inner_text(".values")
    assert page.get_by_text("mse_model").is_hidden()


def test_the_first_screen_of_a_chip(show):
    page = show(troubled_survey())
    assert page.inner_text(".verdict").endswith("need attention.")
    assert "have memory" in page.inner_text("#decisions")
    concerns = {
        where: (cause, action) for where, cause, _, action in cells(page, "#attention tbody tr")
    }
    assert list(concerns)[:3] == ["Qubit 2", "Qubit 0", "Qubit 4"]
    assert concerns["Qubit 6"] == ("A defect", "Use fast pulses on two axes")
    assert page.inner_text("body").count("exchange energy") == 1


def test_a_qubit_has_one_cause_and_one_action_all_over_the_page(show):
    limits = {"idle_error": (None, 0.2)}
    page = show(troubled_survey(), limits=limits)
    table = nm.needs_attention(troubled_survey(), limits=limits)
    expected = {"–".join(map(str, r.qubits)): [r.cause, r.action] for r in table.itertuples()}
    assert any("above the limit" in cause for cause in table.cause)
    found = {}
    for listing in ("#qubits", "#edges"):
        header = page.locator(f"{listing} thead th").all_text_contents()
        column = header.index("Needs attention for")
        found |= {
            r[0]: r[column : column + 2] for r in cells(page, f"{listing} tbody tr") if r[column]
        }
    assert found == expected
    for card in page.locator("dialog").all():
        told = card.locator(".warning").all_text_contents()
        cause, action = expected.get(card.get_attribute("aria-label").split()[1], ("", ""))
        assert len(told) == bool(cause)
        assert all(text.lower().startswith(cause.lower()) and action in text for text in told)
    assert page.locator("#map .node:has(rect), #map .marked").count() == len(expected)


def test_a_card_that_says_avoid_does_not_say_that_nothing_needs_doing(show):
    edges = {(k, k + 1): 0 for k in range(2)}
    backend = nm.IdleNoiseSimulator(3, f_zz=edges, t1=[2e-4, 2e-4, 2e-5], seed=0)
    page = show(run(nm.DeviceSurvey(backend=backend), backend, None))
    assert "nothing needs doing" in page.text_content("#qubit-0")
    assert "Avoid" in page.text_content("#qubit-2")
    assert "nothing needs doing" not in page.text_content("#qubit-2")


def test_the_filter_for_doubts_has_every_doubted_value_with_its_reason(show):
    page = show(troubled_survey())
    page.select_option("#qubits select", "doubt")
    reasons = {int(row[0]): row[1] for row in cells(page, "#qubits tbody tr:visible")}
    doubted = [estimate for estimate in status().estimates if estimate.doubts]
    cards = page.locator("dialog:not(.edge):has(.doubted) h2").all_text_contents()
    assert reasons.keys() == {int(title.split()[1]) for title in cards}
    assert 5 < len(reasons) < chip.SIZE
    for estimate in doubted:
        assert clauses(estimate.doubts)[0] in reasons[estimate.qubits[0]]


@pytest.mark.parametrize(
    ("query", "qubits"),
    [
        ("short T1", ["0"]),
        ("Qubit 4", ["4"]),
        ("qubits 3 and 5", ["3", "5"]),
        ("frequency collisions", ["11", "12"]),
        ("fast pulses", ["6"]),
        ("the two, or avoid", ["11", "12"]),
        ("qubits 11 and 12 exchange energy", ["11", "12"]),
        ("fluctuator shift", ["8"]),
    ],
)
def test_the_search_finds_the_words_of_the_page(show, query, qubits):
    page = show(status())
    page.fill("#qubits input", query)
    assert sorted(shown_qubits(page)) == qubits


def test_t2_star_matches_its_curve_or_the_card_says_why_not(show):
    edges = {(0, 1): 12e3, (2, 3): 0}
    backend = nm.IdleNoiseSimulator(
        4, f_zz=edges, t1=3e-4, t2=1e-4, beat_frequency={2: 9e3}, seed=0
    )
    data = run(nm.DeviceSurvey(backend=backend), backend, None)
    page = show(data)
    explained = {}
    for _, (qubit,), sweeps in artifacts_of(data, "fitted_sweeps"):
        curve = sweep_curves(sweeps)[0]
        falls_at = curve.model_x[np.argmax(curve.model < 1 / np.e)]
        is_early = falls_at < 0.8e6 * row(data, "ramsey_time", qubit).value
        notes = "".join(page.locator(f"#qubit-{qubit} li:has-text('T2*')").all_text_contents())
        assert bool(notes) == is_early
        explained[qubit] = re.findall("ZZ|fluctuator", notes)
    assert explained == {0: ["ZZ"], 1: ["ZZ"], 2: ["fluctuator"], 3: []}


def test_a_card_can_always_be_closed_and_the_map_read_on_a_phone(show):
    page = show(troubled_survey())
    page.set_viewport_size(PHONE)
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.matches('#qubits input')")
    scale = page.locator("#map svg").evaluate("svg => svg.getScreenCTM().a")
    assert 12 * scale >= 11
    card = page.locator("dialog[open]")
    for leave in (page.go_back, card.locator(".close").click, partial(card.press, "Escape")):
        page.click("#attention [href='#edge-16-17']")
        page.click("dialog[open] [href='#qubit-16']")
        card.evaluate("card => card.scrollTop = card.scrollHeight")
        assert card.evaluate("card => card.scrollTop") > 300
        assert 0 < card.locator(".close").bounding_box()["y"] < 100
        leave()
        card.wait_for(state="detached")
        assert page.url.endswith("report.html#qubits")
    address = page.url.replace("#qubits", "#qubit-4")
    page.goto("about:blank")
    page.goto(address)
    card.locator(".close").click()
    card.wait_for(state="detached")
    assert "report.html" in page.url


def test_the_map_has_scales_both_errors_and_dead_gates(show):
    noise = status()
    dead = [
        replace(part, has_gate=False)
        if isinstance(part, ZZCoupling) and part.qubits == (8, 9)
        else part
        for part in noise.parts
    ]
    page = show(nm.DeviceNoise.of(noise.device, dead))
    errors, couplings = (
        bar.locator("i").all_inner_texts() for bar in page.locator(".colour-bar").all()
    )
    assert float(couplings[-1]) == pytest.approx(76, abs=1)
    assert float(errors[-1][:-1]) == pytest.approx(
        100 * nm.error_budget(noise, 1e-5).total.max(), abs=1
    )
    assert page.locator("#map .dead").count() == 1
    # A shape, and not only a colour, marks those that need attention.
    squares = page.locator("#map .node:has(rect)").all_text_contents()
    assert squares == ["0", "2", "4", "6", "11", "12"]

    def greenness():
        node = page.locator(f"#map [href='#qubit-{chip.FLUCTUATING}'] circle")
        return int(node.evaluate("node => getComputedStyle(node).fill").split(",")[1])

    with_pulses = greenness()
    page.check("#uncorrected")
    assert greenness() < with_pulses - 100


def test_an_even_chip_is_pale_on_the_map(show):
    edges = {(0, 1): 4e3, (1, 2): 4e3}
    backend = nm.IdleNoiseSimulator(3, f_zz=edges, t1=2e-4, t2=2e-4, seed=0)
    page = show(run(nm.DeviceSurvey(backend=backend), backend, None))
    fills = page.locator("#map circle").evaluate_all("n => n.map(c => getComputedStyle(c).fill)")
    greenness = [int(fill.split(",")[1]) for fill in fills]
    assert len(greenness) == 3
    assert min(greenness) > 240
    edges = page.locator("#map path[stroke-width]").all()
    assert [edge.get_attribute("stroke-width") for edge in edges] == ["2", "2"]


def test_a_card_has_each_value_with_its_error_its_curve_and_its_doubt(show):
    page = show(troubled_survey())
    page.click(f"#map [href='#qubit-{chip.DEFECT}']")
    card = page.locator("dialog[open]")
    titles = card.locator("figcaption").all_inner_texts()
    assert [title.split(":")[0] for title in titles] == ["Ramsey", "Ramsey", "Echo", "T1"]
    for plot in card.locator("svg").all():
        num_points = plot.locator(".points").get_attribute("d").count("M")
        assert plot.locator(".errors").get_attribute("d").count("V") == num_points > 5
    values = dict(cells(page, "dialog[open] .numbers .values tr"))
    assert all("±" in value for value in values.values())
    assert "?" in values["T2 echo"]
    assert "defect makes the decay oscillate" in card.locator("ol").inner_text()
    assert all("±" in value for _, value, _ in cells(page, "dialog[open] .budget tr"))
    assert not page.locator("[title]").count()


def test_an_edge_opens_its_data(show):
    page = show(troubled_survey())
    page.locator("#map [href='#edge-16-17'] path").last.dispatch_event("click")
    assert page.locator("dialog[open] figcaption").count() == 2
    assert re.search(r"-7[56]\.\d+ ± ", page.inner_text("dialog[open]"))
    page.click("dialog[open] [href='#qubit-16']")
    assert page.locator("dialog[open] h2").all_inner_texts() == ["Qubit 16"]


def test_the_curve_of_a_coupling_follows_its_points():
    (artifact,) = artifacts_of(one_qubit(), "fitted_sweeps")
    assert {curve["spectator"] for curve in artifact.content["couplings"]} == {1, 2}
    for curve in artifact.content["couplings"]:
        expected = np.interp(curve["delays"], curve["times"], curve["model"])
        assert np.mean(((curve["measured"] - expected) / curve["error"]) ** 2) < 2
        assert np.mean((curve["measured"] / curve["error"]) ** 2) > 20


def test_the_table_is_searched_filtered_and_sorted_by_keyboard(show):
    page = show(troubled_survey())
    page.focus("#qubits input")
    page.keyboard.type("1")
    assert shown_qubits(page) == ["1"]
    page.fill("#qubits input", "retune")
    assert sorted(shown_qubits(page)) == ["11", "12"]
    page.fill("#qubits input", "")
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowDown")
    assert page.inner_text("#qubits output") == "6 of 18 shown"
    page.locator("#qubits").get_by_role("button", name="Qubit").press("Enter")
    assert shown_qubits(page) == ["0", "2", "4", "6", "11", "12"]
    page.locator("#qubits [href='#qubit-4']").press("Enter")
    assert page.inner_text("dialog[open] h2") == "Qubit 4"
    page.keyboard.press("Escape")
    assert page.evaluate("document.activeElement.textContent") == "4"
    page.fill("#edges input", "16-17")
    assert page.locator("#edges tbody th:visible").all_inner_texts() == ["16–17"]


@every_page
def test_nothing_overflows_on_a_phone(show, source):
    page = show(source())
    page.set_viewport_size(PHONE)
    page.evaluate("document.querySelectorAll('details').forEach(details => details.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    assert all(img.bounding_box()["width"] < PHONE["width"] for img in page.locator("img").all())
    if page.locator("#qubits").count():
        page.locator("#qubits .scroll").evaluate("table => table.scrollLeft = 300")
        assert 0 < page.locator("#qubits tbody th").first.bounding_box()["x"] < 20
        page.locator("#qubits tbody a").nth(1).click()
        assert page.locator("dialog[open]").evaluate("card => card.scrollWidth <= card.clientWidth")


def test_paper_gets_every_row_and_says_what_it_leaves_out(show):
    page = show(troubled_survey())
    page.fill("#qubits input", "4")
    page.emulate_media(media="print")
    # The width of A4 within its margins.
    page.set_viewport_size({"width": 718, "height": 1000})
    assert len(shown_qubits(page)) == chip.SIZE
    assert not page.locator("dialog:visible").count()
    assert page.locator("#left-out").is_visible()
    page.evaluate("document.getElementById('print-cards').checked = true")
    assert page.locator("#left-out").is_hidden()
    assert page.locator("dialog:visible").count() == page.locator(".listing tbody tr").count()
    assert page.locator("#qubit-0 details").is_visible()
    is_whole = (
        "box => box.scrollHeight <= box.clientHeight + 1 && box.scrollWidth <= box.clientWidth + 1"
    )
    assert all(box.evaluate(is_whole) for box in page.locator(".scroll, dialog").all())


@every_page
def test_a_page_has_one_name_for_each_thing_and_one_idle(show, source):
    page = show(source(), idle_time=7e-6)
    # The names of the API stand in code, beside their terms.
    page.evaluate("document.querySelectorAll('code, script, #origin').forEach(e => e.remove())")
    text = re.sub(
        r"\w+_pass_manager|fake_chain|idle_noise_simulator", "", page.text_content("main")
    )
    assert not re.findall(r"\w+_\w+|\b[XYZ][pm]\b|\bbeat|spectator|\(s\)|undetermined", text)
    for term in ("one minus the average fidelity", "one standard error", "two-level system"):
        assert text.count(term) == 1
    assert set(re.findall(r"idle of ([\d.]+)", text)) <= {"7"}
    assert ("simultaneous" not in text) or source is not spectrum


def test_a_readout_run_has_the_same_design(show):
    page = show(readouts())
    assert "disturbs 1 of 3 idle qubits" in page.inner_text("#decisions")
    ((where, _, action),) = cells(page, "#attention tbody tr")
    assert (where, action) == ("Qubit 1", "Avoid as a data qubit, and undo the phase with an rz")
    qubit, error, *_ = cells(page, "#qubits tbody tr")[0]
    assert (qubit, float(error.split()[0])) == ("1", pytest.approx(2.1, abs=0.15))
    page.click("#qubits tbody td")
    assert page.locator("dialog[open] svg").count() == 3


def test_a_stores_page_has_its_curves_and_what_changed(show, tmp_path):
    store = nm.SQLiteExperimentService(tmp_path / "lab.sqlite")
    for t1 in (2e-4, 1e-4):
        save_to(run(nm.DeviceSurvey([0, 1]), pair_device(t1=[2e-4, t1]), 500), store)
    page = show(store.path)
    assert re.search(r"qubit 1, T1 from \d", page.inner_text("#changed"))
    page.click("#changes a")
    assert page.locator("dialog[open] svg").count() == 4


def test_the_figures_agree_with_the_table(show):
    data = one_qubit()
    (artifact,) = artifacts_of(data, "fitted_sweeps")
    axes = lines_figure((0,), artifact.content).axes[0]
    lines = zip(axes.texts, axes.lines[2:], strict=True)
    shifts = {label.get_text(): line.get_xdata()[0] for label, line in lines}
    for neighbour in (1, 2):
        middle = np.mean([shifts[f"Q{neighbour} + fluctuator {arrow}"] for arrow in "↓↑"])
        assert 1e3 * middle == pytest.approx(row(data, "f_zz", 0, neighbour).value, abs=10)
    caption = show(data).locator(".figure:has-text('Mutual information') .remark").inner_text()
    assert re.search(r"Their ZZ is -3[01].*qubit 1 is stronger", caption)


def test_the_initial_rate_is_not_drawn_as_one_over_t1(show):
    state = {0: [{"share": 0.25, "t1": 8e-6}]}
    backend = pair_device(f_zz={(0, 1): 0}, second_states=state, relaxation_wander={0: 0.2})
    data = run(nm.SpectatorZZCharacterization([0, 1]), backend, None)
    (artifact,) = artifacts_of(data, "stability_tracks")
    (axes,) = (a for a in stability_figure((0,), artifact.content).axes if "γ↓" in a.get_ylabel())
    drawn = 1e3 * np.mean(axes.lines[0].get_ydata())
    assert drawn == pytest.approx(row(data, "gamma_down", 0).value, rel=0.2)
    assert drawn > 2 / row(data, "relaxation_time", 0).value
    assert "1/T1 only for one exponential" in show(data).inner_text(".figure:has-text('Stability')")


def test_what_may_belong_to_either_neighbour_names_both(show):
    f_zz = {(0, 1): 40e3, (0, 2): 95e3}
    backend = nm.IdleNoiseSimulator(3, f_zz=f_zz, t1=[2e-4, 6e-5, 6e-5], t2=1e-4, seed=0)
    experiment = nm.SpectatorZZCharacterization([0, 1, 2], measure_spectators=False)
    data = run(experiment, backend, 4000)
    (artifact,) = artifacts_of(data, "fitted_sweeps")
    assert {line["cause"] for line in artifact.content["lines"]} == {"qubit", "Q1/2", "Q1/2 + Q1/2"}
    assert show(data).text_content("main").count("Relaxation rate of qubit 1 or 2") == 2


def test_a_users_text_stays_text(show, tmp_path):
    times = np.arange(60) * 0.5
    noise = np.random.default_rng(0).normal(0, 0.02, 60)
    values = np.exp(-times / 20) * np.cos(1.5 * times) + noise
    path = tmp_path / "<b onclick=alert(1)>.csv"
    pd.DataFrame({"delay_us": times, "signal": values, MARKUP: 1}).to_csv(path, index=False)
    page = show(nm.analyze(path, plot=False, compare_models=False))
    assert path.name in page.inner_text("h1")
    assert MARKUP in page.inner_text("#notes")
    assert "--detuning-khz" in page.inner_text("#decisions")
    name = "</script>" + MARKUP
    page = show(replace(status(), device=name), overwrite=True)
    assert name in page.inner_text(".verdict")
