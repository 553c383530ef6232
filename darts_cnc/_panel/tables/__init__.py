"""Long tables to arrays, for the models in memory and on Dask alike.

A table is read twice. Its `Survey` says what each series spans and what each column holds. That
gives a `Frame`, which places any of its rows as `Cells`.
"""
