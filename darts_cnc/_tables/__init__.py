"""Long tables to a panel and back, for the models in memory and on Dask. Start at ``reader.py``."""
