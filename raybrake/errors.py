"""The errors that raybrake raises on purpose. Each message is meant for the user."""

import difflib
import errno
from collections.abc import Iterable


class RaybrakeError(Exception):
    """The work could not be done."""


class InputError(RaybrakeError, ValueError):
    """A file, setting or argument is at fault."""


class Interrupted(KeyboardInterrupt):
    """A run was stopped by a signal, and its store can be resumed."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the closest choice, or nothing."""
    spelt = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), spelt, n=1)
    return f" Did you mean '{spelt[close[0]]}'?" if close else ""


def some_names(names: Iterable[str], shown: int = 8) -> str:
    listed = list(names)
    return ", ".join(listed[:shown]) + (f" and {len(listed) - shown} more" if len(listed) > shown else "")


def missing_extra(extra: str, purpose: str) -> InputError:
    return InputError(f"{purpose} needs raybrake's '{extra}' extra. In a clone, run: pip install '.[{extra}]'")


def is_full_disk(error: BaseException) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)


def full_disk(place: object) -> RaybrakeError:
    return RaybrakeError(
        f"{place}: the disk is full. What is stored is safe: free some space, then run the same command."
    )
