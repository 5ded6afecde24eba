"""Prometheus metrics. Counters come from the store, so all replicas report the same."""

from collections.abc import Iterator, Mapping, Set
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder

from slotwise.live.placement import COUNTERS
from slotwise.live.reporting.holdout import STEPS

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0)
_MAY_FALL = ("pending", "products", "clicks")  # a view and its reload may report the same click


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        self._stats: Mapping[str, Mapping[str, Any]] = {}
        self._store_is_up = True
        self._damaged: Set[str] = set()
        self.decision_seconds = Histogram(
            "slotwise_decision_seconds",
            "Time to make and store a decision",
            buckets=_SECONDS,
            registry=self._registry,
        )
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def page(
        self, stats: Mapping[str, Mapping[str, Any]], is_up: bool, damaged: Set[str], accepted: str
    ) -> tuple[bytes, str]:
        """The page and its content type."""
        self._stats, self._store_is_up, self._damaged = stats, is_up, damaged
        try:
            encode, kind = choose_encoder(accepted)
        except (TypeError, ValueError):  # a version in the header that is not one
            encode, kind = choose_encoder("")
        return encode(self._registry), kind

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            "slotwise_store_up", "1 if the store works", float(self._store_is_up)
        )
        family: Any
        family = GaugeMetricFamily("slotwise_damaged", "1 if it needs repair", labels=["placement"])
        for placement in self._stats:
            family.add_metric([placement], placement in self._damaged)
        yield family
        for name in (*COUNTERS, "learned", "revenue", "pending", "products"):
            kind = GaugeMetricFamily if name in _MAY_FALL else CounterMetricFamily
            family = kind(
                f"slotwise_{name}", f"`{name}` in the placement's stats", labels=["placement"]
            )
            for placement, stats in self._stats.items():
                if name in stats:
                    family.add_metric([placement], stats[name])
            yield family
        for step in STEPS:
            family = CounterMetricFamily(
                f"slotwise_funnel_{step}",
                f"The {step} of the decisions that were learned",
                labels=["placement", "group"],
            )
            for placement, stats in self._stats.items():
                for group, funnel in stats.get("funnel", {}).items():
                    family.add_metric([placement, group], funnel[step])
            yield family
