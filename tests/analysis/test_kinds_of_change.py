"""Changes that are not a shifted mean, changes that do not matter, and changes that the log cannot place."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter
from shops import OWN, shop

from benchmarks.logs import DATA
from ssem_jax.analysis import analyze
from ssem_jax.cli import main

CASES = Path(__file__).parent / "cases"
CHAIN = {"links": [("db", "api"), ("api", "web"), ("cron", "web")], "target": "web"}


def chain(seed, rounds=400, *, spread=1, slower=0, cron=0):
    rng = np.random.default_rng(seed)
    db, api, web, job = rng.normal([[50], [100], [20], [5 + cron]], [[1], [spread], [1], [0.2]], (4, rounds))
    api += slower
    return pl.DataFrame({"db": db, "api": db + api, "web": db + api + web, "cron": job})


def kinds(summary):
    return {name: node["kinds"] for name, node in summary["nodes"].items() if node["changed"]}


def case(name, target):
    files = {part: CASES / f"{name}-{part}.csv" for part in ("fault", "normal", "links")}
    return analyze(files["fault"], baseline=files["normal"], links=files["links"], target=target)


@pytest.mark.parametrize("spread", [13, 0.1])
def test_another_spread(spread):
    summary = analyze(chain(1, spread=spread), baseline=chain(0), **CHAIN).summary
    assert (summary["chosen"], kinds(summary)) == (["api"], {"api": ["spread"]})
    assert summary["nodes"]["api"]["spread"] == pytest.approx({"baseline": 1, "now": spread}, rel=0.1, abs=0.05)


def test_a_node_that_stops_reporting_is_named_and_its_child_is_not():
    analysis = analyze(chain(1).with_columns(db=np.nan), baseline=chain(0), **CHAIN)
    assert (analysis.chosen, kinds(analysis.summary)) == (("db",), {"db": ["reporting"]})
    assert "db has stopped reporting" in str(analysis)


def test_a_service_that_stops_writing_spans_is_named_and_its_caller_is_not():
    summary = analyze(shop(100, seed=1).filter(pl.col("ServiceName") != "ads"), baseline=shop(100)).summary
    assert (summary["chosen"], kinds(summary)) == (["ads"], {"ads": ["calls"]})


def test_a_target_that_stops_reporting_has_no_value():
    summary = analyze(chain(1).with_columns(web=np.nan), baseline=chain(0), **CHAIN).summary
    assert (summary["chosen"], summary["payoff"]["now"]) == (["web"], None)


def test_a_bystander_is_listed_apart():
    summary = analyze(chain(1, slower=10, cron=20), baseline=chain(0), **CHAIN).summary
    assert (summary["chosen"], summary["without_effect"]) == (["api"], ["cron"])
    assert summary["nodes"]["api"]["share"]["value"] == pytest.approx(1, abs=0.1)


def test_a_bystander_alone_is_said_to_have_no_effect():
    analysis = analyze(chain(1, cron=20), baseline=chain(0), **CHAIN)
    assert analysis.chosen == ("cron",)
    assert "with no effect to be seen on the value at web" in analysis.summary["verdict"][0]


def test_a_target_without_a_graph_claims_no_effects():
    summary = analyze(chain(1, slower=10, cron=20), baseline=chain(0), target="web").summary
    assert (summary["ranked_by"], summary["without_effect"]) == ("size", [])
    assert summary["nodes"]["api"]["effect"]["value"] is None


@pytest.mark.parametrize("spreads", [False, True])
def test_errors_are_traced_to_the_service_that_raised_them(spreads):
    log = shop(150, seed=1, failing={"cart": 1}, spreads=spreads)
    summary = analyze(log, baseline=shop(150, failing={})).summary
    assert (summary["chosen"], kinds(summary)) == (["cart"], {"cart": ["errors"]})
    assert summary["nodes"]["cart"]["errors"] == {"baseline": 0, "now": 1}


def test_a_service_that_is_called_more_often_explains_the_time_that_this_takes():
    log = shop(200, repeats={"ads": 4})
    summary = analyze(log, baseline=shop(200, seed=1)).summary
    assert (summary["chosen"], kinds(summary)) == (["ads"], {"ads": ["calls"]})
    assert summary["nodes"]["ads"]["effect"]["value"] == pytest.approx(3 * OWN["ads"], rel=0.1)


def test_what_an_often_called_service_calls_has_not_changed():
    assert kinds(analyze(shop(200, repeats={"cart": 3}), baseline=shop(200, seed=1)).summary) == {"cart": ["calls"]}


def tail(spans, level):
    roots = spans.filter(pl.col("ParentID") == "root")
    return np.quantile((roots["EndTimeUnixNano"] - roots["StartTimeUnixNano"]).to_numpy() / 1e6, level)


def test_the_tail_of_traces_has_other_causes_than_their_mean():
    """Only one trace in 25 pays, and those are the slowest."""
    summary = analyze(shop(600), choose=1, target="p99", bootstrap=10).summary
    saving = tail(shop(600), 0.99) - tail(shop(600, factors={"pay": 0}), 0.99)
    assert (summary["chosen"], summary["effect"]["value"]) == (["pay"], pytest.approx(saving))
    assert analyze(shop(600), choose=1, bootstrap=0).chosen != ("pay",)

    log = shop(600, factors={"pay": 3, "ads": 2})
    summary = analyze(log, baseline=shop(600), target="web:p99").summary
    assert summary["ranking"][0] == "pay"
    assert summary["payoff"]["now"] == pytest.approx(tail(log, 0.99))
    saving = tail(log, 0.99) - tail(shop(600, factors={"ads": 2}), 0.99)
    assert summary["nodes"]["pay"]["effect"]["value"] == pytest.approx(saving)


def test_the_tail_of_a_graph():
    rng = np.random.default_rng(0)
    steady, spiky, own = rng.normal(10, 1, 3000), rng.exponential(3, 3000), rng.normal(1, 0.1, 3000)
    log = pl.DataFrame({"steady": steady, "spiky": spiky, "web": steady + spiky + own})
    options = {"links": [("steady", "web"), ("spiky", "web")], "bootstrap": 0, "lags": 0}
    summary = analyze(log, choose=1, target="web:p99.5", **options).summary
    saving = np.quantile(log["web"], 0.995) - np.quantile(steady + own, 0.995)
    assert (summary["chosen"], summary["effect"]["value"]) == (["spiky"], pytest.approx(saving, rel=0.06))


@pytest.mark.parametrize(
    ("name", "target", "cause", "effect"), [("flag", "web", "cache_miss", 9.7), ("category", "sales", "region", 24.8)]
)
def test_columns_of_text_are_nodes(name, target, cause, effect):
    summary = case(name, target).summary
    assert (summary["chosen"], kinds(summary)) == ([cause], {cause: ["mix"]})
    assert summary["effect"]["value"] == pytest.approx(effect, abs=0.3)


def test_a_loop_is_named_as_a_whole():
    summary = case("loop", "front").summary
    (loop,) = summary["loops"]
    assert sorted(loop["nodes"]) == ["queue", "worker"]
    assert loop["share"]["low"] < 1 < loop["share"]["high"]
    assert [summary["nodes"][name]["changed"] for name in ("queue", "worker", "front")] == [None, None, False]
    assert (summary["trust"]["level"], "cannot tell" in summary["verdict"][0]) == ("low", True)


def test_wandering_is_no_change_and_no_proof_of_none():
    logs = {"baseline": CASES / "wandering-normal.csv", "links": [("db", "api"), ("api", "web")]}
    summary = analyze(CASES / "wandering-now.csv", **logs).summary
    assert (summary["changed"], summary["trust"]["level"]) == (False, "medium")


def metrics(seed, cpu=1):
    rng = np.random.default_rng(seed)
    sizes = {"cpu": 0.2, "memory_bytes": 3e8, "latency_ms": 40}
    columns = {
        f"{service}_{name}": size * rng.normal(1, 0.05, 200)
        for service in ("cart", "pay")
        for name, size in sizes.items()
    }
    return pl.DataFrame(columns).with_columns(pl.col("pay_cpu") * cpu, pl.col("pay_latency_ms") * cpu**0.5)


def test_metrics_of_several_kinds_have_no_total_and_are_grouped(tmp_path):
    analysis = analyze(metrics(1, cpu=9), baseline=metrics(0))
    summary = analysis.summary
    assert (summary["chosen"], summary["payoff"]["now"], summary["effect"]["value"]) == (["pay_cpu"], None, None)
    assert [(each["name"], each["changed"]) for each in summary["services"]] == [
        ("pay", ["cpu", "latency_ms"]),
        ("cart", []),
    ]
    assert summary["verdict"][:1] == ["The clearest change is at pay."]
    assert "share no unit" in summary["verdict"][1]
    analysis.save(tmp_path)
    with pytest.raises(ValueError, match="share no unit"):
        analyze(metrics(0), choose=1, links=[("pay_cpu", "pay_latency_ms")])


def test_since_splits_one_file(tmp_path):
    log = pl.concat([chain(0), chain(1, 60, slower=10)])
    times = np.datetime64("2025-03-04T00:00") + np.arange(len(log))
    log.with_columns(time=times.astype(str)).write_csv(tmp_path / "log.csv")
    pl.DataFrame(CHAIN["links"], ["from", "to"], orient="row").write_csv(tmp_path / "links.csv")
    flags = ["--links", str(tmp_path / "links.csv"), "--target", "web", "--out", str(tmp_path)]
    assert main(["analyze", str(tmp_path / "log.csv"), "--since", "2025-03-04 06:40", *flags]) == 0
    summary = json.loads((tmp_path / "summary.json").read_bytes())
    assert (summary["chosen"], summary["baseline"]["rounds"], summary["data"]["rounds"]) == (["api"], 400, 60)
    page = (tmp_path / "report.html").read_text()
    assert 'id="timelines"' in page
    assert not any(jargon in page for jargon in ("own signal", "payoff", "ean y"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"target": "p100"}, "no quantile"), ({"target": "wbe:p99"}, "did you mean 'web'"), ({"since": 9}, "drop one")],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        analyze(chain(1, 30), baseline=chain(0, 30), **options)


@pytest.mark.skipif(not (DATA / "plant").exists(), reason="the plant's data are absent")
@pytest.mark.parametrize(("fault", "kind"), [("00", None), ("04", "level"), ("11", "spread"), ("14", "spread")])
def test_the_plant(fault, kind):
    """Column 51 is the valve of the reactor's cooling water, which these faults disturb."""
    summary = analyze(DATA / "plant" / f"d{fault}_te.dat.gz", since=161).summary
    assert summary["chosen"][:1] == ["51"] * bool(kind)
    assert summary["nodes"]["51"]["kinds"] == [kind] * bool(kind)


def test_the_interval_of_an_effect_holds_the_noise_of_the_new_rounds():
    """`web` is the target, so its effect is the difference of two means."""
    log = chain(1, 30).with_columns(pl.col("web") + 3)
    effect = analyze(log, baseline=chain(0), **CHAIN).summary["nodes"]["web"]["effect"]
    assert 1 < (effect["high"] - effect["low"]) / (2 * 1.96 * np.sqrt(1 / 30 + 1 / 400)) < 2


def test_curves_are_not_fitted_to_a_baseline_that_wanders():
    def log(seed):
        steps = np.random.default_rng(seed).normal(size=(500, 4))
        return pl.DataFrame(lfilter([1], [1, -0.95], steps, axis=0)[200:].cumsum(1), list("abcd"), orient="row")

    links = list(combinations("abcd", 2))
    summary = analyze(log(1), baseline=log(0), links=links).summary
    assert ({kind for edge in summary["edges"] for kind in edge["form"]}, summary["changed"]) == ({"linear"}, False)
