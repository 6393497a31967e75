import gzip
import struct

import nibabel
import numpy as np
import pytest
import scipy.io

import teusqa_jax as tq
from tests.references import complex_normal

from .formats import FORMATS, save


@pytest.mark.parametrize("kind", FORMATS)
def test_random_arrays_come_back(tmp_path, kind):
    rng = np.random.default_rng(0)
    for case in range(15):
        array = complex_normal(rng, *rng.integers(2, 6, rng.integers(2, 5))).astype(np.complex64)
        array = [array, np.asfortranarray(array.real), (9 * array.real).astype(">i2")][case % 3]
        np.testing.assert_array_equal(tq.io.read_array(save(tmp_path / f"a{case}", kind, array)), array)


@pytest.mark.parametrize("kind", FORMATS)
def test_every_cut_is_refused(tmp_path, kind):
    rng = np.random.default_rng(0)
    path = save(tmp_path / "a", kind, rng.normal(size=(9, 8, 3)))
    whole = path.read_bytes()
    for length in {0, len(whole) - 1, *rng.integers(len(whole), size=25)}:
        path.write_bytes(whole[:length])
        with pytest.raises(tq.InputError, match=r"a\."):
            tq.io.read_array(path)


@pytest.mark.parametrize("kind", ["nii.gz", "npz"])
def test_damage_under_a_checksum_is_never_misread(tmp_path, kind):
    rng = np.random.default_rng(0)
    array = rng.normal(size=(40, 40))
    path = save(tmp_path / "a", kind, array)
    whole = path.read_bytes()
    for place in rng.integers(300, len(whole) - 300, 20):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        with pytest.raises(tq.InputError):
            tq.io.read_array(path)


def test_headers_that_claim_too_much(tmp_path):
    small = np.ones((4, 4))
    nifti = bytearray(save(tmp_path / "a", "nii", small).read_bytes())
    struct.pack_into("<4h", nifti, 40, 3, 30000, 30000, 30000)
    (tmp_path / "a.nii").write_bytes(nifti)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(nifti))
    save(tmp_path / "a", "cfl", small).with_suffix(".hdr").write_text("# Dimensions\n99999 99999 99999\n")
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    matlab = bytearray(save(tmp_path / "a", "mat", small).read_bytes())
    struct.pack_into("<2i", matlab, 160, 10**6, 10**6)
    (tmp_path / "a.mat").write_bytes(matlab)
    for kind in ("nii", "nii.gz", "cfl", "npy", "mat"):
        with pytest.raises(tq.InputError, match="claims"):
            tq.io.read_array(tmp_path / f"a.{kind}")


def test_pickles_are_never_loaded(tmp_path):
    for kind in ("npy", "npz"):
        with pytest.raises(tq.InputError, match="never loaded"):
            tq.io.read_array(save(tmp_path / "a", kind, np.array([{"a": 1}])))


def test_variables_and_struct_fields(tmp_path):
    scipy.io.savemat(
        tmp_path / "a.mat", {"t1": np.eye(2), "note": "text", "maps": {"t2": 2 * np.eye(2), "m0": np.eye(2)}}
    )
    np.testing.assert_array_equal(tq.io.read_array(f"{tmp_path}/a.mat:maps.t2"), 2 * np.eye(2))
    for name, message in (
        ("", "several arrays: t1, maps"),
        (":t11", "Did you mean 't1'"),
        (":maps", "maps.t2, maps.m0"),
    ):
        with pytest.raises(tq.InputError, match=message):
            tq.io.read_array(f"{tmp_path}/a.mat{name}")


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("shape", [(6, 5), (3, 6, 5), (6, 1)])
def test_each_formats_usual_axis_order(tmp_path, kind, shape):
    rng = np.random.default_rng(0)
    m0, coils = 1 + rng.random(shape), complex_normal(rng, *shape[:-2], 4, *shape[-2:])
    mask = rng.random((7, *shape[-2:])) < 0.5
    stored_coils, stored_mask = coils, mask
    if not kind.startswith("np"):
        stored_coils, stored_mask = np.moveaxis(coils, -3, -1), np.moveaxis(mask, 0, -1)
    if kind in ("nii", "nii.gz", "cfl"):
        stored_coils = stored_coils.reshape(*(*shape, 1)[:3], 4)
    tissue, geometry = tq.io.read_tissue(
        save(tmp_path / "m0", kind, m0), T2=save(tmp_path / "t2", kind, 50 * m0)
    )
    np.testing.assert_allclose(tissue.maps["T2"], 50 * m0, rtol=1e-6)
    np.testing.assert_allclose(
        tq.io.read_coils(save(tmp_path / "c", kind, stored_coils), geometry), coils, rtol=1e-6
    )
    np.testing.assert_array_equal(
        tq.io.read_mask(save(tmp_path / "k", kind, stored_mask), shape[-2:], 7), mask
    )


def test_an_ambiguous_order_needs_an_option(tmp_path):
    _, geometry = tq.io.read_tissue(save(tmp_path / "m0", "npy", np.ones((4, 4))))
    cube = np.arange(64.0).reshape(4, 4, 4)
    with pytest.raises(tq.InputError, match=r"ambiguous.*--coil-axis"):
        tq.io.read_coils(save(tmp_path / "c", "npy", cube), geometry)
    np.testing.assert_array_equal(
        tq.io.read_coils(tmp_path / "c.npy", geometry, "last"), np.moveaxis(cube, -1, 0)
    )


def test_geometry_survives_another_readout_axis_and_a_smaller_grid(tmp_path):
    affine = np.array([[0, 2, 0, 10], [-3, 0, 0, 20], [0, 0, 4, 30], [0, 0, 0, 1.0]])
    volume = 1 + np.random.default_rng(0).random((9, 2, 6))
    tissue, geometry = tq.io.read_tissue(save(tmp_path / "m0", "nii", volume, affine), fe_axis=1)
    assert tissue.shape == (2, 9, 6)
    tq.io.write_map(tmp_path / "small.nii", tq.downsample(tissue.m0, (3, 2)), geometry)
    small = nibabel.load(tmp_path / "small.nii")
    np.testing.assert_allclose(small.get_fdata(), volume[1::3, :, 1::3], rtol=1e-6)
    np.testing.assert_allclose(small.affine @ [2, 1, 1, 1], affine @ [7, 1, 4, 1])
    with pytest.raises(tq.InputError, match="another orientation"):
        tq.io.read_tissue(
            tmp_path / "m0.nii", T1=save(tmp_path / "t1", "nii", volume, np.diag([-2, 1, 1, 1]))
        )


def test_a_slice_is_in_the_same_place_whichever_axis_has_length_one(tmp_path):
    import nibabel

    affine, values = np.diag([2.0, 3, 4, 1]), np.arange(1.0, 13).reshape(4, 3)
    nibabel.save(nibabel.Nifti1Image(values[None], affine[:, [2, 0, 1, 3]]), tmp_path / "m0.nii")
    nibabel.save(nibabel.Nifti1Image(values[..., None], affine), tmp_path / "same.nii")
    nibabel.save(nibabel.Nifti1Image(values[..., None], affine[:, [1, 0, 2, 3]]), tmp_path / "turned.nii")
    np.testing.assert_array_equal(
        tq.io.read_tissue(tmp_path / "m0.nii", tmp_path / "same.nii")[0].roi, values
    )
    with pytest.raises(tq.InputError, match="another orientation"):
        tq.io.read_tissue(tmp_path / "m0.nii", tmp_path / "turned.nii")
