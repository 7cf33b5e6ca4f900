"""Names of nodes: as users give them, and as they are printed. Nothing here imports JAX."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

from ssem_jax.errors import InputError

_NEEDS_QUOTES = re.compile(r'[,+"]|->| (and|to) |^(none|nothing)$')
_LATER_VISIT = re.compile(r" \(visit \d+\)$")
_BREAKS = re.compile(r"[\t-\r\x1c-\x1f\x85\u2028\u2029]")
# What a terminal obeys: the C0 and C1 controls, and the marks that break or reorder a line.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")


def visible(text: str) -> str:
    """With its controls spelled out as JSON spells them, so that printed JSON keeps its meaning."""
    return _CONTROLS.sub(lambda control: f"\\u{ord(control[0]):04x}", text)


def folded(name: object) -> str:
    """What is compared: letter case, spacing and the spelling of controls do not matter."""
    return visible(" ".join(unicodedata.normalize("NFC", str(name)).split())).casefold()


def split_names(text: str) -> list[str]:
    """A row of CSV: commas part the names, but for those in double quotes."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [name.strip() for name in cells if name.strip()]


def as_names(what: str, names: Any) -> list[str]:
    """From one text with commas, or from any collection, such as an array of integers or a pandas Index."""
    if isinstance(names, str):
        return split_names(names)
    if not isinstance(names, Iterable):
        raise InputError(f"{what} must be a list of names, not {names!r}")
    return [str(name) for name in names]


def as_link(link: Any) -> tuple[str, str, str]:
    parts = as_names("a link", link)
    if len(parts) not in (2, 3):
        raise InputError(f"a link must be (from, to) or (from, to, kind), not {link!r}")
    return parts[0], parts[1], [*parts, "required"][2]


def link_probability(kind: str) -> float | None:
    """In place of a kind, a link may have a probability between 0 and 1."""
    with suppress(ValueError):
        if 0 < float(kind) < 1:
            return float(kind)
    return None


def by_name(what: str, values: Any) -> dict[str, Any]:
    """From a mapping or a pandas Series. `None` is empty, and a gap in a Series is `None`."""
    if values is not None and not hasattr(values, "items"):
        raise InputError(f"{what} must give a number for each name, as a dict or a pandas Series does")
    if hasattr(values, "notna"):
        values = values.astype(object).where(values.notna(), None)
    named: dict[str, Any] = {}
    for name, value in () if values is None else values.items():
        if str(name) in named:
            raise InputError(f"{what} has two values for {str(name)!r}; keep one")
        named[str(name)] = value
    return named


def spelled_as_known(given: Sequence[str], known: Collection[str]) -> list[str]:
    """Each name as `known` spells it. Pieces of a name whose comma was not quoted are joined again."""

    def key(name: str) -> str:
        return re.sub(" ?, ?", ",", folded(name))

    spelling = {key(name): name for name in known}
    exact, most_pieces = set(known), 1 + max((name.count(",") for name in spelling), default=0)
    names, at = [], 0
    while at < len(given):
        end = next(
            (
                end
                for end in range(min(at + most_pieces, len(given)), at + 1, -1)
                if key(",".join(given[at:end])) in spelling and not all(key(part) in spelling for part in given[at:end])
            ),
            at + 1,
        )
        name = ",".join(given[at:end])
        names.append(name if name in exact else spelling.get(key(name), name))
        at = end
    return names


def quoted(name: str) -> str:
    """In double quotes if it could be taken for several names. A flag takes it back as it is printed."""
    name = _BREAKS.sub(" ", name)
    return '"' + name.replace('"', '""') + '"' if _NEEDS_QUOTES.search(name) else name


def joined(names: Iterable[str], separator: str = ", ") -> str:
    return separator.join(map(quoted, names))


def place_of(visit: str) -> str:
    """`Hub` for `Hub (visit 2)`."""
    return _LATER_VISIT.sub("", visit)
