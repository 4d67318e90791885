"""Every method, its audit and the writers on a stand-in GPU, against the same on the CPU."""

import functools

import pytest
import torch

import ctlearn as ct
from ctlearn.evaluation.report import write_reconstruction_report
from ctlearn.methods.common import registry
from tests.exact import Disc, relative_error
from tests.fake_gpu import FakeGPU
from tests.methods.test_learned import ACQUISITIONS, VARIANTS
from tests.studies import TINY, TINY_CONE

pytestmark = pytest.mark.filterwarnings("ignore:This scan is unlike", "ignore:The prior matches")

_SLICE = Disc((10, -5), 100, 1000).image(TINY.grid) + Disc((40, 20), 35, 600).image(TINY.grid) - 1000
BODY = ct.Volume(_SLICE.expand(6, -1, -1), 11.0)
OPTIONS = dict(VARIANTS) | {
    "piccs": {"prior": BODY, "iterations": 2},
    "voi": {"prior": BODY, "bias": "prior", "solver": {"name": "cgls", "iterations": 2}},
    "sirt": {"iterations": 2, "support": 300},
    "tv": {"iterations": 2, "bounds": [0, 0.05]},
    "cgls": {"iterations": 2},
    "framelet": {"iterations": 2, "subsets": 2},
    "wiener": {"focal_spot": 40},
    "nmar": {"threshold": 300},
}
SPECTRAL = {"spectral": {"kvp": [80, 140], "bowtie": 5}}
SCANS = {
    "fan": TINY,
    "cone": TINY_CONE,
    "truncated": TINY.replace(truncation=0.5),
    "spectral": TINY.replace(**SPECTRAL),
    "spectral cone": TINY_CONE.replace(**SPECTRAL),
}
USUAL = {"vsr": "cone", "framelet": "spectral"} | dict.fromkeys(
    ("dual_net", "wnet", "extrapolation"), "truncated"
)
RUNS = [(name, USUAL.get(name, "fan")) for name in registry.names()] + [
    *((name, "cone") for name in ("fbp", "sirt", "tv", "universal", "nmar", "deblur")),
    *((name, "masked") for name in ("tv", "universal")),
    ("vsr", "spectral cone"),
]


@functools.cache
def scan_of(kind):
    if kind == "masked":
        return scan_of("fan").replace(mask=torch.arange(56) % 9 > 0, photons=None)
    scan = SCANS[kind].simulate(BODY)
    return scan if scan.grid.ndim == 3 else scan.map_rays(lambda values: values[..., :2, :, :])


def method_of(name, **options):
    torch.manual_seed(0)
    body = ct.Volume(BODY.hu[:2], affine=BODY.affine)
    options = {k: body if v is BODY else v for k, v in OPTIONS.get(name, {}).items()} | options
    method = registry.create(name, **options).eval()
    if hasattr(method, "acquisition"):
        method.acquisition = ACQUISITIONS.get(name, TINY)
        for weight in method.parameters():  # or the networks would correct nothing
            weight.data += 0.01 * torch.randn_like(weight)
    return method


@functools.cache
def on_cpu(name, kind):
    return method_of(name).reconstruct(scan_of(kind))


@pytest.fixture
def _deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.usefixtures("_deterministic")
@pytest.mark.parametrize(("name", "kind"), RUNS)
def test_a_method_and_its_audit_run_on_the_gpu_alone(name, kind, gpu):
    """As MPS, the GPU is torch's default device too."""
    expected, method = on_cpu(name, kind), method_of(name)
    with gpu, torch.device("mps" if gpu.kind == "mps" else "cpu"):
        result = method.to(gpu.device).reconstruct(scan_of(kind).to(gpu.device))
        assert {x.device for x in (result.image, result.audit.map, *result.stages.values())} == {gpu.device}
        volumes, summary = {"image": result.volume(), **result.companions()}, result.audit.summary()
        result.attachments()
    assert not gpu.on_cpu
    assert relative_error(volumes["image"].hu, expected.volume().hu) < 1e-4
    assert summary == pytest.approx(expected.audit.summary(), rel=2e-3)


@pytest.mark.parametrize("name", ["piccs", "voi"])
def test_a_prior_scan_is_reconstructed_on_the_gpu(name):
    scan = scan_of("fan")
    with FakeGPU() as gpu:
        image = method_of(name, prior=scan).reconstruct(scan.to("cuda")).image.cpu()
    assert not gpu.on_cpu
    assert relative_error(image, method_of(name, prior=scan).reconstruct(scan).image) < 1e-4


@pytest.mark.parametrize(
    ("name", "kind"), [run for run in RUNS[:-1] if "iterations" in registry.find(run[0]).defaults()]
)
def test_an_iteration_waits_once_at_most_and_copies_nothing(name, kind):
    fixed = {"strength": 1} if name == "universal" else {}  # or its trials would decide how long TV runs
    methods = [method_of(name, iterations=n, **fixed) for n in (2, 2, 4)]  # the first fills the caches
    counts = []
    with FakeGPU() as gpu:
        for method in methods:
            method, scan = method.to("cuda"), scan_of(kind).to("cuda")
            gpu.reset()
            method.reconstruct(scan)
            counts.append((gpu.waits, gpu.copies))
    waits, copies = (more - fewer for fewer, more in zip(*counts[1:], strict=True))
    assert waits.total() <= (2 if name in ("sirt", "cgls", "framelet") else 0), waits
    assert not copies


def test_the_writers_take_a_result_on_the_gpu(gpu, tmp_path):
    scan, expected = scan_of("masked"), on_cpu("tv", "masked")
    with gpu:
        result = method_of("tv").reconstruct(scan.to(gpu.device))
        volume = ct.Volume(result.volume().hu.to(gpu.device), affine=scan.affine())
        ct.write_scan(result.scan, tmp_path / "scan.h5")
        write_reconstruction_report(tmp_path / "report.html", result, "tv")
        for name in ("a.nii.gz", "a.npy", "a.tif", "a.h5", "a.nrrd", "a.mha", "dicom"):
            ct.write_volume(volume, tmp_path / name)
            with gpu.device:
                back = ct.read_volume(tmp_path / name, spacing=11 if name == "a.npy" else None)
            assert (back.hu - expected.volume().hu).abs().max() < 0.6
        with gpu.device:
            assert ct.read_scan(tmp_path / "scan.h5").sinogram.equal(scan.sinogram)
    assert "<img" in (tmp_path / "report.html").read_text("utf-8")
