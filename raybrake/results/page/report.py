"""A report: pages that open offline, with each figure and table as files beside them."""

import base64
import io
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from raybrake.cluster.forked import each_forked, usable_cores
from raybrake.cluster.worker import Failure
from raybrake.errors import RaybrakeError
from raybrake.files.writing import write_bytes, write_text
from raybrake.population.checks.actions import Action
from raybrake.results.page.panel import Panel
from raybrake.results.page.panel_files import as_pdf, as_svg
from raybrake.results.page.prose import Answer
from raybrake.results.page.tables import ShownTable
from raybrake.results.page.typeset import powers_of_ten, typeset
from raybrake.results.values import as_text
from raybrake.store.storage import storage_errors

_ROWS_ON_THE_PAGE = 2000
_MOST_CORES = 4
_DPI = 150


class Plot(NamedTuple):
    name: str
    caption: str
    draw: Callable[[], Figure]


class Captioned(NamedTuple):
    panel: Panel
    caption: str


class PulsarPage(NamedTuple):
    file: str
    name: str
    facts: dict[str, str]
    panels: list[Captioned]
    tables: list[ShownTable]

    @property
    def pdf(self) -> str:
        return self.file.removesuffix(".html") + ".pdf"


Warnings = dict[str, list[tuple[str, str]]]  # under what the user should do: each text, and any lines for overrides


def grouped_warnings(warnings: Iterable[str], concerns: Iterable[Mapping[str, str]] = ()) -> Warnings:
    """Each once. `concerns` have the actions of some."""
    groups: Warnings = {action.value: [] for action in Action}
    details = {each["warning"]: (each["action"], each["overrides"]) for each in concerns}
    for warning in dict.fromkeys(warnings):
        action, overrides = details.get(warning, ("", ""))
        groups.setdefault(action, []).append((warning.removesuffix(overrides).strip(), overrides))
    return {action: group for action, group in groups.items() if group}


def provenance(header: Mapping[str, Any]) -> dict[str, Any]:
    """From a store's header, or from the part of one that a result has."""
    found = {"Seed": header["seed"]} if "seed" in header else {}
    found["Packages"] = ", ".join(map(" ".join, header["versions"].items()))
    if later := header.get("resumed_by"):
        found["Resumed by"] = ", ".join(f"raybrake {each['raybrake']} ({each['code']})" for each in later)
    return found | ({"Stan": header["stan"]} if header.get("stan", "none") != "none" else {})


@dataclass
class Section:
    title: str
    paragraphs: list[str] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    tables: list[ShownTable] = field(default_factory=list)
    topics: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.paragraphs or self.plots or self.tables or self.topics)


@dataclass
class Report:
    """`answer` and `lead` open the page. `files` are texts that go beside it, such as a spec."""

    title: str
    answer: Answer
    warnings: Warnings
    command: str
    provenance: dict[str, Any]
    lead: Plot | None = None
    above_the_lead: int = 1  # sentences of the answer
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
        return [*self.answer.tables, *in_sections]

    def _with_free_names(self, free_name: Callable[[str], str]) -> "Report":
        """This report, with other names for those of its `files` that would overwrite the user's."""
        command = self.command
        for name in self.files:
            command = re.sub(rf"(?<=[ =]){re.escape(name)}(?= |$)", free_name(name), command)
        return replace(self, command=command, files={free_name(name): text for name, text in self.files.items()})

    def _write_pulsar_pages(self, folder: Path) -> None:
        template = _templates().get_template("pulsar.html")
        with storage_errors(str(folder)):
            for page in self.pulsar_pages():
                write_text(folder / "pulsars" / page.file, template.render(page=page))
                if page.panels:
                    write_bytes(folder / "pulsars" / page.pdf, as_pdf(each.panel for each in page.panels))

    def write(self, folder: Path, free_name: Callable[[str], str] = str) -> Path:
        """Write every file of the report into an empty folder, and return its first page."""
        report, templates = self._with_free_names(free_name), _templates()
        with storage_errors(str(folder)):
            for table in self.tables:
                table.write(folder / "tables")
            for name, text in report.files.items():
                write_text(folder / name, text)
            pieces = [partial(self._write_pulsar_pages, folder), *(partial(_draw, plot) for plot in self.plots)]
            cores = min(usable_cores(len(pieces), None), _MOST_CORES)
            done = dict(each_forked(operator.call, dict(enumerate(pieces)), cores))
        if failures := [each.reason for each in done.values() if isinstance(each, Failure)]:
            raise RaybrakeError(f"The report could not be drawn: {failures[0]}")
        images = {}
        for number, plot in enumerate(self.plots, 1):
            drawn = done[number]
            write_bytes(folder / "figures" / f"{plot.name}.png", drawn.png)
            write_bytes(folder / "figures" / f"{plot.name}.pdf", drawn.pdf)
            images[plot.name] = base64.b64encode(drawn.png).decode(), drawn.width
        index = templates.get_template("index.html").render(
            report=report, sections=list(filter(None, self.sections)), images=images, limit=_ROWS_ON_THE_PAGE
        )
        write_text(folder / "index.html", index)
        return folder / "index.html"


class _Drawn(NamedTuple):
    png: bytes
    pdf: bytes
    width: int  # on the page, in pixels


def _draw(plot: Plot) -> _Drawn:
    figure, png, pdf = plot.draw(), io.BytesIO(), io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42, "figure.autolayout": False}):
        figure.set_dpi(_DPI)
        if layout := figure.get_layout_engine():
            layout.execute(figure)
        figure.set_layout_engine(None)  # with any engine, even "none", each file would be drawn twice
        figure.savefig(png, format="png", dpi=_DPI)
        figure.savefig(pdf, format="pdf")
    return _Drawn(png.getvalue(), pdf.getvalue(), round(figure.get_figwidth() * 100))


def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("raybrake.results.page", "templates")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    templates.filters |= {"typeset": typeset, "number": lambda value: powers_of_ten(as_text(value).replace("-", "−"))}
    templates.filters["svg"] = as_svg
    return templates
