"""Slab by slab, a scan gives what it gives in memory."""

import os
import signal
import subprocess
import sys
import threading

import h5py
import numpy as np
import pytest
import tifffile
import torch

import ctlearn as ct
from ctlearn.inference import auditing, job, record
from ctlearn.inference.processes import choose_device
from ctlearn.io.scans import scan_file
from ctlearn.methods.common import slabs
from ctlearn.methods.fbp import FilteredBackProjection
from tests import commands
from tests.exact import Ball, relative_error
from tests.reports import Known

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS, BINS, DEGREES = 40, 48, np.arange(48) * 7.5
BALL = Ball((3.0, -2.0, 1.0), 12.0, mu=0.05)
CONE = {"type": "cone", "source_to_center": 90, "source_to_detector": 135, "row_size": 1, "row_offset": 2}


def counts(near=1e5, far=1e5 + 40):
    """Noisy, with unequal gains, zingers, a dead pixel and a gap of rows where two slabs meet."""
    rng = np.random.default_rng(0)
    beam = ct.ConeBeam(np.radians(DEGREES), ROWS, BINS, 1, 1, near, far, offset=1.5, row_offset=2)
    values = rng.poisson(
        2e4 * rng.normal(1, 0.01, (ROWS, BINS)) * np.exp(-BALL.exact_line_integrals(beam).numpy())
    )
    values[rng.random(values.shape) < 1e-3] = 60000
    values[:, 14:19] = values[:, 25, 20] = 0
    return values.astype(np.uint16)


def write_exchange(path, values, **how):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=values, **how)
        file["exchange/data_white"], file["exchange/theta"] = np.full((2, ROWS, BINS), 2e4), DEGREES


@pytest.fixture
def infer(in_tmp_path, monkeypatch):
    monkeypatch.setattr("ctlearn.preprocessing.cleaning.BLOCK", 20_000)  # so that these scans are large ones
    write_exchange("stack.h5", counts())

    def run(output, method="fbp", path="stack.h5", **options):
        return ct.reconstruct_file(path, method, output, **{"bin_size": 1, "report": False} | options)

    return run


@pytest.fixture
def plain(in_tmp_path):
    """Reconstructs 40 slices that need no corrections, in slabs of 8."""
    beam = ct.ParallelBeam(np.radians(DEGREES[:24]), 32, 1.0)
    lines = Ball((2.0, -1.0), 10.0).exact_line_integrals(beam) * torch.linspace(1, 2, 40)[:, None, None]
    ct.write_scan(ct.Scan(lines, beam, photons=1e5), "scan.h5")

    def run(output="a.nii", method="fbp", **options):
        return ct.reconstruct_file("scan.h5", method, output, **{"slab": 8, "report": False} | options)

    return run


class Calls(list):
    """The slices of each call of `reconstruct`. The call with the number `failing` raises `error`."""

    failing, error = 0, KeyboardInterrupt


@pytest.fixture
def calls(monkeypatch):
    made, reconstruct = Calls(), ct.methods.Method.reconstruct

    def counted(self, scan):
        if len(made) + 1 == made.failing:
            made.failing = 0
            raise made.error
        made.append(len(scan.sinogram))
        return reconstruct(self, scan)

    monkeypatch.setattr(ct.methods.Method, "reconstruct", counted)
    return made


def assert_same(first, second):
    a, b = ct.read_volume(first), ct.read_volume(second)
    torch.testing.assert_close(a.hu, b.hu, atol=0.05 if "." in first else 1, rtol=0)
    torch.testing.assert_close(a.affine, b.affine)
    assert a.hu[len(a.hu) // 2].max() > 400


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize(
    ("ending", "options"),
    [
        (".nii.gz", {}),
        (".tif", {"rings": True, "zingers": True, "tilt": 1.5, "hardening": [1, 0.1], "photons": 2e4}),
        (".h5", {"hardening": "auto", "crop": {"rows": [3, 39]}, "axes": ["view", "-row", "-bin"]}),
        ("", {"binning": 2, "crop": {"bins": [1, 46]}, "slice_spacing": 3}),
        (".zarr", {"slices": [9, 32], "grid": {"shape": 32}, "dtype": "uint16"}),
    ],
)
def test_a_stack_in_slabs_is_the_same(infer, tmp_path, ending, options):
    infer(f"whole{ending}", slab=False, **options)
    infer(f"slabs{ending}", slab=8, **options)
    assert_same(f"slabs{ending}", f"whole{ending}")
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    "options", [{}, {"tilt": -2, "grid": {"spacing": 1.3}}, {"binning": 2, "crop": {"rows": [2, 37]}}]
)
def test_fbp_of_a_cone_in_slabs_is_the_same(infer, options):
    write_exchange("stack.h5", counts(90, 120), chunks=(1, ROWS, BINS), compression="gzip")
    cone = CONE | {"source_to_detector": 120}
    infer("whole.nii", geometry=cone, slab=False, **options)
    infer("slabs.nii", geometry=cone, slab=3, report=True, **options)
    assert_same("slabs.nii", "whole.nii")


@pytest.mark.parametrize("feed", [0, 10])
def test_a_solver_streams_a_cone_or_a_helix_and_resumes_it(in_tmp_path, tmp_path, calls, feed):
    angles = np.radians(np.arange(180 if feed else 30) * 12.0)
    beam = ct.ConeBeam(angles, 10 if feed else 32, 32, 2, 2, 75, 150, feed=feed, start_z=-3 * feed)
    parts = [Ball((1.0, 0.0), 12.0), Ball((4.0, 3.0, 7.0), 4.0), Ball((-5.0, -2.0, -8.0), 3.0, -0.015)]
    scan = ct.Scan(sum(part.exact_line_integrals(beam) for part in parts), beam, ct.Grid((32,) * 3), 1e5)
    ct.write_scan(scan, "scan.h5")
    calls.failing = 4
    with pytest.raises(KeyboardInterrupt):
        ct.reconstruct_file("scan.h5", "tv", "a.npy", slab=8, units="attenuation")
    ct.reconstruct_file("scan.h5", "tv", "a.npy", slab=8, units="attenuation")
    assert len(calls) == 5  # the coarse image and four slabs, each once
    assert listing(tmp_path) == ["a.npy", "a.npy.html", "scan.h5"]
    truth, seen = sum(part.image(scan.grid) for part in parts), scan.field
    streamed, whole = torch.from_numpy(np.load("a.npy")), ct.load("tv").reconstruct(scan).image
    assert relative_error(streamed[seen], truth[seen]) < 1.1 * relative_error(whole[seen], truth[seen])


@pytest.mark.filterwarnings("ignore:Data on mps")
def test_a_cone_streams_on_a_gpu_as_on_the_cpu(in_tmp_path, gpu):
    beam = ct.ConeBeam(np.radians(DEGREES[::3]), 16, 24, 3, 3, 75, 150)
    ct.write_scan(ct.Scan(BALL.exact_line_integrals(beam), beam, photons=1e5), "scan.h5")
    ct.reconstruct_file("scan.h5", ct.load("tv", iterations=3), "cpu.nii", slab=8, report=False)
    with gpu:
        ct.reconstruct_file("scan.h5", ct.load("tv", iterations=3), "gpu.nii", slab=8, device=gpu.kind)
    assert not gpu.on_cpu
    torch.testing.assert_close(ct.read_volume("gpu.nii").hu, ct.read_volume("cpu.nii").hu, atol=2, rtol=0)


class Smoothing(ct.methods.Method):
    """The mean of FBP over three slices."""

    needs = ct.methods.Needs(whole_object=False, noise=False, metal=False)

    def forward(self, scan):
        image = ct.FBP(scan.geometry, scan.grid)(scan.sinogram)
        padded = torch.cat([image[:1], image, image[-1:]])
        return ct.Reconstruction((padded[:-2] + image + padded[2:]) / 3, scan)


@pytest.mark.parametrize("name", ["auto", "cuda"])
def test_each_process_takes_a_gpu_of_its_own(name, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert choose_device(name) == torch.device("cuda:2")


def test_a_method_is_cut_only_as_it_declares(infer, calls, monkeypatch):
    monkeypatch.setattr(job, "LARGE", 1000)
    infer("whole.nii", Smoothing())
    with pytest.raises(ct.InputError, match="Smoothing needs all slices at once"):
        infer("slabs.nii", Smoothing(), slab=8)
    monkeypatch.setattr(Smoothing, "slice_context", 1)
    infer("slabs.nii", Smoothing(), slab=16)
    assert calls == [40, 17, 21, 12]
    assert_same("slabs.nii", "whole.nii")


@pytest.mark.parametrize("slab", [False, 8])
def test_a_method_s_further_volumes_keep_their_own_units(plain, monkeypatch, slab):
    def reconstruct(self, scan):
        image = torch.zeros(*scan.leading, *scan.grid.shape)
        return Known(image, scan, more={"bone": (image + 700, None), "iodine": (image + 3, "mg/mL")})

    monkeypatch.setattr(FilteredBackProjection, "reconstruct", reconstruct)
    plain("a.h5", slab=slab, units="attenuation")
    for name, value, unit in (("bone", 700, "HU"), ("iodine", 3, "mg/mL")):
        with h5py.File(f"a_{name}.h5") as file:
            (stored,) = file.values()
            assert np.all(stored[()] == value)
            assert unit in map(str, stored.attrs.values())


def test_a_folder_of_views_streams_into_a_folder_of_slices(infer, tmp_path):
    infer("whole.nii", slab=False)
    for k, view in enumerate(counts()):
        tifffile.imwrite(f"v{k}.tif", view)
    described = ["input=v*.tif", "method=fbp", "geometry={type:parallel,arc_degrees:360,bin_size:1}"]
    commands.run("infer", *described, "flats=2e4", "slab=8", "output=slices/", "format=tif", "memory=50")
    assert len(list(tmp_path.glob("slices/*.tif"))) == ROWS
    assert_same("slices", "whole.nii")
    assert "It is an input" in commands.failure("infer", *described, "output=v3.tif", "overwrite=true")


@pytest.mark.parametrize("streamed", [False, True])
def test_the_report_of_a_large_scan_audits_a_sample(infer, tmp_path, monkeypatch, capsys, streamed):
    monkeypatch.setattr(auditing, "_RATE", 1e5)
    if streamed:
        monkeypatch.setattr(job, "LARGE", 1000)
        monkeypatch.setattr(slabs, "_STACK_VALUES", 1000)
        monkeypatch.setattr(scan_file.ScanFile, "load", lambda _: pytest.fail("It read the whole scan."))
    infer("a.nii", "unet", report=True, stages=True, grid={"shape": 32})
    page, printed = (tmp_path / "a.nii.html").read_text("utf-8"), capsys.readouterr().out
    assert all(text in page for text in ("of the 40 slices", "Audit: residual", "dead pixels"))
    assert all(text in printed for text in ("dead pixels", "Audit: ", "of 40 slices"))
    assert ct.read_volume("a_fbp.nii").hu.shape == (ROWS, 32, 32)


@pytest.mark.parametrize("slab", [False, 8])
def test_an_image_that_does_not_explain_its_scan_is_warned_of(plain, tmp_path, monkeypatch, slab):
    forward = FilteredBackProjection.forward

    def mirrored(self, scan):
        return ct.Reconstruction(forward(self, scan).image.flip(-1), scan)

    monkeypatch.setattr(FilteredBackProjection, "forward", mirrored)
    with pytest.warns(UserWarning, match="does NOT explain"):
        plain(slab=slab, report=True)
    page = (tmp_path / "a.nii.html").read_text("utf-8")
    assert page.index("does NOT explain") < page.index('class="scene"')


def test_memory_bounds_the_process_and_so_the_slabs(plain, calls, monkeypatch):
    monkeypatch.setattr(job, "held_memory", lambda: 1e9)
    monkeypatch.setattr(job, "_RESERVE", 0)
    plain("whole.nii", slab="auto", memory=2)
    plain("slabs.nii", slab="auto", memory=1.0002)
    assert calls[0] == 40 > max(calls[1:])
    assert_same("slabs.nii", "whole.nii")
    with pytest.raises(ct.InputError, match=r"holds 1\.0 GB already, but memory is 0\.9 GB"):
        plain("none.nii", memory=0.9)


def test_a_job_that_the_disk_cannot_hold_is_refused_and_leaves_nothing(plain, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 100_000}))
    with pytest.raises(ct.InputError, match="on disk, with its slabs"):
        plain()
    assert listing(tmp_path) == ["scan.h5"]


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, ct.InputError])
def test_finished_slabs_survive_any_error_and_a_change_of_their_size(plain, tmp_path, calls, error):
    calls.failing, calls.error = 3, error
    with pytest.raises(error):
        plain()
    assert len(listing(tmp_path)) == 2
    plain(slab=12, units="attenuation")
    assert calls == [8, 8, 12, 12]
    assert listing(tmp_path) == ["a.nii", "scan.h5"]
    plain("whole.nii", slab=False)
    assert_same("a.nii", "whole.nii")


def rewrite_scan(_):
    status, scan = os.stat("scan.h5"), ct.read_scan("scan.h5")  # noqa: PTH116
    ct.write_scan(scan.replace(sinogram=scan.sinogram * 1.5), "scan.h5", overwrite=True)
    os.utime("scan.h5", ns=(status.st_atime_ns, status.st_mtime_ns))


CHANGES = {
    "scan": rewrite_scan,
    "support": lambda _: np.save("mask.npy", np.tri(32, dtype=bool)),
    "option": lambda method: setattr(method, "iterations", 2),
    "weights": lambda method: method.weight.add_(1e-3),
}


@pytest.mark.parametrize("change", CHANGES)
def test_slabs_of_other_inputs_are_never_mixed_in(plain, tmp_path, calls, change):
    np.save("mask.npy", np.ones((32, 32), bool))
    method = ct.load("sirt", iterations=1, support="mask.npy")
    method.register_buffer("weight", torch.ones(3))
    calls.failing = 3
    with pytest.raises(KeyboardInterrupt):
        plain(method=method)
    CHANGES[change](method)
    plain(method=method)
    assert len(calls) == 2 + 5
    assert listing(tmp_path) == ["a.nii", "mask.npy", "scan.h5"]


def test_a_method_s_own_files_are_inputs(plain):
    plain("prior", slab=False)
    for output in ("prior", "link"):
        if output == "link":
            os.symlink("prior", "link")  # noqa: PTH211
        with pytest.raises(ct.InputError, match="It is an input"):
            plain(output, ct.load("piccs", prior="prior"), slab=False, overwrite=True)


@pytest.mark.parametrize(("error", "written"), [(KeyboardInterrupt, False), (RuntimeError, True)])
def test_a_report_that_fails_loses_nothing(plain, tmp_path, calls, monkeypatch, error, written):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(record, "write_reconstruction_report", fail)
        with pytest.raises(error):
            plain(report=True)
    assert (tmp_path / "a.nii").exists() == written
    if not written:
        plain(report=True)
    assert len(calls) == 5
    assert not list(tmp_path.glob(".*"))


def test_reading_and_writing_go_on_while_a_slab_is_reconstructed(plain, monkeypatch):
    """The second slab is held up until the third has been read and the first has reached the result."""
    read, written, slabs = threading.Event(), threading.Event(), []
    original, forward = scan_file.ScanFile.read, FilteredBackProjection.forward

    def reading(self, rows):
        if rows == range(16, 24):
            read.set()
        return original(self, rows)

    def writing(path, images, facts):
        for _ in images:
            written.set()
        path.touch()

    def waiting(self, scan):
        slabs.append(scan)
        assert len(slabs) != 2 or (read.wait(60) and written.wait(60))
        return forward(self, scan)

    monkeypatch.setattr(scan_file.ScanFile, "read", reading)
    monkeypatch.setitem(ct.io.results._WRITERS, "nifti", writing)
    monkeypatch.setattr(FilteredBackProjection, "forward", waiting)
    plain()
    assert len(slabs) == 5


def test_processes_share_the_slabs_and_the_last_one_joins_them(plain, tmp_path, calls, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "4")
    for rank in (2, 0, 1, 3):
        assert (tmp_path / "shared.nii").exists() == (rank == 3)
        monkeypatch.setenv("RANK", str(rank))
        plain("shared.nii", slab="auto")
    assert calls == [8, 16, 16]
    monkeypatch.delenv("RANK")
    plain("whole.nii", slab=False)
    assert_same("shared.nii", "whole.nii")
    assert not list(tmp_path.glob(".*"))


def test_torchrun_shares_a_solver_s_cone(in_tmp_path, tmp_path):
    beam = ct.ConeBeam(np.radians(DEGREES[::2]), 32, 32, 2, 2, 75, 150)
    scan = ct.Scan(BALL.exact_line_integrals(beam), beam, photons=1e5)
    ct.write_scan(scan, "scan.h5")
    torchrun = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0"
    arguments = "input=scan.h5 method=tv output=a.npy units=attenuation report=false"
    command = [*torchrun.split(), "--local-addr=127.0.0.1", commands.ROOT / "infer.py", *arguments.split()]
    environment = os.environ | {"PYTHONPATH": str(commands.ROOT), "OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, *command], env=environment, text=True)
    assert "in 2 slabs" in printed
    assert printed.count("Wrote") == 1
    assert listing(tmp_path) == ["a.npy", "scan.h5"]
    assert relative_error(np.load("a.npy"), ct.load("tv").reconstruct(scan).image) < 0.03


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_killed_run_leaves_no_result_and_resumes(plain, tmp_path, capsys):
    code = (
        "import os, ctlearn as ct; from ctlearn.inference.spool import Spool; put = Spool.put\n"
        "Spool.put = lambda s, core, *a: os.kill(os.getpid(), 9) if core.start == 16 else put(s, core, *a)\n"
        "ct.reconstruct_file('scan.h5', 'fbp', 'a.nii', slab=8)"
    )
    environment = os.environ | {"PYTHONPATH": str(commands.ROOT)}
    ended = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert ended.returncode == -signal.SIGKILL
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["scan.h5"]
    plain()
    assert "Resuming: 2 of 5 slabs" in capsys.readouterr().out
    assert listing(tmp_path) == ["a.nii", "scan.h5"]
    plain("whole.nii", slab=False)
    assert_same("a.nii", "whole.nii")
