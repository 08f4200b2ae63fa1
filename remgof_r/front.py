"""What the public classes share: each holds one record of a stage."""

from typing import Any, Generic, TypeVar

R = TypeVar("R")
F = TypeVar("F", bound="Front[Any]")


class Front(Generic[R]):
    """A public class. Its members stay in every release; its record may change."""

    _record: R


def record_of(front: Front[R]) -> R:
    """Return the record behind a public object."""
    return front._record


def front_of(kind: type[F], record: object) -> F:
    """Return the public object for a record."""
    front = kind.__new__(kind)
    front._record = record
    return front
