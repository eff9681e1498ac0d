"""Pickling by construction, for objects whose caches and closures cannot be pickled themselves."""

import warnings
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self


class PickledByArguments:
    """An object that is pickled as the arguments that it was made from. It must not change after it is made."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        made = super().__new__(cls)
        made._arguments = (
            tuple(map(_snapshot, arguments)),
            {name: _snapshot(option) for name, option in options.items()},
        )
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuilt, (type(self), *self._arguments)


def rebuilt(kind: type, arguments: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
    """Make an object again. Its warnings were raised when it was first made."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return kind(*arguments, **options)


def _snapshot(argument: Any) -> Any:
    """Copy the containers that a caller may go on to change."""
    if isinstance(argument, dict | MappingProxyType):
        return {key: _snapshot(item) for key, item in argument.items()}
    return list(map(_snapshot, argument)) if isinstance(argument, list) else argument
