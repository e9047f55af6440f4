"""The classes that a saved fit may hold. No other is ever rebuilt from a file."""

from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

STORABLE: dict[str, Any] = {}


def storable(cls: Class) -> Class:
    """Let files hold this dataclass. Its name and its fields are then part of their format."""
    STORABLE[cls.__name__] = cls
    return cls
