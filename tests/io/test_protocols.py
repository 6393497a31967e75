"""The method is the one that all stated facts agree with, or the user is told why there is none."""

import numpy as np
import pytest

import teusqa_jax as tq
from teusqa_jax.models.registry import settings_of
from teusqa_jax.workflows.protocol.facts import EchoSet, Facts
from teusqa_jax.workflows.protocol.inference import infer

from .raw_scan import RawScan
from .test_series import PLANE, save


def files(folder, shared, *each, suffix=""):
    """One image for each sidecar, whose brightness is its number."""
    return [
        save(folder / f"sub-1_run-{n}{suffix and '_' + suffix}.nii", PLANE * (n + 1), **shared | own)
        for n, own in enumerate(each)
    ]


def brightness(series):
    return np.round(series.images[:, -1, -1]).tolist()


def tis(*seconds):
    return [{"InversionTime": one} for one in seconds]


ECHOES = [{"EchoTime": te} for te in (0.005, 0.01, 0.015)]
BLOCKS = {"RepetitionTimeExcitation": 0.006, "RepetitionTimePreparation": 5.5, "NumberShots": 160}
TWO_BLOCKS = [{"InversionTime": 0.8, "FlipAngle": 5}, {"InversionTime": 2.7, "FlipAngle": 7}]


@pytest.mark.parametrize(
    "shared, suffix, name",
    [
        ({"ScanningSequence": "RM", "FlipAngle": 15, "RepetitionTime": 0.03}, "", "spgr"),
        ({"ScanningSequence": "RM", "FlipAngle": 25, "RepetitionTime": 0.8}, "", "spgr"),
        ({"SequenceName": "*fl3d3r"}, "", "spgr"),
        ({}, "MEGRE", "spgr"),
        ({}, "MESE", "fse"),
        ({"SequenceName": "*se2d3"}, "", "fse"),
        ({"FlipAngle": 180, "RepetitionTimeExcitation": 3}, "", "fse"),
    ],
)
def test_gradient_echoes_are_told_from_spin_echoes(tmp_path, shared, suffix, name):
    assert (
        settings_of(tq.io.read_series(files(tmp_path, shared, *ECHOES, suffix=suffix)).model)["sequence"]
        == name
    )


def test_where_nothing_tells_them_apart_the_option_is_named(tmp_path):
    paths = files(tmp_path, {"RepetitionTime": 1}, *ECHOES)
    with pytest.warns(tq.ResultWarning, match="--sequence fse, or spgr"):
        tq.io.read_series(paths)
    assert tq.io.read_series(paths, {"sequence": "spgr"}).model.names[2] == "T2star"


def test_tis_that_two_methods_fit_are_put_to_the_user(tmp_path):
    shared = {"ScanningSequence": "GR\\IR", "RepetitionTime": 5, "FlipAngle": 8}
    paths = files(tmp_path, shared, *tis(0.1, 0.5, 1.5))
    with pytest.raises(tq.InputError, match="--sequence look-locker or --sequence inversion-recovery"):
        tq.io.read_series(paths)
    expected = tq.preset("inversion-recovery", ti_ms=(100, 500, 1500), tr_ms=5000, flip_deg=8)
    assert tq.io.read_series(paths, {"sequence": "inversion-recovery"}).model == expected
    assert tq.io.read_series(files(tmp_path, shared, *tis(0.1, 0.5, 1.5), suffix="IRT1")).model == expected
    assert isinstance(tq.io.read_series(paths, {"esp_ms": 5, "lines": 8}).model, tq.LookLocker)


@pytest.mark.parametrize(
    "shared, each, words",
    [
        ({"ScanningSequence": "GR\\IR", "SequenceName": "tfi2d1_80"}, tis(0.1, 0.2, 1.1), "not spoiled"),
        ({"SeriesDescription": "T1map_MOLLI_5(3)3"}, tis(0.1, 0.2, 1.1), "MOLLI"),
        ({"PulseSequenceType": "SSFP"}, [{"FlipAngle": 10}, {"FlipAngle": 60}], "not spoiled"),
        (
            {"InversionTime": 0.9, "RepetitionTime": 2},
            [{"FlipAngle": 4}, {"FlipAngle": 9}],
            "follow an inversion",
        ),
        ({"RepetitionTimeExcitation": 15}, [{"FlipAngle": 3}, {"FlipAngle": 20}], "divide it by 1000"),
        (BLOCKS | {"RepetitionTimeExcitation": 6}, TWO_BLOCKS, "divide it by 1000"),
    ],
)
def test_what_no_model_has_is_named(tmp_path, shared, each, words):
    with pytest.raises(tq.InputError, match=words):
        tq.io.read_series(files(tmp_path, shared, *each))


def test_the_image_with_another_echo_time_is_named(tmp_path):
    each = [one | {"EchoTime": 0.02 if n == 2 else 0.01} for n, one in enumerate(tis(0.1, 0.5, 1, 2))]
    with pytest.raises(tq.InputError, match=r"run-2\.nii has the echo times 20"):
        tq.io.read_series(files(tmp_path, {"ScanningSequence": "SE\\IR", "RepetitionTime": 4}, *each))


def test_a_spin_echo_may_state_its_tr_as_that_of_the_excitation(tmp_path):
    shared = {"RepetitionTimeExcitation": 2.6, "EchoTime": 0.012, "FlipAngle": 90}
    assert tq.io.read_series(files(tmp_path, shared, *tis(0.06, 1), suffix="IRT1")).model.tr_ms == 2600


def test_images_with_magnetisation_transfer_are_left_out(tmp_path):
    weightings = ((6, True), (6, False), (21, False))
    each = [te | {"FlipAngle": flip, "MTState": mt} for flip, mt in weightings for te in ECHOES[: 3 - mt]]
    paths = files(
        tmp_path, {"RepetitionTimeExcitation": 0.025, "ScanningSequence": "RM"}, *each, suffix="MPM"
    )
    with pytest.warns(tq.ResultWarning, match="2 image.*left out.*magnetisation transfer"):
        series = tq.io.read_series(tmp_path)
    assert (series.model, brightness(series)) == (tq.SPGR((6, 21), 25, (5, 10, 15)), [3, 4, 5, 6, 7, 8])
    with pytest.raises(tq.InputError, match="no series"):
        tq.io.read_series([paths[0], paths[5]])


@pytest.mark.parametrize("field", ["SlicePartialFourier", "PartialFourierPE"])
def test_partial_fourier_shortens_a_block_before_its_centre(tmp_path, field):
    model = tq.io.read_series(files(tmp_path, BLOCKS | {field: 0.75}, *TWO_BLOCKS)).model
    assert (model.lines, model.centre) == (120, 40)
    with pytest.warns(tq.ResultWarning, match="PartialFourier in .* is not used"):
        tq.io.read_series(files(tmp_path, BLOCKS | {"PartialFourier": 0.75}, *TWO_BLOCKS))


def test_of_a_multi_echo_mp2rage_the_first_echoes_are_fitted(tmp_path):
    second = TWO_BLOCKS[1] | {"InversionTime": 3, "RepetitionTimeExcitation": 0.02}
    paths = files(tmp_path, BLOCKS, TWO_BLOCKS[0] | ECHOES[0], *(second | te for te in ECHOES[::-1]))
    with pytest.warns(tq.ResultWarning, match="later gradient echoes"):
        series = tq.io.read_series(paths)
    assert (series.model, brightness(series)) == (tq.MP2RAGE((800, 3000), (5, 7), 5500, (6, 20), 160), [1, 4])
    with pytest.warns(tq.ResultWarning, match="The decay between them is not in the model"):
        tq.io.read_series(paths[:2])


@pytest.mark.parametrize(
    "timing", [{"RepetitionTime": 0.0057}, {"RepetitionTime": 0.9, "RepetitionTimeInversion": 0.0057}]
)
def test_the_tr_of_qalas_in_one_file_is_that_of_a_pulse_or_a_block(tmp_path, timing):
    path = save(
        tmp_path / "a.nii",
        PLANE[..., None] * np.arange(1, 6),
        SeriesDescription="3D QALAS",
        FlipAngle=5,
        **timing,
    )
    with pytest.warns(tq.ResultWarning, match="the preset's are assumed"):
        assert tq.io.read_series(path).model == tq.QALAS(esp_ms=5.7, flip_deg=5)


@pytest.mark.parametrize("low, high", [(-0.5, 0.5), (0, 4095)])
def test_the_uniform_image_gives_the_first_its_sign(tmp_path, low, high):
    first, second = 400 * (PLANE - 0.7), 300 * PLANE
    for n, values in enumerate((first, second)):
        save(tmp_path / f"inv{n}.nii", np.abs(values), **BLOCKS | TWO_BLOCKS[n])
    uniform = low + (high - low) * (0.5 + first * second / (first**2 + second**2))
    save(tmp_path / "third.nii", uniform, ImageType=["DERIVED", "M", "UNI"])
    series = tq.io.read_series(tmp_path)
    np.testing.assert_allclose(series.images, np.array([first, second])[..., 0], atol=1e-9)
    assert series.magnitude is False
    save(tmp_path / "third.nii", 0 * uniform + high)
    with pytest.raises(tq.InputError, match=r"third\.nii is not the uniform image"):
        tq.io.read_series(tmp_path)


def test_a_header_with_two_tis_and_angles_is_mp2rage(teusqa, tmp_path):
    scan = RawScan(tmp_path)
    lines = [line for index in (0, 1) for line in scan.lines(echo_times=[3], set=index)]
    stated = {"TE": [3], "TI": [900, 2750], "flipAngle_deg": [4, 5], "sequence_type": ["Flash"]}
    protocol = tq.io.read_raw(scan.write(lines, TR=[5000], echo_spacing=[6.2], **stated)).protocol
    assert tq.preset(**protocol) == tq.MP2RAGE((900, 2750), (4, 5), 5000, 6.2)
    # No inversion fits into such a TR, so those TIs are left over from another protocol.
    raw = tq.io.read_raw(scan.write(lines, TR=[15], **stated))
    assert (tq.preset(**raw.protocol), "is not used" in raw.warnings[0]) == (tq.SPGR((4, 5), 15, 3), True)


@pytest.mark.parametrize("name", ["ipfse", "fse", "spin-echo", "spgr", "look-locker", "inversion-recovery"])
def test_no_method_is_chosen_against_a_stated_timing(name):
    """Whatever is stated, a model that is chosen unasked has those very timings."""
    rng, chosen = np.random.default_rng(0), 0
    for _ in range(2000):
        count, step = rng.integers(1, 4), rng.choice([4.0, 12.0])
        te = tuple((step * np.arange(1, rng.integers(2, 5)) ** rng.choice([1, 2])).tolist())
        ti, flips = (
            rng.choice([0, 300.0]) * np.arange(1, count + 1),
            rng.choice([8.0, 90]) + rng.choice([0, -2]) * np.arange(count),
        )
        tr, spacing = rng.choice([200.0, 3000]), rng.choice([0, 4.0])
        sets = tuple(
            EchoSet(te, *one, spacing) for one in zip(ti.tolist(), [tr] * count, flips.tolist(), strict=True)
        )
        found = infer(
            Facts(
                "a test",
                sets,
                names=rng.choice(["SE", "GR"]),
                lines=int(rng.choice([0, 4])),
                shares_inversion=rng.choice([None, False]),
            )
        )
        if found.settings.get("sequence") == name and not found.doubts:
            chosen += 1
            assert found.settings.get("tr_ms", tr) == tr and found.settings.get("te_ms", list(te)) == list(te)
            assert found.settings.get("ti_ms", [0] * count) == ti.tolist()
            assert np.all(np.equal(found.settings.get("flip_deg", 90), flips))
    assert chosen
