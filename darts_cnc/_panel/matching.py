"""Which covariates or weights belong to which target, and in which order their components come.

Ids decide where both sides carry them, and names where they are the same. Only otherwise does
position count.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real

import numpy as np
from darts import TimeSeries

from darts_cnc._panel.panel import Panel
from darts_cnc._panel.series import Layout, Member, SeriesLike, as_list, read_series
from darts_cnc._runtime.call import first_few

TagKey = tuple[str, Hashable]  # "static" or "metadata", and a name there
_COMPARED = 10  # a limit on work


def per_member(
    given: SeriesLike, layout: Layout, argument: str, panel: Panel | None = None
) -> list[TimeSeries]:
    """Return one `TimeSeries` for each member, from one for all, or from a list.

    Series of the ``panel`` that serve as each other's covariates keep their positions.
    """
    items = as_list(given, argument)
    targets = layout.members
    if isinstance(given, TimeSeries):
        return items * len(targets)
    distinct = list({id(item): item for item in items}.values())
    if len(distinct) > 1 or len(items) == 1:
        keys = _tag_keys(targets, distinct) or _name_keys(layout, distinct) or ([], [])
        owners = dict(zip(keys[1], distinct))
        found = [owners.get(key) for key in keys[0]]
        if found and not (panel and _are_targets(found, layout, panel)):
            missing = [k for k, item in enumerate(found) if item is None]
            if missing:
                raise _unmatched(argument, layout, missing, distinct, keys)
            return found
    if len(items) != len(targets):
        raise ValueError(
            f"Got {len(items)} `{argument}` for {len(targets)} series. Pass one for each series, "
            "or a single TimeSeries for all."
        )
    return items


def culprit_of(argument: str, layout: Layout, position: int) -> str:
    return f"The `{argument}` of {layout.describe_member(position)}"


def component_order(names: list[str], wanted: list[str], culprit: Callable[[], str]) -> list[int]:
    """Return where each wanted component is among as many ``names``."""
    if set(names) == set(wanted):
        return list(map({name: k for k, name in enumerate(names)}.__getitem__, wanted))
    moved = [name for name, other in zip(names, wanted) if name != other and name in wanted]
    if moved:
        raise ValueError(
            f"{culprit()} have the components {names} in place of {wanted}, so {moved[0]!r} would "
            "be taken for another one. Give them the same names."
        )
    return list(range(len(names)))


def _are_targets(items: list[TimeSeries | None], layout: Layout, panel: Panel) -> bool:
    """Say whether the items are their members themselves, going by the first that varies."""
    for position, item in enumerate(items[:_COMPARED]):
        if item is not None and panel.lengths[row := layout.bounds[position]]:
            own = panel.take(np.array([row]))
            theirs = read_series(item, layout.clock, "covariates")[1]
            values = theirs.stretches(np.zeros(1, np.int64), own.starts, len(own.values))[0]
            known = ~np.isnan(values + own.values)
            if len(np.unique(values[known])) > 1:
                return np.array_equal(values[known], own.values[known])
    return False


def _unmatched(
    argument: str,
    layout: Layout,
    missing: list[int],
    items: list[TimeSeries],
    keys: tuple[list, list],
) -> ValueError:
    own = set(keys[0])
    others = Layout(layout.clock, list(map(Member.of, items)), False)
    spare = [k for k, key in enumerate(keys[1]) if key not in own]
    return ValueError(
        f"No `{argument}` have the id of {first_few(missing, layout.describe_member)}"
        + (f", and no series has that of {first_few(spare, others.describe_member)}" * bool(spare))
        + ". Pass one for each series. To match by position instead, remove their static "
        "covariates and metadata, and give them all the same component names."
    )


def _tag_keys(targets: Sequence[Member], items: list[TimeSeries]) -> tuple[list, list] | None:
    """Return both sides' keys from the tags that they share, if those tell the others apart."""
    shared = _tags(targets[0]).keys() & _tags(Member.of(items[0])).keys()
    if not shared:
        return None
    others = list(map(Member.of, items))
    # Darts casts numbers to the precision of their series.
    single = any(one.dtype == np.float32 for side in (targets, others) for one in side)
    sides = [list(map(_tags, side)) for side in (targets, others)]
    columns = []
    for column in shared:
        own, theirs = ([_id(tags.get(column), single) for tags in side] for side in sides)
        # Tags that were scaled or encoded on one side only, or metadata of a whole list, are no id.
        if _kind(own) == _kind(theirs) and (column[0] == "static" or len(set(theirs)) > 1):
            columns.append((own, theirs))
    if not columns:
        return None
    first, second = (list(zip(*side)) for side in zip(*columns))
    return (first, second) if len(set(second)) == len(second) else None


def _tags(member: Member) -> dict[TagKey, object]:
    metadata = member.attrs.get("metadata")
    tags = {("static", name): value for name, value in member.static(0).items()}
    items = metadata.items() if isinstance(metadata, Mapping) else ()
    return tags | {("metadata", name): value for name, value in items}


def _id(value: object, single: bool) -> float | str:
    """Return a tag in a form in which 7, 7.0 and "007" are equal."""
    try:
        number = float(value) if isinstance(value, Real | str) else np.nan
    except ValueError:
        number = np.nan
    if not abs(number) < 2**53:
        return str(value)
    return float(np.float32(number)) if single else number


def _kind(ids: list[float | str]) -> str:
    if any(isinstance(one, str) for one in ids):
        return "text"
    return "fraction" if any(one % 1 for one in ids) else "whole"


def _name_keys(layout: Layout, items: list[TimeSeries]) -> tuple[list, list] | None:
    """Return both sides' component names, if the items are mostly named after the targets."""
    if len(items) > 1 and items[0].components.equals(items[1].components):  # the usual case
        return None
    own = [frozenset(member.components.values) for member in layout.members]
    theirs = [frozenset(item.components.values) for item in items]
    distinct = set(own)
    if len(set(theirs)) < len(theirs) or len(distinct) < min(len(own), 2):
        return None
    mostly = 2 * len(distinct.intersection(theirs)) > min(len(distinct), len(theirs))
    return (own, theirs) if mostly else None
