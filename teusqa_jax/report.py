"""How results reach the user: as tables in a terminal or a notebook, and as warnings."""

import abc
import html
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from .errors import ResultWarning, Status, status_names, status_of

# Plain values by name, as JSON holds them.
Record = dict[str, Any]
Table = Sequence[Sequence[object]]


class Report(abc.ABC):
    """What all results share. Each prints as a table, in a terminal or a notebook.

    Attributes:
        warnings: Why the result should not be taken at face value, in words.
    """

    warnings: tuple[str, ...]

    @property
    def status(self) -> Status:
        """The kinds of all `warnings`, as flags that code can test."""
        return status_of(self.warnings)

    def to_dict(self) -> Record:
        """The result as plain Python values.

        Returns:
            What the command line prints with `--json`: the numbers, "status" and "warnings".
        """
        return self._numbers() | {"status": status_names(self.status), "warnings": self.warnings}

    @abc.abstractmethod
    def _numbers(self) -> Record: ...

    @abc.abstractmethod
    def _heading(self) -> list[str]: ...

    @abc.abstractmethod
    def _tables(self) -> list[Table]:
        """Each starts with its header row."""

    def __repr__(self) -> str:
        blocks = ["\n".join(self._heading())]
        for table in self._tables():
            cells = [[cell_text(value) for value in row] for row in table]
            widths = [max(len(cell) for cell in column) for column in zip(*cells, strict=True)]
            blocks.append(
                "\n".join(
                    "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
                    for row in cells
                )
            )
        return "\n\n".join([*blocks, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        def row(values: Sequence[object], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell_text(v))}</{tag}>" for v in values) + "</tr>"

        parts = ["<p>" + "<br>".join(map(html.escape, self._heading())) + "</p>"]
        for header, *rows in self._tables():
            parts.append("<table>" + row(header, "th") + "".join(row(r, "td") for r in rows) + "</table>")
        return "".join([*parts, *(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)])


class HasWarnings(Protocol):
    @property
    def warnings(self) -> tuple[str, ...]: ...


def issue_warnings(result: HasWarnings) -> None:
    """Issue each of a result's warnings as a `ResultWarning`, from the line that asked for the result."""
    for text in result.warnings:
        warnings.warn(text, ResultWarning, stacklevel=3)


def cell_text(value: object) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "–"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:#.4g}"
    return str(value)


def medians(maps: Mapping[str, np.ndarray], where: np.ndarray) -> dict[str, float | None]:
    """Each map's median over the voxels `where`, or None if there are none."""
    return {name: float(np.median(values[where])) if where.any() else None for name, values in maps.items()}


def with_unit(name: str, unit: str | None) -> str:
    """For a heading or an axis. A fraction has no unit."""
    return f"{name} ({unit})" if unit else name


def percent(fraction: float | None) -> str | None:
    if fraction is None or np.isnan(fraction):
        return None
    return f"{100 * fraction:.3g}%" if abs(fraction) >= 1e-4 else "<0.01%"


def reused_lines(count: int, what: str = "result") -> list[str]:
    """For the heading of a result that took stored work."""
    return [f"{count} {what}(s) are taken from an earlier run with the same inputs"] * bool(count)


def minutes_text(seconds: float) -> str:
    return f"{seconds / 60:.3g} min" if seconds < 6000 else f"{seconds / 60:.0f} min"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return (
        f"{seconds:.0f} s ({seconds / 60:.1f} min)"
        if seconds < 7200
        else f"{seconds:.0f} s ({seconds / 3600:.1f} h)"
    )
