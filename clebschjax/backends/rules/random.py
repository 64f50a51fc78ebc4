"""Random bits."""

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.tables import Value, each
from clebschjax.backends.compiler.graph import Node
from clebschjax.backends.compiler.numbers import Complex
from clebschjax.backends.compiler.translate import Site, rule

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


@rule("threefry2x32")
def _threefry(site: Site, *operands: Value) -> list[Value]:
    pairs = each(_encrypted, *operands)
    return [each(lambda pair: pair.real, pairs), each(lambda pair: pair.imag, pairs)]


def _encrypted(first_key: Node, second_key: Node, a: Node, b: Node) -> Complex:
    """Twenty rounds of Threefry, after Salmon, Moraes, Dror and Shaw. Two words make one entry."""
    keys = first_key, second_key, s.xor(s.xor(first_key, second_key), _PARITY)
    a, b = s.add(a, first_key), s.add(b, second_key)
    for group in range(1, 6):
        for count in _ROTATIONS[1 - group % 2]:
            a = s.add(a, b)
            b = s.xor(a, s.either(s.shift("shl", b, count), s.shift("lshr", b, 32 - count)))
        a, b = s.add(a, keys[group % 3]), s.add(b, s.add(keys[(group + 1) % 3], group))
    return Complex(a, b)
