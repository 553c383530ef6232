"""A program written against a release keeps working, but for the settings in the changelog."""

import json
from pathlib import Path

import pytest

from tests.saved.interface import interface
from tests.saved.kinds import GONE

RECORDS = sorted(Path(__file__).parent.glob("saved/*/interface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
NEW_DEFAULTS = {("darts_cnc.distributed.DistributedCnCModel", "origin")}


def accepts_old_calls(old, new):
    """Each old parameter keeps its place, kind and default, and each new one is optional."""
    by_position = [one for one in old if one[1] in POSITIONAL]
    added = [one for one in new if one not in old]
    return (
        new[: len(by_position)] == by_position
        and all(one in new for one in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.parent.name)
def test_every_released_name_and_signature_holds(record):
    now = interface()
    for name, old in json.loads(record.read_text()).items():
        assert name in now
        assert now[name].keys() == old.keys() and now[name].get("value") == old.get("value"), name
        kept = [one for one in old.get("parameters", []) if one[0] not in GONE]
        kept = [one for one in kept if (name, one[0]) not in NEW_DEFAULTS]
        assert accepts_old_calls(kept, now[name].get("parameters", [])), name


def test_a_break_is_noticed():
    a, b = ["a", POSITIONAL[1], None], ["b", POSITIONAL[1], "1"]
    assert accepts_old_calls([a], [a, b, ["c", "KEYWORD_ONLY", "None"]])
    for broken in (
        [a],
        [b, a],
        [a, ["b", POSITIONAL[1], "2"]],
        [a, b, ["c", "KEYWORD_ONLY", None]],
    ):
        assert not accepts_old_calls([a, b], broken)
