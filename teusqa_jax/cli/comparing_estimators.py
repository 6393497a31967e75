"""compare, where it is given estimators."""

import dataclasses
from collections.abc import Mapping
from typing import Annotated

from typer import Option

import teusqa_jax as tq

from ..errors import InputError
from ..report import Record
from ..workflows.validation.estimator_comparison import USUAL_FINER, USUAL_RUNS, USUAL_TOLERANCE
from ..workflows.validation.runners import AnyEstimator
from . import figures, parsing
from .estimator_options import ESTIMATOR_HELP, OWN_HELP, read_estimators
from .inputs import SmoothnessOption
from .outputs import OutputOptions

_COLUMNS = ("scan", "estimator", "acceleration", "scan_time_s", "method", "runs", "failed", "seconds")


@dataclasses.dataclass
class ScoringOptions:
    estimator: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="Score these reconstructions against the bound: tissue and map are ours, and smoothed has "
            f"the spatial prior. {ESTIMATOR_HELP} {OWN_HELP}",
        ),
    ] = None
    runs: Annotated[
        int | None, Option(help=f"For estimators: the most for each. By default {USUAL_RUNS}.")
    ] = None
    finer: Annotated[
        int | None,
        Option(
            min=1,
            help=f"For estimators: split each voxel so many times along each axis. By default {USUAL_FINER}.",
        ),
    ] = None
    smoothness: SmoothnessOption = None
    linearise: Annotated[
        bool, Option(help="For estimators: take the scatter from linearised draws, where those hold.")
    ] = True

    def __post_init__(self) -> None:
        given = [f"--{name}" for name in ("runs", "finer", "smoothness") if getattr(self, name) is not None]
        if self.estimator is None and (given := given + ["--no-linearise"] * (not self.linearise)):
            raise InputError(f"{' and '.join(given)} can be given only with estimators. Add --estimator.")

    def estimators(self) -> dict[str, AnyEstimator]:
        return {} if self.estimator is None else read_estimators(self.estimator)

    def compare(
        self,
        scans: Mapping[str, tq.Scan],
        estimators: dict[str, AnyEstimator],
        output: OutputOptions,
        noise: str | None,
        settings: Record,
    ) -> None:
        """`settings` are the command's record, which gives the tolerance, the seed and the compression."""
        result = tq.compare_estimators(
            scans,
            estimators,
            runs=USUAL_RUNS if self.runs is None else self.runs,
            tolerance=settings.get("tolerance", USUAL_TOLERANCE),
            finer=None if self.finer == 1 else self.finer or USUAL_FINER,
            smoothness=parsing.smoothness(self.smoothness),
            linearise=self.linearise,
            key=settings.get("seed", 0),
            compress=settings["compress"],
        )
        if output.folder:
            output.write_rows(result.rows, _COLUMNS, ("scatter", "bias", "total", "lesion", "share", "eta"))
            figures.estimators(output, result, figures.conditions_of(list(scans.values()), noise))
        output.finish(result, settings)
