"""The errors for ids that do not name what was randomized, in the same words on every engine."""

from optvr.core.errors import DataError
from optvr.core.request import Request


def repeated_units(column: str, repeated: int, crossed: int, example: str) -> DataError:
    """Of the `repeated` units, `crossed` are in more than one arm."""
    found = f"The unit column `{column}` has duplicates: {_count(repeated, 'unit')} on several rows"
    if not crossed:
        remedy = f"Aggregate to one row a unit, or name `{column}` as the cluster."
    else:
        remedy = (
            f"{_count(crossed, 'unit')} in more than one arm, so the assignment or its log is at "
            "fault. Leave those units out, or give each the arm that it saw first, and aggregate "
            "to one row a unit."
        )
    return DataError(f"{found}, such as {example}. {remedy}")


def split_clusters(request: Request, split: int, example: str) -> DataError:
    places = ["arm", *["stratum"] * bool(request.strata)]
    places += ["fold"] * isinstance(request.folds, str)
    return DataError(
        f"In `{request.cluster}`, {_count(split, 'cluster')} in more than one "
        f"{' or '.join(places)}, such as {example}. A cluster is what was randomized, and must "
        "stay whole. Leave out any that crossed over by mistake. If units were randomized within "
        "these groups, name them as strata."
    )


def _count(count: int, noun: str) -> str:
    return f"1 {noun} is" if count == 1 else f"{count:,} {noun}s are"
