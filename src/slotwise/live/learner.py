"""All that a placement knows, as the result of applying its events in order.

An event is a lesson (one visitor's page and outcome) or a change of settings, catalog or
context types. Replicas that apply the same events know the same things.
"""

import io
import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np

from slotwise._arrays import MAX_PAIRS, NO_PURCHASE, Ints
from slotwise.errors import InputError
from slotwise.features import Value, Vocabulary, learner_options, standardised
from slotwise.fitting.model import Model
from slotwise.live.catalog import Catalog
from slotwise.live.events import Change, Event, FeatureTypes, Visit
from slotwise.live.holdout import Tally
from slotwise.live.settings import Settings, checked_settings
from slotwise.logs.products import Product
from slotwise.optimizer.rules import Rules
from slotwise.policies import make_policy, parse_policy, policy_class, restore_policy
from slotwise.policies.base import BuiltInPolicy
from slotwise.policies.requests import Lesson, Request


class Learner:
    policy: BuiltInPolicy

    def __init__(
        self, settings: Settings, catalog: Catalog, context: Vocabulary, tally: Tally
    ) -> None:
        self.settings, self.catalog, self.context, self.tally = settings, catalog, context, tally

    @classmethod
    def new(cls, settings: Settings, change: Change, model: Model | None) -> Self:
        catalog = Catalog(settings)
        catalog.check(change.products, settings.slots)
        catalog.change(change)
        catalog.arrange(settings)
        learner = cls(settings, catalog, Vocabulary(settings.context_features), Tally())
        name, options = parse_policy(settings.policy)
        effects: Any = settings.position_effects
        if effects is None and model and "position_effects" in policy_class(name).needs:
            effects = list(model.position_effects.values())
            effects = np.pad(effects, (0, settings.slots), "edge")[: settings.slots]
        options |= learner._options() if name == "auto" else {}
        learner.policy = make_policy(
            name,
            catalog.prices,
            settings.slots,
            horizon=settings.horizon,
            position_effects=effects,
            **options,
        )
        if model:
            learner._warm_start(model)
        return learner

    @classmethod
    def from_bytes(cls, saved: bytes) -> Self:
        with zipfile.ZipFile(io.BytesIO(saved)) as archive:
            parts, policy = json.loads(archive.read("learner.json")), archive.read("policy.npz")
        settings = checked_settings(parts["settings"])
        context = Vocabulary.restored(settings.context_features, parts["context"])
        context.numeric = parts["context_types"]
        learner = cls(
            settings, Catalog(settings, parts["catalog"]), context, Tally(**parts["tally"])
        )
        learner.policy = restore_policy(policy)
        return learner

    def to_bytes(self) -> bytes:
        parts = {
            "settings": asdict(self.settings),
            "catalog": self.catalog.saved(),
            "context": list(self.context.columns),
            "context_types": self.context.numeric,
            "tally": vars(self.tally),
        }
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("learner.json", json.dumps(parts))
            archive.writestr("policy.npz", self.policy.to_bytes())
        return buffer.getvalue()

    def check_update(self, products: Sequence[Product]) -> None:
        """An event that is committed must be one that can be applied."""
        self.catalog.check(products, self.settings.slots, len(self.context.columns))

    def propose(self, rules: Rules, context: Mapping[str, Value]) -> Ints:
        return self.policy.decide(Request(rules, np.array(self.context.encode(context))))

    def apply(self, event: Event) -> None:
        if isinstance(event, Visit):
            self._learn(event)
            return
        if isinstance(event, FeatureTypes):
            self.context.numeric = event.context_types | self.context.numeric  # the first stands
            return
        if event.settings:
            self.settings = checked_settings(event.settings)
        self.catalog.change(event)
        self.catalog.arrange(self.settings)
        if event.products or event.settings:
            self._rebuild()

    def _learn(self, visit: Visit) -> None:
        if self.context.learn(visit.context, MAX_PAIRS // len(self.catalog.ids)):
            self._rebuild()
        context = np.array(self.context.encode(visit.context))
        slot = NO_PURCHASE if visit.slot is None else visit.slot
        self.policy.learn(Lesson(context, np.array(visit.items, np.int64), slot))
        self.tally.add(visit.earned, visit.held_out, visit.share, visit.at)

    def _rebuild(self) -> None:
        options = self._options() if self.policy.name == "auto" else {}
        self.policy = self.policy.with_catalog(np.array(self.catalog.prices), **options)

    def _options(self) -> dict[str, Any]:
        encoded = self.catalog.encoded_features()
        features = learner_options(self.catalog.vocabulary, encoded, self.context)
        return features | {"half_life": self.settings.half_life}

    def _warm_start(self, model: Model) -> None:
        vocabulary, coefficients = self.catalog.vocabulary, model.coefficients
        effects = np.array([coefficients.get(label, 0.0) for label in vocabulary.labels()])
        if not effects.any() and self.catalog.index.keys().isdisjoint(model.items):
            raise InputError(
                f"The model and the catalog share no product id and no feature. The model has "
                f"{model.items[0]!r}, say, and the catalog {self.catalog.ids[0]!r}."
            )
        deviations = standardised(self.catalog.encoded_features(), vocabulary.numeric_columns())[1]
        history = model.history(self.catalog.ids, self.settings.slots)
        self.policy.warm_start(replace(history, feature_effects=effects * deviations))
