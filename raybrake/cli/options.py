"""Options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from raybrake.errors import InputError, suggestion
from raybrake.registry import LAWS, LIKELIHOODS, MODELS
from raybrake.user_code.names import names_code

_OWN = "FILE.py:NAME"
Decorator = Callable[[Any], Any]


class Words(click.ParamType):
    """One value, or several with commas between them where a command can sweep."""

    def __init__(self, *choices: str, several: bool = False) -> None:
        self.choices, self.several = choices, several
        self.name = "|".join(choices) or "value"

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str | None:
        if not self.choices:
            return None
        return f"{self.name},..." if self.several else self.name

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        words = [word.strip() for word in value.split(",")] if self.several else [value]
        for word in words:
            if self.choices and word.lower() not in self.choices and not (_OWN in self.choices and names_code(word)):
                self.fail(f"'{word}' is not one of {', '.join(self.choices)}.{suggestion(word, self.choices)}")
        return words if len(words) > 1 else words[0]


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def out(metavar: str, *, required: bool = True) -> Decorator:
    return click.option("--out", required=required, metavar=metavar, help="Where the result goes.")


def cuts(*, several: bool) -> Decorator:
    meanings = {"nu-min": "Least ν", "nu-max": "Greatest ν", "nudot-min": "Least |ν̇|", "nudot-max": "Greatest |ν̇|"}
    kind = Words(several=several)
    return together(
        *(
            click.option(f"--{name}", type=kind, metavar="HZ/S" if "dot" in name else "HZ", help=f"{meaning}.")
            for name, meaning in meanings.items()
        )
    )


def recipe(*, several: bool) -> Decorator:
    kind = Words(several=several)
    return together(
        click.option("--pulsars", type=kind, metavar="M,..." if several else "M", help="Population size [100]."),
        click.option(
            "--catalogue", metavar="FILE|atnf", help="psrcat.db, a table, or the live catalogue [a stand-in]."
        ),
        cuts(several=several),
    )


def population(*, several: bool, help_text: str) -> Decorator:
    return click.option("--population", type=Words(*MODELS, _OWN, several=several), help=help_text)


def law(flag: str, *, several: bool, help_text: str) -> Decorator:
    return click.option(flag, type=Words("none", *LAWS, _OWN, several=several), help=help_text)


def part(*, several: bool) -> Decorator:
    return click.option("--part", type=Words(several=several), metavar=_OWN, help="A noise component of your own.")


def campaign(*, several: bool) -> Decorator:
    kind, beside = Words(several=several), ", with --like" if several else ""
    return together(
        click.option("--years", type=kind, required=not several, metavar="Y", help=f"More years of timing{beside}."),
        click.option("--cadence-days", type=kind, metavar="D", help="Days between visits [each pulsar's own]."),
    )


def own_code(*settings: str) -> Decorator:
    """For a command that takes its settings from a store, whose code is run only if it is named again."""
    text = "Your own code, if the store was made with it."
    return together(
        *(
            click.option(f"--{name.replace('_', '-')}", type=Words(several=True), metavar="FILE", help=text)
            for name in settings
        )
    )


def method(*, several: bool, several_laws: bool = False) -> Decorator:
    """A sweep, which takes `several` values of each option, has the paper's defaults."""
    likelihood, priors, model, noise_prior, index = (
        ("calibrated", "standard", "gaussian", "fixed", "between")
        if several
        else ("the best for each pulsar", "real", "torque or gaussian, from the sample", "learned", "both or between")
    )
    paper = click.option("--paper", is_flag=True, default=None, help="Take the paper's defaults, as studies do.")
    ranked = ". Several are ranked" if several_laws else ""
    return together(
        *([] if several else [paper]),
        click.option("--likelihood", type=Words(*LIKELIHOODS, _OWN, several=several), help=f"[{likelihood}]"),
        part(several=several),
        click.option(
            "--engine",
            type=Words("stan", "quadrature", several=several),
            help="[stan, or quadrature for torque and your own models]",
        ),
        click.option(
            "--priors",
            type=Words(several=several),
            metavar="standard|wide|widest|real|FILE.toml",
            help=f"[{priors}]",
        ),
        population(several=several, help_text=f"The model of the distribution of n [{model}]."),
        law("--law", several=several or several_laws, help_text=f"The physics of the torque{ranked} [none]."),
        click.option("--keep-secular", is_flag=True, default=None, help="Keep the secular anomaly beside a law."),
        click.option(
            "--selection",
            type=Words(several=several),
            metavar=f"significant:K|{_OWN}",
            help="The rule by which the pulsars were chosen for their measured n [none].",
        ),
        click.option("--noise-prior", type=Words("fixed", "learned", several=several), help=f"[{noise_prior}]"),
        click.option(
            "--index",
            type=Words("between", "long_term", several=several),
            help=f"Between glitches, or with their steps in ν̇ [{index}].",
        ),
        click.option(
            "--trend",
            type=Words(several=several),
            metavar="age|COLUMN",
            help="The centre and the spread of n − 3 are powers of this [none].",
        ),
        click.option("--calibration", metavar="CAL.zarr", help="Take the likelihood's constants from this store."),
        click.option("--runner", type=Words("auto", "cmdstan", "stanli"), help="Which Stan runs [auto]."),
    )


overrides = click.option("--overrides", metavar="FILE.toml", help="Your rulings on single pulsars.")
selection = together(
    overrides,
    click.option("--exclude-flags", metavar="FLAG,...|all", help="Leave out pulsars with these flags."),
    cuts(several=False),
)
seed = click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Random seed [0].")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on stdout.")
assignments = click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Any other setting.")
address = click.option("--address", metavar="HOST:PORT", help="Join this Ray cluster.")
jobs_api = click.option("--address", required=True, metavar="URL", help="The Jobs API, such as http://127.0.0.1:8265.")
timing = together(
    click.option("--tim", metavar="FILE", help="The tim file of the one par file given."),
    click.option("--clock-dir", metavar="DIR", help="Observatory clock files, in tempo2's format [$TEMPO2/clock]."),
    click.option("--allow-clock-gaps", is_flag=True, help="Go on without a clock file or past its end, with a flag."),
    click.option("--ephemeris", metavar="NAME|FILE", help="Solar-system ephemeris [the packaged DE421]."),
    click.option("--sites", metavar="FILE", help="Positions of further sites, in lines 'X Y Z name code'."),
    click.option("--download", is_flag=True, help="Let PINT download ephemerides and clock files."),
)
glitches = click.option("--glitches", metavar="FILE", help="Glitches' epochs: the ATNF glitch table, or name and MJD.")
background = click.option("--catalogue", metavar="FILE|atnf", help="Pulsars to draw behind yours in the P–Ṗ diagram.")
ray = together(
    click.option("--workers", type=click.IntRange(min=1), metavar="N", help="Cores to use [all]."),
    address,
    click.option("--quiet", "progress", is_flag=True, flag_value=False, default=True, help="Show no progress."),
)
sweep = together(
    click.argument("spec", required=False),
    click.option("--realizations", type=click.IntRange(min=1), metavar="N", help="For each cell."),
    click.option("--dry-run", is_flag=True, help="Estimate the work from a short probe, and store nothing."),
    seed,
    assignments,
    ray,
    as_json,
)


def given(options: dict[str, Any], *, several: bool = False) -> dict[str, Any]:
    """The options that the user gave, with those of --set."""
    settings = {}
    for assignment in options.pop("assignments", ()):
        key, equals, value = (part.strip() for part in assignment.partition("="))
        key = key.lower().replace("-", "_")
        if not equals:
            raise InputError(f"--set {assignment}: write it as KEY=VALUE.")
        if key in ("out", "spec", "workers", "address", "progress", "dry_run", "timeout", "retry_failed", "toas_dir"):
            raise InputError(f"--set {assignment}: {key} is an option of the command, not a setting.")
        settings[key] = Words(several=several).convert(value.strip("[]"), None, None)
    return settings | {key: value for key, value in options.items() if value is not None}
