"""Lets a kernel call another by a symbol, as one shared library calls another.

Numba would copy the callee into each caller and optimise it again, with all that it calls in turn.
"""

import copy
import hashlib
from importlib import import_module
from typing import Any, NamedTuple

from llvmlite import binding


class Link(NamedTuple):
    module: str
    name: str
    kinds: tuple[Any, ...]  # of its arguments


_LINKS: dict[str, Link] = {}


def resolve(link: Link) -> str:
    """Compile or load the kernel. Returns its symbol, which is the same in every process."""
    digest = hashlib.sha256(repr(list(map(str, link.kinds))).encode()).hexdigest()
    symbol = f"{link.module}.{link.name}.{digest[:16]}"
    if symbol not in _LINKS:
        dispatcher = getattr(import_module(link.module), link.name)
        dispatcher.compile(link.kinds)
        result = dispatcher.overloads[link.kinds]
        declared = copy.copy(result.fndesc)
        binding.add_symbol(symbol, result.library.get_pointer_to_function(declared.mangled_name))
        declared.mangled_name = symbol
        dispatcher.targetctx.insert_user_function(symbol, declared, [])
        _LINKS[symbol] = link
    return symbol


def links_of(library: Any) -> list[Link]:
    """Those that must be resolved before this code is loaded."""
    return [_LINKS[each.name] for each in library._final_module.functions if each.name in _LINKS]
