"""Random bits."""

from functools import partial

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.tables import Value
from clebschjax.backends.compiler.graph import Node
from clebschjax.backends.compiler.translate import KernelVisit, rule

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


@rule("threefry2x32")
def _threefry(visit: KernelVisit, *operands: Value) -> list[Value]:
    """The two results share their nodes, if a loop finds them in one turn."""
    return [visit.each(partial(_word, k), *operands, costly=True) for k in range(2)]


def _word(which: int, *operands: Node) -> Node:
    return _encrypted(*operands)[which]


def _encrypted(first_key: Node, second_key: Node, a: Node, b: Node) -> tuple[Node, Node]:
    """Twenty rounds of Threefry, after Salmon, Moraes, Dror and Shaw."""
    keys = first_key, second_key, s.xor(s.xor(first_key, second_key), _PARITY)
    a, b = s.add(a, first_key), s.add(b, second_key)
    for group in range(1, 6):
        for count in _ROTATIONS[1 - group % 2]:
            a = s.add(a, b)
            b = s.xor(a, s.either(s.shift("shl", b, count), s.shift("lshr", b, 32 - count)))
        a, b = s.add(a, keys[group % 3]), s.add(b, s.add(keys[(group + 1) % 3], group))
    return a, b
