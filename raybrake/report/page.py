"""A report: one page that opens offline, with each figure and table as files beside it."""

import base64
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from raybrake.files.text import write_text
from raybrake.report.tables import Table, as_text
from raybrake.store.format import storage_errors

_ROWS_ON_THE_PAGE = 300


class Plot(NamedTuple):
    name: str
    caption: str
    draw: Callable[[], Figure]


@dataclass
class Report:
    """`answer` and `headline` lead the page. `files` are texts that go beside it, such as a spec."""

    title: str
    answer: list[str]
    warnings: list[str]
    command: str
    provenance: dict[str, Any]
    headline: Table | None = None
    discussion: dict[str, str] = field(default_factory=dict)
    plots: list[Plot] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)

    def write(self, folder: Path) -> Path:
        images = {}
        with storage_errors(str(folder)), matplotlib.rc_context({"pdf.fonttype": 42}):
            (folder / "figures").mkdir(parents=True, exist_ok=True)
            for plot in self.plots:
                figure, file = plot.draw(), folder / "figures" / f"{plot.name}.png"
                figure.savefig(file, dpi=150)
                figure.set_layout_engine("none")  # the layout just found serves the PDF too
                figure.savefig(file.with_suffix(".pdf"))
                images[plot.name] = (base64.b64encode(file.read_bytes()).decode(), round(figure.get_figwidth() * 100))
        for table in filter(None, (self.headline, *self.tables)):
            table.write(folder / "tables")
        for name, text in self.files.items():
            write_text(folder / name, text)
        pages = jinja2.Environment(
            loader=jinja2.PackageLoader("raybrake.report", "."), autoescape=True, trim_blocks=True
        )
        pages.filters["cell"] = as_text
        page = pages.get_template("page.html").render(report=self, images=images, limit=_ROWS_ON_THE_PAGE)
        write_text(folder / "index.html", page)
        return folder / "index.html"
