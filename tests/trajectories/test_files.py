"""Non-Cartesian raw data and trajectories, as other programs write them."""

import shutil

import ismrmrd
import numpy as np
import pytest
from ismrmrd import xsd
from scipy.ndimage import binary_erosion

import teusqa_jax as tq
from tests import bounds
from tests.io.formats import save
from tests.references import complex_normal

from . import plain

TRAJECTORY = tq.Pattern("radial", readouts=5).trajectory((16, 16), plain.FSE)
KSPACE = complex_normal(np.random.default_rng(0), 4, 2, 5, 32)
FOV_MM = 200


def write_ismrmrd(path, kspace=KSPACE[None], positions=TRAJECTORY.positions, counter="slice", columns=()):
    """K-space is (layers, Q, C, L, M). The readouts are written in a random order."""

    def space(size):
        depth = len(kspace) if counter != "slice" else 1
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=size, y=size, z=depth),
            fieldOfView_mm=xsd.fieldOfViewMm(x=FOV_MM * size / 16, y=FOV_MM * size / 16, z=5 * depth),
        )

    encoding = xsd.encodingType(
        encodedSpace=space(32),
        reconSpace=space(16),
        encodingLimits=xsd.encodingLimitsType(),
        trajectory=xsd.trajectoryType.RADIAL,
    )
    readouts = []
    for layer, q, spoke in np.ndindex(len(kspace), 4, 5):
        course = None if positions is None else np.column_stack([positions[q, spoke], *columns]).astype("f4")
        readouts.append(ismrmrd.Acquisition.from_array(kspace[layer, q, :, spoke].astype("c8"), course))
        readouts[-1].idx.contrast, readouts[-1].idx.kspace_encode_step_1 = q, spoke
        setattr(readouts[-1].idx, counter, layer)
        readouts[-1].position[2] = 5 * layer * (counter == "slice")
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=1)
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].header = xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])
        order = (
            range(len(readouts)) if positions is None else np.random.default_rng(0).permutation(len(readouts))
        )
        file["dataset"].acquisitions = [readouts[index] for index in order]
    return path


def assert_holds(raw, kspace, index=0):
    """By its adjoint, which does not depend on the order of the readouts."""
    coils = complex_normal(np.random.default_rng(1), 2, 16, 16)
    expected = tq.adjoint(kspace, coils, TRAJECTORY)
    np.testing.assert_allclose(
        tq.adjoint(raw.kspace(index)[:-1], coils, raw.sampling(index)), expected, atol=1e-4
    )


@pytest.mark.parametrize(
    "edge",
    [8, 0.5, 1, np.pi, 16, 40, 0.04, 80 * np.pi],
    ids=["cycles", "half", "one", "rad", "2x", "1/m", "1/mm", "rad/m"],
)
def test_an_ismrmrd_trajectorys_unit_is_recognised(tmp_path, edge):
    raw = tq.io.read_raw(write_ismrmrd(tmp_path / "raw.h5", positions=TRAJECTORY.positions * edge / 8))
    assert raw.shape == (16, 16, 1) and np.linalg.norm(raw.affine[:3, :3], axis=0).tolist() == [12.5, 12.5, 5]
    assert_holds(raw, KSPACE)


def test_an_unclear_unit_is_asked_for(tmp_path):
    path = write_ismrmrd(tmp_path / "raw.h5", positions=TRAJECTORY.positions / 4)
    with pytest.raises(tq.InputError, match=r"is not clear.*--trajectory-unit"):
        tq.io.read_raw(path)
    reach = np.abs(tq.io.read_raw(path, trajectory_unit="cycles").sampling(0).positions).max()
    assert reach == pytest.approx(2)


def test_a_column_of_gridding_weights_is_no_third_axis(tmp_path):
    raw = tq.io.read_raw(write_ismrmrd(tmp_path / "raw.h5", columns=[np.abs(np.arange(32) - 16)]))
    assert "density compensation" in raw.warnings[0]
    assert_holds(raw, KSPACE)


def test_readouts_without_a_trajectory_take_one_from_a_file(tmp_path):
    path = write_ismrmrd(tmp_path / "raw.h5", positions=None)
    with pytest.raises(tq.InputError, match="--trajectory"):
        tq.io.read_raw(path)
    tq.io.write_trajectory(tmp_path / "t.npy", TRAJECTORY)
    assert_holds(tq.io.read_raw(path, trajectory=tmp_path / "t.npy"), KSPACE)


def layers_and_partitions(count):
    layers, steps = (
        complex_normal(np.random.default_rng(2), count, *KSPACE.shape),
        np.arange(count) - count // 2,
    )
    return layers, np.tensordot(np.exp(-2j * np.pi * np.outer(steps, steps) / count), layers, 1) / count**0.5


@pytest.mark.parametrize("counter", ["slice", "kspace_encode_step_2"])
def test_ismrmrd_slices_and_stacks_come_apart(tmp_path, counter):
    layers, partitions = layers_and_partitions(4)
    stored = layers if counter == "slice" else partitions
    raw = tq.io.read_raw(write_ismrmrd(tmp_path / "raw.h5", stored, counter=counter))
    assert (raw.shape, raw.is_2d) == ((16, 16, 4), counter == "slice")
    for index, layer in enumerate(layers):
        assert_holds(raw, layer, index)


def save_as_bart(folder, kspace, third):
    """K-space is (S, Q, C, L, M), and `third` is each one's third coordinate."""
    positions = np.stack(
        [np.pad(TRAJECTORY.positions, [(0, 0)] * 3 + [(0, 1)], constant_values=z) for z in third]
    )
    save(folder / "t", "cfl", np.expand_dims(positions.T, (3, 4, *range(6, 13))))
    save(folder / "k", "cfl", np.expand_dims(kspace.T, (0, 4, *range(6, 13))))
    return tq.io.read_raw(folder / "k.cfl", trajectory=folder / "t.cfl")


def test_a_stack_in_barts_order_comes_apart_and_an_uneven_one_is_refused(tmp_path):
    layers, partitions = layers_and_partitions(3)
    raw = save_as_bart(tmp_path, partitions, [-1, 0, 1])
    for index, layer in enumerate(layers):
        assert_holds(raw, layer, index)
    with pytest.raises(tq.InputError, match="fully sampled along its third axis"):
        save_as_bart(tmp_path, partitions, [-1, 0, 2])


@pytest.mark.parametrize("name", ["t.cfl", "t.npy"])
def test_a_trajectory_file_keeps_its_positions_and_its_gaps(tmp_path, name):
    trajectory = plain.scattered(4, (16, 12))
    tq.io.write_trajectory(tmp_path / name, trajectory)
    read = tq.io.read_trajectory(tmp_path / name, (16, 12), 4)
    is_taken = trajectory.weights > 0
    assert np.array_equal(read.weights > 0, is_taken)
    np.testing.assert_allclose(read.positions[is_taken], trajectory.positions[is_taken], atol=1e-6)
    with pytest.raises(tq.InputError, match="exists already"):
        tq.io.write_trajectory(tmp_path / name, trajectory)
    with pytest.raises(tq.InputError, match=r"contrasts|Q = 5"):
        tq.io.read_trajectory(tmp_path / name, (16, 12), 5)


def test_arrays_in_the_librarys_order_and_swapped_files(tmp_path):
    kspace, trajectory = tmp_path / "k.npy", tmp_path / "t.npy"
    np.save(kspace, KSPACE)
    np.save(trajectory, TRAJECTORY.positions / 16)
    with pytest.raises(tq.InputError, match="--matrix"):
        tq.io.read_raw(kspace, trajectory=trajectory)
    assert_holds(tq.io.read_raw(kspace, trajectory=trajectory, matrix=(16, 16)), KSPACE)
    with pytest.raises(tq.InputError, match="trajectory is 3×M×L"):
        tq.io.read_raw(trajectory, trajectory=kspace)


@pytest.mark.release
@pytest.mark.parametrize("pattern", ["radial", "spiral"])
def test_a_simulated_stack_gives_its_maps_back_with_their_sds(teusqa, pattern):
    scan = f"{plain.FSE_OPTIONS} --matrix 4x24x24 --channels 4 --pattern {pattern} --spokes 24"
    for seed in (1, 2):
        teusqa.json("simulate", scan, f"--noise-seed {seed} --out scan{seed}")
        assert not teusqa.json(f"reconstruct scan{seed}/raw.h5 --out maps{seed}")["warnings"]
    names = "scan1/true_T2", "scan1/roi", "maps1/T2", "maps2/T2", "maps1/T2_sd"
    truth, roi, first, second, sd = (tq.io.read_array(f"{name}.nii.gz") for name in names)
    # The zeros in the corners of k-space blur the edges, which a median passes over.
    assert np.median((first / truth)[roi > 0]) == pytest.approx(1, abs=0.02)
    # The SD maps come from a few draws, and neighbours share their noise.
    assert np.std(((first - second) / sd)[roi > 0]) == pytest.approx(
        2**0.5, rel=bounds.of_sd(np.sum(roi > 0) / 2)
    )


@pytest.mark.release
@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_radial_echoes_that_bart_simulates_give_every_tubes_t2(teusqa, tmp_path):
    plain.bart(
        tmp_path,
        "traj -x 48 -o 2 -y 128 -r -G -c spokes",
        "reshape 36 16 8 spokes t",
        "phantom -T -b -k -s 4 -t t tubes",
        "phantom -x 48 -T -b regions",
        "signal -T -e 0.02 -n 8 -1 1:1:1 -2 0.04:0.15:11 decays",
        "transpose 6 7 decays per_tube",
        "fmac -s 64 tubes per_tube k",
    )
    teusqa.json(
        "reconstruct k.cfl --trajectory t.cfl --sequence fse --etl 8 --esp-ms 20 --tr-ms 3000 --out m"
    )
    found, regions = (np.squeeze(tq.io.read_array(name)) for name in ("m/T2.nii.gz", "regions.cfl"))
    medians = [np.median(found[binary_erosion(tube)]) for tube in np.moveaxis(np.abs(regions) > 0.5, -1, 0)]
    np.testing.assert_allclose(medians, np.arange(40, 150, 10), rtol=0.03)


def test_raw_positions_that_do_not_fit_the_matrix_name_the_likely_cause(tmp_path):
    def read(positions, **options):
        np.save(tmp_path / "k.npy", KSPACE)
        np.save(tmp_path / "t.npy", positions)
        return tq.io.read_raw(tmp_path / "k.npy", trajectory=tmp_path / "t.npy", **options)

    positions = TRAJECTORY.positions
    assert not read(positions).warnings
    assert "swapped" in read(positions * [1, 1.5], matrix=(24, 16)).warnings[0]
    assert "--trajectory-unit" in read(positions, matrix=(16, 16), trajectory_unit="radians").warnings[0]
    assert "only the centre" in read(positions / 16, matrix=(16, 16), trajectory_unit="cycles").warnings[0]
    with pytest.raises(tq.InputError, match="centre of k-space must be at 0"):
        read(positions + 8)
    with pytest.raises(tq.InputError, match=r"160×160 matrix.*--trajectory-unit"):
        tq.reconstruct_volume(read(positions * 10), plain.FSE)


def test_partitions_without_their_positions_are_doubted_and_slices_are_not(tmp_path):
    slices = np.multiply.outer([0.5, 1, 1, 0.8], KSPACE)
    partitions = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(slices, 0), axis=0), 0)
    assert not save_as_bart(tmp_path, slices, [0] * 4).warnings
    assert "as partitions of a stack do" in save_as_bart(tmp_path, partitions, [0] * 4).warnings[0]
