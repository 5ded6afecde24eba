"""What a catalog says beside its prices: sales, and several categories in one cell."""

import re
import time

import numpy as np
import polars as pl

from slotwise._arrays import Bools, Floats
from slotwise._forks import fork_safe
from slotwise._limits import DAY
from slotwise.logs.forms.long import picked
from slotwise.logs.names import columns_for, has_role, named, plain, usual
from slotwise.logs.nested import keys_in, list_of_objects, members
from slotwise.logs.table import Table
from slotwise.logs.times import read_times
from slotwise.logs.values import is_marked, is_missing, numbers_in

_BETWEEN_CATEGORIES = re.compile(r"(?<!\\),|\|")
_SALE = {
    "price": "sale_price special_price discounted_price promo_price angebotspreis "
    "tarif_promo precio_rebajado",
    "dates": "sale_price_effective_date",
    "start": "date_on_sale_from_gmt datum_an_dem_angebotspreis_beginnt date_de_début_de_promo "
    "datum_an_dem_der_angebotspreis_beginnt día_en_que_empieza_el_precio_rebajado",
    "end": "date_on_sale_to_gmt datum_an_dem_angebotspreis_endet date_de_fin_de_promo "
    "datum_an_dem_der_angebotspreis_endet día_en_que_termina_el_precio_rebajado",
    "decimals": "currency_minor_unit",
    "switch": "on_sale is_on_sale sale_active",
}
_OF_A_SALE = r"(sale|special|promo|discount|valid)(price)?({})s?(at|on|date|time|yyyymmdd)?$"
_DATES = {"start": "start|from|begin", "end": "end|to|until|through|stop|expiry|expire|expiration"}
_PRESTASHOP = {"amount": "discount_amount", "percent": "discount_percent"}
_WIX = {"amount": "discount_value", "mode": "discount_mode"}


def sale_columns(columns: list[str], price: str) -> dict[str, str]:
    """By role. Only PrestaShop's and Wix's discounts are known not to be in the price already."""
    roles = _SALE | (_PRESTASHOP if plain(price).startswith("pricetax") else {})
    roles |= _WIX if named(columns, "handle_id") else {}
    found = {role: named(columns, *names.split()) for role, names in roles.items()}
    for role, words in _DATES.items():
        dates = (c for c in columns if re.search(_OF_A_SALE.format(words), plain(c)))
        bare = named(columns, f"{role}_date", f"{role}s_at") if found["price"] else None
        found[role] = found[role] or next(dates, bare)
    return {role: column for role, column in found.items() if column and column != price}


def todays_prices(
    table: Table, frame: pl.DataFrame, sale: dict[str, str], prices: Floats
) -> Floats:
    def amounts(role: str) -> Floats:
        return numbers_in(table, frame, sale[role], money=True) if role in sale else np.nan * prices

    amount, percent, reduced = amounts("amount"), amounts("percent"), amounts("price")
    if "mode" in sale:
        is_percent = frame[sale["mode"]].cast(pl.String).str.to_uppercase().eq_missing("PERCENT")
        amount = np.where(is_percent, amount * prices / 100, amount)
    # WooCommerce and Magento charge a sale price of 0. Others mean that there is no sale.
    is_woo = named(table.columns, *usual("regular_price")) and columns_for(table.columns, "kind")
    if not (is_woo or named(table.columns, "product_online", "type_id", "attribute_set_code")):
        reduced[reduced == 0] = np.nan
    reduced = np.fmin(reduced, np.where(amount > 0, prices - amount, prices * (1 - percent / 100)))
    is_on = (reduced >= 0) & (reduced < prices)
    own = picked(frame, {role: sale.get(role) for role in ("switch", "start")})
    if own["switch"].count():  # it is off before a sale that is planned, too
        is_on &= (is_marked(own["switch"]) | is_marked(own["start"])).to_numpy()
    is_on &= _is_within_dates(table, frame, sale, is_on) if is_on.any() else False
    return np.asarray(np.where(is_on, reduced, prices) / 10 ** np.nan_to_num(amounts("decimals")))


def _is_within_dates(
    table: Table, frame: pl.DataFrame, sale: dict[str, str], matters: Bools
) -> Bools:
    """They are `start/end` or a column each, and either may be absent. A last day is included."""
    own = picked(frame, {role: sale.get(role) for role in ("dates", "start", "end")}).cast(
        pl.String
    )
    both = own["dates"].str.split_exact("/", 1).struct.unnest()
    cells = pl.concat([both[:, 0].fill_null(own["start"]), both[:, 1].fill_null(own["end"])])
    cells = cells.str.strip_chars().replace("", None)
    cells = cells.set(is_missing(cells) | cells.str.starts_with("0000").fill_null(False), None)

    def within(seconds: pl.Series) -> Bools:
        start, end = np.split(seconds.to_numpy(), 2)
        return np.asarray(~(start > time.time()) & ~(end + DAY * (end % DAY == 0) < time.time()))

    seconds, ambiguous = read_times(cells)
    for cell in cells.filter(seconds.is_null()).drop_nulls().head(1):
        table.notes.append(f"Dates of sales such as {cell[:40]!r} cannot be read, and are ignored.")
    if ambiguous and (within(seconds) != within(read_times(cells, True).seconds))[matters].any():
        table.notes.append(
            f"Dates of sales such as {ambiguous!r} were read with the month first, which decides "
            "some of today's prices. Write them as 2027-03-01 to be sure."
        )
    return within(seconds)


def category_lists(cells: pl.Series) -> pl.Series | None:
    """Each cell's categories, if the column is one that may hold several."""
    text = cells.cast(pl.String)
    if text.str.starts_with('[{"').any() and "name" in keys_in(text):  # as an API lists them
        return list_of_objects(text, ["name"]).list.eval(pl.element().struct.field("name"))
    if not (has_role(cells.name, "categories") or text.str.contains(r'^\[(".*)?\]$').any()):
        return None
    is_json = text.str.starts_with("[").any()
    lists = members(text if is_json else text.str.replace_all(r"\\,", "\x1e"), r"[,|]")
    each = pl.element().str.replace_all("\x1e", ",")
    return lists.list.eval(each.filter(each != ""))


def first_categories(cells: list[str | None]) -> list[str | None]:
    """The first of each cell's `category_lists`. Polars would take several times a request."""
    text = "".join(filter(None, cells))
    if "[" in text or "{" in text or not text.isprintable():
        return _first_of_lists(cells)
    parts = (map(str.strip, _BETWEEN_CATEGORIES.split(cell or "")) for cell in cells)
    return [next(filter(None, each), "").replace("\\,", ",") or None for each in parts]


@fork_safe
def _first_of_lists(cells: list[str | None]) -> list[str | None]:
    lists = category_lists(pl.Series("categories", cells, pl.String))
    assert lists is not None
    return lists.list.first().to_list()
