from concurrent.futures import ThreadPoolExecutor
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

import gpudeconv as gd
from tests import scenes
from tests.oracles import relative_error
from tests.tasks.test_faults import PSF, RL, every_method

IMAGE = scenes.textured()


@pytest.mark.parametrize(
    "method", ["rl", "rrrl", "irarrl", *scenes.every_method(10)], ids=scenes.label
)
def test_scaling_the_input_scales_the_result(method):
    expected = gd.deconvolve(IMAGE, PSF, method, background=5)
    for factor in (1e-20, 3e12):
        scaled = gd.deconvolve(factor * IMAGE, PSF, method, background=factor * 5)
        assert relative_error(scaled / factor, expected) < 1e-3


@every_method(5)
def test_inputs_are_left_alone_and_masked_values_ignored(method, rng):
    image, psf = IMAGE.astype(np.float32), PSF.copy()
    mask, background = rng.random(IMAGE.shape) > 0.3, np.ones(IMAGE.shape, np.float32)
    for array in (image, psf, mask, background):
        array.flags.writeable = False
    result = gd.deconvolve(image, psf, method, mask=mask, background=background)
    other = gd.deconvolve(np.where(mask, image, 1e6), psf, method, mask=mask, background=1)
    assert relative_error(result, other) < 1e-5


@every_method(6)
def test_the_callback_sees_each_result_and_can_stop(device, method):
    seen = []

    def watch(state):
        seen.append((state.iteration, state.iterations, state.estimate))
        return state.iteration == 4

    result = gd.deconvolve(IMAGE, PSF, method, upsample=2, callback=watch, device=device)
    assert [entry[:2] for entry in seen] == [(1, 6), (2, 6), (3, 6), (4, 6)]
    np.testing.assert_array_equal(seen[-1][2], result)
    for count in (2, 4):
        alone = gd.deconvolve(
            IMAGE, PSF, replace(method, iterations=count), upsample=2, device=device
        )
        np.testing.assert_array_equal(seen[count - 1][2], alone)


def test_a_stale_state_says_so():
    states = []
    gd.deconvolve(IMAGE, PSF, RL, callback=states.append)
    with pytest.raises(gd.Error, match="during the callback"):
        states[0].estimate  # noqa: B018


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_channels_of_plain_rl_are_independent(axis):
    channels = [IMAGE[0], 9 * IMAGE[3]]
    together = gd.deconvolve(np.stack(channels, axis), PSF[2], RL, channel_axis=axis)
    apart = np.stack([gd.deconvolve(channel, PSF[2], RL) for channel in channels], axis)
    assert relative_error(together, apart) < 1e-4


@every_method(8)
def test_periodic_means_periodic(method):
    method = method if method.name == "rl" else replace(method, peak=150)
    shifted = gd.deconvolve(np.roll(IMAGE, (2, 5, 7), (0, 1, 2)), PSF, method, boundary="periodic")
    result = gd.deconvolve(IMAGE, PSF, method, boundary="periodic")
    assert relative_error(shifted, np.roll(result, (2, 5, 7), (0, 1, 2))) < 1e-4


def test_several_threads_may_call_at_once():
    images, method = (
        [scenes.textured((12, 80, 80), seed) for seed in range(4)],
        scenes.every_method(4)[2],
    )
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda image: gd.deconvolve(image, PSF, method), images))
    for image, result in zip(images, results, strict=True):
        np.testing.assert_array_equal(result, gd.deconvolve(image, PSF, method))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": IMAGE[None, None]}, "5 spatial axes"),
        ({"image": IMAGE[:0]}, "empty"),
        ({"image": IMAGE + 1j}, "real numbers"),
        ({"image": "stack.tif"}, "open it with gd.io.read"),
        ({"voxel_size": (None, 0.1, 0.1)}, "what the file does not state"),
        ({"image": IMAGE[0], "psf": PSF[0], "upsample": 2}, "2-D"),
        ({"method": "rrl"}, "Did you mean"),
        ({"method": gd.RichardsonLucy}, "must be an object"),
        ({"upsample": 0}, "at least 1"),
        ({"upsample": 1.5}, "whole number"),
        ({"voxel_size": (1, 1)}, r"\(z, y, x\)"),
        ({"voxel_size": (1, -1, 1)}, "greater than 0"),
        ({"background": np.nan}, "finite"),
        ({"background": np.ones(5)}, "does not fit"),
        ({"mask": np.ones((2, 2))}, "does not fit"),
        ({"mask": IMAGE < 0}, "No voxel holds data"),
        ({"boundary": "wrap"}, "'periodic'"),
        ({"channel_axis": 3}, "not an axis"),
        ({"device": "gpu"}, "'cuda'"),
        ({"dtype": np.uint16}, "float32 or float64"),
        ({"callback": 3}, "function"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        gd.deconvolve(**{"image": IMAGE, "psf": PSF, **arguments})
    assert isinstance(caught.value, gd.Error)


@pytest.mark.parametrize(
    "setting",
    [{"iterations": 0}, {"iterations": 2.5}, {"scheme": None}, {"alpha": -1}, {"contrast": 0},
     {"omega": 1.2}, {"tau": np.inf}, {"structure": "fiber"}, {"robust": "yes"}],
)  # fmt: skip
def test_bad_settings_are_refused_at_once(setting):
    with pytest.raises(gd.Error, match=next(iter(setting))):
        gd.AnisotropicRL(**setting)


@every_method(3)
def test_methods_are_frozen_and_print_as_code(method):
    assert eval(repr(method), vars(gd)) == method
    with pytest.raises(FrozenInstanceError):
        method.iterations = 4
