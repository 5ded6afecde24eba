"""The bodies of requests and answers, from which the OpenAPI document is made."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, SkipValidation

from slotwise._arrays import MAX_SLOTS
from slotwise.features import MAX_FEATURES
from slotwise.live.deciding.candidates import MAX_CANDIDATES
from slotwise.live.feedback.events import MAX_EVENTS
from slotwise.live.settings import MAX_WAIT
from slotwise.logs.products import MAX_PRODUCTS
from slotwise.logs.values import MAX_ID_LENGTH
from slotwise.policies.requests import DEFAULT_RISK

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


class PlacementRequest(ResetRequest):
    """A setting left out keeps its value, or for a new placement takes its default."""

    model_config = _example(items={"tea": 4.5, "mug": 12, "pot": 30}, slots=2, holdout=0.1)

    items: Items | None = Field(
        None, description="The whole catalog. A new placement needs it, if only as []."
    )
    slots: int = Field(1, ge=1, le=MAX_SLOTS, description="A new placement needs it.")
    policy: str = Field("auto", max_length=200, description="Any round-based policy.")
    fill: bool = Field(True, description="Fill every slot that the rules allow.")
    max_per_category: Count | dict[str, Count] | None = Field(
        None, description="One cap, or one for each."
    )
    wait: float = Field(
        600, ge=0, le=MAX_WAIT, description="Seconds for a purchase; 0 if all outcomes come."
    )
    holdout: float = Field(0, ge=0, le=1, description="The share of visitors who get the baseline.")
    baseline: Layout | None = Field(None, description="The shop's own layout; otherwise random.")
    item_features: Names = Field([], description="Keys of the items to learn from.")
    context_features: Names = Field([], description="Keys of a decision's context to learn from.")
    half_life: Annotated[float, Field(ge=1)] | None = Field(None, description="In decisions.")
    position_effects: list[Price] | None = Field(None, description="If they are known.")
    horizon: int = Field(1_000_000, ge=1, description="For the paper's policies.")
    candidate_features: Names = Field([], description="Keys of the candidates to learn from.")
    ordered: bool = Field(True, description="False if the candidates' order says nothing.")
    risk: float = Field(
        DEFAULT_RISK,
        ge=0,
        le=1,
        description="The share of the shop's own result that learning may cost.",
    )
    goal: Literal["revenue", "margin", "purchases", "clicks"] = Field(
        "revenue", description="What to maximise."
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
