"""The IR of one thread of a GPU, which runs one member after another."""

from collections.abc import Sequence
from typing import NamedTuple

from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.graph import Buffer, Node, Unsupported
from clebschjax.backends.compiler.instructions import type_of
from clebschjax.backends.compiler.render import UNLIKELY, Renderer
from clebschjax.backends.cuda.lifetimes import kept_in_memory, most_alive
from clebschjax.core.arrays import ceil_div

ENTRY = "clebschjax_members"
BLOCK = 64
"""The threads in a block: two warps. Small blocks spread a small ensemble more widely."""
# The parameters of a kernel may take 4,096 bytes.
_MOST_POINTERS = 512
# A thread's position in its block, the block's in the grid, and the number of blocks.
_REGISTERS = "tid", "ctaid", "nctaid"
_REGISTER_BYTES = 255 * 4  # A thread can have no more registers.
# A resumable thread stops after so many cycles: 20 ms at 1.7 GHz, where a watchdog allows 2 s.
_CYCLES = 2**25


class Thread(NamedTuple):
    """A module of IR, and the scratch memory that each of its threads needs.

    Its function `ENTRY` takes pointers to the arrays

        members, inputs…, (those that it updates)…, outputs…, scratch, left, count

    Outputs, and inputs that are not shared, have the members along their last axis. The quick
    function runs all members. One that meets a rare branch is given up and added to the list
    `left`, whose `count` is updated. The careful function runs that list, and updates all that the
    quick one has written.

    A resumable thread stops when its time is up, and the next launch goes on from there. It
    updates all of those arrays, and two more that start as zeros: `places` has two integers for
    each thread, and `stopped` becomes 1 if any thread has more to do.
    """

    source: str
    scratch_bytes: int

    def stack_bytes(self) -> int:
        """An estimate of what the assembler will not fit in registers."""
        return max(8 * most_alive(self.source.split("\n")) - _REGISTER_BYTES, 0)


def thread(analysis: Analysis, inputs: int, careful: bool, resumable: bool) -> Thread:
    """The quick or the careful thread of a graph that has so many inputs."""
    renderer = (_ForResumableThread if resumable else _ForThread)(analysis, careful)
    return Thread(renderer.module(inputs), renderer.scratch_bytes)


class _ForThread(Renderer):
    """Neighbouring threads read and write neighbouring numbers, which a GPU does in one access.

    Each block has its own stretch of the scratch, in which the local buffers of its threads are
    interleaved entry by entry.
    """

    def __init__(self, analysis: Analysis, careful: bool, brief: int | None = None) -> None:
        super().__init__(analysis, 1, careful, brief)
        self._starts: dict[Buffer, int] = {}
        self.scratch_bytes = 0

    def address(self, buffer: Buffer, start: Node, offset: int) -> tuple[str, bool]:
        size = buffer.dtype.itemsize
        base = self.tables[buffer] if buffer.kind == "constant" else f"%array{buffer.source}"
        stride, known = "1", str(offset)
        if buffer.kind == "local":
            base, stride = f"%own{size}", str(BLOCK)
            known = str(BLOCK * (self._start(buffer) // size + offset))
        elif buffer.kind in ("own", "output"):
            base, stride = self._moved(base, size, "%member"), "%members"
            known = self.emit(f"mul i64 %members, {offset}")
        if start.op != "constant":
            index = self.emit(f"sext i32 {self.value(start, 1)} to i64")
            base = self._moved(base, size, self.emit(f"mul i64 {index}, {stride}"))
        return self._moved(base, size, known), False

    def _start(self, buffer: Buffer) -> int:
        """A local buffer gets room at its first use, so a branch that is left out takes none."""
        if buffer not in self._starts:
            self._starts[buffer] = self.scratch_bytes
            self.scratch_bytes += 8 * ceil_div(buffer.size * buffer.dtype.itemsize, 8)
        return self._starts[buffer]

    def _moved(self, pointer: str, size: int, entries: str) -> str:
        return self.emit(f"getelementptr [{size} x i8], ptr {pointer}, i64 {entries}")

    def call_back(self, position: int, arguments: Sequence[str]) -> None:
        raise Unsupported("a callback, which a GPU cannot make")

    def module(self, inputs: int) -> str:
        body = self._member()
        if self._careful:
            wanted, bail = "%count", []
            start = ["%choice = getelementptr i32, ptr %left, i64 %turn"]
            start += _widened("member", "load i32, ptr %choice")
        else:
            wanted, start = "%all", ["%member = add i64 %turn, 0"]
            bail = [
                "bail:",
                *_widened("position", "atomicrmw add ptr %count, i32 1 monotonic"),
                "%place = getelementptr i32, ptr %left, i64 %position",
                "%narrow = trunc i64 %member to i32",
                "store i32 %narrow, ptr %place",
                "br label %next",
            ]
        return "\n".join([
            *self.preamble(),
            *(f"declare i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in _REGISTERS),
            f"define ptx_kernel void @{ENTRY}({self._parameters(inputs)}) nounwind {{",
            "entry:", *self._prologue(), *_widened("wanted", f"load i32, ptr {wanted}"),
            *self._first_turn(), "br label %test",
            "test:",
            "%turn = phi i64 [%start, %entry], [%later, %next]",
            "%more = icmp ult i64 %turn, %wanted",
            "br i1 %more, label %run, label %done",
            "run:", *start, *body, "br label %next", *bail,
            "next:", "%later = add i64 %turn, %threads", *self._last_lines(), "}",
        ])  # fmt: skip

    def _member(self) -> list[str]:
        return self.body("run")

    def _first_turn(self) -> list[str]:
        return ["%start = add i64 %thread, 0"]

    def _last_lines(self) -> list[str]:
        return ["br label %test", "done:", "ret void"]

    def _written(self, outputs: list[str]) -> tuple[list[str], list[str]]:
        """The arrays that are written, and those of them that are updated."""
        written = [*outputs, "%scratch", "%left", "%count"]
        return written, written if self._careful else ["%count"]

    def _parameters(self, inputs: int) -> str:
        outputs = sum(buffer.kind == "output" for buffer in self.analysis.buffers)
        arrays = [f"%array{k}" for k in range(inputs + outputs)]
        read, (written, updated) = ["%all", *arrays[:inputs]], self._written(arrays[inputs:])
        if len(read) + 2 * len(written) > _MOST_POINTERS:
            raise Unsupported(f"its {len(arrays)} arrays, which one launch cannot be given")
        return ", ".join([
            *(f"ptr noalias readonly {name}" for name in read),
            *(f"ptr {name}.before" for name in updated),
            *(f"ptr noalias {name}" for name in written),
        ])  # fmt: skip

    def _prologue(self) -> list[str]:
        """Where this thread is in the grid, how many members there are, and its own scratch."""
        reads = ((name, f"call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()") for name in _REGISTERS)
        return [
            *(line for read in reads for line in _widened(*read)),
            *_widened("members", "load i32, ptr %all"),
            f"%threads = mul i64 %nctaid, {BLOCK}",
            f"%before = mul i64 %ctaid, {BLOCK}",
            "%thread = add i64 %before, %tid",
            f"%stretch = getelementptr [{self.scratch_bytes} x i8], ptr %scratch, i64 %before",
            *(f"%own{n} = getelementptr [{n} x i8], ptr %stretch, i64 %tid" for n in (1, 2, 4, 8)),
        ]


class _ForResumableThread(_ForThread):
    """It can stop between members, and at a turn of a loop over segments or over longer parts.

    Its place is the turn of its member, and the number of the pause that it stopped at, or zero.
    """

    def __init__(self, analysis: Analysis, careful: bool) -> None:
        super().__init__(analysis, careful, brief=2)
        self._pauses: list[str] = []
        self._clock = self.instructions.call("i64", "llvm.nvvm.read.ptx.sreg.clock64", [])

    def pause(self, label: str) -> None:
        self._pauses.append(label)
        for line in self._unless_late(label, f"{label}.stop"):
            self.write(line)
        self.write(f"{label}.stop:\nstore i32 {len(self._pauses)}, ptr %pause.at\nbr label %stop")

    def _unless_late(self, onward: str, otherwise: str) -> list[str]:
        return [
            f"%{onward}.now = {self._clock}",
            f"%{onward}.spent = sub i64 %{onward}.now, %began",
            f"%{onward}.late = icmp ugt i64 %{onward}.spent, {_CYCLES}",
            f"br i1 %{onward}.late, label %{otherwise}, label %{onward}{UNLIKELY}",
        ]

    def _member(self) -> list[str]:
        # The last line is a mark for the branch that ends the body.
        lines = "\n".join(["fresh:", *self.body("fresh"), ""]).split("\n")
        labels = {f"{label}:" for label in self._pauses}
        cuts = [k for k, line in enumerate(lines) if line in labels]
        types = {name: type_of(node.dtype) for node, name in self._names.items()}
        ways = " ".join(f"i32 {k}, label %{label}" for k, label in enumerate(self._pauses, 1))
        return [
            "%pause = load i32, ptr %pause.at",
            "store i32 0, ptr %pause.at",
            f"switch i32 %pause, label %fresh [{ways}]",
            *kept_in_memory(lines, cuts, types, self._another_word),
        ]

    def _another_word(self) -> str:
        self.scratch_bytes += 8
        return f"getelementptr [8 x i8], ptr %own8, i64 {BLOCK * (self.scratch_bytes // 8 - 1)}"

    def _first_turn(self) -> list[str]:
        return [
            f"%began = {self._clock}",
            "%passed.at = getelementptr i32, ptr %places, i64 %thread",
            "%pause.at = getelementptr i32, ptr %passed.at, i64 %threads",
            *_widened("passed", "load i32, ptr %passed.at"),
            "%start = add i64 %thread, %passed",
        ]

    def _last_lines(self) -> list[str]:
        return [
            "%passing = sub i64 %later, %thread",
            "%passing.32 = trunc i64 %passing to i32",
            "store i32 %passing.32, ptr %passed.at",
            *self._unless_late("test", "stop"),
            "stop:", "store i32 1, ptr %stopped", "br label %done",
            "done:", "ret void",
        ]  # fmt: skip

    def _written(self, outputs: list[str]) -> tuple[list[str], list[str]]:
        written = [*super()._written(outputs)[0], "%places", "%stopped"]
        return written, written


def _widened(name: str, instruction: str) -> list[str]:
    """Name the result of an instruction, after taking it from 32 bits to 64."""
    return [f"%{name}.32 = {instruction}", f"%{name} = zext i32 %{name}.32 to i64"]
