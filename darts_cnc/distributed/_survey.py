"""What a table holds of each series. Surveys are joined on the workers, a few at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from darts_cnc.distributed._files import Files
from darts_cnc.distributed._rows import Rows, Schema, Types, common_types, joined_ids, read_rows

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
        starts, own = (
            np.searchsorted(series[order], np.arange(count)),
            Spans(*(x[order] for x in self)),
        )
        firsts = np.minimum.reduceat(own.firsts, starts)
        return Spans(
            firsts=firsts,
            first_values=np.minimum.reduceat(own.first_values, starts),
            lasts=np.maximum.reduceat(own.lasts, starts),
            steps=np.gcd.reduceat(np.gcd(own.steps, own.firsts - firsts[series[order]]), starts),
            n_rows=np.add.reduceat(own.n_rows, starts),
            n_values=np.add.reduceat(own.n_values, starts),
        )


class Content(NamedTuple):
    """Of one partition."""

    checksum: int
    n_series: int


@dataclass(frozen=True)
class Survey:
    ids: pd.Index  # sorted
    spans: Spans
    stamps: np.ndarray  # distinct and sorted
    types: Types
    contents: dict[int, Content]  # by the number of each partition that has rows


def survey(source: Files | pd.DataFrame, schema: Schema, number: int) -> Survey | None:
    if (rows := read_rows(source, schema)) is None:
        return None
    places, ids = pd.factorize(rows.ids, sort=True)
    spans = _each_row(rows).grouped(places[rows.series], len(ids))
    contents = {number: Content(rows.checksum(), len(ids))}
    return Survey(ids, spans, np.sort(pd.unique(rows.stamps)), rows.types, contents)


def joined(surveys: list[Survey | None]) -> Survey | None:
    if not (parts := [one for one in surveys if one is not None]):
        return None
    types = common_types([one.ids for one in parts], [one.types for one in parts])
    places, ids = pd.factorize(joined_ids([one.ids for one in parts]), sort=True)
    spans = Spans(*map(np.concatenate, zip(*(one.spans for one in parts))))
    stamps = np.unique(np.concatenate([one.stamps for one in parts]))
    contents = {k: content for one in parts for k, content in one.contents.items()}
    return Survey(ids, spans.grouped(places, len(ids)), stamps, types, contents)


def _each_row(rows: Rows) -> Spans:
    stamps, known, ones = rows.stamps, ~np.isnan(rows.numbers[0]), np.ones_like(rows.stamps)
    return Spans(stamps, np.where(known, stamps, NEVER), stamps, 0 * ones, ones, ones * known)
