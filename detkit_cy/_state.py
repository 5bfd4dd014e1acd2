"""What goes into a pickle. Pickles outlive releases, so they hold public names and values alone.

To change a state, raise the version and keep reading the older ones. Format 1 names the private
modules that defined its classes, so those must go on resolving.
"""

import sys
from typing import Any

_VERSION = 3


def publish(package: str) -> None:
    """Make pickles name `package` for what it exports, so that the private modules can move."""
    loaded = vars(sys.modules[package])
    for name in loaded.keys() & loaded["__all__"]:
        loaded[name].__module__ = package


def stamped(**values: Any) -> dict[str, Any]:
    """Return `values` as a state of the current version."""
    return {**values, "version": _VERSION}


def opened(state: dict[str, Any], owner: object) -> dict[str, Any]:
    """Return the values of a state, unless a later release wrote it."""
    values = dict(state)
    if (version := values.pop("version")) > _VERSION:
        raise ValueError(
            f"This {type(owner).__name__} was pickled in format {version} by a later release of "
            f"detkit_cy, and this one reads formats up to {_VERSION}. Upgrade detkit_cy."
        )
    return values
