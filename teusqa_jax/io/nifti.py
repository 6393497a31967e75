"""NIfTI, through NiBabel."""

import gzip
import math
from pathlib import Path
from typing import cast

import numpy as np

from ..errors import InputError
from ..files.atomic import writing
from ..files.stored import MAX_DEFLATE_RATIO, Stored, require_bytes, require_numbers, require_size

_TO_MM = {"meter": 1000.0, "micron": 0.001}


def open_nifti(path: Path) -> Stored:
    import nibabel

    held = path.stat().st_size
    image = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.Nifti1Image):
        raise InputError(f"{path} holds no image on a grid. Give a NIfTI volume.")
    require_numbers(path, image.get_data_dtype())
    values = cast(nibabel.arrayproxy.ArrayProxy, image.dataobj)
    claimed = int(values.offset) + math.prod(image.shape) * image.get_data_dtype().itemsize
    if path.suffix.lower() == ".gz":
        require_bytes(path, claimed, MAX_DEFLATE_RATIO * held)
        require_size(path, image.shape)
        # NiBabel stops short of the checksum, and so would not notice damage.
        with gzip.open(path) as stream:
            held = sum(map(len, iter(lambda: stream.read(2**22), b"")))
    require_bytes(path, claimed, held)
    # Without a code, a header gives voxel sizes only. An identity with a code is a position like any other.
    placed = bool(image.header["sform_code"] or image.header["qform_code"])
    affine = image.affine if placed else np.diag([*(*image.header.get_zooms()[:3], 1, 1)[:3], 1.0])
    to_mm = np.diag([*[_TO_MM.get(image.header.get_xyzt_units()[0], 1.0)] * 3, 1])
    return Stored(
        path,
        "nifti",
        image.shape,
        lambda index: values[index],
        to_mm @ affine,
        placed,
        scaling=(float(values.slope), float(values.inter)),
        holds_integers=image.get_data_dtype().kind in "iu",
    )


def write_nifti(path: Path, array: np.ndarray, affine: np.ndarray, placed: bool, overwrite: bool) -> None:
    """With at least three axes, which tools need to reorient it; and without a position unless `placed`."""
    import nibabel

    dtype = np.complex64 if np.iscomplexobj(array) else np.uint8 if array.dtype == bool else np.float32
    with np.errstate(over="ignore"):
        image = nibabel.Nifti1Image(
            array.astype(dtype).reshape(array.shape + (1,) * (3 - array.ndim)), affine
        )
    image.header.set_xyzt_units("mm")
    code = "scanner" if placed else "unknown"
    image.set_sform(affine, code)
    image.set_qform(affine, code)
    with writing(path, overwrite) as partial:
        nibabel.save(image, partial)
