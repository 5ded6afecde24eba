"""The learner's number for each product id."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

MAX_PASSING = 50_000
_MAX_PASSING_PAIRS = 2_000_000  # it leaves room for two pages of the most slots


class Numbering:
    """A catalog's product keeps its number for good. Any other is *passing*.

    Past a limit, the passing product that was least recently in a lesson gives up its number.
    """

    def __init__(self, slots: int, saved: Mapping[str, Any] | None = None) -> None:
        saved = saved or {"ids": [], "passing": []}
        self.most_passing = min(MAX_PASSING, _MAX_PASSING_PAIRS // slots)
        self.numbers: dict[str, int] = {item: number for number, item in enumerate(saved["ids"])}
        self.passing: OrderedDict[str, tuple[float, float]] = (
            OrderedDict(  # its last price and cost
                (item, (price, cost)) for item, price, cost in saved["passing"]
            )
        )

    def saved(self) -> dict[str, Any]:
        return {
            "ids": sorted(self.numbers, key=self.numbers.__getitem__),
            "passing": [(item, *amounts) for item, amounts in self.passing.items()],
        }

    def keep(self, item: str) -> int:
        self.passing.pop(item, None)
        return self.numbers.setdefault(item, len(self.numbers))

    def meet(self, item: str, price: float, cost: float) -> int | None:
        """Number a passing product. Returns its number if that was another's until now."""
        taken = None
        if item not in self.numbers:
            if len(self.passing) >= self.most_passing:
                taken = self.numbers.pop(self.passing.popitem(last=False)[0])
            self.numbers[item] = len(self.numbers) if taken is None else taken
        self.passing[item] = price, cost
        self.passing.move_to_end(item)
        return taken
