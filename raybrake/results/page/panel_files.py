"""Panels as inline SVG, and as the pages of a PDF file."""

import functools
import io
from collections.abc import Iterable

import numpy as np
from markupsafe import Markup, escape
from matplotlib.backends.backend_pdf import PdfFile, RendererPdf
from matplotlib.colors import to_rgba
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D

from raybrake.results.page.panel import FONT_SIZE, HEIGHT, WIDTH, Label, Mark, Panel
from raybrake.results.page.style import literal

_DASHES = (5, 4)
_POINTS_IN_AN_INCH = 72


def _svg_path(mark: Mark) -> str:
    end = "h0" if mark.strokes.shape[1] == 1 else ""
    steps = "".join("M" + "L".join(f"{x},{y}" for x, y in stroke) + end for stroke in mark.strokes.tolist())
    style = f'fill="none" stroke="{mark.colour}" stroke-width="{mark.width}"' if mark.width else f'fill="{mark.colour}"'
    style += ' stroke-linecap="round"' if end else ""
    style += ' stroke-dasharray="{} {}"'.format(*_DASHES) if mark.is_dashed else ""
    return f'<path class="{mark.kind}" d="{steps}" {style} opacity="{mark.opacity}"/>'


def _svg_text(label: Label) -> str:
    turned = f' transform="rotate(-90 {label.x} {label.y})"' if label.is_upright else ""
    return f'<text x="{label.x}" y="{label.y}" text-anchor="{label.anchor}"{turned}>{escape(label.text)}</text>'


def as_svg(panel: Panel) -> Markup:
    opening = (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(panel.y_label)} against '
        f'{escape(panel.x_label)}" font-size="{FONT_SIZE}">'
    )
    return Markup("".join([opening, *map(_svg_path, panel.marks), *map(_svg_text, panel.labels), "</svg>"]))


@functools.lru_cache(maxsize=4096)
def _outline(text: str) -> Path:
    """Outlines need no font in the file, which would take longer to embed than all else takes to draw."""
    return TextPath((0, 0), literal(text), size=FONT_SIZE - 1)


def _draw_mark(renderer: RendererPdf, mark: Mark) -> None:
    is_dots = mark.strokes.shape[1] == 1
    strokes = np.concatenate([mark.strokes, mark.strokes + 0.01], axis=1) if is_dots else mark.strokes
    codes = np.where(np.indices(strokes.shape[:2])[1], Path.LINETO, Path.MOVETO).ravel()
    style, colour = renderer.new_gc(), to_rgba(mark.colour, mark.opacity)
    style.set_foreground(colour)
    style.set_linewidth(mark.width)
    style.set_capstyle("round" if is_dots else "butt")
    style.set_joinstyle("round")
    style.set_dashes(0, _DASHES if mark.is_dashed else None)
    upwards = Affine2D().scale(1, -1).translate(0, HEIGHT)
    path = Path(strokes.reshape(-1, 2), codes)
    path.should_simplify = False
    renderer.draw_path(style, path, upwards, None if mark.width else colour)


def _draw_label(renderer: RendererPdf, label: Label) -> None:
    outline, style = _outline(label.text), renderer.new_gc()
    style.set_linewidth(0)
    before = np.asarray(outline.vertices)[:, 0].max() / (2 if label.anchor == "middle" else 1)
    placed = Affine2D().translate(-before, 0).rotate_deg(90 * label.is_upright).translate(label.x, HEIGHT - label.y)
    renderer.draw_path(style, outline, placed, (0, 0, 0))


def as_pdf(panels: Iterable[Panel]) -> bytes:
    """A page for each panel."""
    stream, inches = io.BytesIO(), (WIDTH / _POINTS_IN_AN_INCH, HEIGHT / _POINTS_IN_AN_INCH)
    file = PdfFile(stream, metadata={"CreationDate": None})
    for panel in panels:
        file.newPage(*inches)
        renderer = RendererPdf(file, _POINTS_IN_AN_INCH, *inches[::-1])
        for mark in (mark for mark in panel.marks if mark.strokes.size):
            _draw_mark(renderer, mark)
        for label in (label for label in panel.labels if label.text):
            _draw_label(renderer, label)
        renderer.finalize()
    file.finalize()
    file.close()
    return stream.getvalue()
