"""Maps fitted to an image series, as a result that prints itself."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...inference.compression import Compression
from ...report import Record, Report, Table, medians
from ..compression.reporting import compression_record


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Report):
    """Maps fitted to an image series, as `fit` returns them.

    Maps are shaped like one image. They are NaN outside the ROI, and where too few samples are left.

    Attributes:
        maps: "M0" and each estimated parameter in its unit, and "offset" if one was fitted.
        sd: The SD of each parameter, in its unit.
        theta: (…, P).
        sigma: The noise level used: the given one, or that of the residuals.
        magnitude: Whether the images were fitted as magnitudes.
        support: The fitted voxels of the ROI or, without one, those with tissue. Medians are taken there.
        regions: For each label of the ROI, each parameter's median.
        residual: The norm of each voxel's residual over that of its data.
        converged: Whether each voxel's fit reached its optimum.
        unexplained: The RMS of the part of the residual that is no noise, over that of the signal.
        warnings: Why the maps may not be trustworthy. `status` has their kinds.
        compression: That of a table which stood in for the model, with the worst voxel's error; or None.
        ambiguous: The voxels of `support` that a second, distant answer fits as well. None under a transform.
    """

    maps: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    theta: Float[np.ndarray, "... P"]
    sigma: float
    magnitude: bool = dataclasses.field(metadata={"static": True})
    support: Bool[np.ndarray, "..."]
    regions: dict[int, dict[str, float]]
    residual: Float[np.ndarray, "..."]
    converged: Bool[np.ndarray, "..."]
    unexplained: float
    warnings: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    compression: Compression | None = None
    ambiguous: Bool[np.ndarray, "..."] | None = None

    def _numbers(self) -> Record:
        return {
            "median": medians({name: self.maps[name] for name in self.sd}, self.support),
            "median_sd": medians(self.sd, self.support),
            "median_residual": medians({"": self.residual}, self.support)[""],
            "unexplained": self.unexplained,
            "regions": self.regions,
            "sigma": self.sigma,
            "magnitude": self.magnitude,
            "voxels": int(self.support.sum()),
            "not_converged": int(np.sum(self.support & ~self.converged)),
            "ambiguous_voxels": None if self.ambiguous is None else int(self.ambiguous.sum()),
            "compression": compression_record(self.compression),
        }

    def _heading(self) -> list[str]:
        numbers = self._numbers()
        line = "{voxels} voxels with tissue, {not_converged} not converged; σ = {sigma:.4g}".format(**numbers)
        if numbers["median_residual"] is not None:
            line += f"; median relative residual {numbers['median_residual']:.3g}"
        return ["Fitted as magnitudes" if self.magnitude else "Fitted with sign and phase", line]

    def _tables(self) -> list[Table]:
        numbers = self._numbers()
        overall = [[name, numbers["median"][name], numbers["median_sd"][name]] for name in self.sd]
        tables: list[Table] = [[["", "median", "median SD"], *overall]]
        if len(self.regions) > 1:
            rows = [[label, *values.values()] for label, values in self.regions.items()]
            tables.append([["label", *self.sd], *rows])
        return tables
