"""Shopify's and WooCommerce's product exports, as tables with a row for each product on sale.

A Google Merchant feed is such a table already.
"""

from collections.abc import Sequence

import polars as pl

from slotwise.logs.forms.long import picked
from slotwise.logs.names import named
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import as_ids, rough_numbers

_MOST_ROWS = 10_000_000  # a row for each image, too

_SHOPIFY = {
    "handle": ("Handle", "URL handle"),
    "item": ("Variant SKU", "SKU"),
    "price": ("Variant Price", "Price"),
    "cost": ("Cost per item",),
    "category": ("Type",),
    "taxonomy": ("Product Category",),
    "status": ("Status",),
    "published": ("Published", "Published on online store"),
    "stock": ("Variant Inventory Qty", "Inventory quantity"),
    "tracker": ("Variant Inventory Tracker", "Inventory tracker"),
    "policy": ("Variant Inventory Policy", "Continue selling when out of stock"),
}
_WOOCOMMERCE = {
    "id": ("ID",),
    "item": ("SKU",),
    "kind": ("Type",),
    "parent": ("Parent",),
    "price": ("Regular price",),
    "sale_price": ("Sale price",),
    "sale_start": ("Date sale price starts",),
    "sale_end": ("Date sale price ends",),
    "cost": ("Cost of goods", "Cost"),
    "categories": ("Categories",),
    "published": ("Published",),
    "stock": ("In stock?",),
}


def plain_catalog(table: Table, features: Sequence[str]) -> Table:
    columns = table.columns
    if named(columns, *_SHOPIFY["handle"]) and (
        named(columns, "Variant Price") or named(columns, "URL handle")
    ):
        return _shopify(table, features)
    if named(columns, "Regular price") and not named(columns, "price") and named(columns, "Type"):
        return _woocommerce(table, features)
    return table


def _shopify(table: Table, features: Sequence[str]) -> Table:
    """A product's first row holds what its variants share, and further images have no price."""
    frame, own = _read(table, _SHOPIFY, features)
    frame = frame.with_columns(pl.coalesce("category", "taxonomy"))
    shared = ["category", "status", "published"]
    shared += [name for name in own if not name.lower().startswith(("variant", "option"))]
    frame = frame.with_columns(pl.col(c).forward_fill().over("handle") for c in shared)
    frame = frame.filter(pl.col("price").is_not_null())
    sold_out = (rough_numbers(frame["stock"]) <= 0) & ~_is(frame["policy"], "continue", "true")
    if named(table.columns, *_SHOPIFY["tracker"]):
        sold_out &= frame["tracker"].is_not_null()
    hidden = _is(frame["status"], "draft", "archived") | _is(frame["published"], "false")
    frame = frame.with_columns(
        item=pl.coalesce(pl.col("item").str.strip_prefix("'"), "handle"),
        in_stock=~(sold_out.fill_null(False) | hidden),
    )
    # Variants with no SKU, or the same one, are one product: the first of them that can be bought.
    frame = frame.sort("in_stock", descending=True, maintain_order=True)
    frame = frame.filter(pl.struct("handle", "item").is_first_distinct())
    return _reshaped(table, frame, own)


def _woocommerce(table: Table, features: Sequence[str]) -> Table:
    """A variable product has no price: its variations do, and they take the rest from it."""
    frame, own = _read(table, _WOOCOMMERCE, features)
    shared = list(dict.fromkeys(["categories", *own]))
    keys = pl.concat_list("item", pl.format("id:{}", "id")).alias("parent")
    parents = frame.select(keys, "published", *shared).explode("parent", empty_as_null=False)
    parents = parents.unique("parent", keep="first")
    frame = frame.join(parents, on="parent", how="left", suffix=" above", maintain_order="left")
    drafts = (rough_numbers(frame[name]) < 1 for name in ("published", "published above", "stock"))
    frame = frame.with_columns(
        *(pl.coalesce(name, f"{name} above") for name in shared),
        item=pl.coalesce("item", "id"),
        in_stock=~pl.any_horizontal(gone.fill_null(False) for gone in drafts),
    )
    priced = frame.filter(pl.col("price").is_not_null())
    is_group = frame["kind"].str.contains("variable|grouped").fill_null(False)
    if lost := (frame["price"].is_null() & ~is_group).sum():
        table.notes.append(f"Products with no price, left out: {lost:,}.")
    return _reshaped(table, priced, own)


def _read(
    table: Table, names: dict[str, tuple[str, ...]], features: Sequence[str]
) -> tuple[pl.DataFrame, list[str]]:
    sources = {role: named(table.columns, *usual) for role, usual in names.items()}
    own = {f: column for f in features if (column := named(table.columns, f))}
    frame = table.whole([*filter(None, sources.values()), *own.values()], _MOST_ROWS)
    frame = picked(frame, own | sources)
    return frame.with_columns(as_ids(frame[role]).cast(pl.String) for role in names), list(own)


def _is(cells: pl.Series, *words: str) -> pl.Series:
    return cells.str.to_lowercase().is_in(words).fill_null(False)


def _reshaped(table: Table, frame: pl.DataFrame, own: list[str]) -> Table:
    roles = ("cost", "category", "categories", "sale_price", "sale_start", "sale_end")
    kept = [role for role in roles if role in frame.columns and frame[role].count()]
    kept = list(dict.fromkeys(["item", "price", "in_stock", *kept, *own, ROW]))
    return table.reshaped(frame.sort(ROW).select(kept))
