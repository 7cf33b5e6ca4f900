"""Which tables are logs of decisions."""

from ssem_jax.io.logs.layouts.layout import Layout
from ssem_jax.io.logs.layouts.roles import Vocabulary, require
from ssem_jax.io.logs.options import Options
from ssem_jax.io.logs.tables.table import Table

DECISION_ROLES = {
    "action": "action actions actionid chosenaction selectedaction actiontaken decision arm arms armid chosenarm "
    "selectedarm choice item items itemid slate variant treatment",
    "reward": "reward rewards payoff click clicks clicked conversion converted outcome",
    "cost": "cost loss",
    "propensity": "propensity propensityscore pscore actionprobability actionprob loggingprobability loggingprob "
    "probability prob",
    "round": "decisionid eventid requestid round roundid step t timestamp datetime time date id",
}
_OWN_ROLES = ("action", "reward", "cost", "propensity")
# A log of nodes has these. It may also have a column such as `arm` or `cost`, and is no log of decisions for that.
_OF_NODES = {"y": "y", "z": "z", "selected": "selected chosen isselected"}


def decision_layout(table: Table, vocabulary: Vocabulary, options: Options) -> Layout | None:
    """`None` unless it is a table of decisions."""
    is_asked = options.layout == "decisions" or bool(vocabulary.given.keys() & set(_OWN_ROLES))
    if not is_asked and (options.layout or len(options.columns) > len(vocabulary.given)):
        return None
    if not is_asked and any(map(Vocabulary(_OF_NODES, {}).is_known, table.header)):
        return None
    roles = vocabulary.match(table) if is_asked or _names_an_action(table) else {}
    if "reward" in roles:
        roles.pop("cost", None)
    outcome = "cost" if "cost" in roles else "reward"
    layout = Layout(table, "decisions", roles)
    # A table of `time`, `item` and `clicks` lists every item in every round.
    is_plainly_one = "propensity" in roles or layout.is_named("action", "action", "actions", "actionid", "decision")
    if not is_asked and not (is_plainly_one and {"action", outcome} <= roles.keys()):
        return None
    require(table, roles, ["action", outcome])
    vocabulary.refuse_misspelt(table, roles, ["propensity"])
    return layout


def _names_an_action(table: Table) -> bool:
    return any(map(Vocabulary({"action": DECISION_ROLES["action"]}, {}).is_known, table.header))
