"""The search that suits a task."""

from ssem_jax.protocols.limits import Limits
from ssem_jax.protocols.search import Search
from ssem_jax.search.doses import DoseSearch
from ssem_jax.search.enumeration import Enumeration
from ssem_jax.search.local import LocalSearch

_MOST_ENUMERATED = 10_000  # past this, a local search scores fewer sets
_MOST_ARMS_APART = 32  # past this, one search is too dear to be sure, and many warm ones take its place
_MOST_ARMS_GATHERED = 50  # past this, a beam is so narrow that it never leaves its leader's hill
_SINGLES_APART, _SINGLES_PER_STEP = 2_400, 400


def automatic_search(limits: Limits) -> Search:
    if limits.doses:
        return DoseSearch(width=24, samples=16)
    if limits.n_super_arms <= _MOST_ENUMERATED:
        return Enumeration(width=10)
    if limits.n_arms <= _MOST_ARMS_APART:
        return LocalSearch(beam=_SINGLES_APART // limits.n_arms, moves=8, apart=True)
    beam = max(_SINGLES_PER_STEP // limits.n_arms, 4)
    return LocalSearch(beam=beam, apart=limits.n_arms > _MOST_ARMS_GATHERED)
