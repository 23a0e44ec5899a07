"""A report: pages that open offline, with each figure and table as files beside them."""

import base64
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from raybrake.files.writing import write_bytes, write_text
from raybrake.population.checks.concerns import Action
from raybrake.report.drawing import saving
from raybrake.report.panel_files import as_pdf, as_svg
from raybrake.report.pulsar_pages import PulsarPage
from raybrake.report.tables import ShownTable, as_text
from raybrake.report.typeset import powers_of_ten, typeset
from raybrake.store.storage import storage_errors

_ROWS_ON_THE_PAGE = 2000


class Plot(NamedTuple):
    name: str
    caption: str
    draw: Callable[[], Figure]


class Advice(NamedTuple):
    """A warning, and the lines that it offers for a file of overrides."""

    text: str
    overrides: str = ""


Warnings = dict[str, list[Advice]]  # under what the user should do


def grouped_warnings(*summaries: Mapping[str, Any]) -> Warnings:
    """Those of the summaries, each once. An older store does not know their actions."""
    groups: Warnings = {action.value: [] for action in Action}
    for summary in summaries:
        details = {each["warning"]: each for each in summary.get("concerns", ())}
        for warning in summary["warnings"]:
            action, overrides = (details.get(warning, {}).get(key, "") for key in ("action", "overrides"))
            advice, group = Advice(warning.removesuffix(overrides).strip(), overrides), groups.setdefault(action, [])
            group += [advice] if advice not in group else []
    return {action: group for action, group in groups.items() if group}


@dataclass
class Section:
    title: str
    paragraphs: list[str] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    tables: list[ShownTable] = field(default_factory=list)
    topics: dict[str, str] = field(default_factory=dict)
    warnings: Warnings = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.paragraphs or self.plots or self.tables or self.topics)


@dataclass
class Report:
    """`answer`, `lead` and `headline` open the page. `files` are texts that go beside it, such as a spec."""

    title: str
    answer: list[str]
    warnings: Warnings
    command: str
    provenance: dict[str, Any]
    lead: Plot | None = None
    above_the_lead: int = 1  # sentences of the answer
    headline: ShownTable | None = None
    trust: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    pulsar_pages: Callable[[], Iterable[PulsarPage]] = tuple

    @property
    def plots(self) -> list[Plot]:
        in_sections = [plot for section in self.sections for plot in section.plots]
        return in_sections if self.lead is None else [self.lead, *in_sections]

    @property
    def tables(self) -> list[ShownTable]:
        in_sections = [table for section in self.sections for table in section.tables]
        return in_sections if self.headline is None else [self.headline, *in_sections]

    def _with_free_names(self, free_name: Callable[[str], str]) -> "Report":
        """This report, with other names for those of its `files` that would overwrite the user's."""
        command = self.command
        for name in self.files:
            command = re.sub(rf"(?<=[ =]){re.escape(name)}(?= |$)", free_name(name), command)
        return replace(self, command=command, files={free_name(name): text for name, text in self.files.items()})

    def write(self, folder: Path, free_name: Callable[[str], str] = str) -> Path:
        """Write every file of the report into an empty folder, and return its first page."""
        report, templates = self._with_free_names(free_name), _templates()
        figures = {plot.name: plot.draw() for plot in self.plots}
        with storage_errors(str(folder)), saving(figures, folder / "figures"):
            for table in self.tables:
                table.write(folder / "tables")
            for name, text in report.files.items():
                write_text(folder / name, text)
            for page in self.pulsar_pages():
                write_text(folder / "pulsars" / page.file, templates.get_template("pulsar.html").render(page=page))
                if page.panels:
                    write_bytes(folder / "pulsars" / page.pdf, as_pdf(each.panel for each in page.panels))
        images = {name: _embedded(figure, folder / "figures" / f"{name}.png") for name, figure in figures.items()}
        index = templates.get_template("index.html").render(
            report=report, sections=list(filter(None, self.sections)), images=images, limit=_ROWS_ON_THE_PAGE
        )
        write_text(folder / "index.html", index)
        return folder / "index.html"


def _embedded(figure: Figure, png: Path) -> tuple[str, int]:
    """A figure's PNG in base 64, and its width on the page."""
    return base64.b64encode(png.read_bytes()).decode(), round(figure.get_figwidth() * 100)


def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("raybrake.report", "templates")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    templates.filters |= {"typeset": typeset, "number": lambda value: powers_of_ten(as_text(value).replace("-", "−"))}
    templates.filters["svg"] = as_svg
    return templates
