"""A round's sums are a record: named tuples and dictionaries, nested, with one entry for each set of sums.

The same record type holds what is asked for (each entry a `Part`), and what a site measures or the round opens (each
an array). An entry of None is not asked for. The order of the entries is the order of the values in a share.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

Path = tuple[Hashable, ...]  # field names and dictionary keys, from the record down to one entry
R = TypeVar("R")


def _children(record: Any) -> dict[Hashable, Any] | None:
    if isinstance(record, tuple):
        return dict(zip(record._fields, record, strict=True))  # type: ignore[attr-defined]
    return record if isinstance(record, dict) else None


def entries(record: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each entry with its path, in order."""
    if (children := _children(record)) is not None:
        for key, child in children.items():
            yield from entries(child, (*path, key))
    elif record is not None:
        yield path, record


def filled(record: Any, value_at: Callable[[Path], Any], path: Path = ()) -> Any:
    """A record of the same shape, with other entries."""
    if (children := _children(record)) is None:
        return None if record is None else value_at(path)
    values = {key: filled(child, value_at, (*path, key)) for key, child in children.items()}
    return values if isinstance(record, dict) else type(record)(*values.values())


def add(first: R, second: R) -> R:
    """The sum of two records of the same shape, entry by entry."""
    ours, theirs = dict(entries(first)), dict(entries(second))
    total: R = filled(first, lambda path: ours[path] + theirs[path])
    return total
