"""The probability of a choice, from how often an agent makes it when it is asked again and again."""

from typing import Any, NamedTuple


class HitCount(NamedTuple):
    """Ask until there are `wanted` hits. After `patience` calls one hit is enough, and after `most_calls` none is.

    The number of calls up to the first hit is unbiased for the probability's reciprocal. The estimate is that number's
    mean over all orders of the hits that stop at the same call, so it is unbiased too, and varies less
    (Girshick, Mosteller and Savage, 1946). It serves Python's numbers and JAX's alike.
    """

    wanted: int
    patience: int
    most_calls: int

    def goes_on(self, hits: Any, calls: Any) -> Any:
        is_patient = (calls < self.patience) | (hits == 0)
        return (hits < self.wanted) & is_patient & (calls < self.most_calls)

    def probability(self, hits: Any, calls: Any) -> Any:
        """0 if there was no hit."""
        # The last call then need not have been a hit, so the hits part the calls into one more stretch.
        was_cut_short = (hits < self.wanted) & (calls == self.patience)
        return (hits + was_cut_short) / (calls + was_cut_short)
