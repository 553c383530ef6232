"""DataFrames as built-in values."""

import pandas as pd


def table_parts(table: pd.DataFrame) -> list[list]:
    """Return the table's labels, the type of each column, and the columns."""
    labels = [table.index.tolist(), table.index.name, table.columns.tolist(), table.columns.name]
    return [labels, list(map(_named, table.dtypes)), table.to_numpy(object).T.tolist()]


def table_from(labels: list, dtypes: list, columns: list[list]) -> pd.DataFrame:
    index, index_name, names, columns_name = labels
    typed = {k: _column(column, dtypes[k]) for k, column in enumerate(columns)}
    table = pd.DataFrame(typed, index=pd.RangeIndex(len(index)))
    table.index = pd.Index(index, name=index_name)
    table.columns = pd.Index(names, name=columns_name)
    return table


def _named(dtype: object) -> str | list:
    if isinstance(dtype, pd.CategoricalDtype):
        return [dtype.categories.tolist(), _named(dtype.categories.dtype), bool(dtype.ordered)]
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        return f"string[{dtype.storage}]"
    return "text[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)


def _column(values: list, dtype: str | list) -> pd.Series:
    """Rebuild a column.

    A type that this installation lacks, or cannot read from its name, becomes objects.
    """
    plain = pd.Series(values, dtype=object)
    if isinstance(dtype, list):
        categories = pd.Index(_column(*dtype[:2]))
        return plain.astype(pd.CategoricalDtype(categories, dtype[2]))
    try:
        column = pd.Series(values, dtype=dtype.replace("text[", "utf8["))
        return plain if column.dtype == object else column
    except (ImportError, NotImplementedError, TypeError, ValueError):
        return plain
