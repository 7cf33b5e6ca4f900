"""Agents by name, with settings after a colon: `jo:degree=2`, `jo:paper`, `default:drift=detect:points=512`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, get_args

from ssem_jax.agents.baselines.gp_ucb import gp_ucb
from ssem_jax.agents.baselines.igp_ucb import igp_ucb
from ssem_jax.agents.baselines.mets import mets
from ssem_jax.agents.baselines.mets_sem import mets_sem
from ssem_jax.agents.baselines.sem_ucb import sem_ucb
from ssem_jax.agents.baselines.sgb import sgb
from ssem_jax.agents.baselines.simple import cucb, linear_ts, uniform
from ssem_jax.agents.default import default_agent
from ssem_jax.agents.names import name_and_settings
from ssem_jax.agents.paper import ssem_ucb, ssem_ucb_jo, ssem_ucb_norm
from ssem_jax.checks import check_types
from ssem_jax.errors import InputError, unknown
from ssem_jax.plugins import look_up
from ssem_jax.protocols.agent import Agent
from ssem_jax.protocols.task import Task, Told

Factory = Callable[..., Agent]

AGENTS: dict[str, Factory] = {
    "default": default_agent,
    "ssem-ucb": ssem_ucb,
    "jo": ssem_ucb_jo,
    "norm": ssem_ucb_norm,
    "sem-ucb": sem_ucb,
    "sgb": sgb,
    "mets": mets,
    "mets-sem": mets_sem,
    "igp-ucb": igp_ucb,
    "gp-ucb": gp_ucb,
    "cucb": cucb,
    "linear-ts": linear_ts,
    "uniform": uniform,
}
_WORDS = {"true": True, "false": False}


def split_specs(text: str) -> list[str]:
    """The agents of a comma-separated list. A part such as `points=64` is one more setting of the last."""
    specs: list[str] = []
    for part in filter(None, map(str.strip, text.split(","))):
        if specs and "=" in part.partition(":")[0]:
            specs[-1] += f",{part}"
        else:
            specs.append(part)
    return specs


def make_agent(
    spec: str | Factory | Agent,
    task: Task,
    *,
    horizon: int | None = None,
    modules: bool = True,
    settings: Mapping[str, Any] | None = None,
) -> Agent:
    """The agent that `spec` names or makes. `horizon` goes only to those that are defined to know it.

    A name is built in, installed by an entry point, or `module:name` if `modules` allows. A function or a class
    takes either `task`, or `n_arms`, `choose` and what the task tells. `settings` add to those in a name.

    Returns:
        An [agent](python.md#agents) that has been told the `task`.

    See Also:
        [On the command line](parts.md#on-the-command-line).
    """
    check_types(task=(task, Task))
    factory, name, parts = spec, spec, []
    if isinstance(spec, str):
        name, *parts = name_and_settings(spec)
        factory, imported = look_up("agent", name, AGENTS, parts[0] if parts and modules else "")
        parts = parts[imported:]
    given = dict(map(_setting, parts)) | dict(settings or {})
    if isinstance(factory, Agent) and not given:
        return factory
    if not callable(factory):
        raise InputError(f"{spec!r} must be an Agent with no settings, or a function that makes one")
    own = _own_settings(factory)
    known = [*own, "basis", "drift"]
    for setting in sorted(given.keys() - known):
        raise unknown(f"setting of {name}", setting, known)
    settings = dict(task.told())
    if horizon is not None and "horizon" in own:
        settings["horizon"] = horizon
    settings |= given
    parameters = inspect.signature(factory).parameters
    told = {each: settings.pop(each) for each in Told.__annotations__}
    try:
        if "task" in parameters:
            agent = factory(task=Task(task.n_arms, task.choose, **told), **settings)
        else:
            if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
                told = {each: value for each, value in told.items() if each in parameters}
            agent = factory(task.n_arms, task.choose, **told, **settings)
    except (TypeError, AttributeError) as error:
        raise InputError(f"{spec!r} cannot be made, or a setting of it has the wrong type ({error})") from error
    if not isinstance(agent, Agent):
        raise InputError(f"{spec!r} must make an Agent, not a {type(agent).__name__}")
    return agent


def _own_settings(factory: Factory) -> list[str]:
    """Its optional parameters, and those of a `**settings: Unpack[...]` that not every agent takes."""
    names = []
    for parameter in inspect.signature(factory).parameters.values():
        optional = parameter.default is not parameter.empty and parameter.name != "choose"
        if optional or parameter.kind is parameter.KEYWORD_ONLY:
            names.append(parameter.name)
        elif parameter.kind is parameter.VAR_KEYWORD:
            for packed in get_args(parameter.annotation):
                names += [name for name in packed.__annotations__ if name not in Told.__annotations__]
    return names


def _setting(part: str) -> tuple[str, Any]:
    name, has_value, value = part.partition("=")
    if name == "basis":
        return name, None if value == "none" else value.split("+")
    return name.replace("-", "_"), _parse(value) if has_value else True


def _parse(text: str) -> Any:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return _WORDS.get(text.lower(), text)
