"""A catalog's ids, today's prices, parents, and whether each product is on sale."""

import re
from typing import Any

import numpy as np
import polars as pl

from slotwise._arrays import Floats
from slotwise.errors import InputError
from slotwise.logs.availability import availability_columns, is_off_sale, status_notes
from slotwise.logs.forms.long import picked
from slotwise.logs.names import column_for, find_column, has_role, missing_column, named, plain
from slotwise.logs.offers import sale_columns, todays_prices
from slotwise.logs.product_rows import product_ids
from slotwise.logs.table import Table
from slotwise.logs.values import as_ids, numbers_in

Columns = dict[str, list[Any]]
_OWN = pl.col("item")


def id_and_price_columns(
    table: Table, item: str | None, price: str | None, are_dicts: bool
) -> tuple[str, str]:
    """A program's dicts may have the usual keys, whatever its file's columns are called."""
    name, columns = table.name, table.columns

    def find(role: str, given: str | None) -> str:
        if given and (named(columns, given) or not are_dicts):
            return find_column(name, columns, given)
        with_tax = (
            named(columns, "price_tax_included", "price_tax_incl") if role == "price" else None
        )
        found = with_tax or column_for(name, columns, "list_price" if role == "price" else role)
        if found := found or named(columns, role):
            return found
        remedy = f"Name it with --{role}-column ({role}_column= in Python)."
        raise InputError(f"{missing_column(name, columns, role)} {remedy}")

    return find("item", item), find("price", price)


class Assortment:
    def __init__(self, table: Table, item: str, price: str, features: list[str]) -> None:
        """A column that is a feature is only a feature."""
        self._table, self._item, self._price = table, item, price
        spare = [column for column in table.columns if column not in (item, price, *features)]
        self._sale, self._availability = sale_columns(spare, price), availability_columns(spare)
        self.parent = column_for(table.name, table.columns, "parent")
        self._links = {
            "parent": self.parent,
            "variants": named(spare, "configurable_variations"),
            "number": named(spare, "id") if "sku" in plain(item) else None,  # where that is blank
            "kind": named(spare, "type_id"),
            "handle": named(spare, "handle", "url_handle", "product_handle"),
        }
        self.columns = [
            *self._sale.values(),
            *self._availability,
            *filter(None, self._links.values()),
        ]

    def of(self, frame: pl.DataFrame) -> tuple[pl.DataFrame, Columns]:
        """The rows that stay; and for each its item, price, parent and is_on_sale."""
        table = self._table
        listed = numbers_in(table, frame, self._price, money=True)
        table.refuse(frame, self._price, listed < 0, "{} is negative.")
        offered: Columns = {
            "price": listed.tolist(),
            "parent": [None] * len(frame),
            "is_on_sale": [True] * len(frame),
        }
        if self.columns:  # a mere list of prices, as in a repricing, is far quicker without
            frame, offered = self._on_sale(frame, listed)
        table.refuse(frame, self._price, np.isnan(offered["price"]), "the value is missing or NaN.")
        return frame, offered | {"item": product_ids(table, frame, self._item)}

    def _on_sale(self, frame: pl.DataFrame, listed: Floats) -> tuple[pl.DataFrame, Columns]:
        table, links = self._table, picked(frame, self._links | {"item": self._item})
        links = links.with_columns(
            as_ids(links[c], keep_na=True).cast(pl.String) for c in (*self._links, "item")
        )
        table.notes += status_notes(frame, self._availability)
        unseen = [column for column in self._availability if not has_role(column, "visibility")]
        offered = links.with_columns(
            _OWN.fill_null(pl.col("number")),
            pl.col("parent").replace("0", None),  # which is how some shops write none
            price=pl.Series(todays_prices(table, frame, self._sale, listed), nan_to_null=True),
            is_on_sale=~is_off_sale(frame, self._availability),
            can_be_bought=~is_off_sale(frame, unseen),
        )
        is_group = pl.col("kind").is_in(["configurable", "grouped", "bundle"]).fill_null(False)
        offered = offered.with_columns(pl.when(~is_group | (pl.col("price") > 0)).then("price"))
        offered = _with_variants_prices(offered)
        offered = offered.with_columns(
            pl.col("is_on_sale") & ~(is_group & pl.col("price").is_null())
        )
        kept = _is_kept(offered)
        if links["item"].has_nulls():
            frame = frame.with_columns(offered["item"].alias(self._item))
        parent = pl.when(pl.col("parent") != _OWN).then("parent")
        offered = offered.filter(kept).select(
            pl.col("price").fill_null(np.nan), parent, "is_on_sale"
        )
        return frame.filter(kept), offered.to_dict(as_series=False)


def _with_variants_prices(offered: pl.DataFrame) -> pl.DataFrame:
    """A product with no price has its cheapest variant's. Where nothing links them, the ids do."""
    priceless = set(offered.filter(pl.col("price").is_null())["item"].drop_nulls())
    parents = {
        variant: item
        for item, variants in offered.drop_nulls("variants").select("item", "variants").iter_rows()
        for variant in re.findall(r"(?:^|[|,])sku=([^,|]+)", variants)
    }
    for item in offered.drop_nulls("price")["item"].drop_nulls() if priceless else ():
        heads = (item[: found.start()] for found in re.finditer(r"[-_./ ]", item))
        parents.setdefault(item, max(priceless.intersection(heads), key=len, default=None))
    if not (parents or priceless):
        return offered
    linked = _OWN.replace_strict(parents or {"": None}, default=None, return_dtype=pl.String)
    offered = offered.with_columns(pl.col("parent").fill_null(linked))
    cheapest = offered.drop_nulls(["parent", "price"]).sort(
        "can_be_bought", "price", descending=[True, False]
    )
    cheapest = cheapest.unique("parent", keep="first").select(
        item="parent", least="price", has_any="can_be_bought"
    )
    is_sold = pl.col("price").is_not_null() | pl.col("has_any").fill_null(True)
    return offered.join(cheapest, on="item", how="left", maintain_order="left").with_columns(
        pl.col("price").fill_null(pl.col("least")), pl.col("is_on_sale") & is_sold
    )


def _is_kept(offered: pl.DataFrame) -> pl.Series:
    """Not a draft with no price, or with another's id. Of variants that share one, the first."""
    is_on = pl.col("is_on_sale")
    rows = offered.with_row_index().sort("is_on_sale", descending=True, maintain_order=True)
    is_twin = pl.col("handle").is_not_null() & ~pl.struct("handle", "item").is_first_distinct()
    is_spare = ~is_on & (pl.col("price").is_null() | ~_OWN.is_first_distinct())
    return rows.select("index", kept=~(is_twin | is_spare)).sort("index")["kept"]
