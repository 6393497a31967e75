"""Write arrays as other people's tools do."""

import h5py
import nibabel
import numpy as np
import scipy.io

FORMATS = ("nii", "nii.gz", "npy", "npz", "mat", "v73.mat", "cfl")


def save(stem, kind, array, affine=None):
    path = stem.with_name(f"{stem.name}.{kind}")
    if kind.startswith("nii"):
        values = array.astype(np.uint8) if array.dtype == bool else array
        nibabel.save(nibabel.Nifti1Image(values, np.eye(4) if affine is None else affine), path)
    elif kind == "npy":
        np.save(path, array)
    elif kind == "npz":
        np.savez_compressed(path, x=array)
    elif kind == "mat":
        scipy.io.savemat(path, {"x": array})
    elif kind == "v73.mat":
        values = (
            np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
            if np.iscomplexobj(array)
            else array.T * 1.0
        )
        with h5py.File(path, "w", userblock_size=512) as file:
            file.create_dataset("x", data=values, compression="gzip").attrs["MATLAB_class"] = np.bytes_(
                "double"
            )
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    else:
        path.with_suffix(".hdr").write_text(
            "# Dimensions\n" + " ".join(map(str, array.shape)) + " 1 1 \n# Creator\nBART\n"
        )
        path.write_bytes(array.astype(np.complex64).tobytes("F"))
    return path
