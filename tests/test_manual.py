"""The examples and the manual's code run, and its links lead somewhere."""

import inspect
import re
import runpy
import shlex

import numpy as np
import pytest
from manual import ROOT, SHARED_PAGES, blocks, run_page
from processes import as_user

import ssem_jax as ssem
from ssem_jax import analysis
from ssem_jax.agents.registry import AGENTS
from ssem_jax.cli import main
from ssem_jax.io import logs, problem_file, results, states

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
RACE, LOOP = ROOT / "examples/race_on_a_log.py", ROOT / "examples/jitted_loop.py"
LONDON = ROOT.parent / "shared/data/london-norwich/2019-07.csv.gz"


def test_the_readme_runs_as_a_user_would_run_it(tmp_path):
    printed = as_user(tmp_path, "-c", "\n".join(blocks(PAGES[0], "python")))
    assert 0 <= float(re.findall(r"regret ([\d.]+)%", printed)[0]) < 1.5


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES[1:] if blocks(page, "python") and page not in SHARED_PAGES],
    ids=lambda page: page.name,
)
def test_python_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_the_analysts_walk_through_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    def words_and_numbers(line):
        parts = re.split(r"(\d+\.?\d*)", line.strip())
        return parts[::2], [float(number) for number in parts[1::2]]

    def is_printed(line):
        words, numbers = words_and_numbers(line)
        return (words, pytest.approx(numbers, rel=0.05)) in printed

    monkeypatch.chdir(tmp_path)
    for command in blocks(DOCS / "analyst.md", "sh"):
        assert main(shlex.split(command)[1:]) == 0
    printed = [*map(words_and_numbers, capsys.readouterr().out.splitlines())]
    shown = "".join(blocks(DOCS / "analyst.md", "text")).splitlines()
    assert len(shown) > 10
    assert [line for line in shown if not is_printed(line)] == []
    assert "Replay" not in (tmp_path / "out" / "report.html").read_text()


def test_the_problem_file_in_the_manual_loads(tmp_path):
    (tmp_path / "p.json").write_text(blocks(ROOT / "docs/simulate.md", "json")[0])
    assert problem_file.load_problem(tmp_path / "p.json", oracle=False).task.payoff.weights.tolist() == [1, 2]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).strip().lower().replace(" ", "-") for heading in headings}


def broken_links(text, folder, own=None):
    for file, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", text):
        target = folder / file if file else own
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"{file}#{anchor}"


def test_links_lead_somewhere():
    assert [*broken_links("[a](live.md#rounds), [b](live.md#no), [c](no.md)", DOCS)] == ["live.md#no", "no.md#"]
    pages = [*PAGES, ROOT / "CHANGELOG.md", *DOCS.glob("results/*.md")]
    assert [(page.name, link) for page in pages for link in broken_links(page.read_text(), page.parent, page)] == []
    source = "".join(file.read_text() for file in (ROOT / "ssem_jax").rglob("*.py"))
    assert [*broken_links(" ".join(re.findall(r"\]\([\w/-]+\.md[^)]*\)", source)), DOCS)] == []


def test_no_table_cell_holds_a_paragraph():
    rows = [line for page in PAGES for line in page.read_text().splitlines() if line.startswith("|")]
    assert [cell for row in rows for cell in row.split(" | ") if len(cell.split()) > 25] == []


def cites_a_work(text):
    return bool(re.search(r"References:[^`]*?[A-Z]\w+,? \(?(19|20)\d\d\)", " ".join(text.split())))


def test_each_public_function_says_what_it_returns_and_each_published_method_is_cited():
    modules = [ssem, analysis, logs, problem_file]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    public += [getattr(ssem.signals, name) for name in ("normal", "uniform", "arcsine", "discrete", "join")]
    public += [states.save_state, states.load_state, results.save_traces, results.load_traces]
    published = {*AGENTS.values(), ssem.evaluate, ssem.identify, ssem.splines, analysis.analyze} - {ssem.uniform}
    assert not cites_a_work("References: [Playing](python.md#playing).")
    for function in filter(inspect.isfunction, public):
        text = function.__doc__
        assert cites_a_work(text) == ("References:" in text or function in published), function.__name__
        assert ("Returns:" in text) == (function.__annotations__["return"] is not None), function.__name__


EXAMPLES = {
    "thousand_seeds": lambda regrets, text: regrets[2] < regrets[4],
    "gradients": lambda regrets, text: text == "put in 0.50\n",
    "gymnax_style": lambda regrets, text: regrets[0] < 5 and 33 < regrets[3] < 45,  # uniform's is 39% by integration
    "own_agent": lambda regrets, text: regrets[1] < 1 < regrets[0],
    "drift_late_partial": lambda regrets, text: max(regrets[0], regrets[2]) < 1 < regrets[1],
}


@pytest.mark.parametrize(
    "example", sorted({*(ROOT / "examples").glob("*.py")} - {RACE, LOOP}), ids=lambda path: path.stem
)
def test_example(example, capsys, request):
    if example.stem == "thousand_seeds":
        request.getfixturevalue("optimised")
    runpy.run_path(str(example))
    text = capsys.readouterr().out
    assert EXAMPLES[example.stem]([float(share) for share in re.findall(r"([\d.]+)%", text)], text), text


def test_the_jitted_loop_carries_its_state_and_prints_true_regrets(capsys):
    made = runpy.run_path(str(LOOP))
    problem, agent = made["problem"], made["agent"]
    assert agent.learner.counts(made["run"].agent.belief).sum() > 1000
    printed = re.findall(r"played \[(.*)\], regret ([\d.]+)%", capsys.readouterr().out)
    assert len(printed) == 3
    for arms, regret in printed:
        x = np.isin(range(10), [*map(int, arms.split())])
        played, best = ssem.Quadrature(4096)(problem.model, np.stack([x, problem.oracle.best_x]))
        assert float(regret) == pytest.approx(100 * float(1 - played / best), abs=0.2)


@pytest.mark.skipif(not LONDON.exists(), reason="needs the London to Norwich log")
@pytest.mark.slow
def test_the_race_on_a_real_log(capsys, monkeypatch, tmp_path):
    small = ["--default", "default:additive:check=false:memory=64", "--seeds", "4", "--rounds", "60"]
    monkeypatch.setattr("sys.argv", ["race", str(LONDON), *small, "--out", str(tmp_path)])
    runpy.run_path(str(RACE))
    rows = re.findall(r"^(\w+): regret ([\d.]+)%.* ([\d.]+)% in the last", capsys.readouterr().out, re.MULTILINE)
    assert [name for name, *_ in rows] == ["default", "jo", "composed"]
    assert all(float(last) < float(overall) for _, overall, last in rows)
