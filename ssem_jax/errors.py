"""The error for bad input. Nothing here imports JAX."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, flag or argument is at fault. The message names the cause and the fix."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"unknown {what} {name!r}; {hint}choose from: {listed}")
