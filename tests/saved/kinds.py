"""One small model of each kind, and what is recorded of it beside its saved file."""

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from darts import TimeSeries, concatenate
from darts.dataprocessing.transformers import Scaler
from darts.models import LinearRegressionModel, NaiveEnsembleModel
from sklearn.linear_model import Ridge

from darts_cnc import CnCModel, ReducedRankVAR, ShrinkageRegressionModel, paper
from tests.saved import panel

STEPS = 9


def linked_panel(index):
    """Six series with a cycle of 7 and shared shocks, made without a random generator."""
    t = np.arange(len(index) + 2)
    shock = np.sin(t**3 / 13.0)
    return [
        TimeSeries(
            index,
            (30 + 4 * np.cos(2 * np.pi * (t + k) / 7) + np.sin((t + k) ** 2 / 3.0))[2:]
            + 3 * shock[k % 3 :][: len(index)],
            components=[f"s{k}"],
        )
        for k in range(6)
    ]


RAGGED, PRICE = panel.saved_panel()
LINKED = linked_panel(pd.date_range("2021-03-01", periods=160, freq="D"))
NUMBERED = linked_panel(pd.RangeIndex(10, 330, 2))
WIDE = concatenate(LINKED, axis=1)


@dataclass(frozen=True)
class Kind:
    make: object
    series: object = field(default_factory=lambda: RAGGED)
    covariates: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    clean: bool = False
    trusted: bool = False
    steps: int = STEPS


def both(model, **arguments):
    return CnCModel(3, n_clusters=2, local_model=model, cluster_model=model, **arguments)


def deep():
    from darts.models import NLinearModel

    inner = NLinearModel(4, 2, n_epochs=1, model_name="saved", work_dir="logs", random_state=0)
    return CnCModel(4, n_clusters=2, cluster_model=inner)


ENCODERS = {"datetime_attribute": {"future": ["day"]}, "transformer": Scaler()}
EVERY_TERM = {"seasons": [7, 14], "cross_penalty": 0.01}
SHOPS, PLANS = panel.shops(80)
LOADS, HEAT = panel.loads(120)
SPEEDS, RAIN = panel.speeds()


def default(settings, **arguments):
    return lambda: CnCModel(n_clusters=2, cluster_model_kwargs=settings, **arguments)


YEAR = {"calendar": ["week", "month", "peaks", "year"]}
DAY = {"calendar": ["day", "week"]}
CAMPAIGNS, OFFERS, FAIRS = panel.campaigns(30)
OFFERED = {"holidays": ["US", FAIRS], "categorical_future_covariates": ["deal"], "bounds": (5, 400)}
TREES = {"n_estimators": 20, "num_leaves": 8, "learning_rate": 0.3, "verbose": -1}
# Between them, they have every part of the default model. A release has those of its time.
TERMS = {
    "shops": Kind(
        default(YEAR | {"log": True}, holidays="US"),
        SHOPS,
        {"future_covariates": PLANS},
        steps=80,
    ),
    "loads": Kind(
        default(DAY | {"inertia": True}, lags=24, holidays="DE", tz="Europe/Berlin"),
        LOADS,
        {"future_covariates": HEAT},
        steps=120,
    ),
    "speeds": Kind(default(DAY, lags=6), SPEEDS, {"past_covariates": RAIN}, steps=24),
    "grids": Kind(default({}), panel.grids()),
    "rough": Kind(default({}), panel.rough()),
    "climbing": Kind(default({"calendar": ["week"]}, lags=6), panel.climbing()),
    "medians": Kind(default(YEAR, point="median"), panel.parts(), steps=12),
    "weeks": Kind(default(YEAR, holidays="US"), panel.weeks(), steps=12),
    "campaigns": Kind(
        lambda: CnCModel(cluster_model_kwargs=YEAR | {"inertia": True}, **OFFERED),
        CAMPAIGNS,
        {"future_covariates": OFFERS},
        steps=29,
    ),
    "lamps": Kind(default({"calendar": ["day"]}, lags=3), panel.lamps(), steps=24),
    "months": Kind(default(YEAR, holidays="DE"), panel.months(), steps=15),
    "blend": Kind(
        lambda: CnCModel(
            3, cluster_model="LightGBMModel", cluster_model_kwargs=TREES, blend="auto"
        ),
        panel.chaos(),
    ),
    "fixed_blend": Kind(lambda: CnCModel(7, cluster_model=Ridge(), blend=0.4), LINKED),
}
KINDS = TERMS | {
    "default": Kind(lambda: CnCModel(n_clusters=2)),
    "covariates": Kind(
        lambda: CnCModel(7, 2, [0], 2, n_clusters=2),
        covariates={"past_covariates": PRICE, "future_covariates": PRICE},
    ),
    "encoders": Kind(lambda: CnCModel(7, None, [0], add_encoders=ENCODERS, n_clusters=2)),
    "cross_terms": Kind(
        lambda: CnCModel(4, clusterer=[0, 0, 0, 1, 1, 1], cluster_model_kwargs=EVERY_TERM), NUMBERED
    ),
    "weighted": Kind(lambda: CnCModel(7), fit={"sample_weight": "linear", "stride": 2}),
    "clean": Kind(lambda: CnCModel(7, n_clusters=2), LINKED, clean=True),
    "stock": Kind(lambda: both(LinearRegressionModel)),
    "scikit_learn": Kind(
        lambda: both(Ridge(), lags_future_covariates=[0]), covariates={"future_covariates": PRICE}
    ),
    "reduced_rank": Kind(lambda: CnCModel(3, cluster_model=ReducedRankVAR(3, rank=2)), LINKED),
    "paper": Kind(lambda: paper.recipe(3, n_clusters=2), LINKED),
    "shrinkage": Kind(lambda: ShrinkageRegressionModel(7), WIDE),
    "shrinkage_inside": Kind(lambda: both(ShrinkageRegressionModel(3)), LINKED),
    "lightgbm": Kind(
        lambda: CnCModel(
            3, cluster_model="LightGBMModel", cluster_model_kwargs={"n_estimators": 3}
        ),
        LINKED[:2],
    ),
    "torch": Kind(deep, LINKED[:4], trusted=True),
    "ensemble": Kind(lambda: NaiveEnsembleModel([CnCModel(3), CnCModel(7)]), WIDE),
}


def _values(forecasts):
    if isinstance(forecasts, TimeSeries):
        return forecasts.values().T.tolist()
    return [row for one in forecasts for row in _values(one)]


def answers(model, kind):
    """What a program may ask of a fitted model: ``numbers`` hold to rounding, ``facts`` exactly."""
    given = model.predict(kind.steps, kind.series, **kind.covariates)
    first = given if isinstance(given, TimeSeries) else given[0]
    numbers = {"given": _values(given)}
    facts = {"times": list(map(str, first.time_index)), "names": list(first.components)}
    if not kind.clean:
        numbers["continued"] = _values(model.predict(kind.steps))
    if isinstance(model, CnCModel):
        windows = model.historical_forecasts(
            kind.series, **kind.covariates, start=-2, start_format="position", retrain=False
        )
        numbers["backtest"] = [row[-1:] for row in _values(windows)]
        numbers["local_coefs"] = model.local_coefs_.tolist()
        table = model.summary()
        numbers["scales"] = table[["mean", "scale"]].to_numpy().tolist()
        facts["summary"] = table.drop(columns=["mean", "scale"]).astype(str).to_dict("list")
        facts |= {"lags": model.lags_, "labels": model.labels_.tolist()}
    each_its_own = any(isinstance(one, list) for one in kind.covariates.values())
    if isinstance(model, CnCModel) and not (kind.clean or kind.trusted or each_its_own):
        inner = {
            "local": model.local_models_[0],
            "cluster": model.cluster_models_[model.labels_[0]],
        }
        for stage, one in inner.items():
            read = {k: v for k, v in kind.covariates.items() if getattr(one, f"uses_{k}")}
            numbers[f"{stage}_model"] = _values(one.predict(1, **read))
    return {"numbers": numbers, "facts": facts, "settings": getattr(model, "settings_", {})}


def _plain_dates(facts):
    """Whether a midnight is written with its time differs between versions of pandas."""
    return json.loads(json.dumps(facts).replace(' 00:00:00"', '"'))


# The changelog names these settings of the default, with the step to take for each.
GONE = {"sqrt", "profile_weights", "pool_penalty", "level_penalty", "robust", "half_life"}
GONE |= {"drop_spikes", "trend"}


def without_gone(settings):
    return {name: value for name, value in settings.items() if name not in GONE}


def assert_as_recorded(got, expected, tolerance=1e-9, refitted=()):
    """The forecasts of the ``refitted`` series need only be finite."""
    got = json.loads(json.dumps(got))
    if "summary" in expected["facts"]:  # Later versions may add columns.
        got["facts"]["summary"] = {
            k: got["facts"]["summary"][k] for k in expected["facts"]["summary"]
        }
    assert _plain_dates(got["facts"]) == _plain_dates(expected["facts"])
    assert got["settings"].items() >= without_gone(expected["settings"]).items()
    for name, numbers in expected["numbers"].items():
        free = list(refitted) if name in ("given", "continued", "backtest") else []
        assert np.isfinite([got["numbers"][name][row] for row in free]).all()
        own, numbers = (np.delete(one, free, 0) for one in (got["numbers"][name], numbers))
        np.testing.assert_allclose(own, numbers, tolerance, 1e-12, err_msg=name)


def long_table():
    return pd.concat(
        pd.DataFrame({"shop": f"s{k}", "day": one.time_index, "sold": one.values()[:, 0]})[9 * k :]
        for k, one in enumerate(LINKED)
    ).reset_index(drop=True)


def fitted_table():
    import dask.dataframe as dd

    from darts_cnc.distributed import DistributedCnCModel

    columns = {"id_col": "shop", "time_col": "day", "value_col": "sold"}
    model = DistributedCnCModel(CnCModel(7, n_clusters=3), **columns)
    return model.fit(dd.from_pandas(long_table(), 2))


def updated_frame():
    """Return a `TableCnCModel` with two id columns and a text covariate, after an update."""
    from darts_cnc import TableCnCModel

    columns = {"id_col": ["shop", "floor"], "time_col": "day", "value_col": "sold"}
    model, table = TableCnCModel(CnCModel(7), future_cols="deal", **columns), _with_deals()
    return model.fit(table[table["day"] < "2021-07-20"]).update(table[table["day"] < "2021-08-01"])


def _with_deals():
    table = long_table().assign(floor=1)
    return table.assign(deal=np.where(table["sold"] > 35, "flyer", "none"))


def frame_answers(model):
    table = model.predict(5, future=_with_deals())
    facts = table.drop(columns="sold").astype(str).to_dict("list")
    return {"numbers": {"continued": table["sold"].tolist()}, "facts": facts, "settings": {}}


def table_answers(model):
    import dask.dataframe as dd

    found = {}
    for name, data in ("continued", None), ("given", dd.from_pandas(long_table()[:-3], 3)):
        table = model.predict(STEPS, data).compute().sort_values(["shop", "day"])
        found[name] = table["sold"].tolist()
    facts = {"labels": model.labels_.to_dict(), "days": table["day"].astype(str).tolist()}
    return {"numbers": found, "facts": facts, "settings": {}}
