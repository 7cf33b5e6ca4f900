"""Problem files: any problem or fitted model as JSON."""

from pathlib import Path
from typing import Any

from ssem_jax.errors import InputError
from ssem_jax.io.files import read_json, write_json
from ssem_jax.io.problem_file.reading import problem_from_dict
from ssem_jax.io.problem_file.writing import problem_to_dict
from ssem_jax.simulation.problem import Problem

__all__ = ["load_problem", "save_problem"]


def load_problem(path: str | Path, *, oracle: bool = True) -> Problem:
    """Read a problem file. With `oracle=False` its optimum is not computed until it is played.

    Returns:
        The problem.

    See Also:
        [Problem files](simulate.md#problem-files).
    """
    return problem_of(read_json(path, "problem file"), path, oracle=oracle)


def problem_of(content: Any, path: str | Path, *, oracle: bool) -> Problem:
    """From the JSON that was read at `path`."""
    try:
        return problem_from_dict(content, oracle=oracle)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save_problem(problem: Problem, path: str | Path) -> None:
    """Write a problem file, whole or not at all.

    See Also:
        [Problem files](simulate.md#problem-files).
    """
    write_json(path, problem_to_dict(problem))
