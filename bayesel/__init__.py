"""Sample selection models for any response distribution."""

from bayesel._errors import DataError, SelectionWarning, SpecificationError

__all__ = ["DataError", "SelectionWarning", "SpecificationError"]
