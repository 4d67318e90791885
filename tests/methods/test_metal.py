import numpy as np
import pytest
import scipy
import torch

import ctlearn as ct
from ctlearn.methods.common.metal import find_metal
from ctlearn.physics.binning import thinned
from tests.exact import Cylinder
from tests.polychromatic import WATER, mu, spectrum, turns

GRID, FAN = ct.Grid((64, 64), 2.5), ct.FanBeam(turns(120), 96, 3.5, 500, 1000, offset=0.25)
CONE, SLAB = ct.ConeBeam(FAN.angles, 6, 96, 5, 3.5, 500, 1000, offset=0.25), ct.Grid((2, 64, 64), 2.5)
BODY, BONE = Cylinder((0, 0), 70, 1), Cylinder((5, 40), 12, 1)
RODS = Cylinder((-30, -5), 7, 1), Cylinder((30, -5), 7, 1)
TITANIUM, IRON = ("Ti", 4.506), ("Fe", 7.87)


def exact_scan(geometry=FAN, grid=GRID, metal=TITANIUM, kvp=(120,)):
    """Water with a bone and two endless rods, from exact chords, at 1e6 photons."""
    tube = spectrum(*kvp)
    water, bone, rod = (mu(material, tube.kev) for material in (WATER, ("CaC2H8O6", 1.6), metal))
    chords = np.stack([c.exact_line_integrals(geometry) for c in (BODY, BONE, *RODS)], -1)
    passed = (
        np.exp(-chords @ np.stack([water, bone - water, rod - water, rod - water])) @ tube.weights.numpy().T
    )
    counts = np.random.default_rng(0).poisson(1e6 * np.moveaxis(passed, -1, 0))
    return ct.Scan(-np.log(np.maximum(counts, 0.5) / 1e6).astype("f4"), geometry, grid, 1e6, tube)


def error(result):
    """The RMS of the water's HU, away from the rods."""
    grid = result.scan.grid
    water = BODY.interior(grid) & BONE.exterior(grid) & RODS[0].exterior(grid) & RODS[1].exterior(grid)
    return float(result.volume().hu[water.reshape(-1, *grid.shape[-2:])].square().mean().sqrt())


@pytest.mark.parametrize(
    "options",
    [{}, {"metal": IRON, "kvp": (80, 140)}, {"geometry": CONE, "grid": SLAB}],
    ids=["titanium", "iron in two channels", "rods that outrun a cone's grid"],
)
def test_nmar_removes_the_streaks_and_puts_the_metal_back(options):
    scan = exact_scan(**options)
    result = ct.load("nmar").reconstruct(scan)
    assert error(result) < error(ct.load("fbp").reconstruct(scan)) / 4
    inside = RODS[0].interior(GRID, 1)
    assert result.volume().hu[:, inside].min() > 4000
    assert result.volume("tissue").hu[:, inside].abs().max() < 150


def test_the_streaks_of_platinum_are_not_metal_but_titanium_beside_it_is():
    wires = [Cylinder((x, y), 1.5, 1) for x, y in ((-6, 0), (0, 3), (6, 0))]
    beam, grid, tube = ct.FanBeam(turns(120), 96, 1.0, 500, 1000), ct.Grid((80, 80), 0.5), spectrum(80)
    parts = [
        (Cylinder((0, 0), 19, 1), WATER),
        (pin := Cylinder((0, -10), 2, 1), TITANIUM),
        *((w, ("Pt", 21.45)) for w in wires),
    ]
    paths = sum(
        shape.exact_line_integrals(beam).numpy()[..., None] * mu(material, tube.kev)
        for shape, material in parts
    )
    scan = ct.Scan(
        -np.log(np.exp(-paths) @ tube.weights[0].numpy() + 1e-6).astype("f4"), beam, grid, spectrum=tube
    )
    away = torch.stack([shape.exterior(grid, 4) for shape in (pin, *wires)]).all(0)
    assert ct.load("fbp", filter="hann").reconstruct(scan).volume().hu[0, away].max() > 3000
    found = find_metal(scan.water_corrected()).voxels[0]
    assert not found[away].any()
    assert all(found[shape.interior(grid, 0)].all() for shape in (pin, *wires))


def test_metal_outside_a_zoomed_grid_is_found():
    scan = exact_scan(grid=ct.Grid((16, 16), 2.0, (-5, 0)))
    assert error(ct.load("nmar").reconstruct(scan)) < error(ct.load("fbp").reconstruct(scan)) / 4


@pytest.mark.parametrize("name", ["tv", "universal"])
def test_the_option_distrusts_the_metals_rays(name):
    scan = exact_scan(metal=IRON)
    plain, result = (ct.load(name, metal=metal).reconstruct(scan) for metal in (False, True))
    assert error(result) < error(plain) / 3
    assert result.volume().hu[:, RODS[1].interior(GRID, 1)].min() > 4000
    through = sum(rod.exact_line_integrals(FAN) for rod in RODS) > 0
    assert not (result.scan.mask & through).any()
    assert (~result.scan.mask).sum() < 2 * through.sum()


@pytest.mark.parametrize(
    ("name", "plain", "options"),
    [("nmar", "fbp", {}), *((n, n, {"metal": True}) for n in ("tv", "universal"))],
)
def test_a_scan_without_metal_is_unchanged(name, plain, options):
    scan, few = exact_scan(metal=WATER), {"iterations": 2} if options else {}
    assert (
        ct.load(name, **options, **few)
        .reconstruct(scan)
        .image.equal(ct.load(plain, **few).reconstruct(scan).image)
    )


def test_neither_a_truncated_scans_rim_nor_a_dense_object_is_metal():
    narrow = ct.FanBeam(turns(120), 64, 0.2, 500, 1000)
    assert find_metal(ct.Scan(0.02 * BODY.exact_line_integrals(narrow), narrow)) is None
    dense = ct.Scan(0.1 * BODY.exact_line_integrals(FAN), FAN, GRID)
    assert find_metal(dense) is None
    assert find_metal(dense, 3000).voxels[BODY.interior(GRID)].all()


def test_only_the_slices_with_metal_lose_rays_and_a_mask_is_kept():
    with_rods, without = exact_scan(), exact_scan(metal=WATER)
    stack = with_rods.replace(
        sinogram=torch.stack([with_rods.sinogram, without.sinogram], 1), mask=torch.arange(96) != 9
    )
    first, second = ct.load("nmar").reconstruct(stack).scan.mask[0]
    assert second.equal((torch.arange(96) != 9).expand(120, -1))
    assert first.sum() < second.sum()


@pytest.mark.parametrize("value", ["yes", 0.05])
def test_a_bad_option_names_its_fault(value):
    with pytest.raises(ct.InputError, match="threshold in HU"):
        ct.load("tv", metal=value)


def test_metal_is_found_in_a_truncated_parallel_scan():
    beam = ct.ParallelBeam(turns(120)[:60], 56, 1.75)  # 98 mm of a body of 140
    result = ct.load("nmar").reconstruct(exact_scan(beam))
    metal = result.image != result.stages["tissue"]
    assert metal[0, RODS[0].interior(GRID, 1)].all()
    assert not metal[0, RODS[0].exterior(GRID, 4) & RODS[1].exterior(GRID, 4)].any()


def test_neither_the_streaks_of_few_views_nor_the_rod_around_a_measured_wire_are_metal(real_data):
    folder = real_data / "measured/steel_wire"
    files = {"flats": "flat_00001.tiff", "darks": "dark_00001.tiff", "angles": "angles.txt"}
    options = {name: folder / file for name, file in files.items()}
    options |= {"angle_unit": "degrees", "rotation_axis": 85.9, "slices": [61, 76]}
    scan = ct.read_scan(folder / "raw_*.tiff", {"type": "parallel", "bin_size": 1}, **options)
    found = find_metal(thinned(scan, 30), "auto").voxels
    assert [scipy.ndimage.label(voxels)[1] for voxels in found] == [1] * 16
    assert found.sum((1, 2)).max() < 500  # the wire is 20 pixels wide


def test_metal_that_a_method_continues_from_the_next_slices_is_not_added_again():
    scan = exact_scan().water_corrected()
    plain = ct.load("fbp").reconstruct(scan).image

    class Continuing(ct.methods.Method):
        def forward(self, scan):
            return ct.Reconstruction(plain.clone(), scan)

    inside = RODS[0].interior(GRID, 1)
    image = Continuing().reconstruct(scan).image
    assert image[0, inside].mean() == pytest.approx(float(plain[0, inside].mean()), rel=0.05)
