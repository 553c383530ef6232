"""Reading a long table, wherever it is.

A table is read twice. First its `Survey` says what each series spans and what each column holds.
That gives a `Frame`, which can then place any of its rows.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from darts_cnc._runtime.call import Caveats
from darts_cnc._tables.frame import Frame, Piece
from darts_cnc._tables.native import Ids, Native, as_pandas
from darts_cnc._tables.rows import INTEGERS, Rows, Schema, zone_of
from darts_cnc._tables.survey import Frequency, Survey, doubt_of_times, inferred_frequency
from darts_cnc._tables.words import Categories


@dataclass(frozen=True)
class Table:
    """A table that has been surveyed. Each kind of table adds the way to its rows."""

    schema: Schema
    survey: Survey

    def frame(self, freq: Frequency | None, caveats: Caveats) -> Frame:
        """Place a history on a clock. With a given step, any integers are steps."""
        survey = self.survey
        zone = self.schema.zone
        are_steps = freq is not None and survey.times.dtype == INTEGERS
        doubt = None if are_steps else doubt_of_times(survey, zone)
        if doubt:
            raise ValueError(doubt + " If they are steps, pass `freq`." * (not survey.times.zoned))
        frame = Frame.of(survey, inferred_frequency(survey) if freq is None else freq, zone)
        frame.note_absent_rows(survey, caveats)
        return frame

    def with_categories(self, categories: Categories) -> Self:
        return replace(self, schema=replace(self.schema, categories=categories))

    def with_new_categories(self) -> Self:
        """Give codes to the categories that the schema lacks, after those that it has."""
        known = self.schema.categories
        new = self.survey.new_categories(known)
        return self.with_categories({name: known[name] + words for name, words in new.items()})


AnyTable = TypeVar("AnyTable", bound=Table)


@dataclass(frozen=True)
class TableFacts:
    """What a fit has settled of its table. The ids, times and text of a later one mean the same."""

    ids: Annotated[pd.Index, "n"]  # sorted
    zone: str | None  # whose wall clock the times were read on
    categories: Categories


@dataclass(frozen=True)
class Wanted(Generic[AnyTable]):
    """The tables that a forecast is given, and the series that they add to those of the fit."""

    history: AnyTable | None
    frame: Frame | None  # of that history
    plans: AnyTable | None  # the table of the future
    launches: Frame | None  # the series that only the plans have


@dataclass(frozen=True)
class MemoryTable(Table):
    rows: Rows
    ids: Ids  # in the survey's order

    @staticmethod
    def of(data: Native, argument: str, schema: Schema) -> "MemoryTable":
        """Read a table. Without a zone in the schema, times keep their wall clock."""
        table, came = as_pandas(data, argument, schema)
        schema = replace(schema, zone=schema.zone or zone_of(table[schema.columns.time].dtype))
        rows = Rows.of(table, schema)
        survey = Survey.of(rows, schema)
        some_row = np.empty(len(rows.ids), np.int64)
        some_row[rows.series] = np.arange(len(table))
        return MemoryTable(
            schema, survey, rows, came.take(some_row[rows.ids.get_indexer(survey.ids)])
        )

    def piece(self) -> Piece:
        rows = self.rows
        return Piece(rows.ids, rows.series, rows.times.stamps, rows.numbers(self.schema))
