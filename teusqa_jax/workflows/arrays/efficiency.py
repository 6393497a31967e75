"""The figures of merit: CV and η from a variance, and the discrepancy of a mask."""

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...checks import is_traced, namespace, shape_text
from ...errors import InputError
from ...models.base import SignalModel
from ...models.layout import Roles
from ...runtime.programs import compiled
from ...sampling.kinds import AnySampling, as_sampling
from ...sampling.patterns.uniformity import star_discrepancy


def cv_maps(model: SignalModel, variance: Float[ArrayLike, "... P"]) -> dict[str, Float[Array, "..."]]:
    """The coefficient of variation (SD over value) in each voxel.

    To first order it is the SD of the parameter's logarithm, which is what theta holds.

    Args:
        model: The sequence.
        variance: Of theta, (…, P), as `posterior_variance` gives it.

    Returns:
        A map of fractions for each parameter that theta holds as a logarithm, by name.
    """
    xp = namespace(variance)
    reported = Roles.of(model.parameters).reported
    return {p.name: xp.sqrt(xp.asarray(variance)[..., index]) for index, p in reported if p.log}


def time_efficiency(
    model: SignalModel,
    variance: Float[ArrayLike, "... P"],
    roi: Bool[ArrayLike, "..."],
    scan_time_s: Float[ArrayLike, ""],
) -> dict[str, Float[Array, ""]]:
    """TEUSQA, the paper's time efficiency: η = 1 / (CV² × scan time), with the CV averaged over the ROI.

    Args:
        model: The sequence.
        variance: Of theta, (…, P).
        roi: Booleans or labels, shaped like one of its maps.
        scan_time_s: As `scan_time` gives it for the full-size mask.

    Returns:
        η in 1/s for each parameter that has a CV, by name.
    """
    return {
        name: 1 / (_roi_mean(cv, roi) ** 2 * scan_time_s) for name, cv in cv_maps(model, variance).items()
    }


def _roi_mean(values: Float[ArrayLike, "..."], roi: Bool[ArrayLike, "..."]) -> Float[Array, ""]:
    if np.shape(values) != np.shape(roi):
        raise InputError(
            f"The ROI is {shape_text(np.shape(roi))} and the map {shape_text(np.shape(values))}. "
            "Downsample both to the same grid."
        )
    if not is_traced(roi) and not np.any(np.asarray(roi)):
        raise InputError("The ROI is empty. Mark at least one voxel, or use a finer grid.")
    xp = namespace(values, roi)
    inside = xp.asarray(roi) != 0
    return xp.sum(xp.where(inside, values, 0)) / xp.sum(inside)


def discrepancy(mask: AnySampling) -> Float[Array, ""]:
    """How unevenly a mask covers contrasts and k-space: the paper's measure of a pattern. Lower is more even.

    It is the L2-star discrepancy of the sampled cells' centres in the unit cube: the RMS, over all boxes with
    a corner at the origin, of the share of the samples in a box less its volume.

    Args:
        mask: (Q, N1, N2), of booleans or weights. Or a `Trajectory`, whose samples count at their nearest
            lines.

    Returns:
        A number without a unit.
    """
    sampling = as_sampling(mask)
    sampling.check(len(sampling.weights))
    if not is_traced(sampling) and not np.any(sampling.weights):
        raise InputError("The mask samples nothing. Mark at least one line.")
    return _star_discrepancy(sampling.gridded())


_star_discrepancy = compiled(star_discrepancy)
