"""What was wrong with a log, and what it cannot tell."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from slotwise._arrays import Bools


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)

    def count(self, key: str, number: Any, what: str, first_row: Any = None) -> None:
        self.counts[key] = int(number)
        if number:
            where = "" if first_row is None else f" The first is row {first_row}."
            self.notes.append(f"{what}: {int(number):,}.{where}")

    def rows(self, key: str, faulty: Bools, numbers: NDArray[Any], what: str) -> None:
        self.count(key, faulty.sum(), what, numbers[faulty].min() if faulty.any() else None)
