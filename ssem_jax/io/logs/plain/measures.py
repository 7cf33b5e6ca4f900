"""Whether the names of nodes show that they are different kinds of quantity, such as a service's CPU and its memory."""

import re
from collections import Counter
from collections.abc import Sequence

# Of several kinds in one name the first counts: CPU seconds are no latency, and a request's duration is no load.
_KINDS = {
    "cpu": "cpu cores millicores",
    "memory": "mem memory rss heap ram",
    "errors": "error errors err failures availability",
    "time": "latency duration delay rt ms millis milliseconds seconds",
    "bytes": "bytes kb mb gb kib mib gib disk diskio fs io bandwidth rx tx",
    "packets": "packets",
    "connections": "socket sockets connections threads",
    "pressure": "pressure kpa hpa mbar psi",
    "temperature": "temp temperature °c °f",
    "humidity": "humidity",
    "flow": "flow",
    "level": "level",
    "speed": "speed rpm",
    "voltage": "voltage volts",
    "current": "current amps",
    "power": "power kw watts",
    "load": "workload load requests request qps rps throughput",
    "percentile": "p50 p75 p90 p95 p99",
}
_KIND_WORDS = {kind: set(words.split()) for kind, words in _KINDS.items()}
# These belong to a measure, but do not make one.
_QUALIFIERS = (
    "container http network usage used util utilization utilisation total sum count rate ratio percent pct avg average "
    "mean max min in out read write receive transmit sent received working set response time per s sec"
)
_MEASURE_WORDS = set(_QUALIFIERS.split()).union(*_KIND_WORDS.values())
_WORD = re.compile(r"[A-Z]?[a-z]{2,}\d*(?=[A-Z][a-z]{2})|°?[^\W_]+")
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_SEPARATORS = " _-./:"


def services_of(nodes: Sequence[str]) -> dict[str, tuple[str, str]] | None:
    """Each node's service and measure, if the names show that the nodes share no unit.

    Returns:
        `None` unless there are several kinds of quantity. A node whose name shows no measure is its own service,
        with an empty measure.

    See Also:
        [Metrics of several kinds](logs.md#metrics-of-several-kinds).
    """
    if paths := _by_last_slash(nodes):
        return paths
    endings = Counter(node.partition("_")[2] for node in nodes)
    parts = {node: _split(node, shares_ending=endings[node.partition("_")[2]] > 1) for node in nodes}
    measured = [(service, kind) for service, measure in parts.values() if (kind := kind_of(measure))]
    kinds = {kind for _, kind in measured}
    if len(kinds - {"percentile"} if "time" in kinds else kinds) < 2:
        return None
    # A few names among many may end in such words by chance, but hardly two of one service.
    has_several = len(set(measured)) > len({service for service, _ in measured})
    return parts if has_several or 2 * len(measured) >= len(nodes) else None


def kind_of(measure: str) -> str | None:
    words = {word.casefold() for word in _WORD.findall(measure)}
    return next((kind for kind, known in _KIND_WORDS.items() if words & known), None)


def _by_last_slash(nodes: Sequence[str]) -> dict[str, tuple[str, str]] | None:
    """As the readers name them, whatever the metrics are called."""
    found = [re.fullmatch(r"(.*\S)/([^/]+)", node) for node in nodes]
    parts = {match[0]: (match[1], match[2]) for match in found if match}
    metrics = {metric for _, metric in parts.values()}
    are_urls = len(metrics) == len(nodes) and any(re.search(r"(^| )/", node) for node in nodes)
    return parts if all(found) and len(metrics) > 1 and not are_urls else None


def _split(node: str, *, shares_ending: bool) -> tuple[str, str]:
    if series := re.fullmatch(r"([^{]+)\{(.*)\}", node):  # as Prometheus writes it
        labels = dict(re.findall(r'(\w+)\s*=\s*"?([^",]*)', series[2]))
        named = [value for key, value in labels.items() if re.fullmatch(r"service(_name)?|app|container|pod", key)]
        return "/".join(named[:1] or labels.values()) or node, series[1]
    bare = _UNIT.sub("", node)
    for mark in "/_":
        # One such mark among hyphens or underscores sets the measure apart, whatever other words it has.
        service, _, measure = bare.partition(mark)
        if bare.count(mark) == 1 and kind_of(measure) and _measure_start(bare) > 0:
            return service, node[len(service) + 1 :]
    start = _measure_start(bare)
    if kind_of(node[start:]):
        return node[:start].rstrip(_SEPARATORS) or node, node[start:].strip()
    for mark in "./_" if shares_ending else "./":
        measure, _, service = node.partition(mark)
        if kind_of(measure) and _measure_start(measure) == 0 and service.casefold() not in ("service", "server"):
            return service, measure
    return node, ""


def _measure_start(name: str) -> int:
    """Where the words of a measure that end the name begin."""
    start = len(name)
    for word in reversed(list(_WORD.finditer(name))):
        if word[0].casefold() in _MEASURE_WORDS:
            start = word.start()
        elif not word[0].isdigit():
            break
    return start
