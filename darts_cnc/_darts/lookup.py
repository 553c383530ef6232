"""Looking up a private name of Darts at the moment that it is needed."""

from importlib import import_module
from typing import Any

import darts


def private(owner: object, name: str) -> Any:
    """Return the attribute of an object, or of the module that a string names.

    A release of Darts may rename it. Then only the feature that needs it fails, with the remedy.
    """
    try:
        return getattr(import_module(owner) if isinstance(owner, str) else owner, name)
    except (AttributeError, ImportError) as error:
        raise RuntimeError(
            f"This needs `{name}`, which Darts {darts.__version__} does not have. Upgrade "
            "darts-cnc, or install a version of Darts that it supports."
        ) from error
