"""Shops' own exports, as tables with a row for each product. A Merchant feed is one already.

Each shape only spreads what variants share, and names the item, the price and the category.
"""

import re
from collections.abc import Iterator

import polars as pl

from slotwise.logs.availability import availability_columns
from slotwise.logs.forms.flat_events import with_items
from slotwise.logs.names import columns_for, named, plain, usual
from slotwise.logs.nested import keys_in
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import as_ids, rough_numbers

_MOST_ROWS = 10_000_000  # a row for each image, too
_OF_A_VARIANT = re.compile(r"(?i)variant|option|image|sku|price|compare|cost|inventory|continue")


def plain_catalog(table: Table) -> Table:
    for shape in (_with_variants, _shopify, _woocommerce, _bigcommerce, _magento):
        if (frame := shape(table)) is not None:
            return table.reshaped(frame.sort(ROW, maintain_order=True))
    return table


def _with_variants(table: Table) -> pl.DataFrame | None:
    """An API's products, each with a list of `variants` that have the prices."""
    keys = keys_in(table.sample(["variants"])["variants"]) if "variants" in table.columns else []
    if not {"price", "price.amount"} & set(keys) or (
        named(table.columns, "price") and not named(table.columns, "handle")
    ):
        return None
    frame = table.everything("variants", _MOST_ROWS).drop("items", "place", strict=False)
    frame = with_items(frame.rename({"variants": "items"}), [f"items.{key}" for key in keys])
    frame = frame.rename({"items.id": "variant_id"}, strict=False).drop(
        "items.product_id", "place", strict=False
    )
    for key in (key for key in keys if f"items.{key}" in frame.columns):
        own = _text(frame, f"items.{key}").fill_null(_text(frame, key))
        frame = frame.with_columns(own.alias(key)).drop(f"items.{key}")
    if (published := named(frame.columns, "published_at")) and frame[published].count():
        frame = frame.with_columns(published=pl.col(published).is_not_null())
    frame = _with(frame, price=_text(frame, "price.amount").fill_null(_text(frame, "price")))
    is_ajax = {"handle", "price_min"} <= set(table.columns)
    if is_ajax and frame["price"].str.contains(r"^\d+$").all():
        table.notes.append("Its prices were read as hundredths, as Shopify's Ajax API gives them.")
        frame = frame.with_columns(currency_minor_unit=2)
    item = (
        _text(frame, "sku").fill_null(_text(frame, "handle")).fill_null(_text(frame, "variant_id"))
    )
    return _with(frame, item=item)


def _shopify(table: Table) -> pl.DataFrame | None:
    """A product's first row holds what its variants share, and further images have no price."""
    handle = named(table.columns, "Handle", "URL handle")
    if not (handle and named(table.columns, "Variant Price", "URL handle")):
        return None
    frame = table.everything(handle, _MOST_ROWS)
    shared = [c for c in frame.columns if c not in (ROW, handle) and not _OF_A_VARIANT.match(c)]
    frame = frame.with_columns(pl.col(c).forward_fill().over(handle) for c in shared)
    frame = _with(
        frame,
        item=_text(frame, "Variant SKU", "SKU")
        .str.strip_prefix("'")
        .fill_null(_text(frame, handle)),
        price=_text(frame, "Variant Price", "Price"),
        category=_text(frame, "Type").fill_null(_text(frame, "Product Category")),
    )
    return frame.filter(pl.col("price").is_not_null())


def _woocommerce(table: Table) -> pl.DataFrame | None:
    """A variable product has no price: its variations do, and they take the rest from it."""
    price = named(table.columns, *usual("regular_price"))
    kind = named(table.columns, *usual("kind"))
    if not (price and kind) or named(table.columns, "price"):
        return None
    frame = table.everything(kind, _MOST_ROWS)
    sku, number = _text(frame, "SKU", "Artikelnummer", "UGS"), _text(frame, "ID")
    parent = named(frame.columns, "Parent", "Übergeordnetes Produkt", "Superior")
    rows = {key: at for keys in (sku, "id:" + number) for at, key in enumerate(keys) if key}
    above = pl.Series(
        [rows.get(key, at) for at, key in enumerate(_text(frame, parent or "Parent"))]
    )
    amounts = [
        c for c in frame.columns if re.search("(?i)pri[cx]|preis|precio|tarif|promo|cost", c)
    ]
    frame = frame.with_columns(
        frame[c].fill_null(frame[c].gather(above)) for c in frame.columns if c not in amounts
    )
    for column in columns_for(availability_columns(frame.columns), "status"):
        own, its = frame[column], frame[column].gather(above)
        frame = frame.with_columns(own.zip_with(own.cast(pl.String) != "1", its).fill_null(its))
    is_group = _text(frame, kind).str.contains("variable|grouped").fill_null(False)
    if lost := (frame[price].is_null() & ~is_group).sum():
        table.notes.append(f"Products with no price, left out: {lost:,}.")
    frame = _with(frame.drop(parent or []), item=sku.fill_null(number), price=frame[price])
    return frame.filter(pl.col("price").is_not_null())


def _bigcommerce(table: Table) -> pl.DataFrame | None:
    """The rows of a product's variants, rules and images stand under its own."""
    kind = named(table.columns, "Item Type", "Item")
    if not (kind and named(table.columns, "Product Visible?", "Is Visible")):
        return None
    frame = table.everything(kind, _MOST_ROWS)
    if not (is_product := _text(frame, kind) == "Product").any():
        return None
    item = _text(frame, "Product Code/SKU", "SKU").fill_null(_text(frame, "Product ID", "ID"))
    own = (
        pl.int_range(len(frame), eager=True).set(~is_product.fill_null(False), None).forward_fill()
    )
    rows = frame.drop(ROW, kind)[own.fill_null(0)]
    rows = rows.with_columns(frame[ROW], *_of_variants(frame, rows), _kind=_text(frame, kind))
    frame = _with(rows, item=item, parent=item.gather(own))
    return frame.filter(pl.col("_kind").is_in(["Product", "SKU", "Variant"])).drop("_kind")


def _of_variants(own: pl.DataFrame, products: pl.DataFrame) -> Iterator[pl.Series]:
    """A variant may have its own prices, where 0 means none, and its own stock."""
    prices = named(own.columns, "Price"), named(own.columns, "Sale Price")
    for column in filter(None, prices):
        is_set = (rough_numbers(own[column]) > 0).fill_null(False)
        yield own[column].zip_with(is_set, products[column])
    for tracking in columns_for(own.columns, "tracking")[:1]:
        for column in columns_for(own.columns, "stock_count")[:1]:
            how = products[tracking].cast(pl.String)
            is_set = how.str.contains("(?i)^(by option|variant)$").fill_null(False)
            is_set &= own[column].is_not_null() & own[tracking].cast(pl.String).ne_missing(how)
            yield own[column].zip_with(is_set, products[column])
            yield how.set(is_set, "product")


def _magento(table: Table) -> pl.DataFrame | None:
    """A store view's row only overrides some of the default row's cells."""
    if not (view := named(table.columns, "store_view_code")):
        return None
    frame = table.everything(named(table.columns, "sku") or view, _MOST_ROWS)
    is_default, sku = _text(frame, view).is_null(), _text(frame, "sku")
    frame = frame.filter(
        is_default | (sku.is_first_distinct() & ~sku.is_in(sku.filter(is_default).implode()))
    )
    return frame.drop(view)


def _text(frame: pl.DataFrame, *names: str) -> pl.Series:
    """The first of these columns, or else an empty one."""
    own = {plain(column): column for column in frame.columns}
    for column in (own[plain(name)] for name in names if plain(name) in own):
        return as_ids(frame[column], keep_na=True).cast(pl.String).replace("", None)
    return pl.repeat(None, len(frame), dtype=pl.String, eager=True)


def _with(frame: pl.DataFrame, **columns: pl.Series) -> pl.DataFrame:
    """They take the place of any that are named alike."""
    alike = [c for c in frame.columns if plain(c) in map(plain, columns)]
    filled = {name: cells for name, cells in columns.items() if name == "price" or cells.count()}
    return frame.drop(alike).with_columns(**filled)
