"""The Python face of a compiled policy.

A policy is a named tuple of arrays, its state, and two kernels that work on it. `propose` and
`observe` call those kernels one visitor at a time; the simulator calls them from its own loop.
"""

import io
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numba import typeof
from numba.extending import overload
from numpy.typing import ArrayLike, NDArray

from slotwise._arrays import NO_PURCHASE, Floats, Ints, whole_number
from slotwise._compile import KERNEL_OPTIONS
from slotwise._random import new_stream
from slotwise.errors import InputError
from slotwise.market import checked_layout
from slotwise.optimizer import best_under
from slotwise.optimizer.rules import Rules

STATE_FORMAT = 1

Part = TypeVar("Part", bound=type)
_UNSAVED: dict[type, tuple[str, ...]] = {}


@dataclass(frozen=True, eq=False)
class Setting:
    """What a policy is told."""

    revenue: Floats
    slots: int
    horizon: int | None
    position_effects: Floats | None
    seed: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.revenue), self.slots


@dataclass(frozen=True, eq=False)
class History:
    """A log as counts: wins ≈ attraction × exposure for each pair, both N×K."""

    wins: Floats
    exposure: Floats
    no_purchases: float
    typical_attraction: Floats  # K: of a product that nothing is known about
    feature_effects: Floats | None = None  # on log appeal, for each column of encoded features


class BuiltInPolicy:
    name: ClassVar[str]
    needs: ClassVar[tuple[str, ...]] = ()  # the fields of Setting that must not be None
    round_based: ClassVar[bool] = True  # False: it repeats a layout until nobody buys
    assumes_attractions_up_to_one: ClassVar[bool] = False
    reconstruction: ClassVar[bool] = False

    def __init__(self, setting: Setting, state: Any, **options: Any) -> None:
        self._setting = setting
        self._options = options
        self._state = state
        self._stream = new_stream(setting.seed)
        self._refresh()

    def propose(self) -> Ints:
        """The next layout: a product index for each slot, or -1 for an empty one."""
        items = np.empty(self._setting.slots, np.int64)
        self._call("propose", self._stream, items)
        return items

    def observe(self, items: ArrayLike, chosen_slot: int | None) -> None:
        """Learn that a visitor saw `items` and bought from `chosen_slot`, or nothing if None."""
        self._call("observe", *self._checked_feedback(items, chosen_slot))

    def indices(self) -> Floats:
        """The attractions, products × slots, for which the next layout is the best."""
        raise NotImplementedError

    def to_bytes(self) -> bytes:
        """Everything that `slotwise.restore_policy` needs to go on exactly from here."""
        setting = self._setting
        inputs = {"revenue": setting.revenue, "position_effects": setting.position_effects}
        arrays: dict[str, Any] = dict(self._arrays())
        options = {}
        for name, value in (inputs | self._options).items():
            if isinstance(value, np.ndarray):
                arrays[f"input.{name}"] = value
            else:
                options[name] = value
        header = {"format": STATE_FORMAT, "name": self.name, "options": options}
        header |= {"slots": setting.slots, "horizon": setting.horizon}
        arrays["header"] = np.array(json.dumps(header))
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()

    @property
    def _visitor(self) -> Floats:
        """Where the caller writes a visitor's encoded context before `propose` and `observe`."""
        return np.empty(0)

    def _refresh(self) -> None:
        """Recompute all that follows from the counts, after they were set from outside."""

    def _warm_start(self, history: History) -> None:
        raise InputError(f"{self.name} cannot start from a model; auto can.")

    def _propose_under(self, rules: Rules) -> Ints:
        revenue = self._setting.revenue
        # Far below any real difference, but it gives identical products equal chances.
        jitter = 1.0 + 1e-9 * self._generator().random(len(revenue))
        return best_under(rules, self.indices(), revenue * jitter).items

    def _with_catalog(self, revenue: Floats, **changes: Any) -> Self:
        """This policy for a catalog that was repriced, or has grown at its end."""
        grown = type(self)(replace(self._setting, revenue=revenue), **self._options | changes)
        learned = dict(self._arrays())
        for name, array in grown._arrays():
            corner = tuple(map(slice, np.minimum(array.shape, learned[name].shape)))
            array[corner] = learned[name][corner]
        grown._refresh()
        return grown

    def _generator(self) -> np.random.Generator:
        generator = np.random.default_rng(self._stream)
        self._stream[:] = generator.bit_generator.random_raw(1)
        return generator

    def _arrays(self) -> Iterator[tuple[str, NDArray[Any]]]:
        yield "stream", self._stream
        yield from _learned_arrays("state", self._state)

    def _checked_feedback(self, items: ArrayLike, chosen_slot: int | None) -> tuple[Ints, int]:
        layout = checked_layout(items, *self._setting.shape)
        if chosen_slot is None:
            return layout, NO_PURCHASE
        slot = whole_number("chosen_slot (None for no purchase)", chosen_slot, 0, len(layout) - 1)
        if layout[slot] < 0:
            raise InputError(f"chosen_slot is {slot}, but that slot was empty.")
        return layout, slot

    def _call(self, step: str, *arguments: Any, kernel: Any = None) -> None:
        # Numba's dispatcher would work out the type of every array in the state on each call.
        key = type(self._state), step
        if key not in _ENTRY_POINTS:
            signature = tuple(map(typeof, (self._state, *arguments)))
            _ENTRY_POINTS[key] = (kernel or _KERNELS[key[0]][step]).compile(signature)
        _ENTRY_POINTS[key](self._state, *arguments)


def unsaved(*fields: str) -> Callable[[Part], Part]:
    """Marks the fields of a state that follow from the setting, or are only scratch space."""

    def mark(part: Part) -> Part:
        _UNSAVED[part] = fields
        return part

    return mark


def _learned_arrays(path: str, part: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(part, np.ndarray):
        yield path, part
    for field in getattr(part, "_fields", ()):
        if field not in _UNSAVED.get(type(part), ()):
            yield from _learned_arrays(f"{path}.{field}", getattr(part, field))


_KERNELS: dict[type, dict[str, Any]] = {}
_ENTRY_POINTS: dict[tuple[type, str], Callable[..., None]] = {}


def register(state: type, propose: Callable[..., None], observe: Callable[..., None]) -> None:
    """Name a state's kernels: propose(state, stream, items), observe(state, items, chosen_slot)."""
    _KERNELS[state] = {"propose": propose, "observe": observe}


# Compiled code finds a policy's kernels by the type of its state, as it compiles. Passing the
# kernels themselves as arguments would defeat Numba's disk cache.


def propose_with(state: Any, stream: Any, items: Ints) -> None:
    raise NotImplementedError("only for compiled code")


def observe_with(state: Any, items: Ints, chosen_slot: int) -> None:
    raise NotImplementedError("only for compiled code")


def _choose_propose(state: Any, stream: Any, items: Any) -> Callable[..., None]:
    step = _KERNELS[state.instance_class]["propose"]
    return lambda state, stream, items: step(state, stream, items)


def _choose_observe(state: Any, items: Any, chosen_slot: Any) -> Callable[..., None]:
    step = _KERNELS[state.instance_class]["observe"]
    return lambda state, items, chosen_slot: step(state, items, chosen_slot)


overload(propose_with, jit_options=KERNEL_OPTIONS, inline="always", strict=False)(_choose_propose)
overload(observe_with, jit_options=KERNEL_OPTIONS, inline="always", strict=False)(_choose_observe)
