"""Agents and presets from outside the package."""

import pkgutil
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from ssem_jax.errors import InputError, unknown


def look_up(kind: str, name: str, built_in: Mapping[str, Any], attribute: str = "") -> tuple[Any, bool]:
    """What is built in, or installed under the entry points `ssem_jax.KINDs`, or else is `attribute` of module `name`.

    Also says whether it was the last.
    """
    if name in built_in:
        return built_in[name], False
    installed = entry_points(group=f"ssem_jax.{kind}s")
    imported = name not in installed.names
    error = unknown(kind, name, [*built_in, *sorted(installed.names)])
    if imported and not all(part.isidentifier() for part in f"{name}.{attribute}".split(".")):
        raise error
    try:
        return pkgutil.resolve_name(f"{name}:{attribute}") if imported else installed[name].load(), imported
    except (ImportError, AttributeError) as cause:
        if imported and getattr(cause, "name", None) == name.partition(".")[0]:
            raise InputError(f"{error}; or give module:name of a module that Python can import") from None
        raise InputError(f"the {kind} in {name} cannot be loaded: {cause}") from cause
