"""A fit with two equally good answers says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import teusqa_jax as tq


def noisy_images(model, values, sigma):
    clean = np.asarray(jax.jit(jax.vmap(model.signal))(values)).T
    return clean + sigma * np.random.default_rng(0).normal(size=clean.shape)


def test_two_magnitudes_of_mp2rage_are_ambiguous_and_signed_ones_are_not():
    model, t1, sigma = tq.MP2RAGE(), np.resize([850.0, 1450.0], 600), 1e-4
    images = noisy_images(model, t1, sigma)
    with pytest.warns(tq.ResultWarning, match="two distant answers"):
        unsigned = tq.fit(model, np.abs(images), sigma=sigma)
    assert unsigned.status == tq.Status.AMBIGUOUS and unsigned.ambiguous.all()
    signed = tq.fit(model, images, sigma=sigma)
    assert not signed.ambiguous.any()
    assert np.abs((signed.maps["T1"] - t1) / signed.sd["T1"]).max() < 5


class Folded(tq.SignalModel):
    """The value 6 − x gives the same signal as x."""

    parameters = (tq.Parameter("x", "", 3.5, 3.0, log=False),)

    def signal(self, x):
        return jnp.stack([jnp.ones_like(x), (x - 3) ** 2 / 9, 1 + 0 * x])

    def shots(self):
        return [tq.Shot(1000.0, range(3))]


def test_any_model_is_checked_voxel_by_voxel():
    x = np.array([1.0, 5.0, 3.0])
    with pytest.warns(tq.ResultWarning, match="two distant answers"):
        found = tq.fit(Folded(), noisy_images(Folded(), x, 1e-3), sigma=1e-3, magnitude=False, roi=np.ones(3))
    assert found.ambiguous.tolist() == [True, True, False]


@pytest.mark.filterwarnings("ignore::teusqa_jax.ResultWarning")
def test_a_reconstruction_is_checked_too(tmp_path):
    x = np.where(np.arange(8) < 4, 1.0, 3.0) * np.ones((8, 1))
    parts = Folded(), tq.Tissue(np.ones((8, 8)), x=x), np.ones((1, 8, 8)), tq.Pattern("regular", 1)
    tq.io.write_raw(tmp_path / "raw.h5", tq.Scan(*parts, sigma=1e-3))
    found = tq.reconstruct_volume(tq.io.read_raw(tmp_path / "raw.h5"), Folded())
    assert tq.Status.AMBIGUOUS in found.status
    np.testing.assert_array_equal(found.ambiguous[0], x == 1)
