import cmap
import numpy as np
import pytest
from matplotlib.figure import Figure

import teusqa_jax as tq

from .references import small_scan


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(("name", "colours"), [("T1", "crameri:lipari"), ("T2", "crameri:navia")])
def test_relaxation_maps_have_the_recommended_colours_and_units(ax, name, colours):
    assert tq.plots.parameter_map(np.ones((4, 4)), name, ax, vmax=np.e) is ax
    image = ax.images[0]
    np.testing.assert_allclose(
        image.to_rgba(np.array([1.0, np.e])), cmap.Colormap(colours)([0.5, 1.0]), atol=0.02
    )
    assert image.colorbar.ax.get_ylabel() == f"{name} (ms)"


def test_a_users_text_is_not_read_as_mathematics(ax):
    tq.plots.parameter_map(np.ones((4, 4)), r"$\nonsense$", ax).figure.draw_without_rendering()
    assert "nonsense" in ax.images[0].colorbar.ax.get_ylabel()


def test_each_readout_is_a_slice_of_the_same_area(ax):
    mask = tq.patterns.random((6, 6), 9, 3)
    paths = tq.plots.pattern_pies(mask, ax=ax).collections[0].get_paths()
    outlines = [
        np.concatenate([segment(np.linspace(0, 1, 20)) for segment, _ in path.iter_bezier()]).T
        for path in paths
    ]
    areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) for x, y in outlines]
    assert len(areas) == mask.sum()
    np.testing.assert_allclose(areas, areas[0], rtol=0.01)


def test_curves_show_the_results(ax):
    result = tq.compare(small_scan(), ["halton"], [4, 1])
    np.testing.assert_allclose(
        tq.plots.eta_curves(result, "T2", ax).lines[0].get_xydata(),
        [[r["acceleration"], r["eta"]["T2"]] for r in result.rows[::-1]],
    )


def test_the_budget_shows_each_mean_error_in_percent(ax):
    tissue = tq.Tissue(np.ones((2, 2)), T1=900)
    scan = tq.Scan(tq.SPGR(), tissue, np.ones((1, 2, 2)), tq.Pattern("regular", 1))
    result = tq.evaluate(scan, mismatch={"$B1": tq.SPGR().with_pulses(b1=0.9)})
    (bar,) = tq.plots.error_budget(result, "T1", ax).containers[0]
    assert bar.get_width() == pytest.approx(100 * result.mismatch["$B1"]["T1"])
    assert ax.get_yticklabels()[0].get_text() == r"\$B1"
