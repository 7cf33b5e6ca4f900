"""Typed access to JSON objects, with errors that say where."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ssem_jax.errors import InputError, unknown

VERSION = 1
_REQUIRED: Any = object()
_FREE_TEXT = ("comment", "description", "title")
_LARGEST = float(np.finfo(np.float32).max)


class Fields:
    """An object of the file. A field that is not in `allowed` is an error, since it is most likely a typo."""

    def __init__(self, content: Any, where: str, allowed: Iterable[str]) -> None:
        self.where, allowed = where, list(allowed)
        if not isinstance(content, dict):
            raise InputError(f"{where or 'the file'} must be an object in braces, not {_brief(content)}")
        self.content = {name: value for name, value in content.items() if value is not None}
        with self.blamed():
            for name in self.content:
                if name not in allowed and name not in _FREE_TEXT:
                    raise unknown("field", name, allowed)

    def __contains__(self, name: str) -> bool:
        return name in self.content

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not self.where or str(error).startswith(self.where):
                raise
            raise InputError(f"{self.where}: {error}") from None

    def path(self, name: str) -> str:
        return f"{self.where}.{name}" if self.where else name

    def get(self, name: str, kind: type | tuple[type, ...], expected: str, default: Any = _REQUIRED) -> Any:
        if name not in self.content:
            if default is _REQUIRED:
                raise InputError(f"{self.path(name)} is missing; give {expected}")
            return default
        value = self.content[name]
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise InputError(f"{self.path(name)} must be {expected}, not {_brief(value)}")
        return value

    def number(self, name: str, default: Any = _REQUIRED) -> Any:
        value = self.get(name, (int, float), "a number", default)
        if name in self and not abs(value) <= _LARGEST:
            raise InputError(f"{self.path(name)} is {value}; give a finite number")
        return value

    def numbers(self, name: str, default: Any = _REQUIRED) -> Any:
        """A number, or lists of them."""
        value = self.get(name, (int, float, list), "numbers", default)
        if name not in self:
            return value
        try:
            array = np.asarray(value)
        except ValueError:
            raise InputError(f"{self.path(name)} has rows of different lengths") from None
        if array.dtype.kind not in "if" or not (np.abs(array) <= _LARGEST).all():
            raise InputError(f"{self.path(name)} must hold finite numbers only")
        return array.astype(float)

    def whole(self, name: str, default: Any = _REQUIRED) -> Any:
        value = self.content.get(name)
        if isinstance(value, float) and value.is_integer():  # some writers turn 2 into 2.0
            return int(value)
        return self.get(name, int, "a whole number", default)

    def flag(self, name: str, default: bool = False) -> bool:
        return bool(self.get(name, bool, "true or false", default))

    def text(self, name: str, default: Any = _REQUIRED) -> Any:
        return self.get(name, str, "text in quotes", default)

    def place(self, name: str, names: Sequence[str], what: str = "node") -> int:
        value = self.text(name)
        if value not in names:
            raise InputError(f"{self.path(name)}: {unknown(what, value, names)}")
        return names.index(value)

    def part(self, name: str, allowed: Iterable[str]) -> "Fields":
        return Fields(self.content.get(name, {}), self.path(name), allowed)

    def parts(self, name: str, allowed: Sequence[str], default: Any = ()) -> list["Fields"]:
        items = self.get(name, list, "a list", default)
        return [Fields(item, f"{self.path(name)}[{index}]", allowed) for index, item in enumerate(items)]


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else f"{text[:37]}..."
