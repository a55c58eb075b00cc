import tracemalloc

import numpy as np
import pytest

from dipy_design import viz

pytestmark = pytest.mark.filterwarnings("error")


def images(figure):
    figure.canvas.draw()
    return {ax.get_title(): ax.images[0] for ax in figure.axes if ax.images}


@pytest.fixture
def scan():
    volume = np.random.default_rng(0).uniform(0.5, 1, (20, 24, 5))
    mask = np.zeros(volume.shape, dtype=bool)
    mask[5:9, 5:9] = mask[3:15, 4:20, 3] = True
    mask[3, 4, 3] = False
    return volume, mask


def test_the_fullest_slice_is_cropped_to_the_mask(scan):
    volume, mask = scan
    rgb = np.full((*mask.shape, 3), 200, dtype=np.uint8)
    found = images(viz.plot_maps({"fa": volume, "rgb": rgb}, mask))
    np.testing.assert_array_equal(found["FA"].get_array().data, volume[3:15, 4:20, 3].T)
    np.testing.assert_array_equal(~found["FA"].get_array().mask, mask[3:15, 4:20, 3].T)
    assert found["rgb"].get_array()[0, :2, 0].tolist() == [0, 200]
    unmasked = images(viz.plot_maps({"fa": volume * mask}))
    assert unmasked["FA"].get_array().shape == (16, 12)


def test_the_picture_does_not_depend_on_how_the_volume_is_stored(scan):
    volume, mask = scan
    affine = np.diag([1.0, 2, 3, 1])
    stored = [a[::-1].transpose(2, 1, 0) for a in (volume, mask)]
    other = (affine * [-1, 1, 1, 1])[:, [2, 1, 0, 3]]
    plain = images(viz.plot_maps({"fa": volume}, mask, affine=affine))["FA"]
    turned = images(viz.plot_maps({"fa": stored[0]}, stored[1], affine=other))["FA"]
    np.testing.assert_array_equal(plain.get_array(), turned.get_array())
    assert turned.axes.get_aspect() == 2
    assert [text.get_text().strip() for text in turned.axes.texts] == ["L", "R"]


def test_limits_ignore_outliers_and_bars_have_units(scan):
    volume, mask = scan
    mk = volume.copy()
    mk[6, 5:15, 3], mk[7, 5:15, 3], mk[8, 8, 3] = 1e6, -1e6, np.nan
    maps = {"mk": mk, "md": volume * 1e-3, "md_std": volume * 1e-4}
    found = images(viz.plot_maps({**maps, "log_ratio": volume - 0.6}, mask))
    assert found["MK"].norm.vmin == 0 and 1 <= found["MK"].norm.vmax < 2
    assert found["MK"].colorbar.extend == "both"
    assert found["MK"].colorbar.ax.get_xlabel() == ""
    for title in ("MD", "MD, standard deviation"):
        assert found[title].colorbar.ax.get_xlabel() == "10⁻³ mm²/s"
    assert found["MD"].colorbar.formatter(8e-4) == "0.8"
    assert found["log_ratio"].norm.vmin == -found["log_ratio"].norm.vmax


@pytest.mark.parametrize(
    ("shape", "shown"),
    [
        ((1, 1, 1), (1, 1)),
        ((2, 3, 2), (3, 2)),
        ((6, 7, 1), (7, 6)),
        ((1, 6, 7), (7, 6)),
    ],
)
def test_small_and_empty_maps(shape, shown):
    maps = {"$\\bad$": np.zeros(shape), "nan": np.full(shape, np.nan)}
    for image in images(viz.plot_maps(maps)).values():
        assert image.get_array().shape == shown
        assert image.get_clim() == (0, 1)


def test_no_volume_is_copied(scan):
    viz.plot_maps({"fa": scan[0]})
    volume = np.broadcast_to(np.float32(1), (100, 100, 1000))
    tracemalloc.start()
    viz.plot_maps({"fa": volume})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < volume.size / 2


@pytest.mark.parametrize(
    ("maps", "options", "message"),
    [
        ({}, {}, "no map"),
        ({"a": np.ones((2, 2))}, {}, "three dimensions"),
        ({"a": np.ones((2, 2, 2, 3))}, {}, "RGB in uint8"),
        ({"a": np.ones((2, 2, 2)), "b": np.ones((2, 2, 3))}, {}, "the first has"),
        ({"a": np.ones((2, 2, 2))}, {"mask": np.ones((2, 2))}, "the mask has shape"),
        ({"a": np.ones((2, 2, 2))}, {"affine": np.eye(3)}, "affine"),
    ],
)
def test_bad_input_is_refused(maps, options, message):
    with pytest.raises(ValueError, match=message):
        viz.plot_maps(maps, **options)
