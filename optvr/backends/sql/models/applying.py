"""The aggregate query once more, with each row's out-of-fold predictions among its responses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, islice

import numpy as np
from sqlglot import exp

from optvr.backends.sql.aggregate import aggregate_query
from optvr.backends.sql.batches import CHANGED
from optvr.backends.sql.decode import rows_to_scan
from optvr.backends.sql.dialect import Row, Sql, double, ref, string
from optvr.backends.sql.layout import Layout
from optvr.backends.sql.merge import merge_scans
from optvr.backends.sql.models.stack import (
    StackSql,
    Stages,
    feature_column,
    level_column,
    output_column,
)
from optvr.backends.sql.origins import covariate_origin, response_origin
from optvr.backends.sql.table import TableSql, values_lookup
from optvr.backends.sql.units import indicator, unit_columns
from optvr.core.columns.labels import to_key
from optvr.core.errors import DataError
from optvr.core.moments import Moments
from optvr.core.request import Outcome
from optvr.core.rows import Column, RowExpr
from optvr.core.scan import Scan
from optvr.learners.base import Output
from optvr.learners.model import Model
from optvr.learners.stack import Stack

_MOST_LEVELS = 2000  # of a high-cardinality covariate that get a mean of their own
_MODELS_SHARE = 0.6  # of the longest query; the sums take the rest
_MOST_COLUMNS = 900
_LEAST_DETAIL = 0.01

_Formulas = dict[tuple[tuple[int, str], int], str]  # by the key of `Stages`, and the fold


@dataclass(frozen=True)
class Applied:
    """`levels` has the sample's texts of each high-cardinality covariate, by their keys."""

    scan: Scan
    table: TableSql
    levels: Mapping[str, Mapping[float, str]]
    fetch: Callable[[exp.Select], Sequence[Row]]

    def moments(self, model: Model) -> Moments:
        """What `Model.reduce` gives for the whole table, but for products of different targets."""
        d, clustered = len(self.scan.features), self.scan.request.cluster is not None
        starts = model.starts(d)
        n, width = self.scan.tables[0].moments.n[model.cells], starts[-1] + clustered
        mean, cross = np.zeros((len(n), width)), np.zeros((len(n), width, width))
        for targets, stages in self._statements(model):
            found = self._scan(model, targets, stages)
            for target, table in zip(targets, found.tables, strict=True):
                outputs = (d + model.outputs.index(key) for key in _outputs(model, target))
                terms = range(starts[target], starts[target + 1])
                places = np.array([*range(d), *outputs, *terms, *[width - 1] * clustered])
                own = table.moments.at(model.cells)
                mean[:, places], cross[:, places[:, None], places] = own.mean, own.cross
        return Moments(n, mean, cross)

    def _statements(self, model: Model) -> Iterator[tuple[list[int], Stages]]:
        """As many targets at a time as fit in one query."""
        targets, together = list[int](), _Formulas()
        for target in dict.fromkeys(key.target for key in model.outputs):
            detail = 1.0
            while not self._fits(own := self._formulas(model, target, detail)):
                if (detail := 0.7 * detail) < _LEAST_DETAIL:
                    break
            if targets and not self._fits(together | own):
                yield targets, _by_fold(together)
                targets, together = [], {}
            targets, together = [*targets, target], together | own
        yield targets, _by_fold(together)

    def _fits(self, formulas: _Formulas) -> bool:
        room = _MODELS_SHARE * self.table.dialect.longest_query
        columns = {column for column, _ in formulas}
        return len(columns) <= _MOST_COLUMNS and sum(map(len, formulas.values())) <= room

    @cached_property
    def _listed(self) -> dict[str, dict[float, str]]:
        return {name: dict(islice(own.items(), _MOST_LEVELS)) for name, own in self.levels.items()}

    def _formulas(self, model: Model, target: int, detail: float) -> _Formulas:
        keys, origins = [list(own) for own in self._listed.values()], model.inputs.origin
        return {
            (column, fold): formula
            for fold, stack in enumerate(model.models)
            if isinstance(stack, Stack)
            for column, formula in StackSql(stack, target, origins, keys, detail).stages().items()
        }

    def _scan(self, model: Model, targets: Sequence[int], stages: Stages) -> Scan:
        scan, outcomes = self.scan, tuple(self._outcome(model, target) for target in targets)
        request = replace(scan.request, outcomes=outcomes, drops_by_outcome=False)
        layout = Layout(request, scan.features)
        known = {
            response: float(origin)
            for outcome, table in zip(scan.request.outcomes, scan.tables, strict=True)
            for j, (response, origin) in enumerate(
                zip(outcome.responses, table.origin, strict=True)
            )
            if any(j in factors for factors in outcome.factors)
        }
        origins = {response_origin(j): known.get(e, 0.0) for j, e in enumerate(layout.responses)}
        origins |= {
            covariate_origin(layout, f.column): f.origin for f in scan.features if f.kind == "value"
        }
        units = self._units(model, layout, stages)
        rows = self.fetch(aggregate_query(layout, self.table, origins, units=units))
        found = (
            merge_scans([rows_to_scan(layout, rows, origins, self.table.spellings)])
            if rows
            else None
        )
        if not found or found.cells != scan.cells or (found.units != scan.units).any():
            raise DataError(CHANGED)
        return found

    def _outcome(self, model: Model, target: int) -> Outcome:
        own = self.scan.request.outcomes[model.terms[target].outcome]
        outputs = tuple(map(_response, _outputs(model, target)))
        first = tuple((len(own.responses) + k,) for k in range(len(outputs)))
        return Outcome(own.name, own.responses + outputs, first + own.factors)

    def _units(self, model: Model, layout: Layout, stages: Stages) -> exp.Select:
        table, dialect = self.table, self.table.dialect
        outputs = {
            f"response_{layout.responses.index(response)}": ref(output_column(key))
            for key in model.outputs
            if (response := _response(key)) in layout.responses
        }
        first = {k: v for k, v in unit_columns(layout, table).items() if k not in outputs}
        if isinstance(layout.request.folds, str):
            first["fold_key"] = table.text(layout.request.folds)
        for place, (name, texts) in enumerate(self._listed.items() if model.inputs.keyed else ()):
            places = {text: str(k) for k, text in enumerate(texts.values())}
            table, found = table.joined(table.text(name), values_lookup(dialect, places))
            first[level_column(place)] = dialect.fill("COALESCE(CAST(a AS BIGINT), -1)", found)
        steps = [self._inputs(model)]
        for _, keys in groupby(sorted(stages), key=lambda key: key[0]):
            steps.append({key[1]: exp.cast(exp.Var(this=stages[key]), "double") for key in keys})
        query = table.select(first)
        for step in (*steps, outputs):
            named = (exp.Alias(this=own, alias=exp.to_identifier(n)) for n, own in step.items())
            inner = dialect.fenced(query).subquery("optvr_inner", copy=False)
            query = exp.Select(expressions=[exp.Star(), *named]).from_(inner, copy=False)
        return query

    def _inputs(self, model: Model) -> dict[str, Sql]:
        """The fold whose model a row gets, and its features."""
        request, fill = self.scan.request, self.table.dialect.fill
        is_named = isinstance(request.folds, str)
        labels = (self.scan.cells[cell].fold for cell in model.cells)
        folds = exp.case(ref("fold_key" if is_named else "fold"))
        for label, fold in dict(zip(labels, model.folds.tolist(), strict=True)).items():
            folds.when(string(to_key(label)) if is_named else str(label), str(fold), copy=False)
        columns, fills = {"model_fold": folds}, {value: x for value, _, x in model.inputs.fills}
        for place, feature in enumerate(self.scan.features):
            value = ref(f"covariate_{request.covariates.index(feature.column)}")
            if feature.kind == "value":
                numbers = double(feature.origin), double(fills.get(place, 0))
                value = self.table.dialect.call(
                    "bounded", fill("COALESCE(a - b, c)", value, *numbers)
                )
            else:
                value = indicator(self.table.dialect, feature, value)
            columns[feature_column(place)] = value
        return columns


def _by_fold(formulas: _Formulas) -> Stages:
    """Each column takes the formula of the row's own fold."""
    branches: dict[tuple[int, str], list[str]] = {}
    for (column, fold), formula in formulas.items():
        branches.setdefault(column, []).append(f"WHEN {fold} THEN {formula}")
    return {key: f"CASE model_fold {' '.join(own)} ELSE 0 END" for key, own in branches.items()}


def _outputs(model: Model, target: int) -> list[Output]:
    return [key for key in model.outputs if key.target == target]


def _response(key: Output) -> RowExpr:
    """It stands for the output in a `Layout`. No table is asked for it."""
    return Column(f"({output_column(key)})")
