"""How kernels are compiled and cached."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import caching, codegen, compiler, compiler_lock, registry

# numba notices edits to a kernel's own file only, but kernels are built from each other.
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
VERSION = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]

# Kernels allocate nothing, so they run without reference counting, whose atomic updates
# would make threads wait on each other.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _Optimised(codegen.JITCodeLibrary):
    """numba would optimise each function alone, and then the whole twice. Once is enough here."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(opt=2)
        passes.run(self._final_module, builder)


class _LinkedOnly(_Optimised):
    """It is optimised, and turned into machine code, only as a part of the kernels that call it."""

    # With no machine code, there is no variable in which to note its Python environment.
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _compiler_into(library: type) -> type:
    class Compiler(compiler.Compiler):
        def define_pipelines(self) -> Any:
            state = self.state
            state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            return super().define_pipelines()

    return Compiler


class _Cache(caching.FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile, which kernels do not need to run."""
        try:
            return self._load_overload(signature, context)
        except Exception:  # A file that a crash has left unfinished can fail in any way.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):  # a full disk, or a damaged index
            self._save_overload(signature, compiled)


def machine_code(module: Any) -> Any:
    """Compile a module of LLVM IR. Its functions last as long as the result does."""
    with compiler_lock.global_compiler_lock:
        library = _Optimised(registry.cpu_target.target_context.codegen(), module.name)
        library.add_ir_module(module)
        library.finalize()
    return library


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk.

    numba falls back to the user's cache folder when the package is read-only. With no
    writable folder at all, the function is compiled in each process.
    """
    function.__qualname__ += f"_{VERSION}"
    compiled = numba.njit(pipeline_class=_compiler_into(_Optimised), **_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It is cached as a part of them."""
    pipeline = _compiler_into(_LinkedOnly)
    return numba.njit(no_cpython_wrapper=True, pipeline_class=pipeline, **_OPTIONS)(function)
