"""The decorators that compile hot loops. All that rests on Numba's private parts is in this folder.

`cache` keeps compiled code on disk, and `linking` has each kernel compiled once. `pinned` passes a
state by its address. `first_start` runs kernels as plain Python while another process compiles.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.registry import CPUDispatcher
from numba.extending import overload

from slotwise.compiled.cache import DiskCache, writable_folder
from slotwise.compiled.first_start import this_thread
from slotwise.compiled.linking import Link, resolve

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime a function cannot allocate, and pays no reference counting on arrays.
OPTIONS = {"_nrt": False, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, for other compiled code to call."""
    return _compiled(function, _Separate, _INNER)


def inlined_kernel(function: Function) -> Function:
    """A short kernel that is copied into its callers, since a call would cost too much."""
    return _compiled(function, _Inner, _INNER | {"forceinline": True})


def entry_kernel(function: Function) -> Function:
    """A kernel with the wrapper that lets Python call it."""
    return _compiled(function, _Entry, OPTIONS)


def chosen_by_type(choose: Callable[[type], Callable[..., Any]]) -> Callable[..., Any]:
    """A function that calls `choose(type(state))`, where `state` is its first argument.

    Compiled code makes that choice as it compiles. A kernel that was passed as an argument would
    defeat the disk cache.
    """

    def call(state: Any, *arguments: Any) -> Any:
        return choose(type(state))(state, *arguments)

    @overload(call, jit_options=_INNER, strict=False)  # type: ignore[untyped-decorator]
    def _choose(state: Any, *arguments: Any) -> Callable[..., Any]:
        return choose(state.instance_class)

    return call


class _Entry(CPUDispatcher):  # type: ignore[misc]
    def __call__(self, *arguments: Any) -> Any:
        if this_thread.interprets:
            return self.py_func(*arguments)
        return CPUDispatcher.__call__(self, *arguments)


class _Inner(CPUDispatcher):  # type: ignore[misc]
    """A wrapper for Python takes long to compile, so Python runs such a kernel uncompiled."""

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """A constant has a type of its own, for which Numba would compile the kernel again."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _Separate(_Inner):
    def get_overload(self, kinds: Any) -> str:
        return resolve(Link(self.py_func.__module__, self.py_func.__name__, tuple(kinds)))


def _compiled(function: Function, kind: type, options: dict[str, Any]) -> Function:
    dispatcher = numba.njit(**options)(function)
    if isinstance(dispatcher, CPUDispatcher):  # it is not under NUMBA_DISABLE_JIT
        dispatcher.__class__, dispatcher._cache = kind, DiskCache(function)
    return cast(Function, dispatcher)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba sends this event only when it finds nothing in the cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__ or ""
        if not self.announced and ours.startswith("slotwise."):
            self.announced = True
            later = (
                "Later runs skip this." if writable_folder() else "Set XDG_CACHE_HOME to keep it."
            )
            print(f"slotwise is compiling, for up to a minute. {later}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
