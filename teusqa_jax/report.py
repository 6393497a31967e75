"""How results reach the user: as tables in a terminal or a notebook, and as warnings."""

import abc
import html
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from .errors import ResultWarning

Table = Sequence[Sequence[Any]]
# Called with the work done and the total.
Progress = Callable[[int, int], None] | None


class Report(abc.ABC):
    """A result with a heading, tables and warnings."""

    warnings: tuple[str, ...]

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The numbers as plain Python values, as the command line prints them with --json."""

    @abc.abstractmethod
    def _heading(self) -> list[str]: ...

    @abc.abstractmethod
    def _tables(self) -> list[Table]:
        """Each starts with its header row."""

    def __repr__(self) -> str:
        blocks = ["\n".join(self._heading())]
        for table in self._tables():
            cells = [[_cell(value) for value in row] for row in table]
            widths = [max(len(cell) for cell in column) for column in zip(*cells, strict=True)]
            blocks.append(
                "\n".join(
                    "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
                    for row in cells
                )
            )
        return "\n\n".join([*blocks, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        def row(values: Sequence[Any], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(_cell(v))}</{tag}>" for v in values) + "</tr>"

        parts = ["<p>" + "<br>".join(map(html.escape, self._heading())) + "</p>"]
        for header, *rows in self._tables():
            parts.append("<table>" + row(header, "th") + "".join(row(r, "td") for r in rows) + "</table>")
        return "".join([*parts, *(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)])


def emit(result: Report) -> None:
    for text in result.warnings:
        warnings.warn(text, ResultWarning, stacklevel=3)


def _cell(value: Any) -> str:
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:#.4g}"
    return str(value)


def percent(fraction: float | None) -> str | None:
    return None if fraction is None else f"{100 * fraction:.3g}%" if abs(fraction) >= 1e-4 else "<0.01%"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return (
        f"{seconds:.0f} s ({seconds / 60:.1f} min)"
        if seconds < 7200
        else f"{seconds:.0f} s ({seconds / 3600:.1f} h)"
    )
