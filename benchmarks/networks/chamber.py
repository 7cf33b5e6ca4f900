"""The light tunnel: predictions of real interventions against linear regression on the same graph."""

import io
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.networks.common import analysed, command
from benchmarks.page import Page
from ssem_jax.io.logs import read_links

SENSORS = [f"{kind}_{place}" for place in (1, 2, 3) for kind in ("ir", "vis")]


def regression_slope(reference: pl.DataFrame, parents: list[str], source: str, sensor: str) -> float:
    design = reference.select(pl.col(parents) - pl.col(parents).mean()).to_numpy()
    return float(np.linalg.lstsq(design, reference[sensor].to_numpy())[0][parents.index(source)])


def add(page: Page, folder: Path) -> None:
    path, matrix = folder / "uniform_reference.csv.gz", folder / "adjacency_lt_standard.csv.gz"
    reference, links, errors, times = pl.read_csv(path), read_links(matrix), {}, []
    usual = reference.select(SENSORS).to_numpy().mean(0)
    parents = {sensor: [link.source for link in links if link.target == sensor] for sensor in SENSORS}
    with tempfile.TemporaryDirectory() as out:
        fitting, _ = analysed(Path(out), path, "--links", matrix)
        for colour in ("red", "green", "blue"):
            real = pl.read_csv(folder / f"uniform_{colour}_mid.csv.gz")
            shift = float(real[colour].to_numpy().mean() - reference[colour].to_numpy().mean())
            seconds, text = command("whatif", Path(out) / "model.json", "--shift", f"{colour}={shift}")
            rows = pl.read_csv(io.StringIO(text), infer_schema_length=None).rows_by_key("node", unique=True)
            before, after = np.array([rows[sensor][:2] for sensor in SENSORS]).T
            linear = usual + shift * np.array([regression_slope(reference, parents[s], colour, s) for s in SENSORS])
            truth = real.select(SENSORS).to_numpy().mean(0)
            errors[colour] = np.abs(np.array([linear, after, usual + after - before]) / truth - 1).mean(1)
            times.append(seconds)
    page.add("## What if?")
    page.add(
        "Data: Gamella, Peters and Bühlmann, Causal Chambers (2025), CC BY 4.0. A model of the reference run, on the "
        "known links, predicts the six light sensors' means once a source is turned up beyond its recorded range. "
        "Figures are the mean relative error. `before` is the mean of the rounds that the fit sampled, so the last "
        "column adds the predicted change to the mean of all rounds, as the regression does."
    )
    errors["**all**"] = np.mean(list(errors.values()), 0)
    rows = [[name, *(f"{error:.2%}" for error in row)] for name, row in errors.items()]
    page.table(["Source", "Linear regression", "`ssem whatif`: `after`", "`ssem whatif`: the change"], rows)
    page.add(f"`ssem analyze` takes {fitting:.0f} s, and each `ssem whatif` {np.median(times):.0f} s.")
