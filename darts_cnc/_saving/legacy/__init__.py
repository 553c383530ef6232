"""All that serves the files of earlier releases: their migrations, and their models.

A migration writes literals, and takes no default from the live code. Each leads to the next format.
"""

from collections.abc import Callable

from darts_cnc._runtime.call import Options
from darts_cnc._saving.legacy import (  # noqa: F401
    autoregression,
    dynamics,
    format_1,
    format_2,
    format_3,
    moved,
    spread,
)


def migrated(state: Options, written: Callable[[Options], Options]) -> Options:
    """Return the document of today's format. ``written`` reads one of format 2 or later."""
    version = state["format"]
    document = format_1.migrate(state) if version == 1 else written(state)
    if version == 1 and document["kind"] == "part":
        # It held a whole model, which was migrated as it was unpickled.
        fitted = written(document["model"].__getstate__())["fitted"]
        return {"class": "Part", "ids": document["ids"], "fitted": fitted}
    if version <= 2:
        document = format_2.migrate(document)
    return format_3.migrate(document)
