"""Running PTX on a CPU, by writing each instruction as a statement of C.

The meanings are those of NVIDIA's "Parallel Thread Execution ISA". An instruction or a modifier
that is not known here is an error, and so is an access that is not aligned.
"""

import ctypes
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from clebschjax.backends.compiler import llvm
from clebschjax.backends.cuda.thread import ENTRY

TICK = 2**24
"""How far the clock moves each time that it is read."""

_PRELUDE = (
    f"#define TICK {TICK}\n"
    + r"""
typedef unsigned char u8, pred; typedef unsigned short u16; typedef unsigned u32;
typedef signed char s8; typedef short s16; typedef int s32;
typedef unsigned long long u64; typedef long long s64; typedef float f32; typedef double f64;
typedef union {
    u64 u64; s64 s64; f64 f64; u32 u32; s32 s32; f32 f32; u16 u16; s16 s16; u8 u8; s8 s8; pred pred;
} Register;
static u64 clock64;
static u64 aligned(u64 address, u64 size) { if (address % size) __builtin_trap(); return address; }
static u64 ones(u32 count) { return count >= 64 ? -1ull : (1ull << count) - 1; }
static u32 least(u32 a, u32 b) { return a < b ? a : b; }
static u64 saturated(f64 x, u32 bits, int sign) {
    if (x != x) return bits == 64 ? 1ull << 63 : 0;
    u64 top = ones(bits - sign);
    if (x >= (f64)top) return top;
    return !sign ? (x <= 0 ? 0 : (u64)x) : x <= -(f64)top - 1 ? ~top : (u64)(s64)x;
}
static u32 permuted(u64 bytes, u32 choices) {
    u32 result = 0;
    for (int k = 3; k >= 0; k--) {
        u32 choice = choices >> 4 * k;
        s8 byte = bytes >> 8 * (choice & 7);
        result = result << 8 | (u8)(choice & 8 ? byte >> 7 : byte);
    }
    return result;
}
static u64 extracted(u64 x, u8 start, u8 count, u32 bits, int sign) {
    u64 mask = start < bits ? ones(least(count, bits - start)) : 0;
    int negative = sign && count && x >> least(start + count - 1, bits - 1) & 1;
    return (mask ? x >> start & mask : 0) | (negative ? ~mask : 0);
}
static u64 inserted(u64 field, u64 x, u8 start, u8 count) {
    return start >= 64 ? x : x & ~(ones(count) << start) | (field & ones(count)) << start;
}
"""
)

# The value of an instruction whose operands all have its type. `f` ends a function of float32.
_ANY = {"mov": "{a}", "cvta": "{a}", "add": "{a} + {b}", "sub": "{a} - {b}", "neg": "-{a}"}
_FLOAT = _ANY | {
    "mul": "{a} * {b}",
    "div": "{a} / {b}",
    "rcp": "1 / {a}",
    "fma": "__builtin_fma{f}({a}, {b}, {c})",
    "abs": "__builtin_fabs{f}({a})",
    "sqrt": "__builtin_sqrt{f}({a})",
    "min": "__builtin_fmin{f}({a}, {b})",
    "max": "__builtin_fmax{f}({a}, {b})",
    "copysign": "__builtin_copysign{f}({b}, {a})",
}
_INTEGER = _ANY | {
    "and": "{a} & {b}",
    "or": "{a} | {b}",
    "xor": "{a} ^ {b}",
    "not": "~{a}",
    "abs": "{a} < 0 ? -{a} : {a}",
    "min": "{a} < {b} ? {a} : {b}",
    "max": "{a} < {b} ? {b} : {a}",
    # A GPU does not trap.
    "div": "{b} ? (__int128){a} / {b} : -1",
    "rem": "{b} ? (__int128){a} % {b} : -1",
    "prmt": "permuted((u64){b} << 32 | {a}, {c})",
    "bfe": "extracted({a}, {b}, {c}, {bits}, {sign})",
    "bfi": "inserted({a}, {b}, {c}, {d})",
}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
# Without `rn` the assembler may fuse these, or approximate them.
_ROUNDED = frozenset({"add", "sub", "mul", "div", "rcp", "fma", "sqrt"})
_MODIFIERS = {
    *("rn", "global", "to", "nc", "param", "uni", "idx", "v2", "v4", "add", "relaxed", "sys"),
    *("lo", "hi", "wide", "l", "r", "wrap", "clamp", "nan", "num"),
    *_ROUNDINGS,
    *_RELATIONS,
    *(f"{name}u" for name in _RELATIONS),
}
_TYPE = re.compile(r"[busf](8|16|32|64)|pred")


class _Instruction(NamedTuple):
    op: str
    modifiers: list[str]
    types: list[str]
    operands: list[str]

    @property
    def type(self):
        return self.types[-1]

    def read(self, position, kind=None):
        return _read(self.operands[position], kind or self.type)

    def write(self, value, kind=None):
        return _write(self.operands[0], kind or self.type, value)


def _bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


def _read(operand, kind):
    if number := re.fullmatch(r"0[dfDF](\w+)", operand):
        return f"(Register){{0x{number[1]}ull}}.{kind}"
    if operand == "%clock64":
        return "(clock64 += TICK)"
    if operand.endswith(".x"):
        return operand[1:-2]
    if re.match(r"-?\d|table", operand):
        return f"(({kind})(u64){operand}{' & 1' * (kind == 'pred')})"
    return re.sub(r"^%([a-z]+)(\d+)$", r"\1[\2]", operand) + f".{kind}"


def _write(operand, kind, value):
    """An integer is extended to fill its register."""
    if operand == "_":
        return ""
    if kind[0] == "f":
        return f"{_read(operand, kind)} = {value};"
    return f"{_read(operand, 'u64')} = ({kind})({value}){' & 1' * (kind == 'pred')};"


def _entries(operand):
    return operand.strip("{}").replace(" ", "").split(",")


def _memory(x, address, values):
    base, _, offset = address.strip("[]").partition("+")
    size = len(values) * _bits(x.type) // 8
    start = f"word = aligned({_read(base, 'u64')} + {offset or 0}ll, {size});"
    return start, [(value, f"(({x.type} *)word)[{k}]") for k, value in enumerate(values)]


def _load(x):
    if "param" in x.modifiers:
        return x.write(x.operands[1].strip("[]"))
    start, pairs = _memory(x, x.operands[1], _entries(x.operands[0]))
    return start + "".join(_write(value, x.type, place) for value, place in pairs)


def _store(x):
    start, pairs = _memory(x, x.operands[0], _entries(x.operands[1]))
    return start + "".join(f"{place} = {_read(value, x.type)};" for value, place in pairs)


def _atomic(x):
    assert "add" in x.modifiers
    start, [(_, place)] = _memory(x, x.operands[1], [None])
    return start + x.write(f"__sync_fetch_and_add(&{place}, {x.read(2)})")


def _move(x):
    """It may split a word, or put one together."""
    targets, sources = map(_entries, x.operands)
    if len(targets) == len(sources):
        return _plain(x)
    width = _bits(x.type) // max(len(targets), len(sources))
    if len(sources) > 1:
        parts = (f"(u64){_read(s, f'u{width}')} << {width * k}" for k, s in enumerate(sources))
        return x.write(" | ".join(parts))
    parts = (_write(t, f"u{width}", f"word >> {width * k}") for k, t in enumerate(targets))
    return f"word = {x.read(1)};" + "".join(parts)


def _product(x):
    if x.type[0] == "f":
        return _plain(x)
    bits = _bits(x.type)
    kind = f"{x.type[0]}{2 * bits}" if "wide" in x.modifiers else x.type
    value = f"((unsigned __int128){x.read(1)} * {x.read(2)} >> {bits * ('hi' in x.modifiers)})"
    return x.write(f"{value} + {x.read(3, kind)}" if x.op == "mad" else value, kind)


def _shift(x):
    """A count beyond the width shifts everything out."""
    count = f"least({x.read(2, 'u32')}, {_bits(x.type)})"
    if x.op == "shl":
        return x.write(f"(unsigned __int128){x.read(1)} << {count}")
    return x.write(f"(__int128){x.read(1)} >> {count}")


def _funnel(x):
    count = f"({x.read(3)} % 32)" if "wrap" in x.modifiers else f"least({x.read(3)}, 32)"
    both = f"((u64){x.read(2)} << 32 | {x.read(1)})"
    return x.write(f"{both} << {count} >> 32" if "l" in x.modifiers else f"{both} >> {count}")


def _comparison(x):
    (how,), a, b = x.modifiers, x.read(1), x.read(2)
    unordered = f"__builtin_isunordered({a}, {b})" if x.type[0] == "f" else "0"
    if how in ("nan", "num"):
        return x.write(f"{unordered} == {int(how == 'nan')}", "pred")
    return x.write(f"{unordered} ? {int(len(how) == 3)} : {a} {_RELATIONS[how[:2]]} {b}", "pred")


def _conversion(x):
    (target, source), value = x.types, x.read(1)
    if rounding := next(filter(None, map(_ROUNDINGS.get, x.modifiers)), None):
        value = f"__builtin_{rounding}({value})"
    if source[0] == "f" != target[0]:
        value = f"saturated({value}, {_bits(target)}, {int(target[0] == 's')})"
    return x.write(value, target)


def _plain(x):
    is_float = x.type[0] == "f"
    assert not (is_float and x.op in _ROUNDED) or "rn" in x.modifiers
    names = dict(zip("abcd", map(x.read, range(1, len(x.operands))), strict=False))
    names |= {"f": "f" * (x.type == "f32"), "bits": _bits(x.type), "sign": int(x.type[0] == "s")}
    return x.write((_FLOAT if is_float else _INTEGER)[x.op].format(**names))


_RULES = {
    "ld": _load,
    "st": _store,
    "atom": _atomic,
    "mov": _move,
    "mul": _product,
    "mad": _product,
    "shl": _shift,
    "shr": _shift,
    "shf": _funnel,
    "setp": _comparison,
    "cvt": _conversion,
    "selp": lambda x: x.write(f"{x.read(3, 'pred')} ? {x.read(1)} : {x.read(2)}"),
    "bra": lambda x: f"goto {x.operands[0]};",
    "brx": lambda x: f"goto *{x.operands[1]}[{x.read(0, 'u32')}];",
    "ret": lambda x: "return;",
}


def _statement(line):
    label, line = re.fullmatch(r"((?:[$\w]+: ?)*)(.*)", line).groups()
    if line.startswith(".branchtargets"):
        *labels, name, _ = label.split(":")
        targets = ", ".join(f"&&{x}" for x in _entries(line.partition(" ")[2]))
        return "".join(f"{x}:;" for x in labels) + f"static void *{name}[] = {{{targets}}};"
    if not line or line.startswith((".reg", ".pragma")):
        return f"{label};"
    negated, guard, name, rest = re.fullmatch(r"(?:@(!?)(\S+) )?(\S+) ?(.*)", line).groups()
    op, *words = name.split(".")
    modifiers = [x for x in words if not _TYPE.fullmatch(x)]
    types = [x.replace("b", "u") for x in words if _TYPE.fullmatch(x)]
    try:
        assert _MODIFIERS.issuperset(modifiers)
        operands = re.findall(r"\{.*?\}|[^, ]+", rest)
        code = _RULES.get(op, _plain)(_Instruction(op, modifiers, types, operands))
    except (AssertionError, KeyError, ValueError) as error:
        raise NotImplementedError(line) from error
    return f"{label} if ({negated}{_read(guard, 'pred')}) {{{code}}}" if guard else label + code


def translated(ptx):
    """The entry's first parameters are the registers that place a thread."""
    head, body = re.sub(r"//.*", "", ptx).split(")\n{", 1)
    tables = [
        f"_Alignas({align}) static const u8 {name}[{size}]{values};"
        for align, name, size, values in re.findall(r"\.align (\d+) \.b8 (\w+)\[(\d+)\](.*);", head)
    ]
    parameters = ["u32 tid", "u32 ctaid", "u32 nctaid"]
    parameters += [f"u64 {name}" for name in re.findall(r"\w+_param_\d+", head)]
    registers = {
        f"Register {name}[{size}];" if size else f"Register {name};"
        for name, size in re.findall(r"\.reg \.\w+\s+%?(\w+)(?:<(\d+)>)?;", body)
    }
    lines = (" ".join(line.split()).lstrip("{} ") for line in body.split(";"))
    return "\n".join([
        _PRELUDE, *tables, f"void {ENTRY}({', '.join(parameters)}) {{", "u64 word;",
        *sorted(registers), *map(_statement, lines), "}",
    ])  # fmt: skip


class Library:
    """The machine code of some PTX, by the C compiler `cc`."""

    def __init__(self, ptx):
        flags = "-w", "-fwrapv", "-ffp-contract=off", "-fno-strict-aliasing", "-shared", "-fPIC"
        with tempfile.TemporaryDirectory() as folder:
            source, library = Path(folder, "thread.c"), Path(folder, "thread.so")
            source.write_text(translated(ptx), encoding="utf-8")
            subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
            self._library = ctypes.CDLL(library)

    def address(self, function):
        return llvm.address_of(getattr(self._library, function))
