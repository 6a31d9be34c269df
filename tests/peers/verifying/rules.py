"""How a check fails, and the number of the rule that it belongs to."""

from collections.abc import Iterator
from contextlib import contextmanager


class Broken(Exception):
    """The evidence is bad. The text says what should have held."""


class BrokenRule(Broken):
    """The same, once the rule has been named."""


def require(holds: object, what: str) -> None:
    if not holds:
        raise Broken(what)


def unmet(error: Exception) -> str:
    return str(error) if isinstance(error, Broken) else f"it is well-formed ({error!r:.200})"


@contextmanager
def rule(name: str, place: object = None) -> Iterator[None]:
    """Lays whatever fails inside to this rule, as evidence that cannot be read is bad evidence."""
    try:
        yield
    except BrokenRule:
        raise
    except Exception as error:
        raise BrokenRule(f"{name}: {unmet(error)}" + (f" [{place}]" if place else "")) from error
