"""Every result's per-row predictions, in one file."""

from collections.abc import Sequence

import pandas as pd

from optvr.inference.result import Estimate
from optvr.report.exports import flat_results, inert


def predictions_file(results: Sequence[Estimate], *, parquet: bool) -> bytes | None:
    """One row for each unit of each result, or None if no result has predictions."""
    frames = []
    for result, record in zip(results, flat_results(results), strict=True):
        if result.predictions is not None:
            keys = ["metric", "variant", *(["segment"] if result.segment else [])]
            frames.append(_labelled(result.predictions, {key: str(record[key]) for key in keys}))
    if not frames:
        return None
    table = pd.concat(frames, ignore_index=True)
    if parquet:
        return table.to_parquet(index=False)
    for name in table.columns.difference(table.select_dtypes(["number", "bool"]).columns):
        table[name] = table[name].map(lambda cell: inert(cell) if isinstance(cell, str) else cell)
    return table.rename(columns=inert).to_csv(index=False, lineterminator="\n").encode()


def _labelled(predictions: pd.DataFrame, labels: dict[str, str]) -> pd.DataFrame:
    names = [name or "row" for name in predictions.index.names]
    frame = predictions.rename_axis(names).reset_index()
    return frame.assign(**labels)[[*labels, *frame.columns.drop(labels, errors="ignore")]]
