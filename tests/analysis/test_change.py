"""What changed, where it is known."""

import json

import numpy as np
import polars as pl
import pytest
from shops import mean_time, shop

from benchmarks.logs import DATA, World
from ssem_jax import example_log as railway
from ssem_jax.analysis import analyze
from ssem_jax.cli import main
from ssem_jax.io.logs import read_log

WORLD = World([(0, 1, "linear", 0.9), (1, 2, "linear", 0.8), (3, 2, "linear", 0.5)], np.array([0.5, 0.4, 0.6, 0.5]))
LINKS = [(f"n{source}", f"n{target}") for source, target, *_ in WORLD.edges]
REACH = np.array([2.62, 1.8, 1, 1.5])


def table(rounds, shift=0, *, seed, with_z=False):
    rng = np.random.default_rng(seed)
    z = WORLD.draw(rounds, rng)[0] + np.reshape(shift, (-1, 1))
    y = WORLD.solve(z) + rng.normal(0, 0.01, z.shape)
    parts = {"_y": y, "_z": z} if with_z else {"": y}
    return pl.DataFrame(
        {name + end: row for end, part in parts.items() for name, row in zip(WORLD.names, part, strict=True)}
    )


def changed(summary):
    return [name for name in summary["ranking"] if summary["nodes"][name]["changed"]]


@pytest.mark.parametrize("with_z", [False, True])
def test_shares_count_knock_on_effects(with_z):
    shift, options = np.array([0.3, 0, 0.9, 0]), {} if with_z else {"links": LINKS}
    summary = analyze(
        table(300, shift, seed=1, with_z=with_z), baseline=table(600, seed=0, with_z=with_z), **options
    ).summary
    assert sorted(changed(summary)) == sorted(summary["chosen"]) == ["n0", "n2"]
    for node, share in zip(summary["nodes"].values(), REACH * shift / (REACH @ shift), strict=True):
        assert node["share"]["low"] - 0.01 < share < node["share"]["high"] + 0.01
        assert node["share"]["high"] - node["share"]["low"] < 0.15


@pytest.mark.parametrize("rounds", [1, 3])
def test_a_handful_of_rounds_far_beyond_the_baseline(rounds, tmp_path):
    analysis = analyze(table(rounds, [0, 20, 0, 0], seed=1), baseline=table(300, seed=0), links=LINKS, target="n2")
    assert changed(analysis.summary) == ["n1"]
    assert analysis.summary["nodes"]["n1"]["share"]["value"] == pytest.approx(1, abs=0.05)
    analysis.save(tmp_path)
    assert "The clearest change is at n1" in (tmp_path / "report.html").read_text()


def test_a_small_clear_change_outranks_a_noisy_node():
    def log(rounds, shift, seed):
        rng = np.random.default_rng(seed)
        return pl.DataFrame({"quiet": rng.normal(1 + shift, 0.02, rounds), "loud": rng.normal(5, 5, rounds)})

    rankings = [analyze(log(5, 0.15, seed), baseline=log(200, 0, 99)).summary["ranking"] for seed in range(10)]
    assert sum(ranking[0] == "quiet" for ranking in rankings) >= 9


def test_it_says_when_nothing_changed():
    found = [
        analyze(table(5 + 90 * (seed % 2), seed=seed), baseline=table(200, seed=99 + seed), links=LINKS)
        for seed in range(20)
    ]
    quiet = [analysis for analysis in found if not analysis.summary["changed"]]
    assert len(quiet) >= 19
    assert (quiet[0].chosen, len(quiet[0].summary["ranking"])) == ((), 4)
    assert str(quiet[0]).startswith("Nothing changed")


def test_a_slowed_call_is_charged_only_what_it_outlasts_its_neighbour():
    summary = analyze(shop(400, factors={"cart": 3}), baseline=shop(400)).summary
    assert changed(summary) == ["cart"]
    slower = mean_time(shop(400, factors={"cart": 3})) - mean_time(shop(400))
    assert summary["nodes"]["cart"]["effect"]["value"] == pytest.approx(slower)


@pytest.mark.parametrize(
    ("slow", "first"),
    [(lambda caller, callee: callee == "db", "db"), (lambda caller, callee: caller == "web", "web")],
    ids=["callee", "caller"],
)
def test_slow_links_point_to_the_end_that_they_share(slow, first):
    log = shop(100, seed=1, wire=lambda *ends: 2 + 60 * slow(*ends))
    assert analyze(log, baseline=shop(100, wire=lambda *ends: 2)).chosen[0] == first


def test_a_service_that_one_log_lacks():
    without = shop(60, seed=1).filter(pl.col("ServiceName") != "ads")
    for log, baseline in ((without, shop(60)), (shop(60), without)):
        summary = analyze(log, baseline=baseline).summary
        assert "ads" in summary["ranking"]
        assert any("ads" in warning["text"] for warning in summary["warnings"])


def test_a_station_that_got_worse(monkeypatch):
    baseline = railway.example_log(600)
    monkeypatch.setitem(railway.STANDING, "Museum", 1.0)
    assert analyze(railway.example_log(120, seed=1), baseline=baseline).chosen[0] == "Museum"


def test_the_command_with_a_graph_of_calls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, frame in (("now", table(5, [0, 0, 0, 3], seed=1)), ("normal", table(200, seed=0))):
        frame.with_columns(counter=pl.int_range(pl.len()) * 7).write_csv(f"{name}.csv")
    (tmp_path / "calls.csv").write_text(",n0,n1,n2,n3,x\nn0,,,,,\nn1,1,,,,1\nn2,,1,,1,\nn3,,,,,\nx,,,,,\n")
    flags = "--baseline normal.csv --links calls.csv --reverse-links --choose 2"
    assert main(["analyze", "now.csv", *flags.split()]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["chosen"], sorted(summary["ranking"])) == (["n3"], WORLD.names)
    assert {(edge["from"], edge["to"]) for edge in summary["edges"]} == set(LINKS)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"baseline": table(5, seed=0)}, "the baseline has 5 rounds"),
        ({"baseline": shop(30)}, "only one holds spans"),
        ({"baseline": table(50, seed=0).rename(str.upper).select(pl.all().name.suffix("x"))}, "share no node"),
        ({"baseline": table(50, seed=0), "lags": 1}, "--lags has no meaning"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        analyze(table(5, seed=1), **options)


@pytest.mark.skipif(not (DATA / "petshop").exists(), reason="the real faults are absent")
def test_real_faults():
    folder = DATA / "traces" / "boutique"
    assert analyze(folder / "0444" / "*", baseline=folder / "normal.csv.gz").chosen[0] == "checkoutservice"
    log, normal = (
        read_log(DATA / "petshop" / f"{name}.csv.gz", metric="latency,Average") for name in ("test-0", "normal")
    )
    analysis = analyze(log, baseline=normal, links=DATA / "petshop" / "graph.csv", reverse_links=True)
    assert analysis.chosen[0] == "petInfo_AWS::DynamoDB::Table"
