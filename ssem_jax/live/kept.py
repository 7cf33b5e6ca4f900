"""A live agent's programs, exported to the cache, so that a later command neither imports the engine nor traces it.

JAX's own cache holds what they compile to.
"""

import json
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssem_jax.io.archive import Arrays, digest
from ssem_jax.io.cache import Cache
from ssem_jax.live.programs import Programs

Loaded = dict[str, Future[Callable[..., Any]]]

# All that `status` runs. With their answers kept too, it needs no JAX until something changes.
_ASKED_AGAIN = ("fresh", "recommend")
# They load side by side. The second has no context and no count.
_NEEDED_FOR_A_CHANGE: tuple[tuple[str, list[int | None]], ...] = (("learn", []), ("select", [None, None]))


@dataclass(frozen=True)
class KeptPrograms(Programs):
    cache: Cache
    loaded: Loaded
    is_for_a_change: bool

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

        # The settings decide the arrays' shapes, so only the other arguments tell programs apart.
        key = self._key(name, [each for each in arguments if each is None or isinstance(each, int)])
        arguments = (np.uint32(self.settings.seed), *arguments)
        if self.is_for_a_change:
            for needed in _NEEDED_FOR_A_CHANGE:
                self._start_loading(self._key(*needed))
        if not self._start_loading(key):
            entry = self._exported(name, arguments)
            self.cache.write(key, entry)
            self.loaded[key] = _in_background(entry)
        return jax.device_get(self.loaded[key].result()(*filter(_is_array, jax.tree.leaves(arguments))))

    def _key(self, name: str, constants: list[int | None]) -> str:
        import jax

        return repr(["program", name, constants, replace(self.settings, seed=0), jax.default_backend()])

    def _start_loading(self, key: str) -> bool:
        """False if the cache does not have it."""
        if key not in self.loaded and (entry := self.cache.read(key)) is not None:
            self.loaded[key] = _in_background(entry)
        return key in self.loaded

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
        options = json.dumps(dict(compiler.options()))
        contents = {"program": bytes(exported.serialize()), "options": options.encode()}
        return of_agent | {name: np.frombuffer(content, np.uint8) for name, content in contents.items()}


def _in_background(entry: Arrays) -> Future[Callable[..., Any]]:
    return ThreadPoolExecutor(1).submit(_loaded, entry)


def _loaded(entry: Arrays) -> Callable[..., Any]:
    import jax

    exported = jax.export.deserialize(bytearray(entry["program"]))
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in exported.in_avals]
    program = jax.jit(exported.call).lower(*shapes).compile(json.loads(entry["options"].tobytes()))
    of_agent = [entry[place] for place in sorted(filter(str.isdigit, entry), key=int)]
    return lambda *arrays: program(*of_agent, *arrays)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)
