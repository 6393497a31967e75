"""Where results go: the terminal, standard output as JSON, and a folder."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import jax
from typer import Option

from ..errors import InputError
from ..io.atomic import refuse_existing, writing
from ..io.geometry import Geometry
from ..io.results import RESULT_FILE, record, save_result
from ..io.settings import protocol_settings
from ..models.base import SignalModel
from ..report import Report


@dataclasses.dataclass
class OutputOptions:
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the results and figures here.")] = None
    overwrite: Annotated[bool, Option("--overwrite", help="Replace results that are there.")] = False
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")] = False

    def __post_init__(self) -> None:
        self._inputs: set[Path] = set()

    def protect(self, options: Iterable[Any]) -> None:
        """Note the files that the command's options name, so that not even --overwrite replaces one."""
        for value in options:
            if isinstance(value, list):
                self.protect(value)
            elif isinstance(value, str | Path) and value is not self.out:
                names = (f"{value}", f"{value}.cfl", f"{value}/{RESULT_FILE}", str(value).rpartition(":")[0])
                self._inputs |= {Path(name).resolve() for name in names if os.path.isfile(name)}

    @property
    def folder(self) -> Path | None:
        """Where this process writes, if it does."""
        return self.out if jax.process_index() == 0 else None

    def claim(self, *patterns: str) -> None:
        """Refuse before the work, rather than after it, if a file that will be written is in the way."""
        if self.out is None:
            return
        nearest = next(path for path in (self.out, *self.out.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, but --out takes a folder. Choose another name.")
        for pattern in (RESULT_FILE, *patterns):
            for path in self.out.glob(pattern):
                if path.resolve() in self._inputs:
                    raise InputError(
                        f"{path} is an input, and would be replaced. Choose another --out folder."
                    )
                refuse_existing(path, self.overwrite)

    @contextlib.contextmanager
    def figure(self, name: str, columns: int, rows: int = 1, width: float = 4.6) -> Iterator[Any]:
        """Axes, (rows, columns), saved as a file when the block ends."""
        from matplotlib.figure import Figure
        from matplotlib.layout_engine import ConstrainedLayoutEngine

        assert self.out is not None
        figure = Figure((width * columns, 3.8 * rows), layout=ConstrainedLayoutEngine(wspace=0.06))
        yield figure.subplots(rows, columns, squeeze=False)
        with writing(self.out / name, self.overwrite) as partial:
            figure.savefig(partial, dpi=130, bbox_inches="tight")

    def finish(
        self,
        result: Report | Mapping[str, Any],
        settings: Mapping[str, Any],
        maps: Mapping[str, Any] | None = None,
        geometry: Geometry | None = None,
        text: str | None = None,
    ) -> None:
        if self.folder:
            save_result(
                self.folder, result, settings=settings, maps=maps, geometry=geometry, overwrite=self.overwrite
            )
        if jax.process_index() != 0:
            return
        if self.as_json:
            print(json.dumps(record(result, settings)), flush=True)
        else:
            print(text or result, *([f"Saved in {self.out}"] if self.out else []), sep="\n\n", flush=True)


def settings_of(command: str, model: SignalModel | None, *groups: Any, **options: Any) -> dict[str, Any]:
    """What a result records of how it was made."""
    for group in groups:
        options |= vars(group)
    protocol = {} if model is None else {"protocol": protocol_settings(model)}
    return (
        {"command": command}
        | protocol
        | {name: value for name, value in options.items() if value is not None}
    )


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error; in a log, a line for each tenth."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console, tenths = Console(stderr=True, quiet=jax.process_index() != 0), set()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=None)

        def update(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if not console.is_terminal and 10 * done // total not in tenths:
                tenths.add(10 * done // total)
                console.print(f"{description}: {done} of {total}", highlight=False)

        yield update
