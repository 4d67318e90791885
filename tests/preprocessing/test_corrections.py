import warnings

import numpy as np
import pytest
import scipy
import tifffile
import torch

import ctlearn as ct
from ctlearn.physics.noise import add_noise, inverse_variance
from ctlearn.preprocessing.corrections import repair
from tests.exact import Ball, Disc, relative_error
from tests.operators.cases import turn

BEAM, GRID = ct.ParallelBeam(turn(180, 180), 200, 1.0), ct.Grid((100, 100), 2.0)
PLACES = np.random.default_rng(0).uniform(-45, 45, (12, 2))
BODY = [Disc((8, -5), 80, 0.015), *(Disc(tuple(at), 7, 0.01) for at in PLACES)]


def exact(shapes=BODY, beam=BEAM):
    return sum(shape.exact_line_integrals(beam) for shape in shapes)


def noisy(y, photons=1e6):
    return add_noise(y, torch.tensor(photons), 0, 0)


def gain_errors(bins):
    rng = np.random.default_rng(1)
    errors = rng.normal(0, 0.01, bins)
    errors[rng.choice(bins, bins // 50, replace=False)] += 0.08
    return torch.from_numpy(errors).float()


def ring_share(clean, fixed, flawed, beam=BEAM, grid=GRID):
    fbp = ct.FBP(beam, grid)
    return fbp(fixed - clean).norm() / fbp(flawed - clean).norm()


@pytest.fixture
def read(tmp_path):
    def read(y, beam=BEAM, photons=None, **options):
        ct.write_scan(ct.Scan(y, beam, photons=photons), tmp_path / "scan.h5", overwrite=True)
        return ct.read_scan(tmp_path / "scan.h5", **options)

    return read


def stripes(kind, y):
    bins, y = torch.arange(200), y.clone()
    if kind == "stuck":
        y[:, 60:63], y[:, 140] = 0, 12
    if kind == "nonlinear":
        y[:, 70] *= 1.2
    added = {
        "gains": gain_errors(200),
        "drifting gains": gain_errors(200) * torch.linspace(0, 2, 180)[:, None],
        "a module": 0.05 * (bins // 12 == 6),
    }
    return y + added.get(kind, 0)


@pytest.mark.parametrize("kind", ["gains", "drifting gains", "a module", "stuck", "nonlinear"])
def test_stripes_are_named_and_removed(kind, read):
    clean = noisy(exact())
    flawed = stripes(kind, clean)
    with pytest.warns(UserWarning, match="Set rings=true"):
        assert read(flawed).sinogram.equal(flawed)
    assert ring_share(clean, read(flawed, rings=True).sinogram, flawed) < 0.4


def test_a_patient_loses_its_rings_and_a_clean_scan_nothing(real_data):
    volume = ct.read_volume(real_data / "patients" / "RIDER-0117")
    volume, beam = ct.Volume(volume.hu[5], volume.spacing), ct.FanBeam(turn(360), 444, 2.0, 540, 950, "arc")
    acquisition = ct.Acquisition(beam, ct.Grid((256, 256), 1.5), photons=1e6)
    scan, truth = acquisition.simulate(volume), acquisition.attenuation(volume)
    flawed = scan.sinogram + gain_errors(444)
    fixed = repair(scan.replace(sinogram=flawed), True, True).sinogram
    assert ring_share(scan.sinogram, fixed, flawed, beam, scan.grid) < 0.4
    before, after = (ct.FBP(beam, scan.grid)(s.sinogram) - truth for s in (scan, repair(scan, True, True)))
    assert 20 * (after.norm() / before.norm()).log10() < 0.1


@pytest.mark.parametrize("wall", [0.0, 0.05], ids=["cylinder", "tube"])
def test_a_centred_edge_is_no_stripe(wall, read):
    y = noisy(exact([Disc((0, 0), 70.3, 0.015 + wall), Disc((0, 0), 66, -wall)]))
    assert (read(y, rings=True, zingers=True).sinogram - y).abs().max() < 0.005
    # Among stripes, the edge's own bins keep theirs, and get no more.
    errors = torch.from_numpy(np.random.default_rng(0).normal(0, 0.01, 200)).float()
    left = read(y + errors, rings=True).sinogram - y
    assert left.abs().max() < 1.3 * errors.abs().max()
    assert left.diff().norm() < 0.5 * errors.expand_as(y).diff().norm()


@pytest.mark.parametrize("photons", [None, 1e3, 1e6])
def test_a_clean_scan_draws_no_warning(photons, read):
    with warnings.catch_warnings(action="error"):
        read(noisy(exact(), photons) if photons else exact())


def test_false_keeps_a_flaw_in_silence(read):
    with warnings.catch_warnings(action="error"):
        read(noisy(exact()) + gain_errors(200), rings=False)


def test_a_defect_of_the_scintillator_is_masked_with_its_rim(read):
    clean = noisy(exact())
    blind = scipy.ndimage.gaussian_filter1d(1.0 * (abs(np.arange(200) - 120) < 6), 1.5)
    y = clean + 3 * torch.from_numpy(blind).float()
    y[:, 118:123] = 9
    scan = read(y, rings=True)
    assert not scan.mask[..., 113:128].any()
    assert scan.mask.sum() > 175
    assert (scan.sinogram - ct.Scan(clean, BEAM, mask=scan.mask).sinogram).abs().max() < 0.01


@pytest.mark.parametrize("blur", [0, 0.6])
def test_zingers_are_named_and_removed(blur, read):
    counts, rng = (-noisy(exact(), 1e4)).exp().numpy(), np.random.default_rng(0)
    hits = (rng.random(counts.shape) < 0.003) * rng.uniform(0.5, 3, counts.shape)
    clean, flawed = (
        -np.log(scipy.ndimage.gaussian_filter(c, blur, axes=[1])) for c in (counts, counts + hits)
    )
    with pytest.warns(UserWarning, match="Set zingers=true"):
        read(flawed)
    left = read(flawed, zingers=True).sinogram.numpy() - clean
    assert np.linalg.norm(left) < 0.1 * np.linalg.norm(flawed - clean)


def test_the_rows_of_a_cone_beam_are_repaired_each_by_itself():
    beam = ct.ConeBeam(turn(90), 4, 96, 3.0, 3.0, 400, 700)
    clean = noisy(exact([Ball((6, -4, 1), 60)], beam))
    flawed = clean + 0.01 * torch.randn(4, 96)
    fixed = repair(ct.Scan(flawed, beam), True, True).sinogram
    assert (fixed - clean).diff().norm() < 0.3 * (flawed - clean).diff().norm()
    torch.testing.assert_close(repair(ct.Scan(flawed[:, 2], beam.fan), True, True).sinogram, fixed[:, 2])


def hardened(paths):
    """Through a material that attenuates the two halves of a beam by 0.05 and 0.015 per mm."""
    return -((-0.05 * paths).exp() / 2 + (-0.015 * paths).exp() / 2).log()


@pytest.mark.parametrize(
    "beam", [BEAM, ct.ConeBeam(turn(120), 3, 150, 2.0, 2.0, 400, 600, offset=2.5)], ids=["parallel", "cone"]
)
def test_hardening_is_named_and_undone(beam, read):
    paths = exact([Disc((8, -5), 70, 1), Disc((30, 10), 15, -1), Disc((-20, -20), 10, -1)], beam)
    y = noisy(hardened(paths))
    with pytest.warns(UserWarning, match="Set hardening=auto"):
        read(y, beam)
    with pytest.warns(UserWarning, match="linearised by the polynomial"):
        linear = read(y, beam, hardening="auto").sinogram
    errors = [relative_error(values, paths * y.sum() / paths.sum()) for values in (linear, y)]
    assert errors[0] < 0.2 * errors[1]


@pytest.mark.parametrize(
    "beam", [BEAM[:30], ct.FanBeam(turn(240)[:60], 300, 1.0, 400, 600, offset=2.5)], ids=str
)
def test_a_round_objects_hardening_is_found_in_a_narrow_arc(beam, read):
    paths = exact([Disc((8, -5), 70, 1), Disc((30, 10), 15, -1), Disc((-20, -20), 20, -1)], beam)
    y = noisy(hardened(paths), 1e5)
    with pytest.warns(UserWarning, match="linearised by the polynomial"):
        linear = read(y, beam, hardening="auto").sinogram
    errors = [relative_error(values, paths * y.sum() / paths.sum()) for values in (linear, y)]
    assert errors[0] < 0.25 * errors[1]


def test_a_narrow_arc_of_an_object_that_is_not_round_is_refused(read):
    paths = exact([Disc((40, 0), 35, 1), Disc((-40, 0), 35, 1)], BEAM[:90])
    with pytest.raises(ct.InputError, match="half a turn or more, or else a round object"):
        read(hardened(paths), BEAM[:90], hardening="auto")


def test_a_polynomial_changes_the_values_and_their_noise(read):
    y = noisy(torch.full(BEAM.shape, 2.0), 1e4)
    scan = read(y, photons=1e4, hardening=[0.9, 0.2])
    torch.testing.assert_close(scan.sinogram, 0.9 * y + 0.2 * y**2)
    assert (1 / inverse_variance(scan)).mean() == pytest.approx(float(scan.sinogram.var()), rel=0.05)


def test_the_measured_disc_loses_its_cupping(real_data):
    path, grid = real_data / "measured/htc2022_ta_full.mat", ct.Grid((128, 128), 0.6)
    with pytest.warns(UserWarning, match="linearised"):
        scans = [ct.read_scan(path, grid=grid, hardening=value) for value in (False, "auto")]
    images = [ct.load("fbp").reconstruct(scan).image.numpy() for scan in scans]
    material = scipy.ndimage.binary_erosion(images[0] > 0.016, iterations=2)
    rim, middle = (
        material & part
        for part in (Disc((0, 0), 30).exterior(grid, 0).numpy(), Disc((0, 0), 15).interior(grid, 0).numpy())
    )
    before, after = (image[rim].mean() / image[middle].mean() - 1 for image in images)
    assert abs(after) < 0.2 * before


@pytest.mark.parametrize(
    ("beam", "options", "message"),
    [
        (BEAM, {"rings": "yes"}, "true or false"),
        (BEAM[:8], {"rings": True}, "takes 16 views"),
        (BEAM, {"hardening": 2}, r"auto, or \[c1,c2"),
        (BEAM.replace(bins=80), {"hardening": "auto"}, "within the field of view"),
        (BEAM, {"tilt": "auto"}, "a detector with rows"),
        (BEAM, {"tilt": "left"}, "in degrees unless auto"),
    ],
)
def test_a_correction_that_cannot_be_made_says_why(beam, options, message, read):
    with pytest.raises(ct.InputError, match=message):
        read(exact(beam=beam), beam, **options)


class TestRawCounts:
    @pytest.fixture
    def scanner(self, tmp_path):
        """Return the counts of 7 rows, and their flats and darks, and a function that reads them."""
        counts = (100 + 20000 * (-exact()).exp())[:, None].repeat(1, 7, 1).numpy().astype(np.uint16)
        frames = {
            "flats": np.full((5, 7, 200), 20100, np.uint16),
            "darks": np.full((5, 7, 200), 100, np.uint16),
        }

        def read():
            for name, values in {"views": counts, **frames}.items():
                tifffile.imwrite(tmp_path / f"{name}.tif", values)
            return ct.read_scan(tmp_path / "views.tif", BEAM, **{k: tmp_path / f"{k}.tif" for k in frames})

        return counts, frames, read

    @pytest.mark.parametrize("level", [0, 65535])
    @pytest.mark.parametrize(
        ("rows", "bins", "masked"),
        [
            (slice(None), slice(90, 93), 0),
            (slice(None), slice(0, 2), 0),
            (2, slice(90, 100), 10),
            (slice(2, 4), slice(None), 0),
        ],
        ids=["three columns", "the first columns", "a gap", "whole rows"],
    )
    def test_stuck_pixels_are_interpolated(self, scanner, rows, bins, masked, level):
        counts, frames, read = scanner
        counts += np.random.default_rng(0).integers(0, 9, counts.shape, np.uint16)
        counts[:, rows, bins] = frames["flats"][:, rows, bins] = level
        with pytest.warns(UserWarning, match="dead pixels"):
            scan = read()
        assert (scan.sinogram - exact()).mean(1).abs().max() < 0.03
        assert masked == (0 if scan.mask is None else (~scan.mask).sum())

    @pytest.mark.parametrize(("kind", "level"), [("flats", 100), ("flats", 65535), ("darks", 20000)])
    def test_an_odd_frame_is_left_out(self, scanner, kind, level):
        _, frames, read = scanner
        frames[kind][3] = level
        with pytest.warns(UserWarning, match=rf"Of the {kind}, left out the frames \[3\]"):
            assert (read().sinogram - exact()).abs().max() < 0.002
