"""A file as an analysis sees it, put into pandas so that tests can compare it."""

import numpy as np
import pandas as pd

from optvr.backends.memory.table import TypedTable
from optvr.core.read_options import ReadOptions
from optvr.core.request import Request
from optvr.readers.frame import Frame
from optvr.readers.read import read_grid


def read_table(path, covariates=(), labels=(), **options):
    """Each covariate as numbers, or as labels if it is a category."""
    covariates = tuple(name for name in covariates if name not in labels)
    request, rules = Request(None, (), covariates, by=tuple(labels)), ReadOptions.of(options)
    table = TypedTable(Frame.of_grid(read_grid(path, request, rules), rules), request.measures)

    def values(name):
        if name in covariates and (measure := table.covariate(name)):
            return measure.read(slice(None))
        return np.array(table.labels(name).levels, dtype=object)[table.labels(name).codes]

    return pd.DataFrame({name: values(name) for name in request.columns}, table.frame.index)
