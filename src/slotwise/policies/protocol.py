"""What the simulator asks of a policy."""

from typing import Protocol

from numpy.typing import ArrayLike


class Policy(Protocol):
    """Chooses layouts and learns from what visitors do. Any class with these methods will do."""

    def propose(self) -> ArrayLike:
        """The next layout: a product index for each slot, or -1 to leave it empty."""

    def observe(self, items: ArrayLike, chosen_slot: int | None) -> None:
        """Learn that a visitor saw `items` and bought from `chosen_slot`, or nothing if None."""
