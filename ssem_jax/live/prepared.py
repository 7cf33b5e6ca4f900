"""The command line's live agent, which keeps what spares the next command its wait."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ssem_jax.agents.names import BUILT_IN
from ssem_jax.errors import InputError
from ssem_jax.io.cache import Cache
from ssem_jax.live.agent import LiveAgent, Plan
from ssem_jax.live.delivery import Change
from ssem_jax.live.kept import KeptPrograms, Loaded
from ssem_jax.live.programs import Programs
from ssem_jax.live.settings import Settings
from ssem_jax.live.snapshot import Snapshot
from ssem_jax.live.suggestions import Question


class PreparedAgent(LiveAgent):
    """Stores the next suggestion with each change, and its programs in the cache. Its warnings are kept, to be printed.

    Nothing is kept of a plug-in, whose code could change unnoticed.
    """

    def __init__(self, path: str | Path) -> None:
        super().__init__(path)
        self.amended = 0
        self.remarks: Sequence[str] = ()
        self._cache = Cache.of_this_process()
        self._loaded: Loaded = {}
        self._is_changing = False

    def _change(self, plan: Plan) -> Change:
        self._is_changing = True
        return super()._change(plan)

    def _programs(self, settings: Settings) -> Programs:
        if self._cache is None or settings.agent_name not in BUILT_IN:
            return Programs(settings)
        return KeptPrograms(settings, self._cache, self._loaded, self._is_changing)

    def _prepared_suggestion(self, now: Snapshot) -> list[str] | None:
        if now.settings.agent_name in BUILT_IN:
            with suppress(InputError):  # `suggest` will say why there is none
                return Question(now).named(Question(now).choice())
        return None

    def _report(self, change: Change, lines: list[str]) -> None:
        self.amended, self.remarks = change.amended, lines
