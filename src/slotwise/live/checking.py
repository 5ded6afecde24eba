"""A placement's settings, checked."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any
from uuid import UUID

from slotwise._arrays import MAX_SLOTS, non_negative, real_number, whole_number
from slotwise._names import id_list
from slotwise.errors import InputError, listing, quoted, unknown
from slotwise.features import UNSTORABLE, checked_names
from slotwise.logs.products import Product
from slotwise.logs.values import MAX_ID_LENGTH
from slotwise.policies import POLICIES, parse_policy
from slotwise.policies.requests import DEFAULT_RISK, GOALS

MAX_WAIT = 90 * 86_400

FEATURES = ("item_features", "context_features", "candidate_features")
_FIXED = ("policy", "position_effects", "horizon")  # what was learned rests on these


@dataclass(frozen=True)
class Settings:
    slots: int
    policy: str = "auto"
    fill: bool = True
    max_per_category: int | dict[str, int] | None = None
    wait: float = 0.0
    holdout: float = 0.0
    baseline: list[str | None] | None = None
    item_features: tuple[str, ...] = ()
    context_features: tuple[str, ...] = ()
    half_life: float | None = None
    position_effects: list[float] | None = None
    horizon: int = 1_000_000
    candidate_features: tuple[str, ...] = ()
    ordered: bool = True
    risk: float = DEFAULT_RISK
    goal: str = "revenue"


def checked_settings(given: Mapping[str, Any]) -> Settings:
    if given.get("slots") is None:
        raise InputError("A new placement needs its number of slots.")
    raw = Settings(**given)
    slots, caps = whole_number("slots", raw.slots, most=MAX_SLOTS), raw.max_per_category
    if isinstance(caps, Mapping):
        caps = {str(label): whole_number("max_per_category", cap, 0) for label, cap in caps.items()}
    elif caps is not None:
        caps = whole_number("max_per_category", caps, 0)
    for name, flag in (("fill", raw.fill), ("ordered", raw.ordered)):
        if flag not in (True, False):
            raise InputError(f"{name} must be True or False, not {flag!r}.")
    if raw.goal not in GOALS:
        raise unknown("goal", raw.goal, GOALS)
    effects = raw.position_effects
    settings = Settings(
        slots,
        raw.policy,
        bool(raw.fill),
        caps,
        real_number("wait", raw.wait, most=MAX_WAIT),
        real_number("holdout", raw.holdout, most=1.0),
        None if raw.baseline is None else checked_baseline(raw.baseline, slots),
        checked_names("item_features", raw.item_features),
        checked_names("context_features", raw.context_features),
        None if raw.half_life is None else real_number("half_life", raw.half_life, least=1.0),
        None if effects is None else non_negative("position_effects", effects, 1).tolist(),
        whole_number("horizon", raw.horizon, most=2**53),
        checked_names("candidate_features", raw.candidate_features),
        bool(raw.ordered),
        real_number("risk", raw.risk, most=1.0),
        raw.goal,
    )
    _check_policy(settings)
    return settings


def changed(stored: Settings, given: Mapping[str, Any], name: str) -> Settings:
    wanted = checked_settings(asdict(stored) | dict(given))
    for key in FEATURES:  # their order means nothing, and those that stay keep theirs
        old, new = getattr(stored, key), getattr(wanted, key)
        names: Any = tuple(name for name in dict.fromkeys(old + new) if name in new)
        wanted = replace(wanted, **{key: names})
    has_new_curve = wanted.slots != stored.slots
    if has_new_curve and len(wanted.position_effects or ()) not in (0, wanted.slots):
        raise InputError(f"{wanted.slots} slots need as many position_effects.")
    for key in _FIXED:
        if key == "position_effects" and has_new_curve:
            continue
        if getattr(wanted, key) != getattr(stored, key):
            raise InputError(
                f"Placement {name!r} has learned with {key}={getattr(stored, key)!r}, which cannot "
                f"become {getattr(wanted, key)!r}. Use another placement name or store."
            )
    return wanted


def _check_policy(settings: Settings) -> None:
    name, options = parse_policy(settings.policy)
    if not POLICIES[name].round_based:
        usable = listing(other for other, kind in POLICIES.items() if kind.round_based)
        raise InputError(
            f"{name} must see each outcome before its next decision. Choose from: {usable}."
        )
    if name != "auto" and any(getattr(settings, key) for key in (*FEATURES, "half_life")):
        raise InputError(f"Features and half_life need the policy auto, not {name}.")
    for option in options.keys() & {"half_life", "position_effects", "risk"}:
        raise InputError(f"Give {option} as a setting of its own, not inside policy.")


def check_against(products: Sequence[Product], settings: Settings) -> None:
    """Refuse settings that name products or categories which the catalog lacks."""
    if not products:  # then they come with the candidates
        return
    for item in set(settings.baseline or ()) - {None, *(product["item"] for product in products)}:
        raise InputError(f"baseline shows {item!r}, which is not in the catalog.")
    caps, labels = settings.max_per_category, {p.get("category") for p in products} - {None}
    if caps is not None and not labels:
        raise InputError("max_per_category needs a category column in the catalog.")
    for label in caps.keys() - labels if isinstance(caps, dict) else ():
        raise unknown("category", label, sorted(map(str, labels)))


def checked_id(what: str, value: Any) -> str:
    """Ids are text; a whole number or a UUID stands for its digits."""
    if isinstance(value, Integral | UUID) and not isinstance(value, bool):
        with suppress(ValueError):  # too many digits to write out
            value = str(value)
    if not isinstance(value, str) or not value or UNSTORABLE.search(value):
        raise InputError(f"{what} must be text or a whole number, not {quoted(value)}.")
    if len(value) > MAX_ID_LENGTH:
        raise InputError(f"{what} is longer than the limit of {MAX_ID_LENGTH} characters.")
    return str(value)


def checked_baseline(baseline: Any, slots: int) -> list[str | None]:
    items = [
        None if item is None else checked_id("A baseline's product", item)
        for item in id_list("baseline", baseline)
    ]
    if len(items) > slots:
        raise InputError(f"baseline has {len(items)} products for {slots} slots.")
    if len(set(items) - {None}) < len(items) - items.count(None):
        raise InputError("baseline shows a product twice.")
    return items
