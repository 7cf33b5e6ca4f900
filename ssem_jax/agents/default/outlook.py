"""What the default agent believes and may choose in one round."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Shaped

from ssem_jax.control import either
from ssem_jax.learn.posterior.learner import Knowledge, PosteriorLearner
from ssem_jax.learn.posterior.tally import hearing
from ssem_jax.model import Model
from ssem_jax.score.influence import read_influence
from ssem_jax.score.quadrature import Score, Scorer, read_value
from ssem_jax.search.base import Search
from ssem_jax.search.limits import Limits


class Scorers(eqx.Module):
    screen: Scorer  # the cheapest, for the search
    probe: Scorer  # for differences between close models, where the points' error cancels
    fine: Scorer


class Outlook(eqx.Module):
    learner: PosteriorLearner
    knowledge: Knowledge
    scorers: Scorers
    search: Search
    limits: Limits
    context: Float[Array, " nodes"] | None
    available: Bool[Array, " arms"] | None

    @property
    def counts(self) -> Float[Array, " arms"]:
        return self.knowledge.tally.count

    @property
    def doubt(self) -> Float[Array, "2 arms"]:
        return self.learner.laws.doubt(self.knowledge.tally, self.knowledge.law_summary)

    def heard(self, x: Shaped[Array, "*sets arms"]) -> Float[Array, "*sets arms"]:
        """What a round of each set adds to each arm's count."""
        return hearing(self.learner.wiring.exposure(x))

    def least_count(self, x: Shaped[Array, "*sets arms"]) -> Float[Array, "*sets"]:
        """The count of the least known arm that each set would hear."""
        return jnp.where(self.heard(x) > 0, self.counts, self.counts.max()).min(-1)

    def draw(self, key: PRNGKeyArray, spread: Any, arm_spread: Any) -> Model:
        return self.learner.draw(key, self.knowledge, spread, arm_spread)

    @property
    def slots(self) -> tuple[int, ...]:
        """The shape of the graph's weights."""
        return self.knowledge.fit.sample.mean.shape

    def nudged(self, edge_luck: Float[Array, "nodes slots"], arm_luck: Float[Array, "2 arms"]) -> Model:
        return self.learner.nudged(self.knowledge, edge_luck, arm_luck)

    def expected(self) -> Model:
        return self.nudged(jnp.zeros(self.slots), jnp.zeros((2, len(self.counts))))

    def screen(self, key: PRNGKeyArray, model: Model) -> Score:
        return self.scorers.screen.prepare(model, key=key, context=self.context)

    def probe(
        self,
        key: PRNGKeyArray,
        model: Model,
        edge_luck: Float[Array, "draws nodes slots"],
        x: Shaped[Array, "sets arms"],
    ) -> Float[Array, "draws sets"]:
        """Each set's value under `model`, with the graph's weights moved by so many deviations."""
        values = self.scorers.probe.reader(read_value, model, key, self.context)
        return jax.vmap(lambda luck: values(self.learner.graph.nudged(self.knowledge.fit, luck), x))(edge_luck)

    def fine(self, key: PRNGKeyArray, model: Model) -> Score:
        return self.scorers.fine.prepare(model, key=key, context=self.context)

    def averaged(
        self, scorer: Scorer, key: PRNGKeyArray, model: Model, *, slopes: bool = False, unsolved: float = 0.0
    ) -> Score:
        """The mean score under `model` and under as many earlier samples of the graph as are worth asking.

        Where a sample's loops have no solution, the one before stands in, until only the share `unsolved` lacks one.
        With `slopes`, each set gets the row of `read_influence`.
        """
        earlier, wanted = self.knowledge.earlier, self.learner.samples(self.knowledge)
        rows = scorer.reader(read_influence if slopes else read_value, model, key, self.context)

        def add(x: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            back, total, count = carry
            graph = either(back == 0, model.graph, jax.tree.map(lambda part: part[back - 1], earlier))
            found = rows(graph, x).T
            taken = jnp.isfinite(found) & (count < wanted)
            return back + 1, total + jnp.where(taken, found, 0), count + taken

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            back, _, count = carry
            return (back <= len(earlier.count)) & ((back < wanted) | ((count == 0).mean() > unsolved))

        def score(x: Shaped[Array, "sets arms"]) -> Float[Array, "sets ..."]:
            shape = (1 + 2 * x.shape[1], len(x)) if slopes else (len(x),)
            nothing = jnp.int32(0), jnp.zeros(shape), jnp.zeros(shape, jnp.int32)
            _, total, count = jax.lax.while_loop(unfinished, partial(add, x), nothing)
            return (total / count).T

        return score

    def short_list(
        self, key: PRNGKeyArray, score: Score, known: Shaped[Array, "known arms"]
    ) -> Shaped[Array, "sets arms"]:
        """The `known` sets, and then those that the search finds."""
        return jnp.concatenate([known, self.search(key, score, self.limits, start=known, available=self.available).x])
