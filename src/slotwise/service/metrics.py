"""Prometheus metrics. Counters come from the store, so all replicas report the same."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from slotwise.live.holdout import STEPS
from slotwise.live.placement import COUNTERS

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0)


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        self._stats: Mapping[str, Mapping[str, Any]] = {}
        self._store_is_up = True
        self.decision_seconds = Histogram(
            "slotwise_decision_seconds",
            "Time to make and store a decision",
            buckets=_SECONDS,
            registry=self._registry,
        )
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def page(self, stats: Mapping[str, Mapping[str, Any]], store_is_up: bool) -> bytes:
        self._stats, self._store_is_up = stats, store_is_up
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            "slotwise_store_up", "1 if the store works", float(self._store_is_up)
        )
        for name in (*COUNTERS, "learned", "revenue", "pending", "products"):
            kind = GaugeMetricFamily if name in ("pending", "products") else CounterMetricFamily
            family = kind(
                f"slotwise_{name}", f"`{name}` in the placement's stats", labels=["placement"]
            )
            for placement, stats in self._stats.items():
                family.add_metric([placement], stats[name])
            yield family
        for step in STEPS:
            family = CounterMetricFamily(
                f"slotwise_funnel_{step}",
                f"The {step} of the decisions that were learned",
                labels=["placement", "group"],
            )
            for placement, stats in self._stats.items():
                for group, funnel in stats["funnel"].items():
                    family.add_metric([placement, group], funnel[step])
            yield family
