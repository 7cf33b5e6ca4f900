"""Agent states, and runs, on disk."""

from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ssem_jax.io.archive import Arrays, read_archive, write_archive
from ssem_jax.learn.posterior.learner import EARLIER

State = TypeVar("State")

_KIND, _VERSION = "state", 3


def save_state(state: Any, path: str | Path) -> None:
    write_archive(path, _KIND, _VERSION, {}, to_arrays(state))


def load_state(path: str | Path, like: State) -> State:
    """The stored state. `like` is any state of the same agent, such as `agent.init(key)`."""
    arrays = read_archive(path, _KIND, _VERSION)[1]
    try:
        return from_arrays(arrays, like)
    except ValueError as error:
        raise ValueError(f"{path} was saved by an agent with other settings: {error}") from None


def to_arrays(state: Any) -> Arrays:
    return {
        jax.tree_util.keystr(path): np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def from_arrays(arrays: Arrays, like: State) -> State:
    arrays = _migrated(arrays)
    names = {jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(like)}
    if names != arrays.keys():
        raise ValueError(f"only one of them has {min(names ^ arrays.keys())}")

    def restore(path: Any, leaf: Any) -> Any:
        stored = arrays[jax.tree_util.keystr(path)]
        value = (
            jax.random.wrap_key_data(jnp.asarray(stored)) if _is_key(leaf) else jnp.asarray(stored.astype(leaf.dtype))
        )
        if value.shape != leaf.shape:
            raise ValueError(f"{jax.tree_util.keystr(path)} has shape {value.shape}, not {leaf.shape}")
        return value

    return jax.tree.map_with_path(restore, like)


def _migrated(arrays: Arrays) -> Arrays:
    """Only the default agent's state has changed between versions, and it has only gained fields."""
    for agent in [name.removesuffix(".knowledge.since") for name in arrays if name.endswith(".knowledge.since")]:
        for first_gained, gained in ((".plan.score", _since_version_1), (".plan.solved", _since_version_2)):
            if agent + first_gained in arrays:
                continue
            own = {name.removeprefix(agent): array for name, array in arrays.items() if name.startswith(f"{agent}.")}
            arrays = {agent + name: array for name, array in gained(own).items()} | arrays
    return arrays


def _since_version_1(state: Arrays) -> Arrays:
    """A plan that has run out."""
    *batch, leaders, arms = state[".leaders"].shape
    shapes = {"rivals": (leaders, arms), "bonus": (arms,), "score": (), "rounds_left": ()}
    return {f".plan.{field}": np.zeros((*batch, *shape)) for field, shape in shapes.items()}


def _since_version_2(state: Arrays) -> Arrays:
    """The present graph stands for the earlier ones, and the signals' extremes are unknown."""
    batch, graph = state[".plan.score"].ndim, ".knowledge.fit.graph"
    unknown = np.full(state[".knowledge.tally.mean"].shape, np.inf)
    return {
        ".plan.solved": state[".plan.score"] != 0,
        ".knowledge.tally.low": -unknown,
        ".knowledge.tally.high": unknown,
        **{
            name.replace(graph, ".knowledge.earlier"): np.stack([array] * EARLIER, batch)
            for name, array in state.items()
            if name.startswith(graph)
        },
    }


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
