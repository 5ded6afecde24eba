"""The decorators that compile hot loops with Numba, and their disk cache."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.registry import CPUDispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime a function cannot allocate, and pays no reference counting on arrays.
KERNEL_OPTIONS = {"_nrt": False, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_READ_BY_KERNELS = ("_arrays.py", "_compile.py", "scenario.py", "shops.py", "state.py", "tuning.py")


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, for other compiled code to call."""
    return _without_wrapper(function, KERNEL_OPTIONS)


def inlined_kernel(function: Function) -> Function:
    """A kernel that is called for every product, where passing its arrays would cost too much."""
    return _without_wrapper(function, KERNEL_OPTIONS | {"forceinline": True})


def spliced_kernel(function: Function) -> Function:
    """A short kernel that calls long ones, and so is copied into its callers before compiling.

    Numba optimises all that a function calls once more, so a layer costs as much as all below it.
    """
    return _without_wrapper(function, KERNEL_OPTIONS | {"inline": "always"})


def entry_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, with the wrapper that lets Python call it."""
    return _compile(function, KERNEL_OPTIONS)


class _Inner(CPUDispatcher):  # type: ignore[misc]
    """A wrapper for Python takes long to compile, so Python runs such a kernel uncompiled."""

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """A constant has a type of its own, for which Numba would compile the kernel again."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


def _without_wrapper(function: Function, options: dict[str, Any]) -> Function:
    compiled: Any = _compile(function, options | {"no_cpython_wrapper": True})
    if isinstance(compiled, CPUDispatcher):  # it is not under NUMBA_DISABLE_JIT
        compiled.__class__ = _Inner
    return cast(Function, compiled)


def _compile(function: Function, options: dict[str, Any]) -> Function:
    folder = cache_folder()
    # Numba reads this setting while it decorates, so other users of Numba are not affected.
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        compiler = numba.njit(cache=bool(folder), **options)
        return cast(Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = usual


@cache
def cache_folder() -> str:
    """A writable folder for this exact compiled source, or "" if there is none.

    Numba notices a change in a function's own file but not in its callees', so the folder is
    named after a digest of every file that holds compiled code, or constants that it reads.
    """
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"slotwise._compile" in source or path.name in _READ_BY_KERNELS:
            digest.update(source)
    with suppress(OSError, RuntimeError):  # no home, or a read-only one
        root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(root, "slotwise", digest.hexdigest()[:16])
        folder.mkdir(parents=True, exist_ok=True)
        return str(_writable(folder))
    return ""


def _writable(folder: Path) -> Path:
    """Numba reads no cache that it cannot write, so one in a read-only image is copied."""
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        copy, owner = Path(tempfile.mkdtemp(prefix="slotwise-")), os.getpid()

        @atexit.register
        def remove() -> None:
            if os.getpid() == owner:  # a forked worker leaves it to the others
                shutil.rmtree(copy, ignore_errors=True)

        for path in folder.glob("*/*"):
            (copy / path.parent.name).mkdir(exist_ok=True)
            shutil.copyfile(path, copy / path.relative_to(folder))
        return copy
    return folder


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba sends this event only when it finds nothing in the cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__ or ""
        if not self.announced and ours.startswith("slotwise."):
            self.announced = True
            later = "Later runs skip this." if cache_folder() else "Set XDG_CACHE_HOME to keep it."
            print(f"slotwise is compiling, for a minute or two. {later}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
