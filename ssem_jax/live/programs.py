"""Runs the programs of `engine.py` for one agent. JAX and the engine are imported only once they are needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ssem_jax.errors import InputError
from ssem_jax.io.archive import Arrays
from ssem_jax.live.settings import Settings

if TYPE_CHECKING:
    from ssem_jax.protocols.agent import Agent


@dataclass(frozen=True)
class Programs:
    settings: Settings

    @cached_property
    def agent(self) -> "Agent":
        from ssem_jax.live.building import agent_of

        return agent_of(self.settings)

    @cached_property
    def fresh(self) -> Arrays:
        return self.run("fresh")

    def run(self, name: str, *arguments: Any) -> Any:
        import jax

        from ssem_jax.live import engine

        return jax.device_get(getattr(engine, name)(self.agent, np.uint32(self.settings.seed), *arguments))

    def current(self, stored: Arrays) -> Arrays | None:
        """A stored state as this release lays it out. `None` if its rounds have to be learned again."""
        if _layout(stored) == _layout(self.fresh):
            return stored
        from ssem_jax.io.states import has_old_posterior, to_arrays
        from ssem_jax.live.engine import restored

        try:
            return None if has_old_posterior(stored) else to_arrays(restored(self.agent, stored))
        except InputError:
            return None


def _layout(state: Arrays) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in state.items()}
