"""Warnings that know what the user should do about them."""

import enum
from collections.abc import Iterable, Mapping
from typing import Any, Self

from raybrake.inputs.overrides import overrides_text

_MOST_TO_PASTE = 30  # pulsars


class Action(enum.StrEnum):
    CHECK = "Check these pulsars"
    REFIT = "Fit again with other settings"
    MORE_DATA = "Add data"


class Concern(str):
    """A warning's whole text. It ends with the lines to `paste` into a file of overrides, if there are any."""

    action: Action
    paste: str

    def __new__(cls, action: Action, text: str, overrides: Mapping[str, Mapping[str, Any]] | None = None) -> Self:
        paste = overrides_text(dict(list((overrides or {}).items())[:_MOST_TO_PASTE]))
        concern = super().__new__(cls, f"{text}\n{paste}" if paste else text)
        concern.action, concern.paste = action, paste
        return concern


def in_summary(concerns: Iterable[Concern]) -> dict[str, Any]:
    """`warnings` has the texts, and `concerns` has each again with its action and its lines to paste."""
    listed = list(concerns)
    details = [{"warning": str(each), "action": each.action.value, "overrides": each.paste} for each in listed]
    return {"warnings": list(map(str, listed)), "concerns": details}


def leaving_out(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    return {name: {"exclude": True} for name in names}
