"""What can be wrong with a saved model."""


class FormatError(ValueError):
    """The file is a saved model, of a format that this release does not know."""


class DamagedError(ValueError):
    """The file is not what was saved."""


def require(condition: object, problem: str) -> None:
    if not condition:
        raise DamagedError(problem)
