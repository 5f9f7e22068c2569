"""The package's errors and its warning."""

import os
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """The data cannot be used as they are. The message names the column, the rows and the cure."""


class SpecificationError(ValueError):
    """The model, or an argument, has no meaning as it was given."""


class SelectionWarning(UserWarning):
    """A result is doubtful, or rests on more than the data."""


def warn(message: str) -> None:
    """Give a `SelectionWarning` that points at the user's own line."""
    warnings.warn(message, SelectionWarning, skip_file_prefixes=(_PACKAGE,))
