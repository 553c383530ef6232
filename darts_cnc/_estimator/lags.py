"""The lags that ``lags="auto"`` stands for."""

from collections.abc import Sequence

from darts_cnc._panel.calendar import Calendar
from darts_cnc._selection.settings import FixedSettings

PAPER_FIVE_MINUTES = (*range(1, 15), 24, 25, 26)
PAPER_HOURLY = (*range(1, 25), *range(168, 192), *range(336, 360))


def auto_lags(calendar: Calendar, fixed: FixedSettings, length: int) -> list[int]:
    """Choose the lags. Seasons that the user gave come before those of the calendar."""
    return lags_for(fixed.seasons or calendar.seasons, length)


def lags_for(seasons: Sequence[int], length: int) -> list[int]:
    """Return Darts lags for these seasons, which reach back a third of the history at most."""
    short = seasons[0] if seasons else 12
    if tuple(seasons[:2]) == (24, 168):
        lags = set(PAPER_HOURLY)
    elif short == 288:
        lags = set(PAPER_FIVE_MINUTES)
    elif short <= 7:
        lags = set(range(1, max(2 * short, 8) + 1))
    else:
        lags = set(range(1, (short + 1 if short <= 24 else 12) + 1))
        lags |= {season for season in seasons if season <= 400}
    return sorted(-lag for lag in lags if lag <= max(length // 3, 1))
