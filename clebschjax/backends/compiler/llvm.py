"""Turning the IR of LLVM into machine code in this process, through llvmlite."""

import ctypes
import hashlib
import os
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

from clebschjax.backends.compiler.graph import Unsupported

# The first version that reads opaque pointers.
_OLDEST_LLVM = 15


@cache
def binding() -> Any:
    """The module `llvmlite.binding`, ready for use."""
    try:
        import llvmlite.binding as llvm  # type: ignore[import-untyped]

        if llvm.llvm_version_info[0] < _OLDEST_LLVM:
            raise Unsupported(f"an llvmlite whose LLVM is older than version {_OLDEST_LLVM}")
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"llvmlite, which cannot be loaded ({error})") from error
    return llvm


@cache
def processor() -> tuple[str, str]:
    """The name and the features of this machine's processor."""
    llvm = binding()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def vector_bytes() -> int:
    """The size of a vector register. Without AVX two of them are used as one."""
    return 64 if "+avx512f" in processor()[1].split(",") else 32


class Library:
    """The machine code of a module, which is freed with this object.

    Args:
        source: The module's IR.
        symbols: The addresses of the functions that it declares.
        optimized: Whether its speed matters more than the time to compile it.
    """

    def __init__(
        self, source: str, symbols: Mapping[str, int] | None = None, optimized: bool = True
    ) -> None:
        llvm = binding()
        name, features = processor()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(name, features, opt=2 * optimized, jit=True)
        for symbol, address in (symbols or {}).items():
            llvm.add_symbol(symbol, address)
        # A context keeps every constant that it has seen, so each module gets its own.
        context = new_context()
        code = _persistent(source, machine)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", context), machine)
        weakref.finalize(self, _release, self._engine, context).atexit = False
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        return self._engine.get_function_address(function)


def new_context() -> Any:
    """One that reads opaque pointers, which llvmlite 0.44 has to be asked for."""
    llvm = binding()
    if llvm.llvm_version_info[0] == _OLDEST_LLVM:
        return llvm.context.ContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(True))
    return llvm.create_context()


def _release(engine: Any, context: Any) -> None:
    """An engine must go before its context."""
    engine.close()
    context.close()


@contextmanager
def parsed(source: str, machine: Any) -> Iterator[Any]:
    """The module of some IR, for a machine to emit with LLVM's scheduler off.

    The scheduler would double the spills of our order. Its option is the whole process's, and once
    it has been set it overrides the default of every target.
    """
    llvm = binding()
    with new_context() as context, llvm.parse_assembly(source, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        llvm.set_option("clebschjax", "-enable-misched=false")
        try:
            yield module
        finally:
            llvm.set_option("clebschjax", "-enable-misched=true")


def _object_code(source: str, machine: Any) -> bytes:
    with parsed(source, machine) as module:
        return machine.emit_object(module)


def _persistent(source: str, machine: Any) -> bytes:
    """Keep machine code in JAX's persistent cache, if that is on and is a local folder."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or "://" in folder or not jax.config.values["jax_enable_compilation_cache"]:
        return _object_code(source, machine)
    identity = repr((binding().llvm_version_info, binding().get_process_triple(), processor()))
    path = Path(folder, f"clebschjax-{hashlib.sha256((identity + source).encode()).hexdigest()}.o")
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    code, partial = _object_code(source, machine), path.with_suffix(f".{os.getpid()}.partial")
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(hashlib.sha256(code).digest() + code)
        partial.replace(path)
    return code


def address_of(function: Any) -> int:
    """The address of a function that ctypes knows."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0
