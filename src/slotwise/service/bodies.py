"""The bodies of requests and answers, from which the OpenAPI document is made."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, SkipValidation, create_model

from slotwise._limits import MAX_CANDIDATES, MAX_SLOTS
from slotwise.features import MAX_FEATURES
from slotwise.live.feedback.events import MAX_EVENTS
from slotwise.live.settings import ABOUT, may_be_none
from slotwise.logs.products import MAX_PRODUCTS
from slotwise.logs.values import MAX_ID_LENGTH

Id = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)] | int
Ids = Annotated[list[Id], Field(max_length=MAX_PRODUCTS)]
Layout = Annotated[list[Id | None], Field(max_length=MAX_SLOTS)]
Names = Annotated[list[str], Field(max_length=MAX_FEATURES)]
Count = Annotated[int, Field(ge=0)]
Price = Annotated[float, Field(ge=0)]
Slots = Annotated[int, Field(ge=1, le=MAX_SLOTS)]
# Their values are checked where Python's are, so that an error names the candidate.
Candidates = Annotated[list[Any], Field(max_length=MAX_CANDIDATES)] | dict[str, Any]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


def _example(**body: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [body]})


class DecisionRequest(Body):
    model_config = _example(id="view-1", candidates=["tea", "mug"], visitor="u-17")

    id: Id | None = Field(None, description="Yours, so that a retry gets the same layout.")
    available: Ids | None = Field(None, description="Show only these products.")
    exclude: Ids | None = Field(None, description="Do not show these.")
    pin: dict[str, Count] | None = Field(None, description="Product to slot, counted from 0.")
    context: dict[str, str | bool | float | None] | None = Field(
        None, description="The visitor's features."
    )
    baseline: Layout | None = Field(None, description="The shop's own layout for this page.")
    candidates: Candidates | None = Field(
        None,
        description="What this page may show, in the shop's order: ids; objects with item and "
        "perhaps price, category, cost or margin, and features; or a list for each of those keys.",
    )
    slots: Slots | None = Field(None, description="Fewer than the placement has.")
    visitor: Id | None = Field(
        None, description="Yours. A reload then gets the same layout, and the holdout is by person."
    )


class EventRequest(Body):
    model_config = _example(id="view-1", event="click", item="mug")

    id: Id | None = Field(None, description="The decision's. Without it, give the visitor.")
    event: Literal["click", "purchase", "seen", "withdrawn"] = Field(description="What happened.")
    item: Id | None = Field(None, description="The product that was clicked or bought.")
    revenue: Price | None = Field(None, description="Of a purchase; by default, the price.")
    event_id: Id | None = Field(None, description="Yours, so that a retry counts once.")
    visitor: Id | None = Field(None, description="As it was given with the decision.")
    slots: Count | None = Field(None, description="How many came into view, for the event seen.")


# Each event is checked where Python's are, so that a bad one does not lose the others.
Events = SkipValidation[
    EventRequest | Annotated[list[EventRequest | Any], Field(max_length=MAX_EVENTS)]
]


class OutcomeRequest(Body):
    model_config = _example(id="view-1", chosen="mug")

    id: Id = Field(description="The decision's.")
    chosen: Id | None = Field(description="The product bought, or null for none.")


class Item(Body):
    """Other keys may be the placement's item_features, and for its goal a cost or a margin."""

    model_config = ConfigDict(extra="allow")

    item: Id
    price: Price
    category: Id | None = None
    slots: list[Count] | None = Field(None, description="The only slots where it may be shown.")


Items = Annotated[list[Item], Field(max_length=MAX_PRODUCTS)] | dict[str, Price]


class ItemsRequest(Body):
    model_config = _example(items=[{"item": "tea", "price": 3.9}])

    items: Items = Field(description="A list of {item, price, …}, or {id: price}.")


class ResetRequest(Body):
    model_config = _example()

    model: dict[str, Any] | None = Field(None, description="A model.json's content, to start from.")


class _CatalogRequest(ResetRequest):
    model_config = _example(items={"tea": 4.5, "mug": 12, "pot": 30}, slots=2, holdout=0.1)

    items: Items | None = Field(
        None, description="The whole catalog. A new placement needs it, if only as []."
    )


def _setting(name: str) -> Any:
    """It publishes no default: a client that sent those would reset what it meant to leave."""
    about, bounds = ABOUT[name], Field(ge=ABOUT[name].least, le=ABOUT[name].most)
    kinds: dict[str, Any] = {"whole": Annotated[int, bounds], "real": Annotated[float, bounds]}
    kinds |= {"flag": bool, "text": Annotated[str, Field(max_length=200)], "names": Names}
    kinds |= {"caps": Count | dict[str, Count], "layout": Layout, "numbers": list[Price]}
    kind = Literal[about.choices] if about.choices else kinds[about.kind]
    described = Field(default_factory=lambda: None, description=about.text)
    return kind | None if may_be_none(name) else kind, described


if TYPE_CHECKING:
    PlacementRequest = _CatalogRequest
else:
    PlacementRequest = create_model(
        "PlacementRequest",
        __base__=_CatalogRequest,
        __doc__="A setting left out keeps its value, or for a new placement takes its default.",
        **{name: _setting(name) for name in ABOUT},
    )


class Problem(BaseModel):
    detail: str


class DecisionAnswer(BaseModel):
    id: str = Field(description="Send it with this page's events.")
    items: list[str | None] = Field(description="A product for each slot; null leaves it empty.")
    holdout: bool = Field(description="True if this is the shop's own layout, for comparison.")
    notes: list[str] = Field(description="Whatever in the request was passed over.")


class OutcomeAnswer(BaseModel):
    status: Literal["recorded", "duplicate", "conflict", "late", "unknown", "not_shown"]


class EventAnswer(BaseModel):
    status: Literal[
        "recorded", "duplicate", "conflict", "late", "unknown", "not_shown", "unmatched", "invalid"
    ]
    detail: str | None = Field(None, description="Why an event in a list is invalid.")


class PlacementAnswer(BaseModel):
    name: str
    products: int
    settings: dict[str, Any]


class Lift(BaseModel):
    estimate: float
    low: float | None
    high: float | None


class Funnel(BaseModel):
    views: int
    clicks: int
    purchases: int
    revenue: float


class Funnels(BaseModel):
    slotwise: Funnel
    holdout: Funnel


class Stats(BaseModel):
    decisions: int
    retries: int
    outcomes: int
    purchases: int
    duplicates: int
    conflicts: int
    late: int
    unknown: int
    not_shown: int
    notes: int
    reloads: int
    events: int
    clicks: int
    unmatched: int
    invalid: int
    skipped: int
    withdrawn: int
    expired: int
    learned: int
    pending: int
    products: int
    revenue: float
    revenue_per_visitor: float | None
    holdout_visitors: int
    holdout_revenue_per_visitor: float | None
    lift: Lift | None
    goal: str
    goal_lift: Lift | None
    funnel: Funnels


def as_catalog(items: Items | None) -> Any:
    return (
        [item.model_dump(exclude_unset=True) for item in items]
        if isinstance(items, list)
        else items
    )
