"""Whatever the user gave as metrics, as a list of compiled ones."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping

from optvr.core.errors import SpecError
from optvr.inference.request import outcome_of
from optvr.metric import Metric, PathLike, compile_metric, load_metrics

# A metric, a path to specs, a spec as a dict, or a list or a dict by name of those.
Metrics = Metric | PathLike | Mapping[str, object] | Iterable["Metrics"]


def to_metrics(metrics: Metrics) -> list[Metric]:
    """A flat list with distinct names. Namesakes are told apart by their columns."""
    found = _flatten(metrics)
    if not found:
        raise SpecError("No metrics were given.")
    shared = Counter(metric.name for metric in found)
    found = [
        metric.bind(name=f"{metric.name}_{'_'.join(outcome_of(metric).columns[:3])}")
        if shared[metric.name] > 1
        else metric
        for metric in found
    ]
    ((name, count),) = Counter(metric.name for metric in found).most_common(1)
    if count > 1:
        raise SpecError(f"{count} metrics share the name `{name}`. Pass a dict of name to metric.")
    return found


def _flatten(metrics: object) -> list[Metric]:
    if isinstance(metrics, Metric):
        return [metrics]
    if isinstance(metrics, str | os.PathLike):
        return list(load_metrics(metrics).values())
    if isinstance(metrics, Mapping):
        if not all(isinstance(value, Metric | Mapping) for value in metrics.values()):
            return [compile_metric(metrics)]
        named = ((str(name), _flatten(value)) for name, value in metrics.items())
        return [m if m.name == name else m.bind(name=name) for name, ms in named for m in ms]
    if isinstance(metrics, Iterable):
        return [metric for item in metrics for metric in _flatten(item)]
    raise SpecError(f"{metrics!r} is not a metric. Use optvr.compile_metric or optvr.load_metrics.")
