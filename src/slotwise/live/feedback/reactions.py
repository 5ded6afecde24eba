"""What a visitor did with one page. Events may come in any order, and each counts once."""

from msgspec import Struct, field, structs


class Purchase(Struct, frozen=True, omit_defaults=True):
    slot: int
    revenue: float
    named: bool = False  # by an event_id
    stated: bool = False  # its revenue was reported, and is not just the price


class Reactions(Struct, omit_defaults=True):
    clicks: list[int] = field(default_factory=list)  # the slots whose clicks were reported
    purchases: list[Purchase] = field(default_factory=list)
    seen: int | None = None  # how many slots came into view, if that was reported

    @property
    def clicked(self) -> set[int]:
        """A purchase implies its click."""
        return {*self.clicks, *(purchase.slot for purchase in self.purchases)}

    @property
    def in_view(self) -> int | None:
        """What was clicked was seen, whatever was reported."""
        if self.seen is None:
            return None
        return max([self.seen, *(slot + 1 for slot in self.clicked)])

    @property
    def revenue(self) -> float:
        return sum([purchase.revenue for purchase in self.purchases], 0.0)

    def bought(self, slot: int | None) -> bool:
        return any(purchase.slot == slot for purchase in self.purchases)

    def buy(self, purchase: Purchase) -> None:
        """Two purchases of a product are the same one, unless each has its own event_id."""
        for at, known in enumerate(self.purchases):
            if known.slot == purchase.slot and not (known.named and purchase.named):
                surer = max(known, purchase, key=lambda each: (each.stated, each.named))
                self.purchases[at] = structs.replace(surer, named=known.named or purchase.named)
                return
        self.purchases.append(purchase)

    def with_earlier(self, earlier: "Reactions") -> "Reactions":
        """Two loads of the same page, as one view."""
        seen = None if self.seen is None or earlier.seen is None else max(self.seen, earlier.seen)
        both = Reactions(sorted({*earlier.clicks, *self.clicks}), list(earlier.purchases), seen)
        for purchase in self.purchases:
            both.buy(purchase)
        return both

    def adds_nothing(self, purchase: Purchase) -> bool:
        return Reactions(purchases=[purchase]).with_earlier(self).purchases == self.purchases
