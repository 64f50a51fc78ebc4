"""The spelling of types, constants and operations in the IR of LLVM."""

import struct
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from clebschjax.backends.compiler.graph import BOOL, Node

_INTRINSICS = frozenset({"fabs", "sqrt", "floor", "ceil", "trunc", "rint", "copysign", "fma"})
# For floats, for signed integers, and for unsigned ones or booleans.
_BINARY = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": (None, "srem", "urem"),
    "quotient": (None, "udiv", None),
    "remainder": (None, "urem", None),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    **{op: (None, op, op) for op in ("and", "or", "xor", "shl", "lshr", "ashr")},
}
_COLUMNS = {"f": 0, "i": 1, "u": 2, "b": 2}


@cache
def type_of(dtype: np.dtype, lanes: int = 1) -> str:
    """The type of a number, or of a vector of them if there are several lanes."""
    name = {"float32": "float", "float64": "double", "bool": "i1"}.get(dtype.name)
    return vector_of(name or f"i{8 * dtype.itemsize}", lanes)


def vector_of(name: str, lanes: int) -> str:
    return name if lanes == 1 else f"<{lanes} x {name}>"


def in_memory(dtype: np.dtype) -> np.dtype:
    """A boolean is stored as a byte."""
    return np.dtype(np.uint8) if dtype == BOOL else dtype


def suffix_of(dtype: np.dtype, lanes: int) -> str:
    """How the name of an intrinsic spells a type."""
    name = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_of(dtype)
    return name if lanes == 1 else f"v{lanes}{name}"


def literal(value: Any, dtype: np.dtype, lanes: int) -> str:
    text = f"0x{struct.pack('>d', value).hex()}" if dtype.kind == "f" else str(int(value))
    return text if lanes == 1 else f"<{', '.join([f'{type_of(dtype)} {text}'] * lanes)}>"


class Instructions:
    """Spells instructions, and collects the declarations that they need."""

    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}

    def call(self, result: str, name: str, arguments: Sequence[tuple[str, str]]) -> str:
        """A call of an external function, with the type and the value of each argument."""
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations[f"declare {result} @{name}({types})"] = None
        return f"call {result} @{name}({', '.join(map(' '.join, arguments))})"

    def intrinsic(self, name: str, dtype: np.dtype, lanes: int, operands: Sequence[str]) -> str:
        kind, suffix = type_of(dtype, lanes), suffix_of(dtype, lanes)
        return self.call(kind, f"llvm.{name}.{suffix}", [(kind, x) for x in operands])

    def operation(self, node: Node, operands: Sequence[str], lanes: int) -> str:
        """The instruction for a node that is a function of its operands alone."""
        op, source = node.op, node.args[-1].dtype
        kind = type_of(source, lanes)
        if op in _BINARY:
            return f"{_BINARY[op][_COLUMNS[source.kind]]} {kind} {operands[0]}, {operands[1]}"
        if op in _INTRINSICS:
            return self.intrinsic(op, source, lanes, operands)
        if op == "neg":
            return f"fneg {kind} {operands[0]}"
        if op == "not":
            return f"xor {kind} {operands[0]}, {literal(np.invert(source.type(0)), source, lanes)}"
        if op in ("select", "keep"):
            flag, a, b = operands
            return f"select {vector_of('i1', lanes)} {flag}, {kind} {a}, {kind} {b}"
        how = "bitcast" if op == "bitcast" else _conversion(source, node.dtype)
        return f"{how} {kind} {operands[0]} to {type_of(node.dtype, lanes)}"


def _conversion(source: np.dtype, target: np.dtype) -> str:
    grows = source.itemsize < target.itemsize or source.kind == "b"
    if source.kind == "f":
        return {"f": "fpext" if grows else "fptrunc", "i": "fptosi", "u": "fptoui"}[target.kind]
    if target.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if grows:
        return "sext" if source.kind == "i" else "zext"
    return "bitcast" if source.itemsize == target.itemsize else "trunc"
