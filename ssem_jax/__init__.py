"""Find the few nodes of a network that matter most, once their knock-on effects are counted."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ssem_jax.control.garbage import collecting_rarely

if TYPE_CHECKING:
    from ssem_jax.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """The engine is imported at its first use, so that the log readers and `ssem --help` go without JAX."""
        if name == "__all__" or not name.startswith("_"):
            with collecting_rarely():
                api = import_module("ssem_jax.api")
            globals().update({each: getattr(api, each) for each in api.__all__}, __all__=api.__all__)
        if name not in globals():
            raise AttributeError(f"module 'ssem_jax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})

    if "jax" in sys.modules:  # nothing is saved, and `jax.export` must know our records before it deserialises them
        __getattr__("__all__")
