"""The command line's live agent, whose next `suggest` need not wait for JAX."""

from contextlib import suppress

from ssem_jax.agents.registry import is_built_in
from ssem_jax.errors import InputError
from ssem_jax.live.agent import LiveAgent
from ssem_jax.live.snapshot import Snapshot


class PreparedAgent(LiveAgent):
    """Stores the next suggestion with each change, while JAX is loaded anyway."""

    def _write(self, now: Snapshot) -> None:
        suggestion = None
        if is_built_in(now.settings.agent):  # another's code could change unnoticed
            with suppress(InputError):  # `suggest` will say why there is none
                suggestion = self._suggestion(now)
        now.write(self.path, suggestion)
