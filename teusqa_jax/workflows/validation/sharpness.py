"""Small changes of the true maps, which show how much an estimator blurs."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.layout import Roles

# A lesion has so many voxels along each axis. Its values are higher by this share, or by as much of the
# prior's SD where there is no CV.
LESION_SIDE, LESION_CONTRAST = 3, 0.1
_MOST_LESIONS, _LESIONS_APART = 8, 10


def lesion_steps(roles: Roles, entries: int) -> Float[np.ndarray, " P"]:
    """The change of theta in a lesion."""
    steps = np.zeros(entries)
    for index, parameter in roles.reported:
        steps[index] = np.log1p(LESION_CONTRAST) if parameter.log else LESION_CONTRAST * parameter.spread
    return steps


def lesions_in(
    theta: Float[np.ndarray, "*shape P"], roi: Bool[np.ndarray, "*shape"], steps: Float[np.ndarray, " P"]
) -> Int[np.ndarray, "*shape"]:
    """Their labels from 1, or 0. They lie apart, where the ROI is most uniform."""
    from scipy.ndimage import minimum_filter, uniform_filter

    size = [*[1] * (roi.ndim - 2), *(min(LESION_SIDE, side) for side in roi.shape[-2:])]
    around = [3 * side if side > 1 else 1 for side in size]
    values = np.moveaxis(theta[..., steps != 0] / steps[steps != 0], -1, 0)
    roughness = sum(uniform_filter(one**2, around) - uniform_filter(one, around) ** 2 for one in values)
    is_free, labels = minimum_filter(roi, size, mode="constant"), np.zeros(roi.shape, int)
    for label in range(1, _MOST_LESIONS + 1):
        if not is_free.any():
            break
        centre = np.unravel_index(np.argmin(np.where(is_free, roughness, np.inf)), roi.shape)
        labels[
            *(slice(at - side // 2, at - side // 2 + side) for at, side in zip(centre, size, strict=True))
        ] = label
        is_free[*(slice(max(at - _LESIONS_APART + 1, 0), at + _LESIONS_APART) for at in centre)] = False
    return labels


def speckle_in(
    roi: Bool[np.ndarray, "*shape"], sizes: Float[np.ndarray, " P"], seed: int
) -> Float[np.ndarray, "*shape P"]:
    """A change of theta with a random sign in each voxel of the ROI. It has all spatial frequencies alike."""
    return roi[..., None] * sizes * np.random.default_rng(seed).choice([-1.0, 1.0], (*roi.shape, len(sizes)))
