"""Keeps one visitor, such as a tester, from supplying most of the evidence about a product."""

from collections import Counter, deque
from collections.abc import Collection, Iterable
from typing import Any

from slotwise.live.feedback.reactions import Reactions
from slotwise.live.state.updates import View

_FREE, _SHARE = 3, 0.1  # so many reactions of a kind, and that share of the others'
_EVIDENCE = ("click", "purchase", "elsewhere")
_VIEWS, _MOST = 20_000, 10_000  # for which a reaction is remembered; and how many are


class Regulars:
    """A visitor is known here by four digits of their key, which thousands of ids share."""

    def __init__(self, saved: Any = None) -> None:
        self._views: int = saved["views"] if saved else 0
        self._latest: deque[tuple[int, str, str, str]] = deque()
        self._totals: Counter[tuple[str, str]] = Counter()
        self._own: dict[str, Counter[tuple[str, str]]] = {}
        for reaction in saved["latest"] if saved else ():
            self._remember(*reaction)

    def saved(self) -> dict[str, Any]:
        return {"views": self._views, "latest": list(self._latest)}

    def admit(self, view: View, before: Reactions) -> bool:
        """Is what the visitor has done since `before` to be learned from? It is noted if so."""
        if (visitor := view.visitor) is None:
            return True
        items, now = [item or "" for item in view.page.items], view.reactions
        if refunded := [items[it.slot] for it in before.purchases if not now.bought(it.slot)]:
            return self._takes_back(visitor, refunded[0])
        bought = [items[each.slot] for each in now.purchases if not before.bought(each.slot)]
        if not self._is_ordinary(visitor, items):
            self._add(visitor, "passed over", bought)
            return False
        self._add(visitor, "click", [items[slot] for slot in sorted(now.clicked - before.clicked)])
        self._add(visitor, "purchase", bought)
        return True

    def admit_elsewhere(self, visitor: str | None, item: str, count: int) -> bool:
        """Likewise, for a purchase that no page here is credited with."""
        if is_ordinary := self._is_ordinary(visitor, [item]):
            self._add(visitor, "elsewhere", [item] * count)
        return is_ordinary

    def count_view(self) -> None:
        self._views += 1
        while self._latest and (
            len(self._latest) > _MOST or self._latest[0][0] < self._views - _VIEWS
        ):
            _, who, item, kind = self._latest.popleft()
            for counts in (self._totals, self._own[who]):
                counts[item, kind] -= 1
                if not counts[item, kind]:
                    del counts[item, kind]
            if not self._own[who]:
                del self._own[who]

    def _is_ordinary(self, visitor: str | None, items: Collection[str]) -> bool:
        """It goes by what they did before, so leaving a page out brings no bias."""
        if (own := self._own.get((visitor or "")[:4])) is None:
            return True
        return not any(
            item in items
            and kind in _EVIDENCE
            and count >= _FREE + _SHARE * (self._totals[item, kind] - count)
            for (item, kind), count in own.items()
        )

    def _takes_back(self, visitor: str | None, item: str) -> bool:
        """Was this refunded purchase learned? Those that were passed over are taken back first."""
        own = self._own.get((visitor or "")[:4], Counter())
        if was_passed_over := own[item, "passed over"] > own[item, "taken back"]:
            self._add(visitor, "taken back", [item])
        return not was_passed_over

    def _add(self, visitor: str | None, kind: str, items: Iterable[str]) -> None:
        for item in items if visitor else ():
            self._remember(self._views, (visitor or "")[:4], item, kind)

    def _remember(self, view: int, who: str, item: str, kind: str) -> None:
        self._latest.append((view, who, item, kind))
        self._totals[item, kind] += 1
        self._own.setdefault(who, Counter())[item, kind] += 1
