"""The ways to name a policy to the simulator, each made into a maker of fresh policies."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, ClassVar

from slotwise._arrays import real_number
from slotwise._limits import DEFAULT_RISK
from slotwise.errors import InputError, SlotwiseWarning, listing
from slotwise.experiments.scenario import Scenario
from slotwise.experiments.shop_loop import ShopOrder, check_round_based
from slotwise.experiments.shops import SHOPS, DrawnShop
from slotwise.features import Columns
from slotwise.market import Market
from slotwise.policies import (
    POLICIES,
    Policy,
    check_options,
    make_policy,
    options_of,
    parse_policy,
    policy_class,
)
from slotwise.policies.base import BuiltInPolicy, Setting
from slotwise.policies.requests import Description

Policies = str | Iterable[Any] | Mapping[str, Any]
_NO_DEFAULT = inspect.Parameter.empty


@dataclass(frozen=True)
class Named:
    """A built-in policy, as in "gp2-ucb:confidence=0.03" or "auto:position_effects=known"."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def risk(self) -> float:
        return float(self.options.get("risk", DEFAULT_RISK))

    @property
    def needs_effects(self) -> bool:
        needs = POLICIES[self.name].needs if self.name in POLICIES else ()
        return "position_effects" in (*needs, *self.options)

    def make(self, scenario: Scenario | DrawnShop, horizon: int, seed: int) -> Policy:
        market, options = scenario.first, dict(self.options)
        if isinstance(scenario, DrawnShop) and self.name == "auto":
            real_number("risk", options.pop("risk", DEFAULT_RISK), most=1.0)
        if self.name == ShopOrder.name:
            if not isinstance(scenario, DrawnShop):
                raise InputError(f"{self.name} needs a shop: {listing(SHOPS)}.")
            return ShopOrder(Setting(market.revenue, market.slots, horizon, None, seed))
        check_options(self.name, self.options, self._accepted(scenario))
        told = options.pop("position_effects", None)
        if told not in (None, "known"):
            raise InputError(f"position_effects can only be 'known' here, not {told!r}.")
        if self.needs_effects:
            if market.position_effects is None:
                raise InputError(
                    f"{self.name} is told the position effects, but {market.name} is not "
                    "multiplicative and has none. Use auto, gp2-ucb or e-p2mle-ucb."
                )
            options["position_effects"] = market.position_effects
        used = options.pop("features", "all") if self.name == "auto" else "none"
        if isinstance(scenario, DrawnShop):
            _check_for_a_shop(self.name, used)
        policy = make_policy(
            self.name, market.revenue, market.slots, horizon=horizon, seed=seed, **options
        )
        policy.describe(_with_only(scenario.description, used))
        return policy

    def _accepted(self, scenario: Scenario | DrawnShop) -> list[str]:
        """The policy's own options, and those that the simulator reads for it."""
        accepted = options_of(self.name)
        if self.name == "auto" or "position_effects" in policy_class(self.name).needs:
            accepted.append("position_effects")
        if self.name == "auto":
            accepted += ["features", "risk"] if isinstance(scenario, DrawnShop) else ["features"]
        return accepted


@dataclass(frozen=True)
class Custom:
    """A class or function that makes a policy, or a policy to copy for each run."""

    source: Any
    risk: ClassVar[float] = DEFAULT_RISK

    @property
    def needs_effects(self) -> bool:
        """It asks for them by name, and has no default."""
        asked = {} if _is_policy(self.source) else inspect.signature(self.source).parameters
        return "position_effects" in asked and asked["position_effects"].default is _NO_DEFAULT

    def make(self, scenario: Scenario | DrawnShop, horizon: int, seed: int) -> Policy:
        if _is_policy(self.source):
            policy: Policy = copy.deepcopy(self.source)
            if isinstance(policy, BuiltInPolicy):
                policy.reseed(seed)
        else:
            policy = self._called(scenario.first, horizon, seed)
        shape = scenario.first.attraction.shape
        if isinstance(policy, BuiltInPolicy):  # the compiled loop trusts these sizes
            columns = 0, len(scenario.description.context_columns.groups)
            if policy.setting.shape != shape or len(policy.plain_request.context) not in columns:
                raise InputError(
                    f"{_label(self.source)} is for {policy.setting.shape} products and slots, "
                    f"but the market has {shape}."
                )
            if isinstance(scenario, DrawnShop):
                policy.describe(scenario.description)
        return policy

    def _called(self, market: Market, horizon: int, seed: int) -> Policy:
        offered = {"revenue": market.revenue.copy(), "slots": market.slots, "horizon": horizon}
        offered |= {"position_effects": copy.copy(market.position_effects), "seed": seed}
        signature = inspect.signature(self.source)
        if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
            wanted = {name: offered[name] for name in offered if name in signature.parameters}
        else:
            wanted = offered
        try:
            signature.bind(**wanted)
        except TypeError as error:
            raise InputError(
                f"{_label(self.source)} may ask for {listing(offered)}, but is {error}."
            ) from None
        policy: Policy = self.source(**wanted)
        if not _is_policy(policy):
            raise InputError(f"{_label(self.source)} must give an object with propose and observe.")
        return policy


Contender = Named | Custom


def contenders(policies: Policies) -> dict[str, Contender]:
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    if isinstance(policies, Mapping):
        labelled = [(str(label), source) for label, source in policies.items()]
    else:
        labelled = [(_label(source), source) for source in policies]
    found = {label: _contender(source) for label, source in labelled}
    if not found:
        raise InputError("Name at least one policy.")
    if len(found) < len(labelled):
        raise InputError(f"A policy is named twice among {listing(name for name, _ in labelled)}.")
    return found


def warn_of_assumptions(entries: Iterable[Contender], scenario: Scenario) -> None:
    names = {entry.name for entry in entries if isinstance(entry, Named)} & POLICIES.keys()
    bounded = sorted(name for name in names if POLICIES[name].assumes_attractions_up_to_one)
    largest = scenario.world.attraction.max()
    if bounded and largest > 1.0:
        message = (
            f"{listing(bounded)}: made for attractions up to 1, but one here is {largest:.3g}."
        )
        warnings.warn(message, SlotwiseWarning, stacklevel=4)


def display_name(label: str) -> str:
    """A policy's label for a reader, who must be told which baselines are reconstructions."""
    kind = POLICIES.get(label.partition(":")[0])
    return f"{label} (reconstruction)" if kind and kind.reconstruction else label


def _contender(source: Any) -> Contender:
    if not isinstance(source, str):
        if not callable(source) and not _is_policy(source):
            raise InputError(f"A policy is a name, a class or a function, not {source!r}.")
        return Custom(source)
    if source == ShopOrder.name:
        return Named(source)
    name, _, settings = source.partition(":")
    if name == ShopOrder.name or (name not in POLICIES and ":" in settings):
        raise InputError(f"{source.rpartition(':')[0]} takes no options.")
    if name not in POLICIES and settings.isidentifier():
        return Custom(_imported(name, settings))
    return Named(*parse_policy(source))


def _imported(module: str, name: str) -> Callable[..., Policy]:
    try:
        maker: Callable[..., Policy] = getattr(import_module(module), name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"Cannot load the policy {module}:{name}: {error}.") from None
    return maker


def _check_for_a_shop(name: str, features: str) -> None:
    """Here, so that no other policy has run before the refusal."""
    check_round_based(policy_class(name))
    if name == "auto" and features != "all":
        raise InputError("In a shop, auto takes all the features that the candidates bring.")


def _with_only(description: Description, used: str) -> Description:
    if used not in ("all", "item", "context", "none"):
        raise InputError(f"features must be all, item, context or none, not {used!r}.")
    if used not in ("all", "item"):
        bare = description.item_features[:, :0]
        description = replace(description, item_features=bare, item_columns=Columns())
    if used not in ("all", "context"):
        description = replace(description, context_columns=Columns())
    return description if used == "all" else replace(description, candidate_columns=Columns())


def _is_policy(source: Any) -> bool:
    has_methods = hasattr(source, "propose") and hasattr(source, "observe")
    return has_methods and not isinstance(source, type)


def _label(source: Any) -> str:
    if isinstance(source, str):
        return source
    return str(getattr(source, "name", getattr(source, "__name__", type(source).__name__)))
