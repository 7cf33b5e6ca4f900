"""One trace's spans as calls of services, with each call's own time."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field


@dataclass(slots=True, eq=False)
class Span:
    node: str
    start: int
    end: int
    kind: str | None = None
    peer: str | None = None  # the service that a client span names
    failed: bool = False
    children: list["Span"] = field(default_factory=list)


@dataclass(slots=True, eq=False)
class Call:
    """Times are nanoseconds. The fields that `Visits` has too mean the same."""

    entry: Span
    y: int
    failed: bool
    begin: int = 0  # when the caller began and ceased to wait, from the start of the caller's entry span
    end: int = 0
    in_background: bool = False
    caller: "Call | None" = None
    after: "Call | None" = None
    start: int = 0
    z: int = 0
    clock: int = 0  # its beginning, on the clock of the trace's root
    weight: float = 1.0
    own_weight: float = 1.0  # what its z counts towards its node's z

    @property
    def wire(self) -> int:
        return self.y - (self.entry.end - self.entry.start)


def calls_of(root: Span, kept: frozenset[str] | None) -> list[Call]:
    """Callees before their callers. The time of a service that is not `kept` is its caller's own."""
    found: list[Call] = []
    open_calls: Counter[str] = Counter()
    stack = [(Call(root, root.end - root.start, root.failed), False)]
    while stack:
        call, is_done = stack.pop()
        node = call.entry.node
        open_calls[node] += -1 if is_done else 1
        if is_done:
            call.weight = float(not open_calls[node])  # a call back into a service lies within the outer one
            found.append(call)
        elif not call.entry.children and not call.entry.peer:  # most calls, which have nothing to schedule
            call.z = call.y
            stack.append((call, True))
        else:
            callees = sorted(_callees(call.entry, kept), key=lambda callee: (callee.end, callee.begin))
            _schedule(call, callees)
            stack += [(call, True), *((callee, False) for callee in reversed(callees))]
    _share_overlaps(found)
    return found


def _callees(entry: Span, kept: frozenset[str] | None) -> Iterator[Call]:
    def is_other(node: str) -> bool:
        return node != entry.node and (kept is None or node in kept)

    def call(callee: Span, begin: int, end: int, *, waits: bool, in_background: bool, failed: bool = False) -> Call:
        y = max(end - begin, callee.end - callee.start)
        begin = min(max(begin, entry.start), entry.end) - entry.start
        end = min(max(end, entry.start), entry.end) - entry.start
        end = end if waits and not in_background else begin
        return Call(callee, y, failed or callee.failed, begin, end, waits and in_background)

    # No difference of clocks explains a span that is longer. A caller that failed may have waited until it gave up.
    longest = math.inf if entry.failed else 2 * (entry.end - entry.start)
    inside = [(entry, True, False)]
    for span, waits, in_background in inside:
        waits &= span is entry or span.kind != "consumer"
        in_background |= span.end - span.start > longest
        inside += [(child, waits, in_background) for child in span.children if not is_other(child.node)]
        others = [child for child in span.children if is_other(child.node)]
        if span.peer and is_other(span.peer) and _is_last_word(span):
            others = [Span(span.peer, span.start, span.end)]  # one that writes no spans, such as a database
        if not others:
            continue
        if span.kind is None:
            is_client = len(span.children) <= 1 and span is not entry
        else:
            is_client = len(others) <= 1 and span.kind == "client"
        skews = {} if is_client else _skews(span, [callee for callee in others if callee.end - callee.start <= longest])
        for callee in others:
            is_awaited = waits and callee.kind != "consumer" and span.kind != "producer"
            if is_client:
                # A service that is not kept may look like a client span, but its error is its own.
                failed = span.failed and (span.kind == "client" or span.node == entry.node)
                yield call(callee, span.start, span.end, waits=is_awaited, in_background=in_background, failed=failed)
            else:
                skew = skews.get(callee.node, 0)
                is_background = in_background or callee.end - callee.start > longest
                yield call(
                    callee, callee.start + skew, callee.end + skew, waits=is_awaited, in_background=is_background
                )


def _is_last_word(client: Span) -> bool:
    """Whether no span below a client span is another service's, or names a peer itself."""
    below = list(client.children)
    for span in below:
        if span.node != client.node or span.peer:
            return False
        below += span.children
    return True


def _skews(parent: Span, callees: list[Span]) -> dict[str, int]:
    """The least shift of each service's clock that puts its spans within their parent."""
    reach: dict[str, tuple[int, int]] = {}
    for callee in callees:
        first, last = reach.get(callee.node, (callee.start, callee.end))
        reach[callee.node] = min(first, callee.start), max(last, callee.end)
    skews = {}
    for node, (first, last) in reach.items():
        # What begins within its parent and cannot fit in it has outlasted it.
        outlasts = parent.start <= first <= parent.end and last - first > parent.end - parent.start
        skews[node] = 0 if outlasts else max(parent.start - first, min(parent.end - last, 0))
    return skews


def _schedule(call: Call, callees: list[Call]) -> None:
    """A callee waits for all that had ended when it began. The caller's own time is when it waits for none."""
    starts: list[int] = []
    ends, waited = [0], [0]  # of stretches of waiting, and the time waited up to each end
    for callee in sorted(callees, key=lambda callee: callee.begin):
        if not starts or callee.begin > ends[-1]:
            starts.append(callee.begin)
            ends.append(callee.begin)
            waited.append(waited[-1])
        waited[-1] += max(callee.end - ends[-1], 0)
        ends[-1] = max(ends[-1], callee.end)

    def waited_until(time: int) -> int:
        stretch = bisect_right(starts, time)
        return waited[stretch] - max(ends[stretch] - time, 0)

    call.z, finishes = call.y - waited[-1], [callee.end for callee in callees]
    for place, callee in enumerate(callees):
        ended = bisect_right(finishes, callee.begin, hi=place)
        callee.caller, callee.after = call, callees[ended - 1] if ended else None
        callee.start = waited_until(callee.begin) - (waited_until(finishes[ended - 1]) if ended else 0)
        callee.clock = call.clock + call.wire // 2 + callee.begin


def _share_overlaps(calls: list[Call]) -> None:
    """A service's y is the time for which it had a call open, however many."""
    total: Counter[str] = Counter()
    covered: Counter[str] = Counter()
    until: dict[str, int] = {}
    for call in sorted((call for call in calls if call.weight), key=lambda call: call.clock):
        node, end = call.entry.node, call.clock + call.y
        before = until.get(node, call.clock)
        total[node] += call.y
        covered[node] += max(end - max(before, call.clock), 0)
        until[node] = max(before, end)
    for call in calls:
        call.own_weight = covered[call.entry.node] / total[call.entry.node] if total[call.entry.node] else 1.0
        call.weight *= call.own_weight
