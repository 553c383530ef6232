"""The saved names of linear models."""

from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._linear.var import Var
from darts_cnc._saving import checks
from darts_cnc._saving.fields import (
    Array,
    Record,
)
from darts_cnc._saving.schema.panel import BOOL, FLAG, FLOAT, INT


def scalar_of(series: str) -> Record:
    each = dict.fromkeys(("intercept", "noise", "mean", "scale"), Array(FLOAT, series))
    lagged = {"lags": Array(INT, "lags"), "coefs": Array(FLOAT, f"{series} lags")}
    return Record(ScalarAR, lagged | each | {"nonnegative": Array(BOOL, series)}, checks.scalar)


SCALAR = scalar_of("Series")
VAR = Record(
    Var,
    {
        "lags": Array(INT, "Lags"),
        "ahead": Array(INT, "Chunk"),
        "bounded": FLAG,
        "sizes": Array(INT, "Clusters"),
        "n_links": Array(INT, "Modelled"),
        "partners": Array(INT, "links"),
        "coefs": Array(FLOAT, "links Chunk Lags"),
        "intercepts": Array(FLOAT, "Modelled Chunk"),
        "mean": Array(FLOAT, "Modelled"),
        "scale": Array(FLOAT, "Modelled"),
        "nonnegative": Array(BOOL, "Modelled"),
    },
    checks.var,
    {"n_links": "n_edges"},
)
