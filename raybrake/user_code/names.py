"""How a setting names a user's code. This imports nothing heavy, as the command line needs it to parse arguments."""

from typing import Any

RUNS_CODE = (  # the settings that may name it
    "population", "injection", "law", "injected_law", "selection", "likelihood", "part", "simulator", "stan_program",
    "metrics",
)  # fmt: skip
IN_MEMORY = "python:"


def names_code(setting: Any) -> bool:
    """Whether a setting names a user's code, rather than something that is built in."""
    return isinstance(setting, str) and (setting.startswith(IN_MEMORY) or bool(file_of(setting)))


def file_of(setting: str) -> str:
    """The file of FILE.py:NAME or FILE.stan, or else nothing."""
    file = setting.rpartition(":")[0]
    return file if file.lower().endswith(".py") else setting if setting.endswith(".stan") else ""
