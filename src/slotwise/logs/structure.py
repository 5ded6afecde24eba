"""The page and the item, by how their columns behave: a name may be vague, unusual or wrong.

A page's rows lie together, and hold distinct items and positions. An item comes on other pages.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import combinations

import polars as pl

from slotwise.errors import InputError, listing
from slotwise.logs.names import columns_for, has_role, missing_column, plain
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import looks_numeric, rough_numbers

Roles = dict[str, str | None]
LARGEST_PAGE = 1_000  # unless its column was named
_FEW_ROWS = 30  # too few to overrule a name
_MOST_COLUMNS = 100
_OF_AN_ID = re.compile(
    r"(?i)(id|code|key|ref|sku|(?<![a-z])ean|gtin|upc|isbn|number|nummer|no|nr)$"
)


def page_parts(columns: Sequence[str], page: str | None) -> list[str]:
    return [] if page is None else [page] if page in columns else page.split("+")


class Structure:
    def __init__(
        self,
        table: Table,
        roles: Roles,
        free: list[str],
        sample: Callable[[Sequence[str]], pl.DataFrame],
    ) -> None:
        """`free` are the columns with no role so far."""
        self._table, self._roles, self._sample = table, roles, sample
        self._others = [c for c in free if c and c not in roles.values()][:_MOST_COLUMNS]

    @cached_property
    def _free(self) -> list[str]:
        return list(filter(self._table.can_read, self._others))

    def named_page(self) -> str:
        """The first column, or few columns together, under which each slot holds one item."""
        roles, header = self._roles, self._table.columns
        first, chosen, slot = str(roles["page"]), str(roles["chosen"]), roles["position"]
        singles = [c for c in columns_for(header, "page") if c == first or c not in roles.values()]
        more = [
            c
            for role in ("visitor", "list", "page_number", "time")
            for c in columns_for(header, role)[:2]
        ]
        parts = list(dict.fromkeys([*singles, *(c for c in more if c not in roles.values())]))
        item = list(filter(None, [roles["item"]]))
        rows = self._sample([*parts, *item, chosen, *filter(None, [slot])])
        rows = rows.filter(rough_numbers(rows[chosen]).fill_null(0) == 0)  # a click may be a row
        keys = [[single] for single in singles if rows.n_unique([single]) < 0.9 * len(rows)]
        if len(rows) < _FEW_ROWS or not slot:
            return first  # with no positions, only the whole log can tell
        if not keys:  # it names each row
            return self.unnamed_page(is_item_open=False) or first
        most_pages = 1.5 * rows[slot].value_counts(name=ROW)[ROW].to_numpy().max() + 10
        for key in (*keys, *_together(parts)):
            is_sure = has_role(key[0], "page_id")
            doubled = rows.n_unique([*key, slot, *item]) if is_sure else len(rows)
            fits = doubled <= 1.05 * rows.n_unique([*key, slot])
            if fits and (len(key) == 1 or rows.n_unique(key) <= most_pages):
                return "+".join(key)
        return keys[0][0]  # the whole log will show whether these are only duplicates

    def unnamed_page(self, is_item_open: bool) -> str | None:
        """The column, perhaps within another, whose runs of rows are pages."""
        item, slot, chosen = (self._roles[role] for role in ("item", "position", "chosen"))
        is_vague = is_item_open and plain(item or "id") == "id"
        others = self._free + [item] * (is_vague and item is not None)
        distinct = list(filter(None, [slot, None if is_vague else item]))
        rows = self._sample([*filter(None, others), *distinct, str(chosen)])
        runs = {c: int(rows[c].rle().len()) for c in others if c}
        long = [c for c in runs if 1.5 * runs[c] <= len(rows) >= _FEW_ROWS]
        outer = [c for c in long if rows[c].n_unique() == runs[c]]  # never comes again
        for key in (*([c] for c in outer), *([a, b] for a in outer for b in long if a != b)):
            pages = rows.n_unique(key)
            if not (10 <= pages >= len(rows) / LARGEST_PAGE and 1.5 * pages <= len(rows)):
                continue
            if pages < 0.98 * rows.select(pl.struct(key).rle_id().max() + 1).item():
                continue
            if any(rows.n_unique([*key, c]) < 0.98 * len(rows) for c in distinct):
                continue
            won = rows.filter(rough_numbers(rows[str(chosen)]) > 0)
            if slot or len(won) == won.n_unique(key) >= 0.9 * pages:
                return self._taken("+".join(key), "page")
            if distinct or len(won) == won.n_unique(key):
                self._table.notes.append(hint("+".join(key), "page"))
                break
        return None

    def item(self, may_lack: bool) -> str | None:
        """One that is the same all over a page is the person, and one that never returns a row."""
        table, first = self._table, self._roles["item"]
        page = page_parts(table.columns, self._roles["page"])
        is_person = False
        if first and page:
            rows = self._sample([*page, first])
            pages = rows.n_unique(page)
            if len(rows) < max(_FEW_ROWS, 1.5 * pages) or not rows[first].count():
                return first
            pairs = rows.n_unique(list({*page, first}))
            is_person = pairs < 1.05 * pages
            if not is_person and not (first.lower() == "id" and rows[first].is_unique().all()):
                return self._member_of(first, page) if pairs < 0.9 * len(rows) else first
        fitting, numbers = self._distinct_within(page) if page else ([], [])
        likely = _named_as_items(fitting) or [column for column in fitting if column not in numbers]
        if len(likely) == 1:
            return self._taken(likely[0], "item")
        if first and not is_person:
            return first
        if may_lack and page and not likely:
            table.notes.append("No column names the items, so each goes by its row on the page.")
            return None
        remedy = "Name the item's column with --item (item= in Python)"
        remedy += f"; it may be {listing(likely or fitting)}." if fitting else "."
        if first is None:
            raise InputError(f"{missing_column(table.name, table.columns, 'item')} {remedy}")
        raise InputError(
            f"{table.name}: column {first!r} is the same on all the rows of a page, so it is not "
            f"the item. {remedy}"
        )

    def _member_of(self, group: str, page: list[str]) -> str:
        """What a page holds several of is a category, if another column divides it."""
        fitting = self._distinct_within(page)[0]
        rows = self._sample([group, *fitting])
        again = {c: count for c in fitting if 2 * (count := rows[c].n_unique()) <= len(rows)}
        # A few products are moved to another category, or have it misspelled.
        members = [c for c, count in again.items() if rows.n_unique([c, group]) <= 1.2 * count]
        likely = _named_as_items(members)
        if len(likely) == 1:
            return self._taken(likely[0], "item")
        self._table.notes.extend(hint(column, "item") for column in (likely or members)[:1])
        return group

    def position(self) -> str | None:
        """A slot that is one for a whole page is a widget, and a rank may be one of sales."""
        page, first = page_parts(self._table.columns, self._roles["page"]), self._roles["position"]
        is_widget = False
        if first and (item := self._roles["item"]):
            rows = self._sample([*page, first, item])
            is_widget = rows.n_unique(list({*page, first})) == rows.n_unique(page) < len(rows) / 1.5
            if not (is_widget or rows.n_unique([item, first]) == rows.n_unique([item])):
                return first
        for column in self._distinct_within(page, as_places=True)[0][:1]:
            if is_widget:
                return self._taken(column, "position")
            self._table.notes.append(hint(column, "position"))
        return first

    def _distinct_within(
        self, page: list[str], as_places: bool = False
    ) -> tuple[list[str], list[str]]:
        """The columns that may be the item, or else the position; and those that hold numbers."""
        others = [c for c in self._free if c not in (*page, *self._roles.values())]
        rows = self._sample([*page, *others]) if others else pl.DataFrame()
        if len(rows) < _FEW_ROWS:
            return [], []
        longest = rows.group_by(page).len(name=ROW)[ROW].to_numpy().max()
        fitting = [
            column
            for column in others
            if rows.n_unique([*page, column]) >= 0.98 * len(rows) > rows[column].n_unique()
            and not rows[column].cast(pl.String).str.contains(r"^-?\d+[.,]\d+$").any()
        ]
        numbers = [column for column in fitting if looks_numeric(rows[column])]
        places = [c for c in numbers if rough_numbers(rows[c]).is_between(0, longest).all()]
        return places if as_places else [c for c in fitting if c not in places] or fitting, numbers

    def _taken(self, column: str, role: str) -> str:
        self._table.notes.append(f"{column!r} behaves as the {role}, and was taken for it.")
        return column


def hint(column: str, role: str) -> str:
    return f"{column!r} may be the {role}. If so, name it with --{role} ({role}= in Python)."


def _named_as_items(columns: list[str]) -> list[str]:
    return columns_for(columns, "item")[:1] or list(filter(_OF_AN_ID.search, columns))


def _together(parts: list[str]) -> Iterator[list[str]]:
    for size in (2, 3):
        yield from map(list, combinations(parts[:8], size))
