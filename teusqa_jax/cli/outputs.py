"""Where results go: the terminal, standard output as JSON, and a folder."""

import contextlib
import dataclasses
import glob
import json
import os
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import jax
import numpy as np
from typer import Option

from ..errors import InputError, ResultWarning, Status, status_names
from ..files.atomic import move_together, partial_name, refuse_existing, writing
from ..io.geometry import Geometry
from ..io.pilots import COILS_FILE
from ..io.results import RESULT_FILE, earlier_maps, export, idle_exports, record, save_result, write_csv
from ..models.base import SignalModel
from ..models.registry import settings_of, settings_text
from ..report import Record, Report
from ..runtime.checkpoints import RowFolder
from ..sampling.trajectory import Trajectory
from ..workflows.measured.fit_result import Fit
from ..workflows.measured.volume_result import Volume

REPORT_FILE = "report.html"
_FIGURES = (
    "maps.png",
    "cv.png",
    "pattern.png",
    "ratios.png",
    "comparison.png",
    "budget.png",
    "shot.png",
    "smoothed.png",
    REPORT_FILE,
    COILS_FILE,
)
SEQUENCE_FILE = "scan.seq"


NO_NOISE = "none is involved"


class Conditions(NamedTuple):
    """What a figure states below it. The voxel's size and the scan times may be unknown."""

    voxel_mm: Sequence[float] | None
    noise: str
    seconds: Sequence[float] | None
    after_time: str = ""


@dataclasses.dataclass
class OutputOptions:
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the results and figures here.")] = None
    overwrite: Annotated[bool, Option("--overwrite", help="Replace results that are there.")] = False
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")] = False

    def __post_init__(self) -> None:
        self._inputs: set[Path] = set()
        self._outdated, self._unsaved = set(_FIGURES), partial_name()
        self._claimed: set[str] = set()
        # Warnings about the input that the result itself does not know of.
        self.notes: list[str] = []

    @contextlib.contextmanager
    def noting(self) -> Iterator[None]:
        """Add the warnings that a reader issues to `notes`."""
        with warnings.catch_warnings(record=True) as issued:
            warnings.simplefilter("always", ResultWarning)
            yield
        self.notes += [str(warning.message) for warning in issued if warning.category is ResultWarning]

    def protect(self, options: Iterable[object]) -> None:
        """Note the files that the command's options name, so that not even --overwrite replaces one."""
        for value in options:
            if isinstance(value, list):
                self.protect(value)
            elif isinstance(value, str | Path) and value is not self.out:
                names = [
                    name
                    for text in (str(value), str(value).partition("=")[2], *str(value).split(","))
                    for name in (text, f"{text}.cfl", f"{text}/{RESULT_FILE}", text.rpartition(":")[0])
                ]
                self._inputs |= {Path(name).resolve() for name in names if os.path.isfile(name)}

    @property
    def folder(self) -> Path | None:
        """Where this process writes, if it does: a hidden folder, which `save` empties into `out`."""
        return self.out / self._unsaved if self.out and jax.process_index() == 0 else None

    def claim(self, *patterns: str) -> None:
        """Refuse before the work, rather than after it, if a file that will be written is in the way."""
        self._claimed.update(patterns)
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
    def finished_rows(self) -> Iterator[RowFolder | None]:
        """Where a comparison keeps its rows, until the block has saved them as a result."""
        if self.out is None:
            yield None
            return
        rows = RowFolder(self.out / "checkpoints")
        yield rows
        if self.folder:
            rows.clear()
            with contextlib.suppress(OSError):
                (self.out / "checkpoints").rmdir()

    def has_claimed(self, name: str) -> bool:
        return name in self._claimed

    def export(self, model: SignalModel, mask: np.ndarray | Trajectory) -> None:
        """Write the files for the scanner. An earlier result's go, lest they be taken for this one's."""
        if self.folder:
            self._outdated |= {*idle_exports(mask), SEQUENCE_FILE}
            export(self.folder, model, mask)

    def write_rows(self, rows: Sequence[Record], plain: Sequence[str], by_parameter: Sequence[str]) -> None:
        """As comparison.csv. Each of `by_parameter` gets a column for each parameter that some row has."""
        assert self.folder is not None
        columns = dict.fromkeys((kind, name) for kind in by_parameter for row in rows for name in row[kind])
        write_csv(
            self.folder / "comparison.csv",
            [*plain, *(f"{kind}_{name}" for kind, name in columns)],
            ([*map(row.get, plain), *(row[kind].get(name, "") for kind, name in columns)] for row in rows),
            self.overwrite,
        )

    @contextlib.contextmanager
    def figure(
        self,
        name: str,
        conditions: Conditions,
        columns: int,
        rows: int = 1,
        width: float = 4.6,
        height: float = 3.8,
    ) -> Iterator[np.ndarray]:
        """Axes, (rows, columns), saved as a file when the block ends."""
        from matplotlib.figure import Figure
        from matplotlib.layout_engine import ConstrainedLayoutEngine

        from ..plots.canvas import add_conditions, conditions_text

        assert self.folder is not None
        figure = Figure((width * columns, height * rows), layout=ConstrainedLayoutEngine(wspace=0.06))
        yield figure.subplots(rows, columns, squeeze=False)
        add_conditions(figure, conditions_text(*conditions))
        with writing(self.folder / name, overwrite=True) as partial:
            figure.savefig(partial, dpi=130, bbox_inches="tight")

    def save(
        self,
        result: Report | Record,
        settings: Record,
        maps: Mapping[str, np.ndarray] | None = None,
        geometry: Geometry | None = None,
    ) -> Record:
        """Put the result, with all that was written so far, in the place of any earlier one."""
        numbers = dict(result.to_dict() if isinstance(result, Report) else result)
        self.notes = [text for text in dict.fromkeys(self.notes) if text not in numbers.get("warnings", ())]
        numbers["warnings"] = [*self.notes, *numbers.get("warnings", ())]
        flags = status_names(Status.CHECK_INPUT) if self.notes else []
        numbers["status"] = list(dict.fromkeys([*flags, *numbers.get("status", ())]))
        if self.folder and self.out:
            save_result(self.folder, numbers, settings=settings, maps=maps, geometry=geometry)
            earlier = [*earlier_maps(self.out), *(self.out / name for name in self._outdated)]
            is_replaced = self.overwrite and (self.out / RESULT_FILE).exists()
            outdated = [path for path in earlier if is_replaced and path.resolve() not in self._inputs]
            move_together(self.folder, self.out, RESULT_FILE, outdated, self.overwrite)
        return numbers

    def discard_unsaved(self) -> None:
        """After a failure, the output folder is as it was."""
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)

    def finish(
        self,
        result: Report | Record,
        settings: Record,
        maps: Mapping[str, np.ndarray] | None = None,
        geometry: Geometry | None = None,
        text: str | None = None,
    ) -> None:
        """Save and print the result, with `notes` among its warnings. `text` replaces its table."""
        numbers = self.save(result, settings, maps, geometry)
        if jax.process_index() != 0:
            return
        if self.as_json:
            print(json.dumps(record(numbers, settings)), flush=True)
        else:
            notes = [f"Warning: {note}" for note in self.notes]
            print(
                text or result,
                *notes,
                *([f"Saved in {self.out}"] if self.out else []),
                sep="\n\n",
                flush=True,
            )


def estimate_files(model: SignalModel | None = None) -> list[str]:
    """What `fit` and `reconstruct` write, for `claim`. The parameters' maps are known once the model is."""
    names = [glob.escape(parameter.name) for parameter in model.parameters] if model else []
    maps = ["support", "held", "ambiguous", "M0", "offset", *names, *(f"{name}_sd" for name in names)]
    return ["maps.png", *(f"{name}.nii.gz" for name in maps)]


def with_sd_maps(result: Fit | Volume) -> dict[str, np.ndarray]:
    """All maps of an estimate, by the names of their files."""
    maps = result.maps | {f"{name}_sd": sd for name, sd in result.sd.items()} | {"support": result.support}
    if result.ambiguous is not None and result.ambiguous.any():
        maps["ambiguous"] = result.ambiguous
    return maps


def protocol_text(model: SignalModel) -> str:
    return f"Protocol: {settings_text(settings_of(model))}"


def run_record(command: str, model: SignalModel | None, *groups: object, **options: object) -> Record:
    """What a result records of how it was made."""
    for group in groups:
        options |= vars(group)
    protocol = {} if model is None else {"protocol": settings_of(model)}
    return (
        {"command": command}
        | protocol
        | {name: value for name, value in options.items() if value is not None}
    )
