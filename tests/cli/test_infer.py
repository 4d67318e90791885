import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch

import ctlearn as ct
from ctlearn.io.checkpoint import write_tensors
from ctlearn.methods.common import registry
from ctlearn.methods.common.loading import snapshot
from ctlearn.methods.fbp import FilteredBackProjection
from tests import commands
from tests.exact import Disc

BEAM, GRID = ct.ParallelBeam(np.arange(60) * np.pi / 60, 48, 1.0), ct.Grid((32, 32), 1.5)
DISC = Disc((5.0, -3.0), 12.0, mu=0.0192 * 1.2)  # 200 HU
LINES = DISC.exact_line_integrals(BEAM).numpy()
INLINE = "geometry={type:parallel,bin_size:1,arc_degrees:180}"


@pytest.fixture
def infer(tmp_path, monkeypatch):
    """Runs the command in a folder that holds scan.h5, and returns its error message, if any."""
    monkeypatch.chdir(tmp_path)
    ct.write_scan(ct.Scan(LINES, BEAM, GRID), "scan.h5")

    def run(*arguments):
        try:
            commands.run("infer", "report=false", *arguments)
        except SystemExit as stop:
            return stop.code
        return None

    return run


@pytest.fixture
def checkpoint(tmp_path):
    method = registry.create("unet", **{"width": 4, "levels": 2})
    method.acquisition, method.history = ct.Acquisition(BEAM, GRID), {}
    write_tensors(snapshot(method).to_dict(), tmp_path / "my model, v=2.ckpt")
    return "ckpt=my model, v=2.ckpt"


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(FilteredBackProjection, "forward", lambda *_: pytest.fail("It started the work."))


def assert_disc(image, expected=200, tolerance=5, grid=GRID):
    assert image[0][DISC.interior(grid)].mean() == pytest.approx(expected, abs=tolerance)


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def test_a_scan_becomes_hounsfield_units_and_a_report(infer, tmp_path):
    assert (
        infer("input=scan.h5", "method=fbp", "method.filter=hann", "output=a.nii.gz", "report=true") is None
    )
    image = sitk.ReadImage("a.nii.gz")
    assert_disc(sitk.GetArrayFromImage(image))
    assert image.GetSpacing() == (1.5, 1.5, 1.5)
    assert "hann" in (tmp_path / "a.nii.gz.html").read_text("utf-8")
    assert infer("input=scan.h5", "method=fbp", "output=a.npy", "units=attenuation", "grid.shape=24") is None
    assert_disc(np.load("a.npy"), DISC.mu, 1e-4, GRID.with_shape((24, 24)))


def test_it_names_the_grid_that_the_image_is_on(infer, capsys):
    assert infer("input=scan.h5", "method=fbp", "output=prior.nii") is None
    printed = capsys.readouterr().out
    assert "onto 32 × 32 of 1.5 × 1.5 mm" in printed
    assert "own grid" not in printed

    voi = ["method=voi", "method.prior=prior.nii", "method.voi={shape:[20,20],spacing:0.5}"]
    assert infer("input=scan.h5", *voi, "method.refine=false", "output=fine.nii") is None
    assert "voi used its own grid, 20 × 20 of 0.5 × 0.5 mm" in capsys.readouterr().out
    assert sitk.ReadImage("fine.nii").GetSize() == (20, 20, 1)


@pytest.mark.parametrize("name", ["a b, [c]=é", "007", "{x} (1) it's", "$5 #1"])
def test_paths_work_as_typed(infer, tmp_path, name):
    (tmp_path / name).mkdir()
    np.save(f"{name}/{name}.npy", 100 * np.exp(-LINES))
    np.save(f"{name}/flat.npy", np.full(48, 100))
    np.savetxt(f"{name}/{name}.txt", BEAM.angles, header="radians")
    (tmp_path / name / "g.yaml").write_text("type: parallel\nbin_size: 1\ngrid: {shape: 32}")
    files = {"input": f"{name}.npy", "flats": "flat.npy", "angles": f"{name}.txt", "geometry": "g.yaml"}
    files |= {"output": f"{name}.tif"} | ({"report": "r.html"} if name[0] == "a" else {})
    assert infer("method=fbp", *(f"{key}={name}/{file}" for key, file in files.items())) is None
    assert_disc(tifffile.imread(f"{name}/{name}.tif").reshape(1, 32, 32))


def test_a_checkpoint_lends_its_geometry_and_takes_options(infer, checkpoint):
    np.save("lines.npy", LINES)
    with pytest.warns(UserWarning, match="the one that the model was trained for"):
        assert (
            infer("input=lines.npy", checkpoint, "method.filter=hann", "stages=true", "output=a.npy") is None
        )
    expected = ct.FBP(BEAM, GRID, "hann")(LINES) / 0.0192 * 1000 - 1000
    np.testing.assert_allclose(np.load("a_fbp.npy")[0], expected, atol=0.01)
    assert "holds unet, not fbp" in infer("input=scan.h5", checkpoint, "method=fbp", "output=b.npy")


def test_an_acquisition_gives_the_geometry(infer):
    beam = ct.FanBeam(np.arange(123) * 8 * 2 * np.pi / 984, 888, 1.0239, 541, 949.075, "arc", 1.25)
    np.save("lines.npy", DISC.exact_line_integrals(beam))
    grid = ["grid.shape=32", "grid.spacing=1.5"]
    assert infer("input=lines.npy", "acquisition=few_view", "method=fbp", "output=a.npy", *grid) is None
    assert_disc(np.load("a.npy"))


def test_companions_are_stored_beside_the_image_and_replace_nothing(infer, tmp_path, monkeypatch):
    extra = {"62.5 keV": ct.Volume(torch.full((1, 2, 2), 7.0), 1.0)}
    monkeypatch.setattr(ct.Reconstruction, "companions", lambda self: extra)
    (tmp_path / "a_62_5_keV.npy").write_text("mine")
    assert infer("input=scan.h5", "method=fbp", "output=a.npy") is None
    assert (tmp_path / "a_62_5_keV.npy").read_text() == "mine"
    assert (np.load("a_62_5_keV-2.npy") == 7).all()
    assert infer("input=scan.h5", "method=fbp", "output=series") is None
    assert (sitk.GetArrayFromImage(sitk.ReadImage(next((tmp_path / "series_62_5_keV").iterdir()))) == 7).all()


def test_overwriting_is_on_request(infer, tmp_path):
    (tmp_path / "a.npy").write_text("mine")
    assert infer("input=scan.h5", "method=fbp", "output=a.npy", "overwrite=true") is None
    assert_disc(np.load("a.npy"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("output=mine.npy", "mine.npy: It exists already"),
        ("output=mine.npy overwrite=no", "true or false"),
        ("report=mine.html", "mine.html: It exists already"),
        ("report=mine.html/a.html", "not a folder that can be written to"),
        ("output=scan.h5 overwrite=true", "It is an input"),
        ("output=a.png", ".nii.gz"),
        ("input=missing.h5", "missing.h5: There is no such file"),
        ("input=mine.npy", "mine.npy: It is cut short"),
        ("grid.shape=1000000", "1000000 × 1000000 values by fbp needs about 12.0 TB"),
        ("grid.shape=1000000 method=tv", "by tv needs about"),
        ("input=", "Give a value for input"),
        ("method.filtre=hann", "Did you mean 'filter'"),
        ("rotation_axes=auto", "Did you mean 'rotation_axis'"),
        ("device=gpu", "no device 'gpu'"),
        ("ckpt=mine.npy", "not a checkpoint"),
        ("geometry=ge_lightspeed_vct acquisition=full", "not both"),
    ],
)
@pytest.mark.usefixtures("no_work")
def test_a_mistake_ends_in_one_line_before_the_work(infer, tmp_path, arguments, message):
    for name in ("mine.npy", "mine.html"):
        (tmp_path / name).write_text("mine")
    error = infer("input=scan.h5", "method=fbp", "output=a.npy", *arguments.split())
    assert message in error
    assert "\n" not in error
    assert names(tmp_path) == ["mine.html", "mine.npy", "scan.h5"]
    assert (tmp_path / "mine.npy").read_text() == "mine"


def test_one_bad_scan_does_not_stop_a_folder(infer, tmp_path, capsys):
    (views := tmp_path / "in/day 2/views").mkdir(parents=True)
    counts = 100 * np.exp(-LINES)
    for k, line in enumerate(counts):
        tifffile.imwrite(views / f"{k}.tif", line[None])
    np.save("in/flat.npy", np.full(48, 100))
    np.save("in/b.npy", counts)
    np.savez("in/b.npz", counts)
    tifffile.imwrite("in/c.tif", counts)
    (tmp_path / "in/a.h5").write_bytes((tmp_path / "scan.h5").read_bytes()[:999])
    (tmp_path / "in/notes.txt").write_text("no scan")
    arguments = [
        "input=in",
        "output=in/out",
        "method=fbp",
        "format=npy",
        INLINE,
        "flats=in/flat.npy",
        "grid.shape=32",
    ]

    assert infer(*arguments) == "Error: Reconstructed 4 of 5 scans into in/out. These failed: a.h5."
    assert "a.h5: It is cut short" in capsys.readouterr().err
    assert names(tmp_path / "in/out") == ["b.npy.npy", "b.npz.npy", "c.npy", "day 2/views.npy"]
    for name in names(tmp_path / "in/out"):
        assert_disc(np.load(tmp_path / "in/out" / name))
    assert "Reconstructed 0 of 5" in infer(*arguments)
    (tmp_path / "in/a.h5").unlink()
    assert infer(*arguments, "overwrite=true") is None
    assert "output is another folder" in infer(*arguments, "output=one.npy")


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("CUDA out of memory.\nMore."), None])
def test_running_out_of_memory_ends_in_one_line(infer, monkeypatch, error):
    def allocate(*_):
        raise error or torch.empty(10**15)

    monkeypatch.setattr(FilteredBackProjection, "forward", allocate)
    message = infer("input=scan.h5", "method=fbp", "output=a.npy")
    assert "ut of memory" in message
    assert "\n" not in message
