"""What a table holds of each series. The surveys of its parts can be joined."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from darts_cnc._runtime.call import Caveats
from darts_cnc._tables.ids import joined_ids
from darts_cnc._tables.rows import INTEGERS, Columns, Rows, Schema, Times, one_per_series
from darts_cnc._tables.words import Categories, Vocabulary, as_numbers

NEVER = np.iinfo(np.int64).max


class Spans(NamedTuple):
    """By series. Times are stamps."""

    firsts: np.ndarray
    first_values: np.ndarray  # NEVER where there is none
    lasts: np.ndarray
    steps: np.ndarray  # the longest of which all its times are whole multiples apart, or 0
    n_rows: np.ndarray
    n_values: np.ndarray

    def grouped(self, series: np.ndarray, count: int) -> "Spans":
        order = np.argsort(series, kind="stable")
        starts = np.searchsorted(series[order], np.arange(count))
        own = Spans(*(x[order] for x in self))
        firsts = np.minimum.reduceat(own.firsts, starts)
        return Spans(
            firsts=firsts,
            first_values=np.minimum.reduceat(own.first_values, starts),
            lasts=np.maximum.reduceat(own.lasts, starts),
            steps=np.gcd.reduceat(np.gcd(own.steps, own.firsts - firsts[series[order]]), starts),
            n_rows=np.add.reduceat(own.n_rows, starts),
            n_values=np.add.reduceat(own.n_values, starts),
        )


@dataclass(frozen=True)
class Survey:
    columns: Columns
    ids: pd.Index  # sorted
    spans: Spans
    statics: pd.DataFrame  # with a row for each id
    times: Times  # distinct and sorted
    last_valued: int  # the last stamp at which any series has a value
    id_types: list[str]
    covariates: dict[Hashable, Vocabulary]

    @property
    def types(self) -> list[str]:
        """Return the types that the id columns and the times have in a result."""
        return [*self.id_types, self.times.dtype]

    def new_categories(self, known: Categories) -> Categories:
        words = {name: one.words for name, one in self.covariates.items() if name in known}
        return {name: sorted(set(own).difference(known[name])) for name, own in words.items()}

    def note_new_categories(self, known: Categories, caveats: Caveats) -> None:
        for name, new in self.new_categories(known).items():
            text = f"{name!r} has categories that `fit` has not seen, whose code is -1"
            caveats.add(text, np.arange(len(new)), list(map(repr, new)).__getitem__)

    @staticmethod
    def of(rows: Rows, schema: Schema) -> "Survey":
        columns = schema.columns
        stamps = rows.times.stamps
        measured = dict(zip(schema.measured, rows.columns))
        ones = np.ones_like(stamps)
        known = ~np.isnan(as_numbers(measured.pop(columns.value, np.zeros(1)), columns.value))
        spans = Spans(stamps, np.where(known, stamps, NEVER), stamps, 0 * ones, ones, ones * known)
        places, ids = joined_ids([rows.ids])
        return Survey(
            columns=columns,
            ids=ids,
            spans=spans.grouped(places[rows.series], len(ids)),
            statics=rows.statics.take(np.argsort(places)).reset_index(drop=True),
            times=rows.times._replace(stamps=np.sort(pd.unique(stamps))),
            last_valued=int(np.where(known, stamps, -NEVER).max()),
            id_types=rows.id_types,
            covariates={name: Vocabulary.of(column) for name, column in measured.items()},
        )

    @staticmethod
    def join(parts: Sequence["Survey"]) -> "Survey":
        if len(parts) == 1:
            return parts[0]
        columns = parts[0].columns
        places, ids = joined_ids([one.ids for one in parts])
        stamps, dtypes, zoned, periods = zip(*(one.times for one in parts))
        if INTEGERS in dtypes and len(set(dtypes)) > 1:
            raise ValueError("Some times are integers, and others are dates. Use one type.")
        spans = Spans(*map(np.concatenate, zip(*(one.spans for one in parts))))
        statics = pd.concat([one.statics for one in parts], ignore_index=True)
        id_types = zip(*(one.id_types for one in parts))
        return Survey(
            columns=columns,
            ids=ids,
            spans=spans.grouped(places, len(ids)),
            statics=one_per_series(statics, places, ids, columns),
            times=Times(
                np.unique(np.concatenate(stamps)),
                str(np.result_type(*set(dtypes))),
                any(zoned),
                all(periods),
            ),
            last_valued=max(one.last_valued for one in parts),
            id_types=[own[0] if len(set(own)) == 1 else "object" for own in id_types],
            covariates={
                name: Vocabulary.join([one.covariates[name] for one in parts])
                for name in parts[0].covariates
            },
        )
