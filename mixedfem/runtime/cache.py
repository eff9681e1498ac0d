"""A cache with one entry, for objects that are too large to keep several of."""

from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Cache(Generic[Item]):
    """Holds the item that was made last, for as long as it is asked for with an equal key."""

    def __init__(self) -> None:
        self._entry: tuple[object, Item] | None = None

    def __call__(self, key: object, make: Callable[[], Item]) -> Item:
        if self._entry is None or self._entry[0] != key:
            self._entry = None  # so that two items are never in memory at once
            self._entry = key, make()
        return self._entry[1]
