"""The light tunnel: predictions of real interventions against linear regression on the same graph."""

import io
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.networks.common import analysed, command
from benchmarks.page import Page
from ssem_jax.analysis import analyze, what_if
from ssem_jax.io.logs import Link, read_links

SENSORS = [f"{kind}_{place}" for place in (1, 2, 3) for kind in ("ir", "vis")]
LOW = 43  # half of a source's range in the reference run


def regression_slope(reference: pl.DataFrame, parents: list[str], source: str, sensor: str) -> float:
    design = reference.select(pl.col(parents) - pl.col(parents).mean()).to_numpy()
    return float(np.linalg.lstsq(design, reference[sensor].to_numpy())[0][parents.index(source)])


def errors_of(
    reference: pl.DataFrame, real: pl.DataFrame, colour: str, predict: Callable[[float], list[float]], links: list[Link]
) -> list[float]:
    """Those of linear regression and of `predict`, which gives the sensors' means after a shift of the source."""
    shift = float(real[colour].to_numpy().mean() - reference[colour].to_numpy().mean())
    parents = {sensor: [link.source for link in links if link.target == sensor] for sensor in SENSORS}
    slopes = np.array([regression_slope(reference, parents[sensor], colour, sensor) for sensor in SENSORS])
    linear = reference.select(SENSORS).to_numpy().mean(0) + shift * slopes
    return np.abs(np.array([linear, predict(shift)]) / real.select(SENSORS).to_numpy().mean(0) - 1).mean(1).tolist()


def from_low_rounds(reference: pl.DataFrame, real: pl.DataFrame, colour: str, matrix: Path) -> list[float]:
    """A stronger intervention: the fit sees only the rounds in which the source is low."""
    low = reference.filter(pl.col(colour) < LOW)
    result = analyze(low, links=matrix, choose=3, bootstrap=0)

    def predict(shift: float) -> list[float]:
        after = {change.node: change.after for change in what_if(result, shift={colour: shift})}
        return [after[sensor] for sensor in SENSORS]

    return errors_of(low, real, colour, predict, read_links(matrix))


def add(page: Page, folder: Path) -> None:
    path = folder / "uniform_reference.csv.gz"
    matrix = folder / "adjacency_lt_standard.csv.gz"
    reference = pl.read_csv(path)
    errors = {}
    times = []
    with tempfile.TemporaryDirectory() as out:
        fitting, _ = analysed(Path(out), path, "--links", matrix)
        for colour in ("red", "green", "blue"):

            def predict(shift: float, colour: str = colour) -> list[float]:
                seconds, text = command("whatif", Path(out) / "model.json", "--shift", f"{colour}={shift}")
                times.append(seconds)
                rows = pl.read_csv(io.StringIO(text), infer_schema_length=None).rows_by_key("node", unique=True)
                return [rows[sensor][1] for sensor in SENSORS]

            real = pl.read_csv(folder / f"uniform_{colour}_mid.csv.gz")
            errors[colour] = errors_of(reference, real, colour, predict, read_links(matrix))
            errors[colour] += from_low_rounds(reference, real, colour, matrix)
    page.add("## What if?")
    page.add(
        "Data: Gamella, Peters and Bühlmann, Causal Chambers (2025), CC BY 4.0. A model of the reference run, on the "
        "known links, predicts the six light sensors' means once a source is turned up beyond its recorded range. "
        f"For the last two columns it sees only the rounds in which that source is under {LOW}. "
        "Figures are the mean relative error. The rule for edges past their data was developed on these runs."
    )
    errors["**all**"] = np.mean(list(errors.values()), 0).tolist()
    rows = [[name, *(f"{error:.2%}" for error in row)] for name, row in errors.items()]
    page.table(["Source", "Linear regression", "`ssem whatif`", "Low rounds: regression", "`ssem whatif`"], rows)
    page.add(f"`ssem analyze` takes {fitting:.0f} s, and each `ssem whatif` {np.median(times):.0f} s.")
