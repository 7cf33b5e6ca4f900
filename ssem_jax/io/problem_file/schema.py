"""The fields of a problem file and their types, which msgspec checks. `None` is a field that was left out."""

import re
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, field

from ssem_jax.errors import InputError, unknown

VERSION = 5  # a file is written as the lowest version that can hold it
_FREE_TEXT = ("comment", "description", "title")
_LARGEST = float(np.finfo(np.float32).max)

Number = Annotated[float, Meta(ge=-_LARGEST, le=_LARGEST)]
Numbers = Number | list[Number]
Rows = list[list[Number]]


class Part(msgspec.Struct, forbid_unknown_fields=True):
    """An unknown field is most likely a typo."""


class Normal(Part, tag_field="law", tag="normal"):
    mean: Number
    sd: Number
    low: Number = -np.inf
    high: Number = np.inf


class Uniform(Part, tag_field="law", tag="uniform"):
    low: Number
    high: Number


class Arcsine(Part, tag_field="law", tag="arcsine"):
    mean: Number | None = None
    sd: Number | None = None
    low: Number | None = None
    high: Number | None = None


class Discrete(Part, tag_field="law", tag="discrete"):
    values: list[Number]
    probabilities: list[Number] | None = None
    probs: list[Number] | None = None
    weights: list[Number] | None = None


class Empirical(Part, tag_field="law", tag="empirical"):
    values: list[Number] | None = None
    samples: list[Number] | None = None


Law = Normal | Uniform | Arcsine | Discrete | Empirical


class Selectable(Part):
    name: str
    signal: Law | None = None
    cost: Numbers | None = None
    strength: Number | None = None
    selectable: bool | None = None


class Curve(Part):
    kind: str
    weight: Number = 1.0
    shift: Number = 0.0
    scale: Number = 1.0
    low: Number = -np.inf
    high: Number = np.inf


class Node(Selectable):
    weight: Number | None = None
    intercept: Number | None = None
    combine: str | None = None
    curve: Curve | list[Curve] | None = None


class Arm(Selectable):
    feeds: dict[str, Number] = field(default_factory=dict)


class Edge(Part):
    kind: str
    weight: Number
    source: str | None = field(name="from", default=None)
    from_signal: str | None = None
    own_signal: bool = False
    lag: int = 0
    to: str | None = None
    to_payoff: bool = False
    times: str | None = None
    direct: bool = False
    shift: Number = 0.0
    scale: Number = 1.0
    low: Number = -np.inf
    high: Number = np.inf


class Function(Part):
    kind: str
    shift: Number = 0.0
    scale: Number = 1.0


class Knowledge(Part):
    source: str = field(name="from")
    to: str
    required: bool | Annotated[float, Meta(ge=0, le=1)] = False
    forbidden: bool = False
    sign: Number | None = None
    start: list[Number] | None = None


class Noise(Part):
    z: Numbers = 0.0
    y: Numbers = 0.0
    model: Numbers = 0.0


class Arrival(Part):
    delay: int = 0
    shuffled: bool = False
    visible: Numbers | None = None


class StatedWiring(Part):
    gains: bool | None = None
    offsets: bool | None = None
    inside: bool | None = None
    masking: bool | None = None
    hard: bool | None = None
    removing: bool | None = None
    payoff_node: bool | None = None
    lags: int | None = None


class StatedPayoff(Part):
    minimise: bool = False
    risk: Number | None = None


class VisitColumns(Part):
    round: list[int]
    node: list[int]
    z: list[Number]
    to: list[int]
    outside: Numbers = 0.0
    after: int | list[int] = -1
    start: Numbers = 0.0
    awaited: Numbers = 1.0
    weight: Numbers = 1.0
    floor: list[Number | None] | None = None
    rounds: int | None = None


class Pooling(Part):
    name: str
    combine: str | None = None
    curve: Curve | list[Curve] | None = None


class Draw(Part):
    edges: list[Edge] | None = None
    nodes: list[Pooling] | None = None
    weights: list[Number] | None = None
    intercepts: list[Number] | None = None
    means: list[Number] | None = None


class Phase(Part, kw_only=True):
    nodes: list[Node] = field(default_factory=list)
    arms: list[Arm] | None = None
    edges: list[Edge] | None = None
    rounds: Rows | None = None
    routes: VisitColumns | None = None
    payoff_intercept: Number | None = None
    payoff_combine: str | None = None
    payoff_curve: Curve | list[Curve] | None = None


class Change(Phase):
    round: int


class ProblemFile(Phase):
    version: int
    choose: int | None = None
    budget: Numbers | None = None
    groups: list[list[str]] = field(default_factory=list)
    per_group: Numbers | None = None
    doses: bool = False
    basis: list[str | Function] = field(default_factory=list)
    basis_norm: Number | Rows | None = None
    values: Number | list[Numbers] | None = None
    drift: str | None = None
    expert: list[Knowledge] = field(default_factory=list)
    noise: Noise = field(default_factory=Noise)
    wiring: StatedWiring = field(default_factory=StatedWiring)
    payoff: StatedPayoff = field(default_factory=StatedPayoff)
    contexts: Rows | None = None
    feedback: Arrival = field(default_factory=Arrival)
    changes: list[Change] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)


_TYPES = {"int": "a whole number", "float": "a number", "str": "text in quotes", "bool": "true or false"}
_TYPES |= {"array": "a list", "object": "an object in braces", "null": "null"}


def checked(content: Any) -> ProblemFile:
    version = content.get("version") if isinstance(content, dict) else None
    if isinstance(version, int | float) and version > VERSION:
        raise InputError(f"this is a version {version} file, and this ssem-jax reads up to {VERSION}; upgrade it")
    try:
        file = msgspec.convert(_tidied(content), ProblemFile)
    except msgspec.ValidationError as error:
        raise InputError(_in_plain_words(str(error))) from None
    except RecursionError:
        raise InputError("its lists are nested too deeply for a problem file") from None
    if file.version < 1:
        raise InputError(f"version must be 1 to {VERSION}, not {file.version}")
    return file


def _tidied(value: Any, field_name: str = "") -> Any:
    """Without nulls and free text, with 2 for the 2.0 of some writers, and 1 for a `true` in a list."""
    if isinstance(value, dict):
        return {
            name: _tidied(item, name)
            for name, item in value.items()
            if item is not None and (name not in _FREE_TEXT or (field_name == "feeds" and not isinstance(item, str)))
        }
    if isinstance(value, list):
        return [int(item) if isinstance(item, bool) else _tidied(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _in_plain_words(message: str) -> str:
    fault, _, path = message.removesuffix("`").rpartition(" - at `$") if " - at `$" in message else (message, "", "")
    where = path.removeprefix(".") or "the file"
    if match := re.fullmatch(r"Object missing required field `(.*)`", fault):
        return f"{path}.{match[1]} is missing; add it".removeprefix(".")
    if match := re.fullmatch(r"Object contains unknown field `(.*)`", fault, re.DOTALL):
        return f"{where}: {unknown('field', match[1], _fields_at(path))}"
    if match := re.fullmatch(r"Invalid value '(.*)'", fault, re.DOTALL):
        return f"{where}: {unknown('law', match[1], [law.__name__.lower() for law in Law.__args__])}"
    if match := re.fullmatch(r"Expected `(.*)`, got `(.*)`", fault):
        expected = " or ".join(_TYPES.get(name, name) for name in match[1].split(" | ") if name != "null")
        return f"{where} must be {expected}, not {_TYPES.get(match[2], match[2])}"
    if where.endswith(".required") and fault.startswith("Expected `float` "):
        return f"{where} must be true, false or a probability between 0 and 1"
    return f"{where} must be a finite number" if fault.startswith("Expected `float` ") else f"{where}: {fault}"


def _fields_at(path: str) -> list[str]:
    """The fields that the object at a path such as `.nodes[0].signal` may have."""

    def fields_of(kind: Any) -> list[Any]:
        inner = getattr(kind, "types", ()) or ([kind.item_type] if hasattr(kind, "item_type") else [])
        return [*getattr(kind, "fields", ()), *(each for part in inner for each in fields_of(part))]

    fields = fields_of(msgspec.inspect.type_info(ProblemFile))
    for name in re.findall(r"\.(\w+)", path):
        fields = [inner for each in fields if each.encode_name == name for inner in fields_of(each.type)]
    return list(dict.fromkeys(each.encode_name for each in fields))
