import h5py
import numpy as np
import pytest
import torch

import ctlearn as ct
from ctlearn.evaluation.lesions import scatter, with_lesions
from ctlearn.methods.framelet.result import SpectralReconstruction
from ctlearn.physics.audit import audit, quick_verdict
from ctlearn.physics.noise import add_noise
from ctlearn.physics.spectral.materials import components
from tests.exact import Ball, Disc
from tests.operators.cases import every_case, turn

GRID = ct.Grid((160, 160), 1.25)
BEAM = ct.FanBeam(turn(91), 256, 1.6, 400, 700, offset=0.25)
BODY = [Disc((5, -3), 85, 0.0192), Disc((60, 10), 12, 0.015), Disc((-30, -40), 20, -0.012)]
LESION = Disc((-10, 15), 4, 60e-3 * 0.0192)


def scan_of(shapes, photons=5e5, beam=BEAM, grid=GRID):
    y = sum(shape.exact_line_integrals(beam) for shape in shapes)
    return ct.Scan(add_noise(y, torch.tensor(photons), 0) if photons else y, beam, grid, photons)


def image_of(shapes):
    return sum(shape.image(GRID, samples=12) for shape in shapes)


def assert_finds(found, lesion, sign, grid=GRID):
    assert found.summary()["flagged_regions"] == 1
    assert lesion.interior(grid, 0).flatten()[(sign * found.map).argmax()]


@pytest.mark.parametrize(
    ("beam", "grid"),
    [
        (BEAM, GRID),
        (ct.ParallelBeam(turn(60, 180), 120, 2.0), GRID),
        (ct.ConeBeam(turn(31), 20, 90, 3.0, 4.0, 400, 700), ct.Grid((8, 64, 64), (2.0, 2.5, 2.5))),
    ],
    ids=["fan", "parallel", "cone"],
)
def test_pure_noise_has_a_deviation_of_one(beam, grid):
    y = add_noise(torch.zeros(4, *beam.shape), torch.tensor(2e3), 20.0)
    found = audit(torch.zeros(4, *grid.shape), ct.Scan(y, beam, grid, 2e3, electronic_noise=20.0))
    assert found.residual.tolist() == pytest.approx([1] * 4, abs=0.03)
    assert found.map[:, beam.sees(grid)].std() == pytest.approx(1, abs=0.12)
    assert not found.flagged.any()


@pytest.mark.parametrize(("photons", "stated"), [(5e5, True), (5e5, False), (None, False)])
def test_a_lesion_that_is_invented_or_lost_is_flagged_with_its_sign(photons, stated):
    healthy, ill = (scan_of(shapes, photons) for shapes in (BODY, [*BODY, LESION]))
    healthy, ill = (scan if stated else scan.replace(photons=None) for scan in (healthy, ill))
    assert not audit(image_of(BODY), healthy).flagged.any()
    assert_finds(audit(image_of([*BODY, LESION]), healthy), LESION, +1)
    assert_finds(audit(image_of(BODY), ill), LESION, -1)


def test_a_ball_is_found_in_a_volume():
    beam, grid = ct.ConeBeam(turn(61), 28, 80, 2.0, 2.0, 400, 700), ct.Grid((12, 64, 64), (2.0, 1.25, 1.25))
    lesion, truth = Ball((8, -5, 3), 4, LESION.mu), Disc((0, 0), 35).image(grid)
    scan = ct.Scan(add_noise(ct.Projector(beam, grid)(truth), torch.tensor(1e5), 0), beam, grid, 1e5)
    assert not audit(truth, scan).flagged.any()
    assert_finds(audit(truth + lesion.image(grid), scan), lesion, +1, grid)


@pytest.mark.parametrize("whole", [True, False])
def test_a_truncated_scan_is_audited_inside_its_field(whole):
    beam = BEAM.replace(bins=110, angles=turn(361))
    scan, kept = scan_of(BODY, beam=beam), 1 if whole else beam.sees(GRID)
    assert not audit(image_of(BODY) * kept, scan).flagged.any()
    assert_finds(audit(image_of([*BODY, LESION]) * kept, scan), LESION, +1)


def test_a_smooth_bias_shows_in_the_residual():
    scan = scan_of(BODY, 1e5)
    assert audit(image_of(BODY), scan).residual == pytest.approx(1, abs=0.25)  # these edges are razor-sharp
    assert audit(1.02 * image_of(BODY), scan).residual > 3


def test_the_unit_of_length_and_the_batch_change_nothing():
    scan, image = scan_of(BODY), image_of([*BODY, LESION])
    beam = BEAM.replace(bin_size=1.6e-3, source_to_center=0.4, source_to_detector=0.7)
    y = torch.stack([scan.sinogram * k / 9 for k in range(10)]).reshape(2, 5, *BEAM.shape)
    metres = audit(1e3 * image.expand(2, 5, -1, -1), ct.Scan(y, beam, ct.Grid(GRID.shape, 1.25e-3), 5e5))
    assert metres.residual.shape == (2, 5)
    torch.testing.assert_close(metres.map[1, 4], audit(image, scan).map, atol=0.02, rtol=0)


def test_spectral_scans_are_audited_by_their_own_model():
    water = Disc((5, -3), 85, 1.0).image(GRID)
    acquisition = ct.Acquisition(BEAM, GRID, photons=5e5, spectral={"kvp": [80, 140]})
    scan = acquisition.simulate(ct.Volume(1000 * water - 1000, 1.25))

    def result(density):
        parts = torch.stack([part * density[None] for part in components("water")])
        return SpectralReconstruction(parts, scan, 70, [], [], {})

    assert result(water).audit.residual == pytest.approx(1, abs=0.2)
    assert_finds(result(water + LESION.image(GRID) / 0.0192).audit, LESION, +1)
    by_channel = ct.load("tv").reconstruct(scan).audit
    assert by_channel.map.shape == (2, 1, 160, 160)
    assert not by_channel.flagged.any()


@every_case
def test_every_geometry_gets_a_finite_answer(case):
    image = 0.02 * torch.rand(case.grid.shape)
    scan = ct.Scan(ct.Projector(case.geometry, case.grid)(image), case.geometry, case.grid)
    assert audit(image, scan).summary() == {"residual": 0, "flagged_regions": 0, "largest_deviation": 0}
    wrong = audit(2 * image, scan)
    assert wrong.map.shape == image.shape
    assert wrong.map.isfinite().all()
    assert wrong.residual > 0


def test_an_image_of_another_stack_is_refused():
    with pytest.raises(ct.InputError, match="calls for 160 × 160"):
        audit(torch.zeros(2, 160, 160), scan_of(BODY))


def test_planted_errors_in_real_reconstructions(real_data):
    """A small version of examples/audit_planted.py."""
    files = [sorted((real_data / "patients" / name).iterdir())[::8][:4] for name in ("R01-001", "C3L-00189")]
    slices = [ct.read_volume(file) for own in files for file in own]
    volume = ct.Volume(torch.cat([one.hu for one in slices]), slices[0].spacing)
    beam = ct.FanBeam(turn(123), 555, 1.638, 541, 949.075, "arc", 1.25)
    acquisition = ct.Acquisition(beam, grid := ct.Grid((320, 320), 1.25), photons=5e5)
    scan, rng = acquisition.simulate(volume), np.random.default_rng(0)
    result = ct.load("tv").reconstruct(scan)
    assert not result.audit.flagged.any()

    lesions = [scatter(image, scan, [(10, 60)], rng) for image in acquisition.attenuation(volume)]
    shares = torch.stack([own[0].share(grid) for own in lesions])
    added = audit(result.image + shares * LESION.mu, scan)
    removed = audit(result.image, with_lesions(scan, lesions, acquisition))
    for found in (added, removed):
        assert (found.flagged & (shares > 0.5)).flatten(1).any(1).all()


def test_the_verdict_allows_for_hardening_and_scatter_but_not_for_a_spoiled_image():
    y = scan_of(BODY, None).sinogram
    flawed = -((-(y - 0.03 * y**2)).exp() + 0.005).log()
    scan = ct.Scan(add_noise(flawed, torch.tensor(1e6), 0), BEAM, GRID, 1e6)
    good = ct.load("tv").reconstruct(scan)
    assert good.audit.residual > 1.5
    assert good.audit.verdict().sound
    for spoiled in (good.image.roll(4, 0), good.image.flip(1), 0.7 * good.image, 0 * good.image):
        verdict = audit(spoiled, scan).verdict()
        assert not verdict.sound
        assert "does NOT explain" in verdict.text
        assert quick_verdict(spoiled, scan) == verdict


@pytest.mark.parametrize("bins", [24, 64])
def test_a_smooth_filter_is_no_fault_on_a_narrow_detector(bins):
    beam = ct.ParallelBeam(turn(2 * bins, 180), bins, 220 / bins)
    scan = scan_of(BODY, beam=beam, grid=beam.default_grid())
    image = ct.load("fbp", filter="hann").reconstruct(scan).image
    assert quick_verdict(image, scan).sound
    assert not quick_verdict(image.roll(2, -1), scan).sound


def test_the_verdict_blames_the_scan_if_no_image_explains_it():
    scan = scan_of(BODY).replace(geometry=BEAM.replace(offset=10))
    assert "Check the rotation axis" in ct.load("fbp").reconstruct(scan).audit.verdict().text


@pytest.mark.parametrize("bins", [256, 110], ids=["zoomed", "truncated too"])
def test_an_image_of_a_part_is_judged_by_that_part(bins):
    scan = scan_of(BODY, beam=BEAM.replace(bins=bins, angles=turn(200)), grid=ct.Grid((64, 64), 1.25))
    image = ct.load("fbp").reconstruct(scan).image
    assert quick_verdict(image, scan).sound
    assert not quick_verdict(image + Disc((5, 5), 15, 0.06).image(scan.grid), scan).sound


def test_the_verdict_tells_the_walnut_from_its_reversed_scan(real_data):
    with h5py.File(real_data / "measured/walnut_cone/walnut_cone.h5") as file:
        y, angles = file["line_integrals"][:, 128].astype("f4"), np.radians(file["angles_degrees"])
    scans = [ct.Scan(y, ct.FanBeam(sense * angles, 256, 0.4, 210.66, 553.74)) for sense in (1, -1)]
    right, reversed_ = (ct.load("tv").reconstruct(scan).audit for scan in scans)
    assert right.verdict().sound
    assert not right.flagged.any()
    assert "sense of rotation" in reversed_.verdict().text


@pytest.mark.parametrize("name", ["fbp", "tv"])
@pytest.mark.parametrize("width", [96, 48], ids=["whole", "zoomed"])
def test_one_slice_of_a_cone_is_held_only_to_the_rays_within_it(name, width):
    beam = ct.ConeBeam(turn(160), 8, 128, 3.0, 3.0, 400, 700)
    scan = scan_of(BODY, beam=beam, grid=ct.Grid((1, width, width), 2.0))
    result = ct.load(name).reconstruct(scan)
    assert "explains its scan" in result.audit.verdict().text
    if width == 96:
        assert not audit(result.image.flip(-1), scan).verdict().sound
    far = scan.replace(grid=ct.Grid((1, 48, 48), (0.25, 4.0, 4.0), (4, 0, 0)))
    assert "not checked" in quick_verdict(torch.zeros(far.grid.shape), far).text
