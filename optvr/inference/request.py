"""From metrics and column names to the request that a source answers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from optvr.compiler.centring import factors_of
from optvr.compiler.compiled import CompiledMetric
from optvr.core.errors import DataError
from optvr.core.rows import Call, Column, RowExpr, columns_of
from optvr.core.scan import Outcome, Request
from optvr.inference.options import require_count

Names = str | Iterable[str] | None

DEFAULT_FOLDS = 5
MAX_FOLDS = 100


def build_request(
    metrics: Iterable[CompiledMetric] | Mapping[str, CompiledMetric],
    *,
    variant: str,
    covariates: Names = (),
    folds: int | str | None = None,
    seed: int = 0,
    unit: str | None = None,
    cluster: str | None = None,
    strata: Names = None,
    by: Names = None,
    g: str | None = None,
    drop_missing: bool = False,
) -> Request:
    """Check the parts that the columns play. A given `g` becomes each outcome's last response."""
    listed = list(metrics.values() if isinstance(metrics, Mapping) else metrics)
    require_count("seed", seed, 0)
    for role, name in {"variant": variant, "unit": unit, "cluster": cluster, "g": g}.items():
        if not isinstance(name, str) and (name is not None or role == "variant"):
            raise DataError(f"{role} must be the name of a column, not a {type(name).__name__}.")
    predictors = names_of(covariates, "covariates")
    if g is not None and predictors:
        raise DataError("Both g and covariates were given. A given g is used as it is: drop one.")
    request = Request(
        variant=variant,
        outcomes=tuple(outcome_of(metric, g) for metric in listed),
        covariates=predictors,
        folds=_folds(folds, bool(predictors)),
        seed=int(seed),
        unit=unit,
        cluster=cluster,
        strata=names_of(strata, "strata"),
        by=names_of(by, "by"),
        drop_missing=drop_missing,
    )
    _refuse_arm(request, g)
    for metric in listed:
        _refuse_outcomes(metric, predictors if g is None else (g,))
    return request


def names_of(names: Names, role: str) -> tuple[str, ...]:
    """One column name or several, as a tuple with no repeats."""
    if names is None:
        return ()
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in listed:
        if not isinstance(name, str):
            raise DataError(f"{role} must be names of columns, but holds {name!r}.")
    return tuple(dict.fromkeys(map(str, listed)))


def outcome_of(metric: CompiledMetric, g: str | None = None) -> Outcome:
    responses = tuple(metric.responses.values())
    factors = factors_of(responses)
    if g is None:
        return Outcome(metric.name, responses, factors)
    return Outcome(metric.name, (*responses, Column(g)), (*factors, (len(responses),)))


def outcome_columns(outcome: Outcome) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for expr in outcome.responses for name in columns_of(expr)))


def label_columns(request: Request) -> tuple[str, ...]:
    """The columns whose values name things."""
    names = (request.variant, request.unit, request.cluster, request.folds)
    return tuple(name for name in (*names, *request.strata, *request.by) if isinstance(name, str))


def needed_columns(request: Request) -> tuple[str, ...]:
    read = (name for outcome in request.outcomes for name in outcome_columns(outcome))
    return tuple(dict.fromkeys((*label_columns(request), *read, *request.covariates)))


def _folds(folds: int | str | None, fitted: bool) -> int | str:
    if folds is not None and not isinstance(folds, str):
        require_count("folds", folds, 2)
        if folds > MAX_FOLDS:
            raise DataError(f"folds is {folds}. Use at most {MAX_FOLDS}; 5 or 10 is plenty.")
        folds = int(folds)
    return (DEFAULT_FOLDS if folds is None else folds) if fitted else 1


def _refuse_arm(request: Request, g: str | None) -> None:
    roles = {
        "a covariate": request.covariates,
        "g": (g,),
        "a stratum": request.strata,
        "a segment": request.by,
        "the folds": (request.folds,),
    }
    for role, names in roles.items():
        if request.variant in names:
            raise DataError(
                f"`{request.variant}` is the arm, and cannot be {role} too. Use only columns that "
                "were fixed before assignment."
            )


def _refuse_outcomes(metric: CompiledMetric, predictors: tuple[str, ...]) -> None:
    for expr in metric.responses.values():
        columns = _measured(expr)
        if columns and set(columns) <= set(predictors):
            raise DataError(
                f"`{columns[0]}` is an outcome of metric `{metric.name}`, and cannot be a "
                "covariate or g too: adjusting for it would remove the effect itself. Use only "
                "columns that were fixed before assignment."
            )


def _measured(expr: RowExpr) -> tuple[str, ...]:
    """The columns that a response measures. A stable denominator may be a covariate."""
    if isinstance(expr, Call) and expr.op == "div":
        return _measured(expr.args[0]) or columns_of(expr)
    return columns_of(expr)
