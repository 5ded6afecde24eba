"""The usual names of columns, and how a header is matched to them."""

import re
from collections.abc import Sequence
from enum import Enum

from slotwise.errors import InputError, listing, unknown


class Auto(Enum):
    """The default of a column argument: recognise the column by its usual names."""

    AUTO = "auto"

    def __repr__(self) -> str:
        return "AUTO"


AUTO = Auto.AUTO
Column = str | Auto | None
ROWS = "a row for each item shown"  # the form of log whose columns are the roles themselves

# The earlier a name, the more it is preferred.
_PAGE_IDS = (
    "page_id srch_id search_id impression_id request_id decision_id pageview_id query_id slate_id"
)
_PRICES = "price price_usd unit_price item_price product_price price_eur price_gbp"
_QUANTITIES = (
    "quantity qty product_quantity item_quantity item_qty line_quantity order_quantity "
    "qty_ordered quantity_ordered units_ordered quantity_purchased purchase_quantity"
)
_UNITS = "units units_sold qty_sold quantity_sold"  # these may be facts about a product instead
_CATEGORIES = "categories kategorien catégories categorías"
_VISIBILITY = (
    "visibility catalog_visibility visibility_in_catalog sichtbarkeit_im_katalog "
    "visibilité_dans_le_catalogue visibilidad_en_el_catálogo"
)
_STOCK_COUNTS = " ".join(
    f"{stock}_{count} {count}_{stock}"
    for stock in ("available", "stock", "inventory", "in_stock", "on_hand")
    for count in ("quantity", "qty", "level", "count", "units", "total")
)
CURRENCY = ("currency", "currency_code", "product_currency")
_USUAL_NAMES = {
    "page_id": f"{_PAGE_IDS} ranking_id view_id",  # names that can mean nothing else
    "page": f"{_PAGE_IDS} list_id page impression search request decision session_id session "
    "visit_id case idcase chid ranking_id view_id ga_session_id situation choice_id obs_id task "
    "serp_id recommendation_id",
    "item": "item item_id prop_id product_id sku product listing_id hotel_id article_id offer_id "
    "asin hotel listing article alt alternative id product_sku variant_id variant_sku",
    "position": "position pos slot rank slot_id slot_index display_position item_list_index "
    "item_list_position list_position item_position product_position result_position rank_position "
    "product_list_position",
    "chosen": "chosen click_bool click clicked is_click is_clicked choice purchased purchase "
    "bought booking_bool booked converted conversion selected clicks purchases orders quantity qty "
    "was_clicked has_click click_flag click_position clicked_position click_rank clicked_rank",
    "click": "click_bool click clicked is_click is_clicked clicks was_clicked has_click click_flag "
    "click_position clicked_position click_rank clicked_rank",
    "sale": "purchased purchase bought booking_bool booked converted is_purchased is_purchase "
    "ordered sold",
    "count": f"conversion purchases orders conversions transactions {_QUANTITIES} {_UNITS}",
    "quantity": _QUANTITIES,
    "units": _UNITS,
    "charged": "sale_price final_price discounted_price selling_price price_paid paid_price",
    "revenue": "revenue item_revenue order_value purchase_revenue",
    "order": "transaction_id order_id order_number purchase_id booking_id",
    "available": "avail available availability av is_available in_stock stock_status",
    "visitor": "user_pseudo_id visitor_id visitor client_id user_id user customer_id anonymous_id "
    "distinct_id domain_userid cookie_id device_id uid user_token cookie",
    "agent": "user_agent raw_user_agent http_user_agent context_user_agent browser device_type",
    "sampling": "sample_weight sampling_weight sample_rate sampling_rate sample_prob "
    "sampling_probability sample_probability row_weight page_weight inverse_probability "
    "inverse_propensity ipw weight",
    "session": "ga_session_id session_id session visit_id domain_sessionid",
    "time": "event_timestamp timestamp time date_time event_time created_at ts event_ts "
    "event_datetime occurred_at logged_at derived_tstamp collector_tstamp sent_at received_at",
    "list": "item_list_id item_list_name list_id list_name list widget placement carousel "
    "ecommerce_action_name product_list_name",
    "page_number": "page page_number page_num page_no page_index result_page step",
    "event": "event_name event_type event action_name action_type action ecommerce_action_type",
    "unit_price": _PRICES,
    "price": f"{_PRICES} revenue",
    "list_price": f"price calculated_price price_tax_excluded {_PRICES} revenue variant_price "
    "regular_price",
    "kind": "type typ tipo",
    "regular_price": "regular_price regulärer_preis tarif_régulier precio_normal",
    "cost": "cost unit_cost cost_price cost_per_item cogs cost_of_goods_sold cost_of_goods",
    "margin": "margin unit_margin gross_margin",
    "category": f"category product_category category_id {_CATEGORIES} product_type",
    "categories": f"{_CATEGORIES} product_type tags collections",
    "status": "status state product_status post_status active is_active enabled is_enabled "
    "published is_published published_on_online_store product_online purchasable is_purchasable "
    "allow_purchases available_for_order visible is_visible product_visible veröffentlicht publié "
    "publicado item_status listing_status publish_status lifecycle_status lifecycle for_sale "
    f"is_for_sale sellable is_sellable salable is_salable is_saleable {_VISIBILITY}",
    "visibility": _VISIBILITY,
    "withheld": "hidden is_hidden disabled is_disabled deleted is_deleted archived is_archived "
    "discontinued is_discontinued draft is_draft purchasing_disabled out_of_stock sold_out "
    "is_sold_out deleted_at",
    "stock": "availability available in_stock is_available stock_status is_in_stock "
    "available_for_sale vorrätig en_stock en_inventario "
    "extension_attributes.stock_item.is_in_stock",
    "stock_count": f"{_STOCK_COUNTS} stock inventory variant_inventory_qty on_hand stock_on_hand "
    "variant_inventory_quantity current_stock_level current_stock available_stock qty quantity",
    "tracking": "variant_inventory_tracker inventory_tracker inventory_management manage_stock "
    "inventory_tracking track_inventory variant_manage_inventory inventory_item.tracked "
    "tracks_inventory extension_attributes.stock_item.manage_stock",
    "backorders": "variant_inventory_policy inventory_policy continue_selling_when_out_of_stock "
    "backorders allow_backorders backorders_allowed variant_allow_backorder out_of_stock_action "
    "action_when_out_of_stock",
    "slots": "slots allowed_slots",
    "parent": "parent parent_sku parent_item item_group_id",
}
_MOST_SCORES = 5


def usual(role: str) -> list[str]:
    return _USUAL_NAMES[role].split()


def plain(name: str) -> str:
    """A name without case, spaces or punctuation: "Item ID" and "item_id" are the same."""
    bare = name.casefold().removeprefix("g:")  # as a Merchant feed's headers may have it
    return re.sub(r"[\W_]+", "", bare)


_USUAL = {role: [plain(name) for name in names.split()] for role, names in _USUAL_NAMES.items()}
_ANY_USUAL = {name for names in _USUAL.values() for name in names}


def _without_unit(name: str) -> str:
    return plain(re.sub(r"\s*[(\[].*[)\]]\s*$", "", name))


def usual_count(cells: Sequence[str]) -> int:
    """How much a row looks like a header."""
    return len({_without_unit(cell[:100]) for cell in cells} & _ANY_USUAL)


def find_column(source: str, columns: Sequence[str], name: str) -> str:
    """The column that the user means by `name`."""
    if not isinstance(name, str):
        raise InputError(f"A column's name must be text, not {name!r}.")
    matches = [column for column in columns if column == name]
    matches = matches or [column for column in columns if plain(column) == plain(name) != ""]
    matches = matches or [c for c in columns if plain(c.rpartition(".")[2]) == plain(name) != ""]
    if not matches:
        raise InputError(f"{source}: {unknown('column', name, filter(None, columns))}")
    return _only(source, matches)


def has_role(column: str | None, role: str) -> bool:
    return column is not None and _without_unit(column) in _USUAL[role]


def columns_for(columns: Sequence[str], role: str) -> list[str]:
    """All that have one of the role's usual names, the most preferred first."""
    own = [column for column in columns if has_role(column, role)]
    return sorted(own, key=lambda column: _USUAL[role].index(_without_unit(column)))


def score_columns(columns: Sequence[str]) -> list[str]:
    """Those that a site may have ranked by."""
    return [c for c in columns if re.search("(?i)score|relevan", c)][:_MOST_SCORES]


def names_a_position(column: str) -> bool:
    return bool(re.search("(?i)pos|rank|index|slot|ordinal", column))


def names_a_grade(column: str) -> bool:
    return bool(re.search("(?i)label|grade|relevan|rating|target|judg|^(y|rel|gain)$", column))


def named(columns: Sequence[str], *names: str) -> str | None:
    """The first of these that is a column, or the inner name of one."""
    inner = {plain(column.rpartition(".")[2]): column for column in reversed(columns)}
    found = inner | {plain(column): column for column in reversed(columns)}
    return next((found[plain(name)] for name in names if plain(name) in found), None)


def column_for(source: str, columns: Sequence[str], role: str, given: Column = AUTO) -> str | None:
    if given is not AUTO:
        return None if given is None else find_column(source, columns, given)
    for name in _USUAL[role]:
        if matches := [column for column in columns if _without_unit(column) == name]:
            return _only(source, matches)
    return None


def required_column(source: str, columns: Sequence[str], role: str, given: Column = AUTO) -> str:
    column = column_for(source, columns, role, given)
    if column is None:
        raise InputError(missing_column(source, columns, role))
    return column


def missing_column(source: str, columns: Sequence[str], role: str) -> str:
    return (
        f"{source} has no {role} column. Its columns: {listing(filter(None, columns), 60)}. "
        f"Usual names: {listing(usual(role)[:5])}."
    )


def _only(source: str, matches: list[str]) -> str:
    if len(matches) > 1:
        raise InputError(f"{source} has {len(matches)} columns named {matches[0]!r}; rename one.")
    return matches[0]
