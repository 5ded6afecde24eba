"""A learning placement inside your own process."""

import inspect
import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, overload

from slotwise._arrays import real_number, whole_number
from slotwise._limits import DAY, DEFAULT_RISK
from slotwise._names import VisitorIds, checked_name
from slotwise.compiled.first_start import FirstStart, first_start
from slotwise.errors import InputError
from slotwise.fitting.model import Model, loaded_model
from slotwise.live.deciding.calls import Call, rereadable
from slotwise.live.deciding.decisions import Decision
from slotwise.live.feedback.events import checked_list
from slotwise.live.forks import FORKING, Forkable
from slotwise.live.orders.checking import checked_order, checked_refund
from slotwise.live.orders.shop import Shop
from slotwise.live.placement import Placement
from slotwise.live.reporting.preview import Preview
from slotwise.live.settings import DEFAULTS, FEATURES
from slotwise.live.store.addresses import is_memory
from slotwise.live.store.books import Books, MemoryBooks, SqlBooks
from slotwise.live.store.database import Store
from slotwise.live.store.upkeep import PRUNED_AT_ONCE, prune
from slotwise.policies import parse_policy

_CHUNK = 1_000  # decisions in one transaction


class _LeftOut:
    def __repr__(self) -> str:
        return "<left out>"


LEFT_OUT: Any = _LeftOut()


class Ranker:
    """Decides layouts for a catalog and learns from their outcomes. It is safe across threads.

    `catalog` is a path, a table, `{id: price}` or a list of dicts; it may be `{}` if each
    request brings its candidates. `store` is a SQLite path or a
    postgresql:// URL; if it has this `placement` already, learning goes on from there, and with
    `catalog=None` the settings that are left out are kept too.
    docs/reference.md describes every setting.

    >>> ranker = Ranker({"tea": 4.0, "mug": 12.0, "pot": 30.0}, slots=2)
    >>> decision = ranker.decide(exclude=["pot"])
    >>> sorted(decision.items)
    ['mug', 'tea']
    >>> ranker.record(decision.id, "mug")
    'recorded'
    """

    def __init__(
        self,
        catalog: Any,
        slots: int | None = None,
        *,
        store: str | os.PathLike[str] | None = None,
        seed: int = 0,
        policy: str = LEFT_OUT,
        model: Model | str | os.PathLike[str] | None = None,
        fill: bool = LEFT_OUT,
        max_per_category: int | Mapping[str, int] | None = LEFT_OUT,
        wait: float = LEFT_OUT,
        holdout: float = LEFT_OUT,
        baseline: Sequence[str | None] | None = LEFT_OUT,
        item_features: Sequence[str] | None = None,
        context_features: Sequence[str] | None = None,
        half_life: float | None = LEFT_OUT,
        position_effects: Sequence[float] | None = LEFT_OUT,
        horizon: int = LEFT_OUT,
        candidate_features: Sequence[str] | None = None,
        ordered: bool = LEFT_OUT,
        risk: float = LEFT_OUT,
        goal: str = LEFT_OUT,
        rules: Sequence[Mapping[str, Any]] | None = None,
        item_column: str | None = LEFT_OUT,
        price_column: str | None = LEFT_OUT,
        placement: str = "default",
        clock: Callable[[], float] | None = None,
    ) -> None:
        settings = _given_settings(locals())
        name, seed = checked_name(placement), whole_number("seed", seed, 0)
        model = loaded_model(model)
        self._looked_at, self._pause = 0.0, 0.0  # for windows that have closed
        with FORKING:
            self._store = None if store is None or is_memory(store) else Store(store)
            books: Books = SqlBooks(self._store) if self._store else MemoryBooks()
            self._placement, self._shop = Placement(books, name, clock), Shop(books, clock)
            self._ledger, self._clock = books.ledger(name), self._placement.clock
            turns = self._placement.turns
            self._books_turn = threading.RLock() if self._store else turns.serving
            self._forkable = Forkable(self._placement, self._books_turn, self._store)
        try:
            with turns.slow, _first_start_of(settings.get("policy", "auto")).turn():
                self._placement.open_or_create(catalog, settings, model, seed, catalog is not None)
                is_reset = catalog is not None and risk is LEFT_OUT
                if is_reset and self._placement.learner.settings.risk not in (0, DEFAULT_RISK):
                    self._placement.configure({"risk": DEFAULT_RISK}, None, restart=False)
        except BaseException:
            self.close()
            raise
        self._start = _first_start_of(self._placement.learner.settings.policy)

    def decide(
        self,
        id: str | None = None,
        available: Iterable[str] | None = None,
        exclude: Iterable[str] = (),
        pin: Mapping[str, int] | None = None,
        context: Mapping[str, Any] | None = None,
        baseline: Sequence[str | None] | None = None,
        *,
        candidates: Any = None,
        slots: int | None = None,
        visitor: VisitorIds = None,
        query: str | None = None,
        page: int | None = None,
    ) -> Decision:
        """The layout for one visitor. The same `id` gets the same layout again, and counts once.

        `candidates` are ids, dicts or a table, in the shop's order; without them, the whole catalog
        is on offer. `slots` shortens the page. `pin` maps products to slots. `baseline` is the
        shop's own layout. A `visitor` who reloads gets the same layout, and stays in or out of
        the holdout. For one who has logged in, give both ids: `[cookie, account]`. `query` is what
        the list was asked for by: search words, a category, or the product that it stands beside.
        `page`, from 1, gives the pages of one order of the list, with no repeats and no gaps.
        """
        call = Call(
            id, available, exclude, pin, context, baseline, candidates, slots, visitor, query, page
        )
        with self._start.turn():
            if abs(self._clock() - self._looked_at) >= self._pause:
                self._close_some_windows()
            (answer,) = self._placement.decide([call.repeatable() if self._store else call])
        if isinstance(answer, InputError):
            raise answer
        return answer

    def preview(self, *arguments: Any, **named: Any) -> Preview:
        """What `decide` would give for these arguments, beside the shop's own layout, and why.

        Nothing is recorded.

        >>> rules = [{"name": "launch", "items": ["mug"], "pin": 0}]
        >>> ranker = Ranker({"tea": 4.0, "mug": 12.0}, slots=2, rules=rules)
        >>> ranker.preview(candidates=["tea", "mug"]).reasons[0]
        "The rule 'launch' pins it here."
        """
        call = Call(**inspect.signature(self.decide).bind(*arguments, **named).arguments)
        with self._start.turn():
            return self._placement.preview(call.repeatable())

    def record(self, id: str, chosen: str | None) -> str:
        """Report what the visitor bought, or None. Only "recorded" changes what is learned.

        The other answers are "duplicate", "conflict", "late", "unknown" and "not_shown".
        """
        with self._start.turn():
            (answer,) = self._placement.record([(id, chosen)])
        if isinstance(answer, InputError):
            raise answer
        return answer

    @overload
    def track(self, id: Sequence[Mapping[str, Any]]) -> list[str]: ...

    @overload
    def track(
        self,
        id: str | None,
        event: str,
        item: str | None = None,
        *,
        revenue: float | None = None,
        event_id: str | None = None,
        visitor: VisitorIds = None,
        slots: int | None = None,
    ) -> str: ...

    def track(
        self,
        id: Any = None,
        event: str | None = None,
        item: str | None = None,
        *,
        revenue: float | None = None,
        event_id: str | None = None,
        visitor: VisitorIds = None,
        slots: int | None = None,
    ) -> str | list[str]:
        """Report a "click", "add_to_cart" or "purchase", or how many `slots` were "seen".

        It needs a `wait`. With a `visitor` and no id, the decision is looked for. An `event_id`
        makes a retry count once. The answers are those of `record`, and "unmatched". A list of
        events, as dicts with these keys, gets a list of answers, in which a bad event's is
        "invalid: " and the cause.

        >>> ranker = Ranker({"tea": 4.0, "mug": 12.0}, slots=2, wait=3600)
        >>> decision = ranker.decide(visitor="u-17")
        >>> ranker.track(decision.id, "click", "mug")
        'recorded'
        >>> ranker.track(None, "purchase", "mug", revenue=24.0, visitor="u-17")
        'recorded'
        """
        one: dict[str, Any] = {
            "event": event,
            "item": item,
            "revenue": revenue,
            "event_id": event_id,
        }
        one |= {"visitor": visitor, "slots": slots}
        is_whole = isinstance(id, list | tuple | Mapping)
        if is_whole and any(value is not None for value in one.values()):
            raise InputError("Give events either as dicts or as arguments, and not both.")
        is_list = isinstance(id, list | tuple)
        events = id if is_list else [id if is_whole else {"id": id, **one}]
        with self._start.turn():
            (answers,) = self._placement.track([checked_list(events)])
        if is_list:
            return [a if isinstance(a, str) else f"invalid: {a}" for a in answers]
        if isinstance(answers[0], InputError):
            raise answers[0]
        return answers[0]

    def order(
        self,
        id: str,
        lines: Sequence[Mapping[str, Any]],
        visitor: VisitorIds = None,
        time: Any = None,
    ) -> list[str]:
        """Report an order once, for all of the store's placements. Returns each line's status.

        A line has an `item`, and perhaps a `quantity` and the `revenue` of the whole line. It is
        "recorded" if a page is credited with it, and otherwise "unmatched"; both count as the
        visitor's spending. An order that comes again is a "duplicate", or with other lines has
        "replaced" the first. `time` is now, or else seconds since 1970, a datetime or ISO 8601.

        >>> ranker = Ranker({"tea": 4.0, "mug": 12.0}, slots=2, wait=3600)
        >>> decision = ranker.decide(visitor="u-17")
        >>> ranker.order("7", [{"item": "mug", "quantity": 2}, {"item": "wrap"}], visitor="u-17")
        ['recorded', 'unmatched']
        >>> ranker.refund("7", [{"item": "mug", "quantity": 1}])
        'recorded'
        """
        with self._books_turn:
            return list(
                self._shop.send([checked_order(id, lines, visitor, time, self._clock())])[0]
            )

    def refund(
        self,
        id: str,
        lines: Sequence[Mapping[str, Any]] | None = None,
        *,
        refund_id: str | None = None,
    ) -> str:
        """Take back an order, or some of its lines. It may come before the order does.

        The same refund again is a "duplicate", so give two equal ones a `refund_id` each. One with
        a product that the order lacks is "unmatched".
        """
        with self._books_turn:
            return str(self._shop.send([checked_refund(id, lines, refund_id)])[0])

    def import_orders(
        self, orders: Any, *, day_first: bool | None = None, progress: bool = True
    ) -> dict[str, int]:
        """Report the orders in a file or a table. Returns how many of each kind there were.

        Its columns are order_id, time and item, and perhaps quantity, price or revenue, and
        visitor. `day_first` says how to read 01/02/2027, where the other dates do not tell.
        """
        return self._shop.import_orders(orders, day_first, progress, self._books_turn)

    def forget(self, visitor: VisitorIds) -> None:
        """Delete all that any placement stores of a visitor. Counts that name nobody stay."""
        with self._start.turn():
            with self._books_turn:
                self._shop.forget(visitor)
            self._placement.catch_up()

    def update(self, catalog: Any) -> None:
        """Add these products, or reprice them and bring them back. The others stay as they are."""
        with self._start.turn():
            self._placement.update(rereadable(catalog))

    def retire(self, *items: str) -> None:
        """Stop showing these products. What was learned about them is kept."""
        with self._start.turn():
            self._placement.retire(items)

    def stats(self, since: Any = None, until: Any = None) -> dict[str, Any]:
        """The lifts over the holdout and the revenue, perhaps of a period; and the counters."""
        with self._start.turn():
            while self._close_some_windows():
                pass
            return self._placement.stats(since, until)

    def estimates(self) -> dict[str, Any]:
        """The best layout so far, and position effects, appeals and features with 90% intervals."""
        with self._start.turn():
            self.stats()
            return self._placement.estimates(None)

    def prune(self, days: float) -> int:
        """Delete decisions older than this, but not what they taught. Returns how many."""
        before, total = self._clock() - DAY * real_number("days", days), 0
        while True:
            with self._books_turn:
                pruned = prune(self._ledger, before)
            total += pruned
            if pruned < PRUNED_AT_ONCE:
                return total

    def reset(self, *, model: Model | str | os.PathLike[str] | None = None) -> None:
        """Forget what was learned and counted, and perhaps start from a model.

        The catalog, the settings and the decisions that `slotwise export` writes all stay.
        """
        with self._start.turn():
            self._placement.reset(loaded_model(model))

    def delete(self) -> None:
        """Delete the placement, with all that is stored of it, for every replica."""
        with self._books_turn:
            self._ledger.delete()

    def close(self) -> None:
        """Release the store's connection. Nothing is lost without this."""
        with self._books_turn:
            if self._store:
                self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _close_some_windows(self) -> bool:
        more = self._placement.close_windows(_CHUNK)
        pause = min(self._placement.learner.settings.wait / 20 or 1.0, 1.0)
        self._looked_at, self._pause = self._clock(), 0.0 if more else pause
        return more


def _given_settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """With a catalog, the call describes the whole placement, so what it leaves out is reset."""
    given = {name: arguments[name] for name in DEFAULTS if arguments[name] is not LEFT_OUT}
    if arguments["catalog"] is not None:
        given = DEFAULTS | given
    if arguments["risk"] is LEFT_OUT:
        given.pop("risk", None)  # or a worker's restart would undo a stop
    kept = (
        "slots",
        "rules",
        *FEATURES,
    )  # leaving one out must not drop a recall, or what was learned
    return {name: value for name, value in given.items() if value is not None or name not in kept}


def _first_start_of(policy: str) -> FirstStart:
    return first_start(parse_policy(policy)[0])
