"""Format 4: every saved name, with its type and its axes.

The names here are the format, and never change. When an attribute in memory is renamed, add it
to that record's ``attributes``. Any other change needs a new format and a migration.

Axes: ``Series`` are the rows of the panel; ``Modelled`` those that a cluster's model covers,
cluster after cluster; ``Donors`` those that lend their effects to young series; ``Chunk`` is
``output_chunk_length``; an ``Input`` is one component of the covariates at one offset. Times are
ticks of the clock.
"""

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._estimator.fitting import FinalState
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.covariates import KINDS
from darts_cnc._pipeline import FittedPanel
from darts_cnc._pipeline.tables import Part
from darts_cnc._pipeline.vintage import Vintage
from darts_cnc._saving import checks
from darts_cnc._saving.documents import (
    Manifest,
    Routing,
    SavedDriver,
    SavedModel,
    SavedTableModel,
    TableFit,
)
from darts_cnc._saving.fields import (
    Array,
    Items,
    Keyed,
    Nullable,
    OneOf,
    Plain,
    Record,
)
from darts_cnc._saving.schema.dynamics import PERIODIC, STATE
from darts_cnc._saving.schema.estimator import EQUATION, READING, TUNED
from darts_cnc._saving.schema.linear import SCALAR, VAR
from darts_cnc._saving.schema.panel import (
    BOOL,
    COLUMNS,
    COUNT,
    COVARIATES,
    ENCODING,
    FLAG,
    FLOAT,
    IDENTITY,
    IDS,
    INT,
    LAYOUT,
    NUMBER,
    PANEL,
    TEXT,
    TRAITS,
    tail_of,
)
from darts_cnc._stages.autoregressions import AutoregressionClusters
from darts_cnc._stages.blend.passed import PassedModel
from darts_cnc._stages.blocks import Block
from darts_cnc._stages.deep import Weights
from darts_cnc._stages.delegated import DelegatedClusters, DelegatedLocal
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.least_squares import LeastSquaresClusters, LeastSquaresLocal
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.shrinkage import ShrinkageLocal

# The stages.

CARRIED = Plain(ForecastingModel | Weights | None)
BLOCK = Record(
    Block,
    {
        "names": Items(TEXT, "members"),
        "mean": Array(FLOAT, "members"),
        "scale": Array(FLOAT, "members"),
        "dtype": TEXT,
        "columns": Keyed(KINDS, Array(INT, "members width")),
    },
    checks.block,
)
COEFS = {"coefs": Array(FLOAT, "Series lags")}
LOCAL_FIT = OneOf(
    {
        "shrinkage": Record(ShrinkageLocal, COEFS | {"scalar": Nullable(SCALAR)}),
        "least_squares": Record(
            LeastSquaresLocal,
            COEFS
            | {
                "all_coefs": Array(FLOAT, "Series chunk lags"),
                "intercepts": Array(FLOAT, "Series chunk"),
                "scaled": FLAG,
            },
        ),
        "delegated": Record(
            DelegatedLocal, COEFS | {"models": Items(Plain(ForecastingModel | None), "Series")}
        ),
    }
)
ENDING = Record(
    FinalState,
    {
        "windows": tail_of("Modelled"),
        "state": STATE,
        "outages": Array(INT, "Modelled"),
        "context": Nullable(tail_of("Modelled", np.float32)),
    },
)
PASSED = Record(PassedModel, {"model": CARRIED, "usual": Keyed(KINDS, Array(FLOAT, "components"))})
CLUSTER_FIT = OneOf(
    {
        "shrinkage": Record(
            ShrinkageClusters,
            {
                "equation": EQUATION,
                "reading": READING,
                "traits": TRAITS,
                "tuned": TUNED,
                "length": COUNT,
                "ending": Nullable(ENDING),
                "passed": Nullable(PASSED),
            },
        ),
        "autoregression": Record(
            AutoregressionClusters,
            {
                "model": PERIODIC,
                "root": Array(BOOL, "Modelled"),
                "coefs": Array(FLOAT, "Modelled Chunk features"),
                "covariate_lags": Keyed(KINDS, Array(INT, "lags")),
                "settings": Plain(dict),
            },
        ),
        "least_squares": Record(LeastSquaresClusters, {"var": VAR}),
        "delegated": Record(
            DelegatedClusters,
            {
                "models": Items(CARRIED, "Clusters"),
                "blocks": Items(Nullable(BLOCK), "Clusters"),
                "traits": TRAITS,
                "shared": Plain(Weights | None),
            },
        ),
    }
)
FITTED = Record(
    FittedPanel,
    {
        "layout": LAYOUT,
        "identity": IDENTITY,
        "traits": TRAITS,
        "starts": Array(INT, "Series"),
        "gaps": Array(INT, "Series"),
        "scalar": SCALAR,
        "labels": Array(INT, "Series"),
        "clusters": Record(
            Clusters, {"order": Array(INT, "Modelled"), "sizes": Array(INT, "Clusters")}
        ),
        "cluster_fit": CLUSTER_FIT,
        "covariate_names": Keyed(KINDS, Items(Plain())),
        "bounds": Record(Bounds, {"low": NUMBER, "high": NUMBER}),
        "encoding": Nullable(ENCODING),
        "tail": Nullable(tail_of("Series")),
        "tail_covariates": Keyed(KINDS, COVARIATES),
        "short": Nullable(PANEL),
        "lags": Items(COUNT),
        "local_fit": Nullable(LOCAL_FIT),
        "vintage": Nullable(Record(Vintage, {"end": COUNT, "length": COUNT, "added": COUNT})),
    },
    checks.fitted_panel,
    {"cluster_fit": "stage", "local_fit": "local"},
)

# The documents: a model file holds one of the first two, and the files of a Dask folder the others.

FREQUENCY = Plain(pd.offsets.BaseOffset | str | int)
ROUTING = Record(
    Routing,
    {
        "ids": Items(Plain(), "Series", pd.Index),
        "labels": Array(INT, "Series"),
        "routes": Array(INT, "Series"),
        "freq": FREQUENCY,
        "dtypes": Items(TEXT),
        "zone": Nullable(TEXT),
        "categories": Plain(dict),
    },
)
TABLE_FIT = Record(
    TableFit,
    {
        "model": Plain(ForecastingModel),
        "ids": Items(Plain(), "Series", pd.Index),
        "came": IDS,
        "zone": Nullable(TEXT),
        "categories": Plain(dict),
    },
)
DOCUMENT = OneOf(
    {
        "model": Record(
            SavedModel,
            {
                "parameters": Plain(dict),
                "fitted": Nullable(FITTED),
                "draws": COUNT,
                "series": Items(Plain(TimeSeries | None)),
            },
            checks.model,
        ),
        "table_model": Record(
            SavedTableModel,
            {
                "settings": Plain(ForecastingModel),
                "columns": COLUMNS,
                "freq": Nullable(FREQUENCY),
                "state": Nullable(TABLE_FIT),
            },
        ),
        "manifest": Record(Manifest, {"folder": TEXT, "count": COUNT}),
        "driver": Record(
            SavedDriver,
            {
                "model": Plain(ForecastingModel),
                "columns": COLUMNS,
                "freq": Nullable(FREQUENCY),
                "routing": ROUTING,
                "shared": CARRIED,
            },
        ),
        "part": Record(Part, {"ids": Items(Plain(), "Series", pd.Index), "fitted": FITTED}),
    }
)
