"""A linear loop is stable if its gain is below 1, whatever its sign; a lagged one, if its size is."""

import pytest
from worlds import PROBLEM_FILE

from ssem_jax.io.problem_file import problem_of
from ssem_jax.simulation.stability import instability


@pytest.mark.parametrize(
    ("there", "back", "extra", "stable"),
    [
        (1.5, 1.5, {}, False),
        (-1.5, -1.5, {}, False),
        (3, 0.4, {}, False),
        (3, 0.3, {}, True),
        (1.5, -1.5, {}, True),
        (1.5, 1.5, {"kind": "tanh"}, True),
        (1.5, 1.5, {"lag": 1}, False),
        (1, 1, {"lag": 1}, False),
        (1.5, -1.5, {"lag": 1}, False),
        (1.5, 0.6, {"lag": 1}, True),
    ],
)
def test_an_unstable_loop_is_found(there, back, extra, stable):
    edges = [
        {"from": "a", "to": "b", "kind": "linear", "weight": there},
        {"from": "b", "to": "a", "kind": "linear", "weight": back, **extra},
    ]
    problem = problem_of(PROBLEM_FILE | {"edges": edges}, "p.json", oracle=False)
    assert (instability(problem.model, problem.task.limits, problem.names) is None) == stable
