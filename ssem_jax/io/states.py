"""Agent states, and runs, on disk."""

import re
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from ssem_jax.checks import as_array
from ssem_jax.errors import InputError
from ssem_jax.io.archive import Arrays, read_archive, write_archive
from ssem_jax.keys import is_key, typed_like, untyped
from ssem_jax.learn.fit.learner import PAYOFF_PRIOR
from ssem_jax.model.combining import ADDED, OUTER

State = TypeVar("State")

_KIND = "state"
_VERSION = 8
# What a posterior of version 7 or earlier hands on. All else is worked out from its rounds in the next update.
_KEPT_OF_A_POSTERIOR = (
    r"\.belief\.(rows\.|tally\.|clock\.|fit\.graph\.|law_summary|recent|since|watch|inferred|unset)|\.policy\.asked"
)
_OURS = r"\.belief\.|\.policy\.(plan\.|current)"  # a policy of the user's own keeps its state
_OLD_POSTERIOR = ".belief.fit.noise.model"
_NOT_ZERO_AT_FIRST = {"rows.payoff": np.nan, "terms.role": ADDED, "terms.partner": -1, "terms.scale": 1}


def save_state(state: Any, path: str | Path) -> None:
    """Write an agent's state or a run, whole or not at all.

    See Also:
        [Stored formats](development.md#what-stays-compatible).
    """
    write_archive(path, _KIND, _VERSION, {}, to_arrays(state))


def load_state(path: str | Path, like: State) -> State:
    """The stored state. `like` is any state of the same agent, such as `agent.init(key)`.

    Returns:
        A state with the structure of `like` and the stored values.

    See Also:
        [Stored formats](development.md#what-stays-compatible).
    """
    arrays = read_archive(path, _KIND, _VERSION)[1]
    try:
        return from_arrays(arrays, like)
    except InputError as error:
        raise InputError(f"{path} was saved by an agent with other settings: {error}") from None


def to_arrays(state: Any) -> Arrays:
    return {name: np.asarray(leaf) for name, leaf in named_leaves(state).items()}


def named_leaves(state: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): untyped(leaf) for path, leaf in jax.tree.leaves_with_path(state)}


def from_arrays(arrays: Arrays, like: State) -> State:
    arrays = _migrated(arrays, like)
    names = {jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(like)}
    if names != arrays.keys():
        raise InputError(f"only one of them has {min(names ^ arrays.keys())}")

    def restore(path: Any, leaf: Any) -> Any:
        stored = arrays[jax.tree_util.keystr(path)]
        if leaf.dtype == np.uint32 and stored.shape == (*leaf.shape[:-1], 4) != leaf.shape:
            stored = stored[..., :2] ^ stored[..., 2:]  # up to version 3, a run kept a key of the user's kind
        value = typed_like(as_array(stored if is_key(leaf) else stored.astype(leaf.dtype)), leaf)
        if value.shape != leaf.shape:
            raise InputError(f"{jax.tree_util.keystr(path)} has shape {value.shape}, not {leaf.shape}")
        return value

    return jax.tree.map_with_path(restore, like)


def has_old_posterior(arrays: Arrays) -> bool:
    """Such a state holds only the rounds in its memory, so whoever has all of them does better to learn them again."""
    return any(name.endswith((_OLD_POSTERIOR, ".knowledge.since")) for name in arrays)


def _migrated(arrays: Arrays, like: Any) -> Arrays:
    """Up to version 3, the default agent and the paper's each had a state of its own, and no `belief`."""
    blank = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(like)}
    for mark, convert in ((".knowledge.since", _default_agent), (".learner.summed_at", _paper_agent)):
        for agent in _holders(arrays, mark):
            old = {name.removeprefix(agent): arrays[name] for name in arrays if name.startswith(f"{agent}.")}
            arrays = {name: array for name, array in arrays.items() if not name.startswith(f"{agent}.")}
            arrays |= {agent + name: array for name, array in convert(old).items()}
    for agent in _holders(arrays, _OLD_POSTERIOR):
        arrays = _posterior(arrays, blank, agent)
    for agent in _holders(arrays, ".belief.graph.updates"):
        if f"{agent}.belief.payoffs.root" not in arrays:
            arrays = _with_payoffs(arrays, blank, agent)
    return _as_of_version_7(arrays, blank)


def _as_of_version_7(old: Arrays, blank: dict[str, Any]) -> Arrays:
    """Up to version 6, a state could hold empty arrays or none, and a run's oracle did not keep its first state."""
    new = {name: array for name, array in old.items() if array.size or name in blank}
    for name in blank.keys() - old.keys():
        current = name.replace(".oracle.start", ".problem")
        if name.endswith(".rounds_seen"):
            new[name] = np.zeros(blank[name].shape)
        elif current in old:
            new[name] = old[current]
    return new


def _holders(arrays: Arrays, field: str) -> list[str]:
    """The paths of the agents that have this field."""
    return [name.removesuffix(field) for name in arrays if name.endswith(field)]


def _with_payoffs(old: Arrays, blank: dict[str, Any], agent: str) -> Arrays:
    """Up to version 5, the paper's fit did not regress the payoffs, and coefficients were packed another way."""
    packed = f"{agent}.policy.cache.prepared.stored"
    is_packed = f"{packed}.blocks" in blank
    added = (f"{agent}.belief.payoffs.", f"{packed}.")
    new = {name: array for name, array in old.items() if not (is_packed and name.startswith(packed))}
    new |= {name: np.zeros(leaf.shape) for name, leaf in blank.items() if name.startswith(added)}
    if (root := f"{agent}.belief.payoffs.root") in new:
        new[root] = new[root] + PAYOFF_PRIOR * np.eye(new[root].shape[-1])
    if is_packed:  # the next round works them out again
        new[f"{agent}.policy.refitted"] = np.ones(blank[f"{agent}.policy.refitted"].shape)
    return new


def _posterior(arrays: Arrays, blank: dict[str, Any], agent: str) -> Arrays:
    """Up to version 7, the default agent had another fit. Its graph serves until the next update fits the rounds."""
    own = (f"{agent}.belief.", f"{agent}.policy.")
    old = {name.removeprefix(agent): array for name, array in arrays.items() if name.startswith(own)}
    shapes = {name.removeprefix(agent): leaf.shape for name, leaf in blank.items() if name.startswith(own)}
    if ".belief.estimate.mean" not in shapes:
        return arrays
    new = {}
    for name, shape in shapes.items():
        first = _NOT_ZERO_AT_FIRST.get(".".join(name.split(".")[-2:]), 0)
        is_kept = name in old and (re.match(_KEPT_OF_A_POSTERIOR, name) or not re.match(_OURS, name))
        new[name] = old[name] if is_kept else np.full(shape, first)
        if name.startswith(".belief.fit.graph.terms."):  # the live ones come first
            new[name] = new[name].take(range(shape[-1]), axis=-1, mode="clip")

    tally = {name: old[f".belief.tally.{name}"] for name in ("count", "mean", "variance")}
    variance = np.where(tally["variance"] > 0, tally["variance"], tally["variance"].max(-1, keepdims=True) + 1e-12)
    estimate = {"mean": tally["mean"], "error": variance / (tally["count"] + 1), "variance": variance}
    new |= {f".belief.estimate.{name}": array for name, array in estimate.items()}
    new[".belief.fit.noise"] = old[_OLD_POSTERIOR]
    new[".belief.fit.graph.count"] = old[".belief.fit.graph.count"].clip(max=shapes[".belief.fit.origin"][-1])
    new[".belief.by_worth"] = np.argsort(-old[".belief.rows.born"], -1)
    terms = ".belief.fit.graph.terms"
    if f"{terms}.role" in new:  # a pool's curve can no longer have a threshold
        is_threshold = (new[f"{terms}.role"] == OUTER) & (new[f"{terms}.shift"] > 0)
        new[f"{terms}.weight"] = np.where(is_threshold, 0, new[f"{terms}.weight"])
    leaders = old.get(".policy.leaders", old.get(".policy.plan.x"))
    if leaders is not None and ".policy.leaders" in shapes:
        new[".policy.leaders"] = leaders.take(range(shapes[".policy.leaders"][-2]), axis=-2, mode="wrap")
    others = {name: array for name, array in arrays.items() if not name.startswith(own)}
    return others | {agent + name: array for name, array in new.items()}


def _default_agent(old: Arrays) -> Arrays:
    new = {name.replace(".knowledge", ".belief", 1): old[name] for name in old if name.startswith(".knowledge.")}
    new[".belief.clock.observed"] = old[".knowledge.clock.now"]
    return new | {".policy.asked": old[".asked"], ".policy.leaders": old[".leaders"]}


def _paper_agent(old: Arrays) -> Arrays:
    places = {"learner": ".belief.graph", "signals": ".belief.signals", "clock": ".belief.clock"}
    new = {re.sub(r"^\.(\w+)", lambda m: places.get(m[1], f".policy.{m[1]}"), name): old[name] for name in old}
    new[".policy.suggested"] = new.pop(".policy.tried").max(-2)
    return new | {".belief.graph.scheduled_at": old[".learner.fitted.count"].max(-1)}
