"""A live agent's programs, exported to the cache, so that a later command neither imports the engine nor traces it.

JAX's own cache holds what they compile to.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssem_jax.io.archive import Arrays, digest
from ssem_jax.io.cache import Cache
from ssem_jax.live.programs import Programs

Loaded = dict[str, Callable[..., Any]]

# All that `status` runs. With their answers kept too, it needs no JAX until something changes.
_ASKED_AGAIN = ("fresh", "recommend")


@dataclass(frozen=True)
class KeptPrograms(Programs):
    cache: Cache
    loaded: Loaded

    def run(self, name: str, *arguments: Any) -> Any:
        if name not in _ASKED_AGAIN:
            return self._run(name, arguments)
        contents = [digest("", each if isinstance(each, dict) else {"": each}) for each in arguments]
        key = repr(["answer", name, self.settings, contents])
        answer = self.cache.read(key)
        if answer is None:
            answer = self._run(name, arguments)
            self.cache.write(key, answer)
        return answer

    def _run(self, name: str, arguments: tuple[Any, ...]) -> Any:
        import jax

        arguments = (np.uint32(self.settings.seed), *arguments)
        kinds = jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype) if _is_array(leaf) else leaf, arguments)
        key = repr(["program", name, replace(self.settings, seed=0), jax.default_backend(), kinds])
        if key not in self.loaded:
            entry = self.cache.read(key)
            if entry is None:
                entry = self._exported(name, arguments)
                self.cache.write(key, entry)
            self.loaded[key] = _loaded(entry)
        return jax.device_get(self.loaded[key](*filter(_is_array, jax.tree.leaves(arguments))))

    def _exported(self, name: str, arguments: tuple[Any, ...]) -> Arrays:
        """The program, its compiler options, and the agent's arrays by their places, which stay arguments of it."""
        import equinox as eqx
        import jax

        from ssem_jax.control import compiler
        from ssem_jax.live import engine

        arrays, rest = eqx.partition((self.agent, arguments), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def program(*leaves: Any) -> Any:
            agent, arguments = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
            return getattr(engine, name)(agent, *arguments)

        exported = jax.export.export(jax.jit(program))(*leaves)
        of_agent = {str(place): np.asarray(leaf) for place, leaf in enumerate(jax.tree.leaves(arrays[0]))}
        contents = {"program": exported.serialize(), "options": json.dumps(dict(compiler.options())).encode()}
        return of_agent | {name: np.frombuffer(content, np.uint8) for name, content in contents.items()}


def _loaded(entry: Arrays) -> Callable[..., Any]:
    import jax

    exported = jax.export.deserialize(bytearray(entry["program"]))
    program = jax.jit(exported.call, compiler_options=json.loads(entry["options"].tobytes()))
    of_agent = [entry[place] for place in sorted(filter(str.isdigit, entry), key=int)]
    return lambda *arrays: program(*of_agent, *arrays)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)
