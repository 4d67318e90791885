"""Every method, with no option set, in every situation that needs preparing, against exact answers."""

import functools
import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ctlearn as ct
from ctlearn.methods import Needs, prepare
from ctlearn.methods.common import registry
from ctlearn.physics import WATER, to_hu
from ctlearn.physics.noise import add_noise
from tests.exact import Disc, relative_error
from tests.operators.cases import turn

pytestmark = pytest.mark.filterwarnings("ignore:This scan is unlike")

GRID = ct.Grid((64, 64), 3.0)
FAN = ct.FanBeam(turn(120), 80, 5.0, 500, 1000, offset=0.25)
ROD = Disc((14, 16), 14, 0.5 * WATER)
BODY = [Disc((4, -3), 80, WATER), ROD, Disc((-40, 30), 16, -0.6 * WATER)]
PROBE = Disc((-8, -24), 11)  # water in every situation
STEEL = [Disc((x, -24), 5, 30 * WATER) for x in (-52, 56)]


def measured(shapes, beam=FAN, grid=GRID, more=0.0):
    """Return a noisy scan that states no dose, and its object. In 3D, the discs are endless cylinders."""
    y = sum(shape.exact_line_integrals(beam) for shape in shapes) + more
    return ct.Scan(add_noise(y, torch.tensor(1e6), 0, 0), beam, grid), shapes


def hardened(beam, grid):
    """Steel lets through far more than its attenuation at the mean energy would."""
    return measured(BODY, beam, grid, 3 * sum(pin.exact_line_integrals(beam) for pin in STEEL).div(3).log1p())


def uneven(beam):
    """Some frames are dropped, and a third of the turn is scanned again at almost the same angles."""
    angles = np.delete(beam.angles.numpy(), [20, 21, 22, 70, 71])
    return beam.replace(angles=np.concatenate([angles, angles[:40] + 1e-4]))


def zoomed(grid, size):
    return ct.Grid((*grid.shape[:-2], 32, 32), (*grid.spacing[:-2], size / 32, size / 32))


# Each has the error that is allowed in water's level. The scan of a wide sample does not determine it.
SITUATIONS = {
    "zoomed": (lambda beam, grid: measured(BODY, beam, zoomed(grid, 72)), 0.03),
    "wide": (lambda beam, grid: measured([Disc((4, -3), 190, WATER), ROD], beam, grid), 0.3),
    "holder": (
        lambda beam, grid: measured([*BODY, Disc((0, 0), 200), Disc((0, 0), 185, -0.02)], beam, grid),
        0.15,
    ),
    "steel": (hardened, 0.04),
    "uneven": (lambda beam, grid: measured(BODY, uneven(beam), grid), 0.03),
}
QUICK = {"iterations": 2}
UNTRAINED = {"lpd": QUICK, "itnet": QUICK, "noise2inverse": {}, "red_cnn": {"width": 2}}


class Landweber(ct.methods.Method):
    """A user's method, which declares nothing, and both filters the views and projects its image."""

    def forward(self, scan):
        A, fbp = ct.Projector(scan.geometry, scan.grid), ct.FBP(scan.geometry, scan.grid, "hann")
        x = fbp(scan.sinogram) * scan.field
        return ct.Reconstruction(x + 0.5 * fbp(scan.sinogram - A(x)) * scan.field, scan)


@functools.cache
def loaded(name):
    torch.manual_seed(0)
    if name in UNTRAINED:
        return ct.create(name, **UNTRAINED[name])
    options = {"wiener": {"focal_spot": 0}, "deblur": {"focal_spot": 0}}
    return Landweber() if name == "own" else ct.load(name, **options.get(name, {}))


def reconstruct(name, scan, shapes):
    """Return the image, from a method that is given what it cannot do without."""
    if name == "piccs":
        prior = sum(shape.image(scan.grid) for shape in shapes)
        return ct.load(name, prior=prior).reconstruct(scan).image
    if name == "voi":
        prior = ct.Volume(to_hu(sum(shape.image(ct.Grid((128, 128), 4.0)) for shape in shapes)), 4.0)
        return ct.load(name, prior=prior, refine=False).reconstruct(scan).image
    if name == "framelet":
        scan = scan.replace(spectrum=ct.Spectrum([70], [1]))
    return loaded(name).reconstruct(scan).image.reshape(scan.grid.shape)


def scanner_for(name):
    if name != "vsr":
        return FAN, GRID
    return ct.ConeBeam(FAN.angles, 6, 80, 6.0, 5.0, 500, 1000, offset=0.25), ct.Grid((2, 64, 64), 3.0)


METHODS = [*registry.names(), "own"]
# FBP stays the plain picture of metal, and `nmar` is its correction. `voi` ends in FBP.
PLAIN = [("fbp", "steel"), ("voi", "steel")]


@pytest.mark.parametrize(
    ("name", "situation"), [run for run in product(METHODS, SITUATIONS) if run not in PLAIN]
)
def test_the_level_and_the_contrast_are_right(name, situation):
    make, tolerance = SITUATIONS[situation]
    scan, shapes = make(*scanner_for(name))
    image, truth = reconstruct(name, scan, shapes), sum(shape.image(scan.grid) for shape in shapes)
    water, rod = PROBE.interior(scan.grid, 0), ROD.interior(scan.grid, 1.5)
    assert float(image[water].mean()) == pytest.approx(float(truth[water].mean()), rel=tolerance)
    assert float(image[rod].mean() - image[water].mean()) == pytest.approx(ROD.mu, rel=max(tolerance, 0.2))


POWERS = st.floats(-6, 6)
SMALL = ct.FanBeam(turn(40), 40, 10.0, 500, 1000), ct.Grid((32, 32), 6.0)
SMALL_CONE = ct.ConeBeam(turn(24), 4, 40, 12.0, 10.0, 500, 1000), ct.Grid((2, 32, 32), 6.0)
# These know tissue by its HU, so they leave an object as it is while it could be tissue.
BY_HU = ("unet", "dl_piccs", "dual_net", "wnet", "vsr", "extrapolation", *UNTRAINED)


def in_other_units(name, values, lengths):
    """Return a method's image of one scan in other units of attenuation and length, scaled back."""
    beam, grid = SMALL_CONE if name == "vsr" else SMALL
    y = values * measured(BODY, beam, grid)[0].sinogram
    sizes = ("bin_size", "row_size", "source_to_center", "source_to_detector")
    beam = beam.replace(**{size: lengths * getattr(beam, size) for size in sizes if hasattr(beam, size)})
    scan = ct.Scan(y, beam, ct.Grid(grid.shape, 6.0 * lengths))
    method = loaded(name) if name != "piccs" else ct.load(name, prior=BODY[0].image(grid) * values / lengths)
    return method.reconstruct(scan).image * lengths / values


@pytest.mark.parametrize("name", [name for name in METHODS if name not in ("voi", "framelet")])
@settings(max_examples=3)
@given(values=POWERS, lengths=POWERS)
@example(values=-6, lengths=6)
@example(values=6, lengths=-6)
def test_other_units_only_scale_the_image(name, values, lengths):
    """`voi` and `framelet` are given a prior in HU and energies in keV, which fix the units."""
    if name == "dual_net":  # It knows a body by its size too, and is exact for powers of ten only.
        values, lengths = round(values), round(lengths)
    if name in ("wiener", "deblur"):  # They filter intensities, and a few times the values is a darker scan.
        values = round(values)
    found, expected = in_other_units(name, 10.0**values, 10.0**lengths), in_usual_units(name)
    loose = name in (*BY_HU, "cgls", "universal", "wiener", "deblur")
    assert relative_error(found, expected) < (0.05 if loose else 1e-3)


@functools.cache
def in_usual_units(name):
    return in_other_units(name, 1.0, 1.0)


@pytest.mark.parametrize("views", [40, 200], ids=["widened", "subtracted"])
@pytest.mark.parametrize("zoom", [3, 20])
def test_a_zoom_errs_no_more_than_the_same_region_of_a_whole_image(views, zoom):
    beam, whole = ct.ParallelBeam(turn(views, 180), 160, 1.25), ct.Grid((160, 160), 1.25)
    spots = [Disc(tuple(at), 3, 0.4 * WATER) for at in np.random.default_rng(0).uniform(-50, 50, (40, 2))]
    scan, shapes = measured([*BODY, *spots], beam, whole)
    window = [slice(first, first + 160 // zoom) for first in (78, 84)]  # across the rod's edge
    truth = sum(shape.image(whole) for shape in shapes)[*window]
    zoomed = loaded("tv").reconstruct(scan.replace(grid=whole.part(window)))
    assert (prepare(zoomed.scan, loaded("tv").needs).scan.grid.shape[0] < 120) == (views == 200)
    expected = relative_error(loaded("tv").reconstruct(scan).image[*window], truth)
    assert relative_error(zoomed.image, truth) < 1.1 * expected
    assert zoomed.audit.verdict().sound


def mixed_stack():
    """Return slices that are plain, truncated, with steel, empty, and wider than the grid alone."""
    parts = [BODY, [Disc((0, 0), 150)], [*BODY[:1], *STEEL], [Disc((0, 0), 1, 0)], BODY, [Disc((0, 0), 96)]]
    y = torch.stack([measured([replace(d, mu=d.mu / 4) for d in shapes])[0].sinogram for shapes in parts])
    return ct.Scan(y, FAN, ct.Grid((58, 58), 3.0))


@pytest.mark.parametrize("name", ["fbp", "tv", "sirt"])
def test_each_slice_decides_for_itself(name):
    stack = mixed_stack()
    together = loaded(name).reconstruct(stack)
    for k, image in enumerate(together.image):
        alone = loaded(name).reconstruct(stack.select(slice(k, k + 1))).image[0]
        assert (image - alone).abs().max() < 1e-3 * WATER
    if name != "fbp":
        assert (~together.scan.mask).flatten(1).any(1).tolist() == [False, False, True, False, False, False]
        assert together.stages["tissue"][0].equal(together.image[0])


@pytest.mark.parametrize("spacing", [1.0, None])
def test_a_slice_of_a_stack_comes_with_its_neighbours(spacing, monkeypatch):
    class Smoothing(ct.methods.Method):
        slice_context = 2
        needs = Needs(whole_projections=False, noise=False, metal=False)

        def forward(self, scan):
            sums = scan.sinogram[:, 0, 40]
            if scan.slice_spacing is not None:
                sums = torch.from_numpy(np.convolve(sums, np.ones(5))[2:-2])
            return ct.Reconstruction(sums[:, None, None].expand(-1, *scan.grid.shape).clone(), scan)

    monkeypatch.setattr("ctlearn.methods.common.pipeline._RUN", 3)
    radii = [20, 30, 40, 50, 60, 96, 70, 60, 50, 40, 30, 20]  # one of them needs a wider grid
    y = torch.stack([Disc((0, 0), radius).exact_line_integrals(FAN) for radius in radii])
    result = Smoothing().reconstruct(ct.Scan(y, FAN, ct.Grid((54, 54), 3.0), slice_spacing=spacing))
    expected = y[:, 0, 40] if spacing is None else np.convolve(y[:, 0, 40], np.ones(5), "same")
    assert result.image[:, 5, 5].tolist() == pytest.approx(expected.tolist(), rel=1e-5)


def test_an_ordinary_scan_is_handed_over_as_it_is():
    scan = measured(BODY)[0].replace(photons=1e6)
    prepared = prepare(scan).scan
    assert prepared.sinogram.equal(scan.sinogram)
    assert (prepared.grid, prepared.mask, float(prepared.photons.max())) == (GRID, None, 1e6)


def test_rays_that_no_photon_passed_are_left_out():
    y = sum(shape.exact_line_integrals(FAN) for shape in [BODY[0], Disc((0, 0), 30, 5 * WATER)])
    noisy = add_noise(y, torch.tensor(200.0), 0, 0)
    for photons in (200.0, None):
        starved = ~prepare(ct.Scan(noisy, FAN, GRID, photons)).scan.mask
        assert starved[200 * (-y).exp() < 0.05].float().mean() > 0.7
        assert not starved[200 * (-y).exp() > 2].any()


def test_bounds_and_a_cylinder_hold_on_a_zoomed_grid_in_any_unit():
    scan = measured(BODY, grid=zoomed(GRID, 72))[0]
    scan = scan.replace(sinogram=1e-4 * scan.sinogram)
    image = ct.load("tv", bounds=[0, 1.4e-4 * WATER], support=180).reconstruct(scan).image * 1e4
    assert image[PROBE.interior(scan.grid, 0)].mean() == pytest.approx(WATER, rel=0.03)
    assert image.max() == pytest.approx(1.4 * WATER)


@pytest.mark.parametrize(
    "degrees",
    [
        np.delete(np.arange(180.0), [50, 51, 52, 120, 121, 122, 123]),
        np.arange(174.0),
        np.r_[np.arange(0, 180, 10), np.arange(0, 180, 10) + 0.01],
        np.r_[np.arange(0, 360, 45), np.arange(0, 360, 45) + 0.01],
        np.random.default_rng(0).uniform(0, 180, 60),
    ],
    ids=["dropped", "stopped early", "repeated", "few and repeated", "random"],
)
def test_uneven_angles_leave_the_level_of_fbp_as_it_is(degrees):
    beam = ct.ParallelBeam(np.radians(degrees), 64, 3.0)
    image = loaded("fbp").reconstruct(measured(BODY[:1], beam)[0]).image
    assert image[BODY[0].interior(GRID)].mean() == pytest.approx(WATER, rel=0.003)


def test_half_a_turn_about_an_axis_at_the_edge_is_refused_by_fbp():
    beam = ct.ParallelBeam(turn(90, 180), 64, 3.0, offset=24)
    with pytest.raises(ct.InputError, match="needs a full turn"):
        loaded("fbp").reconstruct(measured(BODY, beam)[0])
    image = loaded("fbp").reconstruct(measured(BODY, beam.replace(angles=turn(180)))[0]).image
    assert image[PROBE.interior(GRID, 0)].mean() == pytest.approx(WATER, rel=0.01)


def test_fbp_shows_only_what_a_cone_measured():
    beam, grid = ct.ConeBeam(turn(40), 8, 40, 10.0, 10.0, 500, 1000), ct.Grid((16, 32, 32), 6.0)
    scan = measured(BODY[:1], beam, grid)[0]
    image, plain = (ct.load("fbp", plain=plain).reconstruct(scan).image for plain in (False, True))
    assert image[7, 16, 16] == pytest.approx(WATER, rel=0.02)
    assert not image[:4].any()  # the detector reaches 20 mm from the middle
    assert plain[:4].any()


@pytest.mark.parametrize(
    ("beam", "grid"),
    [
        (ct.ParallelBeam(turn(50, 100), 96, 2.0), ct.Grid((96, 96), 2.0)),
        (ct.ParallelBeam(turn(10, 180), 96, 2.0), ct.Grid((96, 96), 2.0)),
        (ct.ParallelBeam(turn(90, 180), 48, 2.0), ct.Grid((96, 96), 2.0)),
        (ct.ParallelBeam(turn(600, 180), 64, 3.0), GRID),
    ],
    ids=["narrow arc", "sparse", "truncated", "dense"],
)
def test_tv_stops_near_the_result_of_a_long_run(beam, grid):
    scan, shapes = measured(BODY, beam, grid)
    truth = sum(shape.image(grid) for shape in shapes) * scan.field
    stopped, long = (ct.load("tv", iterations=n).reconstruct(scan) for n in (None, 120))
    errors = [relative_error(result.image * scan.field, truth) for result in (stopped, long)]
    assert 20 * math.log10(errors[0] / errors[1]) < 0.3
    assert stopped.info["iterations"] < 60
