"""Fitting and forecasting a panel that is larger than memory, on Dask."""

try:
    import dask.dataframe  # noqa: F401
except ImportError as error:
    raise ImportError("darts_cnc.distributed needs Dask. Install the extra `dask`.") from error

from darts_cnc.distributed._model import DistributedCnCModel

__all__ = ["DistributedCnCModel"]
