"""Plug-and-play reconstruction. test_situations.py holds it against exact answers too."""

import pytest
import torch
from torch.nn.functional import pad

import ctlearn as ct
from tests.commands import run
from tests.exact import relative_error
from tests.methods.test_situations import BODY, FAN, GRID, measured

SCAN = measured(BODY, FAN[::6])[0]
TRUTH = sum(shape.image(GRID) for shape in BODY)


class Median(torch.nn.Module):
    """It is called as deepinv's denoisers are, and notes what it is given."""

    def __init__(self, side=3):
        super().__init__()
        self.side, self.calls = side, []

    def forward(self, x, sigma, **kwargs):
        self.calls.append((x.shape, float(x.max()), sigma, self.training))
        windows = pad(x, [self.side // 2] * 4, "replicate").unfold(2, self.side, 1).unfold(3, self.side, 1)
        return windows.flatten(-2).median(-1).values


def error(denoiser):
    return relative_error(ct.create("pnp", denoiser=denoiser).reconstruct(SCAN).image, TRUTH)


@pytest.mark.parametrize("denoiser", [None, Median()], ids=["wavelets", "median"])
def test_a_denoiser_does_better_than_the_data_alone(denoiser):
    assert error(denoiser) < 0.8 * error(torch.nn.Identity())
    assert error(denoiser) < 0.3 * relative_error(ct.load("fbp").reconstruct(SCAN).image * SCAN.field, TRUTH)


def test_a_denoiser_gets_slices_up_to_one_and_a_falling_sigma():
    median = Median()
    method = ct.create("pnp", denoiser=median, iterations=3, sigma=[0.08, 0.02])
    assert method.reconstruct(ct.data.example_scan(cone=True)).image.shape == (8, 48, 48)
    shapes, peaks, sigmas, training = zip(*median.calls, strict=True)
    assert set(shapes) == {(1, 1, 48, 48)}
    assert max(peaks) == pytest.approx(1, abs=0.25)
    assert list(dict.fromkeys(sigmas)) == pytest.approx([0.08, 0.04, 0.02])
    assert not any(training)


def test_red_cnn_works_in_hu(tmp_path):
    """Its last layer's bias of 0.1 adds 25 HU."""
    method = ct.create("red_cnn", width=2)
    torch.nn.init.constant_(method.refiner.network.head.bias, 0.1)
    ct.save(method, tmp_path / "model.ckpt")
    shifted, plain = (
        ct.load("pnp", denoiser=denoiser, iterations=1).reconstruct(SCAN).volume().hu[0, 24:40, 24:40]
        for denoiser in (tmp_path, torch.nn.Identity())
    )
    torch.testing.assert_close(shifted, plain + 25, atol=0.01, rtol=0)


def test_the_command_takes_a_denoiser_s_class(tmp_path):
    ct.write_scan(SCAN, tmp_path / "scan.h5")
    files = [f"input={tmp_path}/scan.h5", f"output={tmp_path}/image.nii", "report=false"]
    run("infer", *files, "method=pnp", f"method.denoiser={{_target_:{__name__}.Median,side:5}}")
    expected = ct.create("pnp", denoiser=Median(5)).reconstruct(SCAN).volume().hu
    torch.testing.assert_close(ct.read_volume(tmp_path / "image.nii").hu, expected, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"denoiser": "tv"}, "not a TotalVariation"),
        ({"denoiser": lambda image: image[..., 1:]}, "must keep the shape"),
        ({"sigma": 0.1}, "first, last"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ct.InputError, match=message):
        ct.create("pnp", **options).reconstruct(SCAN)
