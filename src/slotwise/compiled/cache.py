"""Compiled code on disk, under a digest of the source that it was made from.

Numba's own cache goes by file times, which an image's layers lose, and misses a change in a
callee's file. It also reads no folder that it cannot write.
"""

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize, sigutils
from numba.core.registry import cpu_target

from slotwise._files import replacing
from slotwise.compiled.linking import links_of, resolve
from slotwise.errors import InputError

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (slotwise[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_DRIVERS: dict[type, str] = {}


def depends_on(state: type, module: str) -> None:
    """A kernel that is given such a state calls that module's, although it does not import it."""
    _DRIVERS[state] = module


def folder() -> Path | None:
    with suppress(RuntimeError):  # no home
        root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        return Path(root, "slotwise")
    return None


def writable_folder() -> Path | None:
    with suppress(OSError):
        if path := folder():
            path.mkdir(parents=True, exist_ok=True)
            return path if os.access(path, os.W_OK) else None
    return None


def path_for(module: str, name: str, *details: Any) -> Path | None:
    """It differs with the source of all that `module` imports, the compiler and the processor."""
    tools = numba.__version__, sys.version_info[:2], numba.config.BOUNDSCHECK, _processor()
    key = _digest(repr((source_digest(module), tools, details)).encode())
    return (root := folder()) and root / f"{module}.{name}-{key}"


def write(path: Path | None, content: bytes) -> None:
    """Whole or not at all, since other processes may be reading."""
    if path:
        with suppress(InputError), replacing(path) as draft:
            draft.write_bytes(content)


@cache
def source_digest(module: str) -> str:
    found, waiting = {module}, [module]
    while waiting:
        waiting += (new := _read(waiting.pop())[1] - found)
        found |= new
    return _digest("".join(_read(name)[0] for name in sorted(found)).encode())


class DiskCache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            links, stored = pickle.loads((self._path(signature) or Path()).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        context.refresh()
        for link in links:
            resolve(link)
        return compiler.CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            content = serialize.dumps((links_of(result.library), result._reduce()))
            write(self._path(signature), content)

    def _path(self, signature: Any) -> Path | None:
        kinds = sigutils.normalize_signature(signature)[0]
        classes = (getattr(kind, "instance_class", None) for kind in kinds)
        drivers = [source_digest(_DRIVERS[state]) for state in classes if state in _DRIVERS]
        function = self._function
        return path_for(function.__module__, function.__name__, list(map(str, kinds)), drivers)


@cache
def _read(module: str) -> tuple[str, frozenset[str]]:
    """Its digest, and the modules that it imports."""
    if module not in _sources():
        return "", frozenset()
    source, imported = _sources()[module].read_text("utf-8"), set[str]()
    for parent, names in _IMPORT.findall(source):
        members = (f"{parent}.{name}" for name in re.findall(r"\w+", names))
        imported |= {member if member in _sources() else parent for member in members}
    return _digest(source.encode()), frozenset(imported)


@cache
def _sources() -> dict[str, Path]:
    def name(path: Path) -> str:
        return ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)

    return {name(path).removesuffix(".__init__"): path for path in _PACKAGE.rglob("*.py")}


@cache
def _processor() -> Any:
    return cpu_target.target_context.codegen().magic_tuple()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]
