"""`ssem score`."""

import csv
import sys
from typing import Literal

import numpy as np

from ssem_jax.errors import InputError
from ssem_jax.io.files import csv_text, read_json
from ssem_jax.sizes import at_most


def score(
    problem: str,
    *,
    scorer: Literal["quadrature", "taylor", "exact"] = "quadrature",
    degree: int | None = None,
    points: int | None = None,
    choose: int | None = None,
) -> None:
    """Print the value of every super arm under a problem's own model, as CSV, best first.

    Args:
        problem: A problem file, such as the model.json of `ssem analyze`.
        scorer: Sobol points; a Taylor polynomial around the means; or a sum over discrete signals.
        degree: Of the Taylor polynomial; 4 if left out.
        points: For quadrature, a power of two up to 2**24. Left out, up to 65,536, or a sum over few discrete values.
        choose: The most nodes in a super arm, in place of the file's.
    """
    if degree is not None and scorer != "taylor":
        raise InputError("--degree belongs to --scorer taylor; add that, or drop it")
    at_most("--points", points)
    content = read_json(problem, "problem file")
    from ssem_jax.cli.scoring import score_all

    names, values = score_all(content, problem, scorer=scorer, degree=degree, points=points, choose=choose)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["nodes", "value"])
    writer.writerows((csv_text(names[i]), f"{values[i] + 0.0:.12g}") for i in np.argsort(-values, kind="stable"))
