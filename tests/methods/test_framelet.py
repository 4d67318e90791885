import csv
import io

import numpy as np
import pytest
import tifffile
import torch

import ctlearn as ct
from tests.commands import run
from tests.exact import Cylinder
from tests.polychromatic import BODY, DENSE, LIGHT, PMP, TEFLON, WATER, exact_scan, mu, spectrum, turns

GRID, SLAB = ct.Grid((48, 48), 4.0), ct.Grid((3, 48, 48), 4.0)
FAN = ct.FanBeam(turns(96), 72, 5.0, 500, 900, "arc", 0.25)
CONE = ct.ConeBeam(turns(96), 8, 72, 7.0, 5.0, 500, 900, offset=0.25)
HELIX = CONE.replace(angles=turns(96, 4), rows=4, detector="arc", feed=15.0, start_z=-30.0)
_v = CONE.vectors()
POSES = ct.PoseBeam(_v.source, _v.center, 5 * _v.across, _v.up, 8, 72)


def hu(material, kev):
    return 1000 * (mu(material, kev) / mu(WATER, kev) - 1)


def mean_in(cylinder, volume):
    """For each slice."""
    return volume.hu[:, cylinder.interior(GRID)].mean(1).numpy()


@pytest.fixture(scope="module")
def dual():
    scan = exact_scan(FAN, GRID, spectrum(80, 140), photons=1e6)
    return ct.load("framelet", points=[DENSE.center, LIGHT.center]).reconstruct(scan)


@pytest.mark.parametrize(
    ("geometry", "grid"),
    [(FAN, GRID), (CONE, SLAB), (HELIX, SLAB), (POSES, ct.Grid((12, 48, 48), 4.0))],
    ids=["fan", "cone", "helix", "poses"],
)
def test_two_spectra_give_nist_values_though_the_object_outruns_the_grid(geometry, grid):
    result = ct.load("framelet").reconstruct(exact_scan(geometry, grid, spectrum(80, 140)))
    slices = slice(4, 8) if geometry is POSES else slice(None)
    for kev in (50, 70, 100):
        for rod, material in ((DENSE, TEFLON), (LIGHT, PMP), (Cylinder((-30, -35), 25), WATER)):
            assert mean_in(rod, result.volume_at(kev))[slices] == pytest.approx(hu(material, kev), abs=15)


def test_one_spectrum_removes_the_cupping_of_a_raw_fbp():
    scan = exact_scan(FAN, GRID, spectrum(120), inserts=False)
    middle = Cylinder((0, 0), 30).interior(GRID)
    rim = BODY.interior(GRID) & Cylinder((0, 0), 55).exterior(GRID)
    raw = ct.FBP(FAN, GRID)(scan.sinogram)[0] * 1000 / mu(WATER, 70)
    assert raw[rim].mean() - raw[middle].mean() > 20
    image = ct.load("framelet").reconstruct(scan).volume().hu[0]
    assert [image[middle].mean(), image[rim].mean()] == pytest.approx([0, 0], abs=3)


def test_with_one_spectrum_the_first_guess_decides_the_split():
    scan = exact_scan(FAN, GRID, spectrum(120))
    bone, water = (ct.load("framelet", dense=dense).reconstruct(scan) for dense in ("bone", "water"))
    assert "assumed" in bone.info["components"]
    assert mean_in(DENSE, bone.volume_at(40)) - mean_in(DENSE, water.volume_at(40)) > 500
    for result in (bone, water):
        assert mean_in(DENSE, result.volume()) == pytest.approx(hu(TEFLON, 70), abs=30)


@pytest.mark.parametrize("name", ["fbp", "sirt"])
def test_plain_methods_give_each_channel_with_water_at_zero_hu(name):
    scan = exact_scan(FAN, GRID, spectrum(80, 140), inserts=False, photons=1e5)
    single_energy = ct.Scan(0.0192 * BODY.exact_line_integrals(FAN), FAN, GRID)
    found, expected = (ct.load(name).reconstruct(s).image for s in (scan, single_energy))
    assert found.shape == (2, *GRID.shape)
    assert (found - expected)[:, BODY.interior(GRID)].abs().max() < 3e-3 * 0.0192


def test_a_slice_of_a_stack_is_solved_as_if_alone(dual):
    scan = dual.scan
    sinogram = torch.stack([*[0 * scan.sinogram] * 4, scan.sinogram], 1)
    stack = ct.load("framelet").reconstruct(
        scan.replace(sinogram=sinogram, photons=torch.full((5, 1, 1), 1e6))
    )
    assert torch.allclose(stack.image[4], dual.image, atol=2e-6)
    assert stack.image[:4].max() < 1e-6


def test_a_tube_can_be_described_for_a_scan_without_a_spectrum():
    lines = ct.Spectrum([40, 100], [1, 1])
    scan = exact_scan(FAN, GRID, lines, inserts=False).replace(spectrum=None)
    with pytest.raises(ct.InputError, match="needs the scan's spectrum"):
        ct.load("framelet").reconstruct(scan)
    result = ct.load("framelet", spectral={"table": lines, "detector": "counting"}).reconstruct(scan)
    assert mean_in(BODY, result.volume()) == pytest.approx(0, abs=3)


def test_a_grid_inside_the_object_shows_its_part(dual):
    zoomed = ct.load("framelet").reconstruct(dual.scan.replace(grid=ct.Grid((16, 16), 4.0)))
    torch.testing.assert_close(
        zoomed.volume_at(50).hu, dual.volume_at(50).hu[:, 16:32, 16:32], atol=30, rtol=0
    )
    assert zoomed.audit.map.shape == zoomed.image.shape
    assert zoomed.audit.residual < 2 * dual.audit.residual


def test_one_spectrum_stores_only_what_it_measures():
    scan = exact_scan(FAN, GRID, spectrum(120))
    result = ct.load("framelet", iterations=1).reconstruct(scan)
    assert not result.companions() | result.attachments() | result.figures()
    assert [*ct.load("framelet", iterations=1, energies=60).reconstruct(scan).companions()] == ["60keV"]


def test_curves_colours_and_companions(dual):
    kev = [50, 70, 100]
    assert dual.curves(kev=kev).numpy() == pytest.approx(np.stack([hu(TEFLON, kev), hu(PMP, kev)]), abs=25)
    red, green, blue = dual.overlay()[0][LIGHT.interior(GRID)].float().mean(0).tolist()
    assert [green, blue] == pytest.approx((hu(PMP, [50, 100]) + 280) * 255 / 600, abs=5)
    assert red < green
    volumes = dual.companions()
    assert torch.allclose(
        volumes["photoelectric"].hu + volumes["compton"].hu + 1000, dual.volume().hu, atol=0.01
    )
    assert mean_in(DENSE, volumes["100keV"]) == pytest.approx(hu(TEFLON, 100), abs=15)


def test_the_overlay_and_the_curves_as_files(dual):
    files = dual.attachments()
    assert np.array_equal(tifffile.imread(io.BytesIO(files["overlay.tif"])).squeeze(), dual.overlay()[0])
    rows = list(csv.DictReader(io.StringIO(files["curves.csv"].decode())))
    assert [float(rows[1][name]) for name in ("x_mm", "y_mm")] == pytest.approx(LIGHT.center, abs=2)
    assert float(rows[1]["hu_100kev"]) == pytest.approx(hu(PMP, 100), abs=25)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kev": 70000}, "in keV"),
        ({"thresholds": 1e-5}, "photoelectric, Compton"),
        ({"points": [[300, 0]]}, "outside the image, which spans x = -94 to 94"),
        ({"points": [1, 2, 3, 4]}, r"\[x, y\]"),
    ],
)
def test_a_bad_option_names_its_fault(dual, options, cause):
    with pytest.raises(ct.InputError, match=cause):
        ct.load("framelet", **options).reconstruct(dual.scan)


def test_two_spectra_find_a_real_patients_bone_and_fat(real_data):
    whole = ct.read_volume(real_data / "patients" / "LIDC-IDRI-0002")
    grid, beam = ct.Grid((96, 96), 4.0), ct.FanBeam(turns(160), 140, 5.5, 570, 1026, "arc", 0.25)
    acquisition = ct.Acquisition(beam, grid, photons=1e7, spectral={"kvp": [80, 140], "bowtie": 25})
    volume = ct.Volume(whole.hu[:1], whole.spacing)
    scan = acquisition.simulate(volume)
    result = ct.load("framelet", dense="water").reconstruct(scan)
    truth = acquisition.attenuation(volume) * 1000 / acquisition.water - 1000
    rise = result.volume_at(40).hu - result.volume_at(100).hu
    ours, *plain = torch.cat(
        [result.volume().hu, ct.load("fbp").reconstruct(scan).image[:, 0] * 1000 / scan.water - 1000]
    )
    errors = [(image - truth[0])[truth[0] > -200].abs().mean() for image in (ours, *plain)]
    assert errors[0] < min(errors[1:])
    assert rise[truth > 300].mean() > 300
    assert rise[(truth + 90).abs() < 20].median() < -10


def test_the_commands_from_the_catphan_and_a_table_to_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("tubes.csv", np.c_[spectrum(80).kev, spectrum(80, 140).weights.T], delimiter=",")
    small = "scanner={views:64,arc_degrees:360,rows:6,bins:64,row_size:36,bin_size:7,feed:0,start_z:0}"
    settings = [small, "grid={shape:[2,64,64],spacing:[25,3.3,3.3]}", "spectral.table=tubes.csv"]
    run(
        "simulate",
        "input=catphan",
        "acquisition=dual_kvp",
        "output=s.h5",
        *(f"acquisition.{s}" for s in settings),
    )
    run(
        "infer",
        "input=s.h5",
        "method=framelet",
        "method.iterations=3",
        "method.energies=[55]",
        "output=out.nii.gz",
    )
    assert ct.read_volume("out_55keV.nii.gz").hu[1, 24:40, 24:40].mean().abs() < 10
    assert ct.read_volume("out_photoelectric.nii.gz").hu.shape == (2, 64, 64)
    assert tifffile.imread("out_overlay.tif").shape == (2, 64, 64, 3)
    assert np.loadtxt("out_curves.csv", delimiter=",", skiprows=1, ndmin=2).shape[1] == 24
    run("infer", "input=s.h5", "method=fbp", "output=fbp.nii.gz")
    mean, *channels = (ct.read_volume(f"fbp{end}.nii.gz").hu for end in ("", "_channel1", "_channel2"))
    assert mean.shape == (2, 64, 64)
    assert torch.allclose(mean, sum(channels) / 2, atol=1)
    assert "Spectral curves" in (tmp_path / "out.nii.gz.html").read_text("utf-8")
