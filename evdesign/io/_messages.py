"""Word the readers' errors and notes alike."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from evdesign._base.types import PathLike


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Report a library's failure on a broken file, whatever its class, as a ValueError."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"this {kind} is damaged or cut short ({error})") from error


def option(name: str, value: object) -> str:
    """Spell an option for the command line and for Python."""
    flag = {True: f"--{name}", False: f"--no-{name}"}.get(value) if type(value) is bool else None
    return f"{flag or f'--{name} {value}'} ({name}={value!r})"


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an option that is neither None nor one of `choices`."""
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {listed(choices)}, not {value!r}")


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    items = list(items)
    shown = ", ".join(repr(item[:60] if isinstance(item, str) else item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Give a count with its noun: '1 loop', '2 loops'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
