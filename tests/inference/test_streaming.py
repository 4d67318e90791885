"""Slab by slab, ctlearn-infer gives what it gives in memory."""

import os
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile
import torch

import ctlearn as ct
from ctlearn.inference import files as inference
from ctlearn.io.scans import scan_file
from ctlearn.methods.fbp import FilteredBackProjection
from tests import commands
from tests.exact import Ball
from tests.reports import Known

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS, BINS, DEGREES = 40, 48, np.arange(48) * 7.5
BALL = Ball((3.0, -2.0, 1.0), 12.0, mu=0.05)
CONE = "geometry={type:cone,source_to_center:90,source_to_detector:135,row_size:1,row_offset:2}"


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
def infer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ctlearn.preprocessing.cleaning.BLOCK", 20_000)  # so that these scans are large ones
    write_exchange("stack.h5", counts())

    def run(output, *arguments):
        commands.run(
            "infer",
            "input=stack.h5",
            "method=fbp",
            "bin_size=1",
            "report=false",
            f"output={output}",
            *arguments,
        )

    return run


def assert_same(first, second):
    a, b = ct.read_volume(first), ct.read_volume(second)
    torch.testing.assert_close(a.hu, b.hu, atol=0.05 if "." in first else 1, rtol=0)
    torch.testing.assert_close(a.affine, b.affine)
    assert a.hu[len(a.hu) // 2].max() > 1000  # the ball is 1604 HU


@pytest.mark.parametrize(
    ("ending", "options"),
    [
        (".nii.gz", ""),
        (".tif", "rings=true zingers=true tilt=1.5 hardening=[1,0.1] photons=2e4"),
        (".h5", "tilt=auto hardening=auto crop.rows=[3,39] axes=[view,-row,-bin]"),
        ("", "binning=2 crop.bins=[1,46] slice_spacing=3"),
        (".nrrd", "method=tv method.iterations=2 slices=[9,32] grid.shape=32"),
    ],
)
def test_a_stack_in_slabs_is_the_same(infer, tmp_path, ending, options):
    infer(f"whole{ending}", "slab=false", *options.split())
    infer(f"slabs{ending}", "slab=8", *options.split())
    assert_same(f"slabs{ending}", f"whole{ending}")
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("options", ["", "rings=true tilt=-2 grid.spacing=1.3", "binning=2 crop.rows=[2,37]"])
def test_a_cone_in_slabs_is_the_same(infer, options):
    write_exchange("stack.h5", counts(90, 135), chunks=(1, ROWS, BINS), compression="gzip")
    infer("whole.nii", CONE, "method.plain=true", "slab=false", *options.split())
    infer("slabs.nii", CONE, "method.plain=true", "slab=3", "report=true", *options.split())
    assert_same("slabs.nii", "whole.nii")


@pytest.mark.parametrize("slab", ["false", "8"])
def test_a_method_s_further_volumes_keep_their_own_units(infer, monkeypatch, slab):
    def forward(self, scan):
        image = torch.zeros(*scan.leading, *scan.grid.shape)
        return Known(image, scan, more={"bone": (image + 700, None), "iodine": (image + 3, "mg/mL")})

    monkeypatch.setattr(FilteredBackProjection, "forward", forward)
    infer("a.h5", f"slab={slab}", "units=attenuation")
    for name, value, unit in (("bone", 700, "HU"), ("iodine", 3, "mg/mL")):
        with h5py.File(f"a_{name}.h5") as file:
            (stored,) = file.values()
            assert np.all(stored[()] == value)
            assert unit in map(str, stored.attrs.values())


def test_other_containers_stream_too(infer, tmp_path):
    infer("whole.nii", "slab=false")
    ct.write_scan(ct.read_scan("stack.h5", bin_size=1, photons=np.full((ROWS, 1, BINS), 2e4)), "own.h5")
    infer("own.nii", "input=own.h5", "slab=8")
    assert_same("own.nii", "whole.nii")
    for k, view in enumerate(counts()):
        tifffile.imwrite(f"v{k}.tif", view)
    described = ["geometry={type:parallel,arc_degrees:360}", "flats=2e4", "rotation_axis=auto"]
    infer("tiff.nii", "input=v*.tif", "slab=8", *described)
    assert_same("tiff.nii", "whole.nii")
    assert "It is an input" in commands.failure(
        "infer", "input=v*.tif", "method=fbp", "output=v3.tif", "overwrite=true"
    )


def test_a_large_scan_streams_unasked_and_its_report_samples(infer, tmp_path, monkeypatch):
    monkeypatch.setattr(inference, "LARGE", 1000)
    monkeypatch.setattr("ctlearn.inference.slabs._VALUES", 1000)
    monkeypatch.setattr(scan_file.ScanFile, "load", lambda _: pytest.fail("It read the whole scan."))
    infer("a.nii", "report=true", "method=unet", "stages=true", "grid.shape=32")
    page = (tmp_path / "a.nii.html").read_text("utf-8")
    assert all(text in page for text in ("14 of 40, from 0 to 39 in steps of 3", "Audit: residual"))
    assert ct.read_volume("a_fbp.nii").hu.shape == (ROWS, 32, 32)


def test_what_cannot_stream_says_so(infer):
    arguments = ["input=stack.h5", "output=a.nii", "bin_size=1", CONE, "slab=4", "method=sirt"]
    assert "only fbp of a circular cone beam" in commands.failure("infer", *arguments)
    huge = ["method=fbp", "grid.shape=[100000000000,64,64]"]
    assert "on disk, with its slabs" in commands.failure("infer", *arguments, *huge)


def test_processes_share_the_slabs_and_the_last_one_joins_them(infer, tmp_path, monkeypatch):
    infer("whole.nii")
    done, forward = [], FilteredBackProjection.forward
    monkeypatch.setattr(
        FilteredBackProjection,
        "forward",
        lambda self, scan: done.append(len(scan.sinogram)) or forward(self, scan),
    )
    monkeypatch.setenv("WORLD_SIZE", "4")
    for rank in (2, 0, 1, 3):
        assert (tmp_path / "shared.nii").exists() == (rank == 3)
        monkeypatch.setenv("RANK", str(rank))
        infer("shared.nii")
    assert sum(done) == ROWS
    assert_same("shared.nii", "whole.nii")
    assert not list(tmp_path.glob(".*"))


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_killed_run_leaves_no_result_and_resumes(infer, tmp_path, capsys):
    code = (
        "import os, sys, ctlearn as ct; from ctlearn.inference.spool import Spool; put = Spool.put\n"
        "Spool.put = lambda s, n, *a: os.kill(os.getpid(), 9) if n == '16-23' else put(s, n, *a)\n"
        "ct.run('infer', *sys.argv[1:])"
    )
    options = ["slab=8", "rotation_axis=22"]
    arguments = ["input=stack.h5", "method=fbp", "bin_size=1", "report=false", "output=a.nii", *options]
    environment = os.environ | {"PYTHONPATH": str(commands.ROOT)}
    ended = subprocess.run([sys.executable, "-c", code, *arguments], env=environment, capture_output=True)
    assert ended.returncode == -signal.SIGKILL
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["stack.h5"]
    infer("a.nii", *options)
    assert "Resuming: 2 of 5 slabs" in capsys.readouterr().out
    infer("whole.nii", "rotation_axis=22")
    assert_same("a.nii", "whole.nii")
