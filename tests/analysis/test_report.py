"""The command and its pages, as a user meets them."""

import base64
import csv
import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

from benchmarks.logs import World
from ssem_jax import Graph, Model, Problem, Trace, signals
from ssem_jax.analysis import analyze
from ssem_jax.cli import main
from ssem_jax.comparing.result import Runs
from ssem_jax.report.figures import choices_figure, edge_strengths, regret_figure
from ssem_jax.report.network import network_figure
from ssem_jax.report.page import image_address
from ssem_jax.report.race import write_race_report

NAMES = ["<img src=x onerror=alert(1)>", "=1+1", "$a^{$", "Köln 東京"]
WORLD = World([(0, 1, "linear", 0.9), (1, 2, "linear", 0.8)], np.array([0.5, 0.4, 0.6, 0.3]), noise=0.05)


@pytest.fixture(scope="module", autouse=True)
def no_cache_in_the_home_folder():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", "")
        yield


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    frame = WORLD.log(1000).with_columns(pl.col("node").replace(WORLD.names, NAMES))
    frame.rename({"node": "Where"}).write_csv(folder / "log.csv")
    flags = ["--choose", "2", "--column", "node=Where", "--bootstrap", "10", "--replay-rounds", "60"]
    flags += ["--agents", "default:additive:check=false:memory=64"]
    assert main(["analyze", str(folder / "log.csv"), "--out", str(folder), *flags]) == 0
    model = Model(
        Graph.from_terms(4, source=[0], target=[1], kind=["linear"], weight=[0.5]), signals.uniform(np.zeros(4), 1)
    )
    ones = np.ones((1, 5))
    figures = {"relative_regret": float("nan"), "last_tenth": 0.1, "cumulative_regret": 1, "seconds": 1}
    figures |= {"relative_regret_error": None, "last_tenth_error": None, "faulty_rounds": 0}
    write_race_report(
        folder / "race.html",
        title=NAMES[0],
        problem=Problem(model, choose=2, names=NAMES, oracle=False),
        played={NAMES[0]: Runs(Trace(np.ones((1, 5, 4), bool), ones, ones, ones, ones > 0, ones > 0), {}, 1, {}, 1)},
        summary={"agents": {NAMES[0]: figures}},
    )
    return folder


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Trips along stretches of a ring of 130 stations."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("large")
    added, (trip, step) = rng.exponential(1, (600, 8)), np.indices((600, 8)).reshape(2, -1)
    delays = {"arrival_delay": (added.cumsum(1) - added).ravel(), "departure_delay": added.cumsum(1).ravel()}
    stations = [f"Köln Messe/Deutz, Gleis {at}" for at in (trip + step) % 130]
    log = pl.DataFrame({"trip": trip, "sequence": step, "node": stations, **delays})
    analyze(log, choose=3, bootstrap=10).save(folder)
    return folder


def test_summary_and_table(out):
    summary = json.loads((out / "summary.json").read_bytes(), parse_constant=pytest.fail)
    assert summary["chosen"] == NAMES[:2]
    assert {(edge["from"], edge["to"]) for edge in summary["edges"]} == {tuple(NAMES[:2]), tuple(NAMES[1:3])}
    assert summary["replay"]["simulation"]
    assert summary["replay"]["agents"]["default:additive:check=false:memory=64"]["last_tenth"] < 0.1
    with (out / "nodes.csv").open(encoding="utf-8-sig") as file:
        assert {row["node"] for row in csv.DictReader(file)} == {NAMES[0], "'=1+1", *NAMES[2:]}


def test_figures_hold_names_as_text(out):
    drawing = re.findall(r"data:image/svg\+xml;base64,([^\"]+)", (out / "report.html").read_text("utf-8"))[1]
    assert set(NAMES) <= set(ElementTree.fromstring(base64.b64decode(drawing)).itertext())


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_pages_work_offline_in_a_browser(out):
    playwright = pytest.importorskip("playwright.sync_api")
    faults, requests = [], []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda fault: faults.append(fault))
        for name, figures in (("race.html", 3), ("report.html", 5)):
            page.goto((out / name).as_uri())
            assert NAMES[0] in page.inner_text("body")
            widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
            assert len(widths) == figures
            assert all(widths)
        assert "simulation from the fitted model" in page.inner_text("body")
    assert not faults
    assert {url for url in requests if not url.startswith("data:")} == {
        (out / name).as_uri() for name in ("race.html", "report.html")
    }


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
@pytest.mark.parametrize("width", [375, 1100])
def test_a_large_network_is_legible_and_can_be_searched_and_sorted(width, large):
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.goto((large / "report.html").as_uri())
        assert not any(page.locator("html, .table").evaluate_all("all => all.map(e => e.scrollWidth > e.clientWidth)"))
        trust = page.locator("#trust").bounding_box()
        assert trust["y"] + trust["height"] < 800
        summary = json.loads((large / "summary.json").read_bytes())
        assert page.locator("#paths .path").count() == len(summary["chosen"])

        def shown():
            return [row.get_attribute("data-name") for row in page.locator("#nodes tbody tr:visible").all()]

        assert shown() == summary["ranking"][:25]
        page.locator("#nodes th", has_text="Mean delay").click()
        assert shown()[0] == max(summary["nodes"], key=lambda name: summary["nodes"][name]["mean_y"])
        page.get_by_label("Search the stations").fill("koln 129")
        assert shown() == ["Köln Messe/Deutz, Gleis 129"]


def test_the_example_overwrites_no_other_log(tmp_path):
    (tmp_path / "example.csv").write_text("mine")
    assert main(["example", "--out", str(tmp_path)]) == 2
    assert (tmp_path / "example.csv").read_text() == "mine"


def test_bad_input_leaves_the_old_output(out, capsys):
    before = (out / "summary.json").read_bytes()
    assert main(["analyze", str(out / "log.csv"), "--out", str(out), "--choose", "2", "--column", "node"]) == 2
    assert "ROLE=NAME" in capsys.readouterr().err
    assert (out / "summary.json").read_bytes() == before


def test_edge_strength_is_what_an_edge_passes_on():
    graph = Graph.from_terms(2, source=[0], target=[1], kind=["linear"], weight=[-0.5])
    np.testing.assert_allclose(edge_strengths(Model(graph, signals.normal(np.full(2, 2.0), 0))), [[0, 0], [-1, 0]])


def test_figures_stay_small():
    rng, names = np.random.default_rng(0), [f"n{index}" for index in range(200)]
    figures = [
        regret_figure({"agent": rng.random((2, 10**6))}),
        choices_figure({"agent": rng.random((1, 20_000, 200)) < 0.1}, names),
        network_figure(rng.normal(size=(200, 200)), names),
    ]
    assert sum(len(image_address(figure)) for figure in figures) < 400_000
