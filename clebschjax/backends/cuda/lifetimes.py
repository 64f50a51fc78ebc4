"""Where the values of rendered IR are alive, and keeping some of them in memory instead.

The IR is structured: a value is defined above its uses, and a loop is one stretch of lines.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, count

_VALUE = re.compile(r"%v\d+\b")
_INCOMING = re.compile(r"\[(%v\d+), %([\w.]+)\]")


def most_alive(lines: Sequence[str]) -> int:
    """The most values that are needed at one time."""
    labels = {line[:-1]: k for k, line in enumerate(lines) if line.endswith(":")}
    jumps = ((labels.get(x[10:], k), k) for k, x in enumerate(lines) if x.startswith("br label %"))
    loops, changes = [(start, end) for start, end in jumps if start < end], [0] * (len(lines) + 1)
    for first, last in _lifetimes(lines).values():
        # What a loop takes from outside it needs at every turn.
        last = max((end for start, end in loops if first < start <= last <= end), default=last)
        changes[first] += 1
        changes[last] -= 1
    return max(accumulate(changes))


def kept_in_memory(
    lines: Sequence[str], cuts: Sequence[int], types: Mapping[str, str], place: Callable[[], str]
) -> list[str]:
    """The same code, which can be entered at each of the cuts.

    A value that is needed across a cut is stored when it is computed, and loaded at each use.

    Args:
        cuts: Lines, in order. A loop around one must have one too, right after its phis.
        place: Gives the instruction for a pointer to another eight bytes.
    """
    places = {
        name: place()
        for name, (first, last) in _lifetimes(lines).items()
        if bisect_right(cuts, first) != bisect_right(cuts, last)
    }
    ends, numbers = _ends(lines), count()
    before: list[list[str]] = [[] for _ in lines]

    def access(name: str, line: int, storing: bool) -> str:
        new = f"%kept{next(numbers)}"
        how = f"store {types[name]} {name}" if storing else f"{new} = load {types[name]}"
        before[line] += [f"{new}.at = {places[name]}", f"{how}, ptr {new}.at"]
        return new

    def read(name: str, line: int) -> str:
        return access(name, line, storing=False) if name in places else name

    # All stores come first, since a line may need the value that is stored just before it.
    for k, line in enumerate(lines):
        if (name := _parts(line)[0]) in places:
            after = next(n for n in count(k + 1) if not _parts(lines[n])[1].startswith("phi "))
            access(name, after, storing=True)

    def rewritten(k: int, line: str) -> str:
        name, rest = _parts(line)
        if rest.startswith("phi "):
            rest = _INCOMING.sub(lambda x: f"[{read(x[1], ends[x[2]])}, %{x[2]}]", rest)
        else:
            rest = _VALUE.sub(lambda x: read(x[0], k), rest)
        return f"{name} = {rest}" if name else rest

    changed = [rewritten(k, line) for k, line in enumerate(lines)]
    return [x for added, line in zip(before, changed, strict=True) for x in (*added, line)]


def _parts(line: str) -> tuple[str, str]:
    """The name that a line defines, if any, and its instruction."""
    name, _, rest = line.partition(" = ")
    return (name, rest) if line.startswith("%") else ("", line)


def _ends(lines: Sequence[str]) -> dict[str, int]:
    """The last line of each basic block."""
    starts = [k for k, line in enumerate(lines) if line.endswith(":")]
    return {lines[a][:-1]: b - 1 for a, b in zip(starts, [*starts[1:], len(lines)], strict=True)}


def _lifetimes(lines: Sequence[str]) -> dict[str, tuple[int, int]]:
    """The line of each value's definition, and that of its last use."""
    first = {_parts(line)[0]: k for k, line in enumerate(lines) if _VALUE.match(line)}
    last = dict(first)
    for name, k in _uses(lines):
        last[name] = max(last[name], k)
    return {name: (k, last[name]) for name, k in first.items()}


def _uses(lines: Sequence[str]) -> Iterator[tuple[str, int]]:
    """A phi reads its operand at the end of the block that it comes from."""
    ends = _ends(lines)
    for k, line in enumerate(lines):
        if (rest := _parts(line)[1]).startswith("phi "):
            yield from ((name, ends[block]) for name, block in _INCOMING.findall(rest))
        else:
            yield from ((name, k) for name in _VALUE.findall(rest))
