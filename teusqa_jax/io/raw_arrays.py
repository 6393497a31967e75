"""Zero-filled k-space in an array file, read one contrast at a time.

Axes are named by letters: q contrast, c channel, x readout, y and z phase encoding, and s slices that are
in image space already.
"""

import numpy as np

from ..checks import shape_text
from ..errors import InputError
from ..files.stored import Stored
from ..sampling.fourier import to_images
from ..workflows.measured.raw import LineStore, RawData, require_slice_size
from .cfl import CONTRAST_DIMENSION, SLICE_DIMENSION

_ORDERS = ("qxy", "xyq", "qcxy", "xycq", "qcxyz", "sqcyz", "xyzcq")
_SPACES = ({"x", "y"}, {"y", "z"}, {"x", "y", "z"}, {"x", "y", "s"}, {"s", "y", "z"})


def read_raw_array(stored: Stored, contrasts: int | None, axes: str | None, conjugate: bool) -> RawData:
    axes = (
        _bart_axes(stored)
        if axes is None and stored.format == "cfl"
        else _checked_axes(stored, contrasts, axes)
    )
    size = dict.fromkeys("qcxyzs", 1) | dict(zip(axes, stored.shape, strict=True))
    require_slice_size(
        size["q"], size["c"], (size["x"] * size["s"], size["y"], size["z"]), (size["y"], size["z"])
    )
    if size["x"] * size["s"] * size["y"] * size["z"] * size["c"] > 2**30:
        raise InputError(
            f"One contrast of {stored.path} is past the limit of {2**30} values. Split it by slices."
        )

    def contrast(q: int, order: str) -> np.ndarray:
        """With the axes of `order`, and then the channels."""
        values = stored.read(
            tuple(q if axis == "q" else slice(None) if axis in order + "c" else 0 for axis in axes)
        )
        present = [axis for axis in axes if axis in order + "c"]
        arranged = values.transpose([present.index(axis) for axis in order + "c" if axis in present])
        return arranged.reshape([size[axis] for axis in order + "c"])

    is_2d = size["x"] > 1 and size["z"] == 1
    order = "xys" if is_2d else "xyz" if size["x"] > 1 else "syz"
    sampled, rows = [], np.zeros(size[order[0]], int)
    for q in range(size["q"]):
        seen = np.any(contrast(q, order) != 0, -1)
        sampled.append(seen.any(0))
        rows += seen.sum((1, 2))
    lines = np.argwhere(sampled)
    if not len(lines):
        raise InputError(f"{stored.path} holds only zeros. Check that it is the k-space.")
    # A readout is one run of samples, the same in every line. Stray zeros occur in integer data.
    first, last = np.flatnonzero(rows)[[0, -1]]
    if order != "syz" and np.mean(rows[first : last + 1]) < 0.9 * len(lines):
        if not is_2d or size["s"] > 1:
            raise InputError(
                f"The readout (x) of {stored.path} is not fully sampled. Name the axes with --axes."
            )
        return read_raw_array(stored, contrasts, axes.translate(str.maketrans("xyz", "yzx")), conjugate)
    store = LineStore((size[order[0]], len(lines), size["c"]))
    for q, where in enumerate(sampled):
        values = contrast(q, order)[:, where]
        values = values.conj() if conjugate else values
        if order == "xyz" and not np.isfinite(values).all():
            raise InputError(f"Contrast {q} of {stored.path} holds NaN or infinity. Set those lines to 0.")
        store.append(values if order == "syz" else to_images(values))
    measured = (0.0, 1.0) if order == "syz" else (first / len(rows), (last + 1) / len(rows))
    shape = size[order[0]], size["y"], size[order[2]]
    return RawData(shape, size["q"], is_2d, lines, store, measured=measured, conjugated=conjugate)


def _bart_axes(stored: Stored) -> str:
    names = {0: "x", 1: "y", 2: "z", 3: "c", CONTRAST_DIMENSION: "q", SLICE_DIMENSION: "s"}
    axes = "".join(names.get(dimension, "-") for dimension in range(len(stored.shape)))
    others = any(axis == "-" and size > 1 for axis, size in zip(axes, stored.shape, strict=True))
    if others or ("s" in axes and stored.shape[0] > 1 and stored.shape[2] > 1):
        raise InputError(
            f"{stored.path} is {shape_text(stored.shape)}, but BART k-space is x, y, z, coils, 1, "
            f"contrasts, with 2D slices in dimension {SLICE_DIMENSION}. Name its axes with --axes."
        )
    return axes


def _checked_axes(stored: Stored, contrasts: int | None, axes: str | None) -> str:
    shape = stored.shape
    if axes is None:
        fitting = [
            order
            for order in _ORDERS
            if len(order) == len(shape) and contrasts in (None, shape[order.index("q")])
        ]
        if len(fitting) != 1:
            problem = (
                f"is ambiguous: it could be {' or '.join(fitting)}"
                if fitting
                else f"fits no usual one with {contrasts} contrasts"
            )
            raise InputError(
                f"The axis order of {stored.path} ({shape_text(shape)}) {problem}. Check the protocol, or "
                "name the axes with --axes: q contrast, c coil, x readout, y and z phase, s slice."
            )
        return fitting[0]
    if len(axes) != len(shape) and len(axes) == sum(size > 1 for size in shape):
        letters = iter(axes)
        axes = "".join(next(letters) if size > 1 else "-" for size in shape)
    named = [axis for axis in axes if axis != "-"]
    long = {axis for axis, size in zip(axes, shape, strict=False) if size > 1}
    fits = set(named) <= set("qcxyzs") and any(long - {"q", "c"} <= space for space in _SPACES)
    if len(axes) != len(shape) or len(set(named)) < len(named) or not fits:
        raise InputError(
            f"The axes {axes!r} do not describe {stored.path} ({shape_text(shape)}). Give one letter per "
            "axis: q contrast, c coil, and xy, yz, xyz, xys or syz, where x is the readout and s counts "
            "slices."
        )
    return axes
