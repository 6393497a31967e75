"""A plan as one HTML page. It is built as a tree of elements, so no text can become markup."""

import base64
import importlib.metadata
import io
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from matplotlib.figure import Figure

from ..design.study.result import Plan
from ..files.atomic import refuse_existing, writing
from ..report import Table, cell_text
from .plans import error_figure, map_figures

_PAPER = (
    "The method: Byanju, Klein, Cristobal-Huerta, Hernandez-Tamames and Poot, “Time efficiency analysis for "
    "undersampled quantitative MRI acquisitions”, Medical Image Analysis; arXiv:2010.06330."
)
_STYLE = """
body { font: 11pt/1.45 system-ui, sans-serif; color: #1a1a1a; max-width: 52em; margin: 2em auto;
       padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.6em; margin-bottom: 0.4em; }
h2 { font-size: 1.15em; margin: 1.4em 0 0.4em; break-after: avoid; }
.answer { border-left: 4px solid #0072b2; background: #f2f7fb; padding: 0.1em 1em; }
.answer p:first-child { font-weight: 600; font-size: 1.1em; }
table { border-collapse: collapse; width: 100%; font-size: 0.88em; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 0.5em; text-align: right; vertical-align: top; border-bottom: 1px solid #ddd; }
th { border-bottom-color: #555; overflow-wrap: normal; }
td { min-width: 3.2em; }
td:not(:first-child, :last-child) { overflow-wrap: break-word; }
.text { text-align: left; min-width: 7em; }
tr, img, li, pre { break-inside: avoid; }
p.lead { break-after: avoid; }
img { display: block; width: 100%; margin: 0.8em 0; }
pre { white-space: pre-wrap; background: #f4f4f4; padding: 0.6em; font-size: 0.85em; }
@page { margin: 18mm; }
@media print { body { margin: 0; padding: 0; max-width: none; font-size: 10pt; } }
"""


def write_report(
    path: str | Path, plan: Plan, *, command: str | None = None, overwrite: bool = False
) -> None:
    """Save a plan as one HTML page that needs no other file, and prints well.

    Args:
        path: The file to write.
        plan: What `plan` returns.
        command: The command or the code that repeats it, to be shown on the page.
        overwrite: Replace a file that is there.

    Raises:
        InputError: If a file is in the way.
    """
    refuse_existing(Path(path), overwrite)
    page = Element("html", lang="en")
    head, title = SubElement(page, "head"), f"Study plan: {plan._question.conditions}"
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    _text(head, "title", title)
    _text(head, "style", _STYLE)
    body = SubElement(page, "body")
    _text(body, "h1", title)
    answer = SubElement(body, "section", {"class": "answer"})
    for sentence in plan.answer:
        _text(answer, "p", sentence)
    if plan.warnings:
        _text(answer, "p", f"Read this with the {len(plan.warnings)} warning(s) below.")

    _heading(body, "Candidates", "Each has the densest sampling that fits the time; R is its acceleration.")
    _table(body, plan._overview(), (0, -1))
    if plan._by_region()[1:]:
        _heading(
            body,
            "Error by region",
            "Noise is the SD of a voxel from scan to scan. The systematic error is the RMS of what stays. "
            "The total is the root of their summed squares.",
        )
        _table(body, plan._by_region(), (0, 1))
    if figure := error_figure(plan):
        _image(body, figure, "Noise and systematic error by candidate and region")
    if plan._of_means()[1:]:
        _heading(
            body,
            "The study",
            "The smallest change of a region's mean that two visits of one subject can show, and the "
            "subjects that each of two groups needs.",
        )
        _table(body, plan._of_means(), (0, 1))
    if plan.maps:
        _heading(
            body,
            "Simulated maps",
            "One plane beside the truth, with the worst systematic error and with one scan's noise, as the "
            "linearised fit gives it.",
        )
    for label, figure in map_figures(plan):
        _image(body, figure, f"True and simulated maps of {label}")
    if plan._protocols()[1:]:
        _text(body, "h2", "Protocols")
        _table(body, plan._protocols(), (0, 1, 2, 3))
    _list(body, "Assumptions", plan.assumptions)
    _list(body, "Warnings", plan.warnings or ["None."])
    if command:
        _text(body, "h2", "To repeat this")
        _text(body, "pre", command)
    version = importlib.metadata.version("teusqa-jax")
    _list(body, "What to cite", [_PAPER, f"The software: teusqa_jax {version}.", *plan._sources])
    with writing(path, overwrite) as partial:
        text = f"<!DOCTYPE html>\n{tostring(page, 'unicode', method='html')}\n"
        partial.write_text(text, encoding="utf-8", errors="replace")


def _text(parent: Element, tag: str, text: str, style: str | None = None) -> None:
    SubElement(parent, tag, {"class": style} if style else {}).text = text


def _heading(body: Element, title: str, lead: str) -> None:
    _text(body, "h2", title)
    _text(body, "p", lead, "lead")


def _list(body: Element, title: str, items: Iterable[str]) -> None:
    _text(body, "h2", title)
    listed = SubElement(body, "ul")
    for item in items:
        _text(listed, "li", item)


def _table(body: Element, table: Table, text_columns: tuple[int, ...]) -> None:
    element, is_text = SubElement(body, "table"), {column % len(table[0]) for column in text_columns}
    for part, tag, rows in (("thead", "th", table[:1]), ("tbody", "td", table[1:])):
        group = SubElement(element, part)
        for row in rows:
            line = SubElement(group, "tr")
            for column, value in enumerate(row):
                _text(line, tag, cell_text(value), "text" if column in is_text else None)


def _image(body: Element, figure: Figure, description: str) -> None:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=170)
    SubElement(
        body,
        "img",
        src=f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}",
        alt=description,
    )
