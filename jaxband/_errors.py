"""The errors and warnings that jaxband raises."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType


class JaxbandError(Exception):
    """Bad input. The message names the place, the value and the remedy."""


class DataError(JaxbandError, ValueError):
    """A file, table or array that cannot be used as it stands."""


class ModelError(JaxbandError, ValueError):
    """A model or a request that makes no sense, or that the data cannot support."""


class JaxbandWarning(UserWarning):
    """A result was produced, but should not be used without a second look."""


def choices(given: object, known: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest known one, and the list."""
    names = [str(name) for name in known]
    nearest = difflib.get_close_matches(str(given), names, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(names)}."


def one_of(name: str, value: object, allowed: tuple[str, ...]) -> None:
    """Refuse an option that is not among the allowed ones."""
    if value not in allowed:
        raise ModelError(f"{name} is {value!r}. {choices(value, allowed)}")


def whole(name: str, value: object, least: int) -> int:
    """An option that must be a whole number. It may be a float, as every number from R is."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ModelError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return value.__index__()


def require(module: str, *, extra: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise JaxbandError(
            f"This needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f"Install jaxband with its '{extra}' extra: in its folder, "
            f'run pip install ".[{extra}]"'
        ) from error


def warn_of(doubts: Iterable[str]) -> None:
    """Give a warning for each."""
    for doubt in doubts:
        warnings.warn(doubt, JaxbandWarning, stacklevel=3)
