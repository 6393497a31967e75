import pytest

from teusqa_jax.workflows.compression import attempts, compressor
from teusqa_jax.workflows.prediction import posteriors


@pytest.fixture(autouse=True)
def small_problems_are_compressed(monkeypatch):
    """What decides whether it saves time is switched off. What decides its accuracy is not."""
    monkeypatch.setattr(compressor, "_WORTHWHILE_VALUES", 0)
    monkeypatch.setattr(compressor, "_FEW_VOXELS", 0)
    monkeypatch.setattr(compressor, "_SIGNALS_OF_A_VOXEL_FIT", 100)
    monkeypatch.setattr(attempts, "SIGNALS_PER_VOXEL", 100)
    monkeypatch.setattr(posteriors, "_TABLE_SHARE", 100)
