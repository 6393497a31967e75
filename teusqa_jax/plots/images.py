"""Maps."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap

from ..checks import require_choice, shape_text
from ..errors import InputError
from ..report import with_unit
from ..workflows.prediction.evaluation_result import Evaluation
from .canvas import axes_or_new, colour_bar, literal, new_axes

_RELAXATION_COLOURS = {"T1": "crameri:lipari", "T2": "crameri:navia"}
_UNITS = {"T1": "ms", "T2": "ms", "B0": "Hz"}


def parameter_map(
    values: ArrayLike,
    name: str,
    ax: Axes | None = None,
    *,
    unit: str | None = None,
    where: ArrayLike | None = None,
    vmax: float | None = None,
) -> Axes:
    """A map, or a volume's middle slice. T1 is in lipari and T2 in navia, as the ISMRM recommends.

    Args:
        values: ([FE,] N1, N2). Of complex values the magnitude is shown.
        name: The parameter's name, which chooses the colours.
        ax: Where to draw; by default on new axes.
        unit: For the colour bar. By default ms for T1 and T2, and Hz for B0.
        where: Show only these voxels; the others are black.
        vmax: The top of the colour scale. By default it follows the values.

    Returns:
        The axes.
    """
    shown = _visible(values, where)
    return draw_map(
        axes_or_new(ax),
        shown[len(shown) // 2] if shown.ndim == 3 else shown,
        name,
        unit,
        map_range(shown, name, vmax),
    )


def three_planes(
    values: ArrayLike,
    name: str,
    axes: Sequence[Axes] | None = None,
    *,
    unit: str | None = None,
    where: ArrayLike | None = None,
    voxel_mm: Sequence[float] = (1, 1, 1),
    labels: Sequence[str] = ("FE", "N1", "N2"),
) -> Sequence[Axes]:
    """The three central planes of a volume, on one colour scale.

    Args:
        values: (FE, N1, N2).
        name: The parameter's name, which chooses the colours.
        axes: Three to draw on; by default new ones.
        unit: For the colour bar. By default ms for T1 and T2, and Hz for B0.
        where: Show only these voxels; the others are black.
        voxel_mm: The voxel's size along the three axes.
        labels: Their names.

    Returns:
        The three axes.
    """
    shown = _visible(values, where)
    if shown.ndim != 3:
        raise InputError(
            f"Three planes need a volume, but the map is {shape_text(shown.shape)}. Use parameter_map."
        )
    axes = new_axes(3) if axes is None else axes
    limits = map_range(shown, name, None)
    for normal, ax in enumerate(axes):
        down, across = (axis for axis in range(3) if axis != normal)
        draw_map(
            ax,
            shown.take(shown.shape[normal] // 2, normal),
            name,
            unit,
            limits,
            _aspect(shown.shape[down] / shown.shape[across], voxel_mm[down] / voxel_mm[across]),
        )
        ax.set(ylabel=literal(labels[down]), xlabel=literal(labels[across]))
    return axes


def cv_map(evaluation: Evaluation, parameter: str, ax: Axes | None = None) -> Axes:
    """The predicted CV in percent, with the ROI outlined. Of a volume, the slice with most ROI is shown.

    Args:
        evaluation: What `evaluate` returns.
        parameter: Its name, such as "T1".
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    require_choice("parameter", parameter, evaluation.cv)
    ax, roi = axes_or_new(ax), evaluation.roi.reshape(-1, *evaluation.grid)
    fullest = np.argmax(roi.sum((1, 2)))
    cv, roi = 100 * evaluation.cv_maps[parameter].reshape(roi.shape)[fullest], roi[fullest]
    _draw_in_roi(ax, cv, roi, f"CV of {parameter} (%)", (0, 1.5 * np.percentile(cv[roi], 95)))
    down, across = np.divide(evaluation.scan.plane, cv.shape)
    ax.set_aspect("auto" if 1 in cv.shape else down / across)
    return ax


def smoothed_maps(evaluation: Evaluation, parameter: str, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """The scatter, the bias and the resolved element under the spatial prior, with the ROI outlined.

    The bias is shown in the ROI alone.

    Args:
        evaluation: What `evaluate` returns if it is given a `smoothness`. Of a volume, the solved slice with
            most ROI is shown.
        parameter: Its name, such as "T1".
        axes: Three to draw on; by default new ones.

    Returns:
        The three axes.
    """
    if not evaluation._smoothed:
        raise InputError("This evaluation has no spatial prior. Give evaluate a smoothness, such as 'auto'.")
    require_choice("parameter", parameter, evaluation.smoothed_maps)
    axes, roi = new_axes(3) if axes is None else list(axes), evaluation._smoothed.roi
    fullest = np.argmax(roi.sum((1, 2)))
    scatter, bias, element = (maps[fullest] for maps in evaluation.smoothed_maps[parameter].values())
    roi, (own,) = roi[fullest], (p for p in evaluation.scan.model.parameters if p.name == parameter)
    factor, unit = (100, "%") if own.log else (1, own.unit)
    top = 1.5 * factor * np.percentile(scatter[roi], 95)
    _draw_in_roi(axes[0], factor * scatter, roi, with_unit(f"scatter of {parameter}", unit), (0, top))
    # On the scatter's scale the two can be compared, but ringing can make the bias far larger.
    reach = max(top, factor * np.percentile(np.abs(bias[roi]), 95))
    # That of air is the distance to the prior's mean, which would draw the eye and say nothing.
    bias = np.where(roi, factor * bias, np.nan)
    _draw_in_roi(axes[1], bias, roi, with_unit(f"bias of {parameter}", unit), (-reach, reach))
    _draw_in_roi(
        axes[2], element, roi, "resolved element (voxels)", (1, 1.2 * np.percentile(element[roi], 95))
    )
    return axes


def _draw_in_roi(
    ax: Axes, values: np.ndarray, roi: np.ndarray, label: str, limits: tuple[float, float]
) -> None:
    """What lies above the limits, as air does, is grey; but not in a signed map, where grey is zero."""
    is_signed = limits[0] < 0
    colours = _colours("crameri:vik") if is_signed else _colours("viridis").with_extremes(over="0.85")
    image = ax.imshow(
        values,
        colours,
        vmin=limits[0],
        vmax=limits[1],
        interpolation="nearest",
        aspect="auto" if 1 in roi.shape else "equal",
    )
    outline = np.pad(np.kron(roi, np.ones((4, 4))), 1)
    edges = [(np.arange(size) - 0.5) / 4 - 0.5 for size in outline.shape[::-1]]
    ax.contour(*edges, outline, [0.5], colors="crimson", linewidths=0.7)
    ax.set(xticks=[], yticks=[], xlim=(-0.5, roi.shape[1] - 0.5), ylim=(len(roi) - 0.5, -0.5))
    colour_bar(ax, image, label, extend="both" if is_signed else "max")


def _aspect(voxel_ratio: float, true_aspect: float) -> float:
    """True to scale, unless a slab of few slices would leave no room for the image and its colour bar."""
    return float(np.clip(true_aspect * voxel_ratio, 0.4, 2.5) / voxel_ratio)


def _visible(values: ArrayLike, where: ArrayLike | None) -> np.ndarray:
    shown = np.abs(values) if np.iscomplexobj(values) else np.asarray(values, float)
    return np.asarray(shown) if where is None else np.where(np.asarray(where) != 0, shown, np.nan)


def map_range(values: np.ndarray, name: str, vmax: float | None) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if vmax is None and finite.size:
        # Fluid would otherwise take the whole scale of a relaxation map.
        vmax = np.percentile(np.abs(finite), 99)
        vmax = 1.1 * (min(vmax, 2.5 * np.median(finite)) if name in _RELAXATION_COLOURS else vmax)
    top = float(vmax) if vmax and vmax > 0 else 1.0
    return -top if name not in _RELAXATION_COLOURS and np.any(finite < 0) else 0.0, top


def _colours(name: str) -> Colormap:
    import cmap

    return cmap.Colormap(name).to_mpl().with_extremes(bad="black")


def draw_map(
    ax: Axes,
    image: np.ndarray,
    name: str,
    unit: str | None,
    limits: tuple[float, float],
    aspect: float = 1,
    has_bar: bool = True,
) -> Axes:
    if name in _RELAXATION_COLOURS:
        # The recommended stretch: linear up to 1/e of the range, and logarithmic above.
        x = np.linspace(0, np.e, 256)
        stretched = np.where(x < 1, x, 1 + np.log(np.maximum(x, 1))) / 2
        colours = ListedColormap(_colours(_RELAXATION_COLOURS[name])(stretched)).with_extremes(bad="black")
    else:
        colours = _colours("crameri:vik" if limits[0] < 0 else "gray" if name == "M0" else "viridis")
    drawn = ax.imshow(
        image,
        colours,
        vmin=limits[0],
        vmax=limits[1],
        interpolation="nearest",
        aspect="auto" if 1 in image.shape else aspect,
    )
    ax.set(xticks=[], yticks=[])
    unit = _UNITS.get(name) if unit is None else unit
    if has_bar:
        colour_bar(ax, drawn, with_unit(name, unit), extend="max" if np.any(image > limits[1]) else "neither")
    return ax
