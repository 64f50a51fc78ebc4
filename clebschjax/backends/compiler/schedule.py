"""The order in which nodes are computed, and which products are fused into sums.

LLVM keeps much of the order that it is given, and spills whatever that leaves alive too long. So a
node is computed just before its first use, and then at once whatever finishes with it.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from clebschjax.backends.compiler.graph import Node

Users = Mapping[Any, Sequence[Any]]
"""For all that a graph needs, what needs it."""

# These get their values from a loop, a branch or memory, and so are never computed early.
_PLACED = frozenset({"constant", "load", "carried", "exit", "merged"})
_LINEAR = frozenset({"add", "sub", "neg"})
# A value that enters more sums than this is read by each in turn. Adding it to all of them at once
# would keep them all alive, and store each at every term.
_MOST_SUMS = 4
# A value with more users is not searched for followers, which would take quadratic time.
_MOST_USERS = 16


class Fused(NamedTuple):
    """a·b + c, with the operand at `negated` negated if there is one."""

    operands: tuple[Node, Node, Node]
    negated: int | None


class Schedule:
    """For the nodes that are rendered. What it says of one does not depend on which others are.

    Attributes:
        fused: The sums that take in a product which has no other use. Left to LLVM, the choice and
            so the rounding could depend on the number of lanes.
        operands: For each node, those that must be computed before it.
    """

    def __init__(self, nodes: Sequence[Node], users: Users) -> None:
        self.fused = {x: fused for x in nodes if (fused := _fused(x, users)) is not None}
        absorbed = {x for y, fma in self.fused.items() for x in y.args if x is not fma.operands[2]}
        self.operands: dict[Node, list[Node]] = {}
        self._users: dict[Node, list[Node]] = defaultdict(list)
        self._linear = set()
        for node in sorted(nodes, key=lambda x: x.number):
            args = self.fused[node].operands if node in self.fused else node.args
            self.operands[node] = [x for x in dict.fromkeys(args) if not is_fixed(x)]
            if node not in absorbed and node.op not in _PLACED:
                for operand in self.operands[node]:
                    if operand.region.depth >= node.region.depth - _is_body(node):
                        self._users[operand].append(node)
                factors = args[:2] if node in self.fused or node.op == "mul" else ()
                if any(len(users[x]) > _MOST_SUMS for x in factors if x.op != "constant"):
                    continue
                if any(x.op == "constant" for x in factors) or (node.op in _LINEAR and not factors):
                    self._linear.add(node)

    def order(self, wanted: Sequence[Node], done: Container[Node]) -> Iterator[Node]:
        """The nodes to compute, each of which is to be `done` before the next is asked for."""
        pending = list(wanted[::-1])
        while pending:
            node = pending[-1]
            if node in done or is_fixed(node):
                pending.pop()
            elif missing := [x for x in self.operands[node][::-1] if x not in done]:
                pending += missing
            else:
                yield from self._with_followers(node, done)

    def _with_followers(self, first: Node, done: Container[Node]) -> Iterator[Node]:
        """A node, and the nodes near it that are linear or that are the last use of a value."""
        operands, users, candidates = self.operands, self._users, [first]
        while candidates:
            if (node := candidates.pop()) in done or node.region is not first.region:
                continue
            if not all(map(done.__contains__, operands[node])):
                continue
            if not (node is first or node in self._linear or self._is_last_use(node, done)):
                continue
            yield node
            for value in (*operands[node], node):
                if len(near := users.get(value, ())) <= _MOST_USERS:
                    candidates += near[::-1]

    def _is_last_use(self, node: Node, done: Container[Node]) -> bool:
        return any(
            x.region is node.region and all(user is node or user in done for user in self._users[x])
            for x in self.operands[node]
        )


def is_fixed(node: Node) -> bool:
    """Whether a node is a constant or a known entry of a shared input, read at each use."""
    if node.op == "load":
        return node.detail[0].kind == "shared" and node.args[0].op == "constant"
    return node.op == "constant"


def _is_body(node: Node) -> bool:
    """Whether a node lies in the body of a loop, whose carried values lie just outside it."""
    return node.region.parent is not None and node.region.parent.owner is node.region.owner


def _fused(node: Node, users: Users) -> Fused | None:
    if node.op in ("add", "sub") and node.dtype.kind == "f":
        for side in 1, 0:
            term = node.args[side]
            if term.op == "mul" and term.region is node.region and len(users[term]) == 1:
                negated = 2 - 2 * side if node.op == "sub" else None
                return Fused((term.args[0], term.args[1], node.args[1 - side]), negated)
    return None
