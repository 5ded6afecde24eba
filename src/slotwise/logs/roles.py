"""Which column is which. A name suggests a role, and the first rows must bear it out."""

import re
from collections.abc import Sequence
from itertools import combinations

import polars as pl

from slotwise.errors import InputError, listing
from slotwise.logs.findings import Findings
from slotwise.logs.names import (
    AUTO,
    column_for,
    columns_for,
    find_column,
    has_role,
    missing_column,
    named,
)
from slotwise.logs.options import LogOptions, filtered
from slotwise.logs.structure import Roles as Roles
from slotwise.logs.structure import Structure, hint, page_parts
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import is_marked, is_missing, is_out_of_stock, rough_numbers

_PRICE = re.compile("(?i)pri[cx]|preis|precio|amount")
_OF_A_SALE = re.compile("purchas|order|book|bought|buy|sale|sold|conver|transact", re.IGNORECASE)


def find_roles(table: Table, options: LogOptions) -> Roles:
    name, header = table.name, table.columns
    roles = {
        "page": _page_column(table, options),
        "item": column_for(name, header, "item", options.item),
        "position": column_for(name, header, "position", options.position),
        "chosen": column_for(name, header, "chosen", options.chosen),
        "price": column_for(name, header, "price", options.price),
    }
    if roles["chosen"] is None and isinstance(options.purchase, str):
        roles["chosen"] = find_column(name, header, options.purchase)
    elif roles["chosen"] is None:
        roles["chosen"] = column_for(name, header, "sale")
    if roles["chosen"] is None:
        raise InputError(_no_choice(table, roles))
    _refuse_shared(name, roles)
    taken = {named(header, other) for other in options.others(header) if isinstance(other, str)}
    free = [column for column in header if column not in {*taken, *roles.values()}]
    guess = _Guess(table, options, free)
    roles |= guess.outcomes(roles)
    structure, is_item_open = Structure(table, roles, free, guess.sample), options.item is AUTO
    if options.page is AUTO:
        roles["page"] = (
            structure.named_page() if roles["page"] else structure.unnamed_page(is_item_open)
        )
    if is_item_open:
        roles["item"] = structure.item(may_lack=bool(options.features))
    if options.position is AUTO and roles["page"]:
        roles["position"] = structure.position()
    return roles | {"by": None if options.by is None else find_column(name, header, options.by)}


def check_price_column(table: Table, options: LogOptions, roles: Roles, findings: Findings) -> None:
    """Where none was found, or another may say what was charged."""
    taken = {named(table.columns, name) for name in options.others(table.columns)}
    free, price = [c for c in table.columns if c not in {*taken, *roles.values()}], roles["price"]
    if price is None:
        findings.notes += [hint(column, "price") for column in free if _PRICE.search(column)][:1]
    if price is None or price not in table.columns:
        return
    for other in filter(table.can_read, columns_for(free, "charged")):
        rows = table.sample([price, other])
        listed, charged = rough_numbers(rows[price]), rough_numbers(rows[other])
        if ((charged > 0) & (charged < 0.95 * listed)).sum() > 0.05 * listed.count():
            remedy = "Name the one that was charged with --price."
            findings.doubt(f"{other!r} is often below {price!r}. {remedy}", of_sales=True)


def joined(parts: Sequence[str]) -> pl.Expr:
    """One id from several columns, within the limit on an id's length."""
    texts = (pl.col(part).cast(pl.String).fill_null("").str.tail(60) for part in parts)
    return pl.concat_str(texts, separator="+")


def is_mark(purchase: str) -> bool:
    """An order's id or its amount says that there was a sale, but not of how many."""
    return has_role(purchase, "order") or has_role(purchase, "revenue")


def not_a_page(source: str, column: str, cause: str) -> InputError:
    return InputError(
        f"{source}: {column!r} does not seem to name one view of one list, since {cause}. Name the "
        "column that does with --page (page= in Python), or several as a+b, or none. Naming "
        f"{column!r} itself reads it as it is."
    )


def _page_column(table: Table, options: LogOptions) -> str | None:
    if not isinstance(options.page, str) or "+" not in options.page:
        return column_for(table.name, table.columns, "page", options.page)
    parts = page_parts(table.columns, options.page)
    return "+".join(find_column(table.name, table.columns, part.strip()) for part in parts)


def _no_choice(table: Table, roles: Roles) -> str:
    if roles["item"] is None and roles["page"] is None:
        return missing_column(table.name, table.columns, "item")
    rows = table.sample(
        [c for c in table.columns if c and c not in roles.values()] or table.columns
    )
    marks = {cells.name: rough_numbers(cells).fill_null(0.0) for cells in rows.drop(ROW)}
    flags = [
        c
        for c, own in marks.items()
        if own.is_in([0.0, 1.0]).all() and 0 < own.sum() <= len(own) / 2
    ]
    remedy = "Name it with --chosen (chosen= in Python)" + (
        f"; it may be {listing(flags)}." if flags else "."
    )
    return f"{missing_column(table.name, table.columns, 'chosen')} {remedy}"


def _refuse_shared(source: str, roles: Roles) -> None:
    for one, other in combinations(roles, 2):
        if roles[one] is not None and roles[one] == roles[other]:
            raise InputError(
                f"{source}: column {roles[one]!r} cannot be both the {one} and the {other}."
            )


class _Guess:
    def __init__(self, table: Table, options: LogOptions, free: list[str]) -> None:
        self._table, self._options, self._free = table, options, free

    def outcomes(self, roles: Roles) -> Roles:
        """The click and the purchase where there are both, and what else bears on them."""
        options, chosen, purchase = self._options, str(roles["chosen"]), None
        click = next(iter(columns_for(self._free, "click")), None)
        if isinstance(options.purchase, str):
            purchase = find_column(self._table.name, self._table.columns, options.purchase)
        elif options.purchase is AUTO and has_role(chosen, "click"):
            counts = (c for c in columns_for(self._free, "count") if self._follows(c, chosen))
            purchase = next(iter(columns_for(self._free, "sale")), None) or next(counts, None)
            purchase = purchase or self._sign_of_a_sale(chosen, roles["price"])
        elif options.purchase is AUTO and not (
            has_role(chosen, "sale") or has_role(chosen, "count")
        ):
            sales = columns_for(self._free, "sale")
            purchase = next((column for column in sales if self._follows(column, chosen)), None)
        if options.purchase is AUTO:
            purchase = purchase and self._units(purchase)
        is_open = options.chosen is AUTO and options.purchase is not None
        if (
            click
            and is_open
            and not has_role(chosen, "click")
            and (purchase or self._follows(chosen, click))
        ):
            chosen, purchase = click, purchase or chosen
        purchase = None if purchase == chosen else purchase
        if options.chosen is AUTO and has_role(chosen, "sale") and not purchase:
            chosen = self._units(chosen)
        found = {
            "chosen": chosen,
            "purchase": purchase,
            "revenue": self._revenue(purchase or chosen),
            "available": self._availability(chosen),
        }
        return {role: column for role, column in found.items() if column}

    def _units(self, sale: str) -> str:
        """A quantity that stands just where the flag of a sale does tells more."""
        for column in columns_for(self._free, "count") if has_role(sale, "sale") else ():
            rows = self.sample([sale, column])
            flags, counts = (rough_numbers(rows[name]).fill_null(0) for name in (sale, column))
            if (
                ((flags > 0) == (counts > 0)).all()
                and (counts == counts.floor()).all()
                and (counts > flags).any()
            ):
                return column
        return sale

    def _follows(self, outcome: str, click: str) -> bool:
        """Are they counts, of which most come with a click? A stock level or a rate is not."""
        rows = self.sample([outcome, click])
        counts, clicks = (rough_numbers(rows[column]).fill_null(0) for column in (outcome, click))
        are_counts = (counts == counts.floor()).all() and (clicks > 0).sum() <= 0.8 * len(rows)
        return are_counts and 2 * ((counts > 0) & (clicks > 0)).sum() >= (counts > 0).sum()

    def _sign_of_a_sale(self, click: str, price: str | None) -> str | None:
        """A flag, an order's id or an amount that only some of the clicked rows have."""
        flags = [column for column in self._free if _OF_A_SALE.search(column)]
        likely = *flags, *columns_for([*self._free, price or ""], "revenue")
        others = [column for column in self._free if column and self._table.can_read(column)][:100]
        rows = self.sample([*likely, *others, click])
        for column in (*likely, *others):
            counts = rough_numbers(rows[column])
            if not is_mark(column) and not counts.drop_nulls().is_in([0.0, 1.0]).all():
                continue
            sold = is_marked(rows[column]) if is_mark(column) else counts.fill_null(0) > 0
            clicked = rough_numbers(rows[click]).fill_null(0) > 0
            clicks, sales, both = (int(each.sum()) for each in (clicked, sold, sold & clicked))
            if len(rows) / 2 > clicks > both > 0.8 * sales:
                if column in likely:
                    return column
                self._table.notes.append(hint(column, "purchase"))
        return None

    def _revenue(self, sale: str) -> str | None:
        """A column that has an amount only where something was bought."""
        for column in columns_for(self._free, "revenue")[:1]:
            rows = self.sample([sale, column])
            sold = is_marked(rows[sale]) if is_mark(sale) else rough_numbers(rows[sale]) != 0
            unsold = rows[column].filter(~sold.fill_null(False))
            unsold = unsold.cast(pl.String)
            if (~is_missing(unsold) & unsold.str.contains("[1-9]")).sum() <= 0.001 * len(unsold):
                return column
        return None

    def _availability(self, chosen: str) -> str | None:
        """What is chosen all the same was on offer."""
        for column in columns_for(self._free, "available")[:1]:
            rows = self.sample([chosen, column])
            gone, taken = is_out_of_stock(rows[column]), rough_numbers(rows[chosen]) > 0
            if 10 * int((gone & taken).sum()) * len(rows) <= int(gone.sum()) * int(taken.sum()):
                return column
        return None

    def sample(self, columns: Sequence[str]) -> pl.DataFrame:
        filters = self._options.filters(self._table)
        return filtered(self._table.sample([*columns, *filters]), filters)
