"""Fits that keep their clusters and effects on disk, so that only the dynamics are fitted again."""

import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from unittest.mock import patch

import joblib

from darts_cnc import CnCModel
from darts_cnc._default.effects.backfitting import Backfitting


@cache
def _effects_digest() -> str:
    """Whatever changes the code of the effects makes the kept ones stale."""
    folder = Path(inspect.getfile(Backfitting)).parent
    return joblib.hash([path.read_bytes() for path in sorted(folder.glob("*.py"))])


def fit_with_kept_effects(
    folder: Path, new_model: Callable[[dict], CnCModel], arguments: dict, given: dict, window: str
) -> CnCModel:
    """Fit a model. ``window`` names the data, which ``given`` holds."""
    folder = folder / joblib.hash((_effects_digest(), window, arguments))
    folder.mkdir(parents=True, exist_ok=True)
    start, fit = Backfitting.__init__, Backfitting.fit

    def noting_start(self: Backfitting, batch, *others) -> None:
        self.digest = joblib.hash((batch.values, batch.held_out, batch.context.sizes, others))
        start(self, batch, *others)

    def kept_fit(self: Backfitting, *others, **options) -> tuple:
        path = folder / joblib.hash((self.digest, others, options))
        if not path.exists():
            joblib.dump(fit(self, *others, **options), path)
        return joblib.load(path)

    labels = folder / "labels"
    clusters = {"clusterer": joblib.load(labels)} if labels.exists() else {}
    with patch.multiple(Backfitting, __init__=noting_start, fit=kept_fit):
        model = new_model(arguments | clusters).fit(**given)
    joblib.dump(model.labels_, labels)
    return model
