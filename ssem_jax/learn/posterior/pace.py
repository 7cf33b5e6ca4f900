"""How a graph is refitted, by its size.

In a large one, most arms have a round or two, which leave open whose edges they showed. Draws of the terms give each
account its turn, and each new leader tests one, so refits come sooner. Those few rounds must also outweigh the many
that repeat a leader, in which a sibling can pass for a parent.
"""

from typing import NamedTuple

from ssem_jax.protocols.task import Task


class Pace(NamedTuple):
    refits_per_doubling: int
    most_repeats: float  # what the rounds of one set count for at most: a model's error there is the same in all
    draws_terms: bool  # or else a refit takes the likeliest
    suspects_siblings: bool


_SMALL = Pace(refits_per_doubling=4, most_repeats=100.0, draws_terms=False, suspects_siblings=False)
_LARGE = Pace(refits_per_doubling=16, most_repeats=10.0, draws_terms=True, suspects_siblings=True)
_MOST_SMALL_NODES = 50


def pace_for(task: Task) -> Pace:
    return _SMALL if task.n_nodes <= _MOST_SMALL_NODES else _LARGE
