"""A long table in memory, read."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._panel.tables import frequency
from darts_cnc._panel.tables.cells import Piece
from darts_cnc._panel.tables.frame import Frame
from darts_cnc._panel.tables.frequency import Frequency
from darts_cnc._panel.tables.native import Ids, Native, as_pandas
from darts_cnc._panel.tables.rows import Rows, Schema
from darts_cnc._panel.tables.survey import Survey
from darts_cnc._panel.tables.times import INTEGERS, zone_of
from darts_cnc._runtime.caveats import Caveats


@dataclass(frozen=True)
class Table:
    schema: Schema
    rows: Rows
    survey: Survey
    ids: Ids  # in the survey's order

    @staticmethod
    def of(data: Native, argument: str, schema: Schema) -> "Table":
        """Read a table. Without a zone in the schema, times keep their wall clock."""
        table, came = as_pandas(data, argument, schema)
        schema = replace(schema, zone=schema.zone or zone_of(table[schema.columns.time].dtype))
        survey = Survey.of(rows := Rows.of(table, schema), schema)
        some_row = np.empty(len(rows.ids), np.int64)
        some_row[rows.series] = np.arange(len(table))
        return Table(schema, rows, survey, came.take(some_row[rows.ids.get_indexer(survey.ids)]))

    def frame(self, freq: Frequency | None, caveats: Caveats) -> Frame:
        """Place a history on a clock. With a given step, any integers are steps."""
        survey, zone = self.survey, self.schema.zone
        are_steps = freq is not None and survey.times.dtype == INTEGERS
        if not are_steps and (doubt := frequency.doubt(survey, zone)):
            raise ValueError(doubt + " If they are steps, pass `freq`." * (not survey.times.zoned))
        frame = Frame.of(survey, frequency.inferred(survey) if freq is None else freq, zone)
        frame.note_absent_rows(survey, caveats)
        return frame

    def with_new_categories(self) -> "Table":
        """Give codes to the categories that the schema lacks, after those that it has."""
        known = self.schema.categories
        found = {name: known[name] + new for name, new in self.survey.new_categories(known).items()}
        return replace(self, schema=replace(self.schema, categories=found))

    def piece(self) -> Piece:
        rows = self.rows
        return Piece(rows.ids, rows.series, rows.times.stamps, rows.numbers(self.schema))
