"""Messages about routine things in the inputs. A report lists them, and the terminal shows only a few."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

_SHOWN = 5
_taken = ContextVar[list[str] | None]("notes", default=None)
log = logging.getLogger(__name__)


def note(text: str) -> None:
    if (taken := _taken.get()) is None:
        log.warning("%s", text)
    elif text not in taken:
        taken.append(text)


@contextlib.contextmanager
def taking_notes(*, has_report: bool) -> Iterator[list[str]]:
    """The notes so far. Without a report, they are logged at the end."""
    token = _taken.set(taken := list[str]())
    try:
        yield taken
    finally:
        _taken.reset(token)
        if len(taken) > _SHOWN and not has_report:
            log.warning(
                "There are %d routine notes on the inputs. A report lists them, and so does --json.", len(taken)
            )
        elif not has_report:
            for text in taken:
                log.warning("%s", text)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a study, in which a warning about a table would come once for each realization."""
    logger = logging.getLogger("raybrake")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
