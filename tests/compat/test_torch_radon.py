"""The torch-radon classes against ASTRA, as that library's own tests are, and the backend that wraps it."""

import math
import sys

import numpy as np
import pytest
import torch
from skimage.transform import iradon

import ctlearn as ct
from ctlearn.compat import torch_radon
from ctlearn.compat.torch_radon import (
    ConeBeam,
    FanBeam,
    ParallelBeam,
    Radon,
    RadonFanbeam,
    Volume2D,
    Volume3D,
)
from ctlearn.operators import backends
from ctlearn.operators.backends import first_use
from tests.exact import Ball, Disc, relative_error
from tests.operators.cases import turn

ANGLES = turn(90, start=3)
GRID, DISC = ct.Grid((96, 96)), Disc((9.0, -14.0), 27.0, 1.0)
IMAGE = DISC.image(GRID) + Disc((-20.0, 12.0), 18.0, 1.0).image(GRID)

# Each transform, and ASTRA's description of the same scan.
SCANS = {
    "Radon": (lambda: Radon(96, ANGLES), ("parallel", 1.0, 96, ANGLES)),
    "Radon-detector": (lambda: Radon(96, ANGLES, 200, 0.6), ("parallel", 0.6, 200, ANGLES)),
    "RadonFanbeam": (
        lambda: RadonFanbeam(96, ANGLES, 150, det_spacing=5),
        ("fanflat", 2.0, 96, ANGLES, 150, 150),
    ),
    "RadonFanbeam-far": (
        lambda: RadonFanbeam(96, ANGLES, 150, 75, 120),
        ("fanflat", 1.5, 120, ANGLES, 150, 75),
    ),
    "ParallelBeam": (lambda: ParallelBeam(130, (0, math.pi, 90), 0.8), ("parallel", 0.8, 130, turn(90, 180))),
    "FanBeam": (lambda: FanBeam(128, torch.tensor(ANGLES)), ("fanflat", 2.0, 128, ANGLES, 128, 128)),
    "FanBeam-far": (lambda: FanBeam(150, ANGLES, 200, 100, 1.1), ("fanflat", 1.1, 150, ANGLES, 200, 100)),
}


def astra_operator(scan, *volume):
    astra = pytest.importorskip("astra")
    kind = "strip" if scan[0] == "parallel" else "strip_fanflat"
    return astra.OpTomo(
        astra.create_projector(kind, astra.create_proj_geom(*scan), astra.create_vol_geom(*volume))
    )


@pytest.mark.parametrize(("make", "scan"), SCANS.values(), ids=list(SCANS))
def test_orientation_and_scale_are_those_of_astra(make, scan):
    radon, theirs = make(), astra_operator(scan, 96, 96)
    sinogram = radon.forward(IMAGE)
    assert relative_error(sinogram, theirs.FP(IMAGE.numpy())) < 0.01
    assert (
        relative_error(radon.backward(sinogram), theirs.BP(sinogram.numpy())) < 0.02
    )  # ASTRA's rays are strips


def test_a_volume_gives_lengths_and_a_place():
    radon = FanBeam(150, ANGLES, 200, 100, 0.7, Volume2D(center=(4, -7), voxel_size=(0.5, 0.5)))
    # ASTRA's window is left, right, bottom, top, and its y falls with the row.
    theirs = astra_operator(("fanflat", 0.7, 150, ANGLES, 200, 100), 80, 96, -20, 28, -13, 27)
    sinogram = radon.forward(IMAGE[:80])
    assert relative_error(sinogram, theirs.FP(IMAGE[:80].numpy())) < 0.01
    assert relative_error(radon.backward(sinogram), theirs.BP(sinogram.numpy()) / 0.25) < 0.02


def test_the_first_views_are_sums_over_rows_and_columns():
    x = torch.rand(2, 3, 16, 16)
    sinogram = Radon(16, [0, math.pi / 2]).forward(x)
    torch.testing.assert_close(sinogram, torch.stack([x.sum(-2), x.sum(-1).flip(-1)], -2))


def test_a_helical_cone_gives_the_chords_of_a_ball():
    volume, ball = Volume3D(center=(2, -3, 4), voxel_size=(0.9, 1.0, 1.1)), Ball((3.0, -5.0, 6.0), 20.0)
    radon = ConeBeam(50, (0, 4 * math.pi, 7), 120, 80, 40, 2.0, pitch=6.0, base_z=-2.0, volume=volume)
    geometry = ct.ConeBeam(turn(7, 720), 40, 50, 2.0, 2.0, 120, 200, feed=6.0, start_z=-2.0)
    image = ball.image(ct.Grid((44, 48, 52), (1.1, 1.0, 0.9), (4, -3, 2)), 2)
    sinogram = radon.forward(image)
    assert relative_error(sinogram, ball.exact_line_integrals(geometry)) < 0.03
    assert float((image * radon.backward(sinogram)).sum()) * 0.99 == pytest.approx(
        float(sinogram.square().sum()), rel=0.01
    )


@pytest.mark.parametrize("name", ["ramp", "Shepp-Logan", "cosine", "hamming", "HANN"])
def test_the_fbp_idiom_gives_the_image_of_scikit_image(name):
    angles, grid = turn(150, 180), ct.Grid((97, 97))
    radon = Radon(97, angles, clip_to_circle=True)
    sinogram = radon.forward(DISC.image(grid))
    image = radon.backprojection(radon.filter_sinogram(sinogram, name))
    assert image[DISC.interior(grid)].mean() == pytest.approx(1, rel=0.002)
    assert (
        relative_error(image, iradon(sinogram.T.numpy(), np.degrees(angles), filter_name=name.lower())) < 0.02
    )


@pytest.mark.parametrize("spacing", [1.5, 2.0, 3.0])
def test_wide_bins_leave_no_rings(spacing):
    radon = Radon(96, turn(150, 180), 70, spacing)
    inside = radon.backward(radon.filter_sinogram(radon.forward(DISC.image(GRID))))[DISC.interior(GRID, 8)]
    assert (inside - 1).square().mean().sqrt() < 0.01


def test_the_filter_is_the_sampled_ram_lak_kernel():
    lag = np.abs(np.arange(21) - 4)
    kernel = np.where(lag % 2, -1 / (np.pi * lag.clip(1)) ** 2, 0.25 * (lag == 0))
    found = Radon(21, turn(7)).filter_sinogram(torch.eye(21)[4].expand(7, -1))
    assert relative_error(found[0], 2 * kernel * np.pi / (2 * 7)) < 1e-6


def test_clip_to_circle_acts_in_both_directions():
    radon, corner = Radon(16, turn(8), clip_to_circle=True), torch.zeros(16, 16)
    corner[1, 2] = 1
    assert not radon.forward(corner).any()
    inside = Disc((0.0, 0.0), 8.0).interior(ct.Grid((16, 16)), 0)
    assert torch.equal(radon.backward(torch.ones(8, 16)) > 0, inside)


def test_half_precision_and_gradients_pass_through():
    radon, x = RadonFanbeam(96, ANGLES, 150), IMAGE.half().requires_grad_()
    sinogram = radon.forward(x)
    assert radon.backward(radon.filter_sinogram(sinogram)).dtype == torch.float16
    sinogram.backward(weights := torch.randn_like(sinogram))
    assert relative_error(x.grad, radon.backward(weights)) < 1e-3


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ParallelBeam(8, ANGLES).backward(torch.ones(90, 8)), "set_size"),
        (lambda: Radon(8, ANGLES).forward(torch.ones(9, 9)), "9 × 9.*8 × 8"),
        (lambda: ConeBeam(8, ANGLES).forward(torch.ones(9, 9)), "3 axes"),
        (lambda: ConeBeam(8, ANGLES, volume=Volume2D()), "Volume3D"),
        (lambda: FanBeam(8, (0.0, 0.1, 0.2)), r"\(start, end, n\)"),
        (lambda: Radon(8, ANGLES).filter_sinogram(torch.ones(90, 8), "han"), "'hann'"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ct.InputError, match=message):
        mistake()


@pytest.fixture
def device(monkeypatch):
    """Where the torch_radon backend runs. Without the real library, our classes stand in for it."""
    try:
        backends.load("torch_radon")
    except ImportError:
        monkeypatch.setitem(sys.modules, "torch_radon", torch_radon)
    yield "cpu" if sys.modules["torch_radon"] is torch_radon else "cuda"
    sys.modules.pop("ctlearn.operators.backends.torch_radon", None)
    first_use._fault.cache_clear()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("geometry", "grid"),
    [
        (ct.ParallelBeam(ANGLES, 150, 0.5), ct.Grid((60, 70), (0.9, 0.8))),
        (ct.FanBeam(ANGLES[::-1], 150, 0.8, 100, 170), ct.Grid((60, 70), (0.9, 0.8))),
        (
            ct.ConeBeam(turn(9, 720, 400), 40, 50, 1.9, 1.6, 100, 170, feed=5),
            ct.Grid((30, 34, 38), 1.3, (3, 0, 0)),
        ),
    ],
    ids=str,
)
def test_the_backend_agrees_with_ours(geometry, grid, device):
    ours, theirs = ct.Projector(geometry, grid), ct.Projector(geometry, grid, "torch_radon")
    x = Ball((3.0, -5.0, 2.0)[: grid.ndim], 15.0).image(grid, 2).to(device)
    assert relative_error(theirs(x), y := ours(x)) < 0.02
    assert relative_error(theirs.T(y), ours.T(y)) < 0.02
    assert relative_error(ct.FBP(geometry, grid, backend="torch_radon")(y), ct.FBP(geometry, grid)(y)) < 1e-5


@pytest.mark.parametrize(
    ("geometry", "grid"),
    [
        (ct.FanBeam(ANGLES, 50, 1.0, 100, 170, "arc"), GRID),
        (ct.ParallelBeam(ANGLES, 50, 1.0, offset=0.25), GRID),
        (ct.FanBeam(ANGLES, 50, 1.0, 100, 170), ct.Grid((9, 9), center=(0, 2))),
        (ct.ConeBeam(ANGLES, 4, 9, 1.0, 1.0, 100, 170, row_offset=0.5), ct.Grid((4, 9, 9))),
    ],
    ids=str,
)
def test_the_backend_refuses_what_the_library_cannot_describe(geometry, grid, device):
    with pytest.raises(ct.InputError, match="flat fans"):
        ct.Projector(geometry, grid, "torch_radon")(torch.ones(grid.shape, device=device))


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_radon", None)
    with pytest.raises(ct.InputError, match="torch_radon backend cannot load"):
        ct.Projector(ct.ParallelBeam(ANGLES, 50, 1.0), GRID, "torch_radon")
