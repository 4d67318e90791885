"""The code blocks of the README and the manual run at a small size. docs/development.md gives the rules."""

import functools
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import h5py
import hydra
import matplotlib
import numpy as np
import pytest
import pytorch_lightning as pl
import tifffile
import torch

import ctlearn as ct
from ctlearn.cli.arguments import to_overrides
from ctlearn.cli.common import CONF
from ctlearn.geometry import beam_from_dict
from ctlearn.methods.common import registry
from ctlearn.physics.simulation.ranges import ParameterRange
from ctlearn.training import TrainingConfig
from tests.commands import ROOT
from tests.studies import write_patient

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CHECKED_ONLY = {"results"}  # its commands are whole studies of real patients
SHORT = {
    "train": ["trainer.max_steps=2", "trainer.max_time=null", "training.validation_images=1", "slices=1"],
    "evaluate": ["slices=1"],
    "infer": ["report=false"],
}


class Block(NamedTuple):
    language: str
    code: str
    exempt: bool


def blocks(page):
    found = re.findall(r"(?ms)^(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```$", page.read_text("utf-8"))
    return [Block(language, code, bool(exempt)) for exempt, language, code in found]


def guide_block(language):
    """Return the first block in a language of the guide that reconstructs the walnut."""
    return next(block for block in blocks(ROOT / "docs/your-scan.md") if block.language == language)


def lines(block):
    """Return the words of each line of a shell block."""
    every = block.code.replace("\\\n", " ").splitlines() if block.language == "sh" else []
    return [words for line in every if (words := shlex.split(line, comments=True))]


def commands(block):
    return [(w[0].removeprefix("ctlearn-"), w[1:]) for w in lines(block) if w[0].startswith("ctlearn-")]


def coarse(acquisition):
    """Return the same kind of scan on a grid about 32 pixels wide, with fewer views to match."""
    beam, grid = acquisition.scanner, acquisition.grid
    if (factor := grid.shape[-1] // 32) <= 1:
        return acquisition
    bins, scanner = beam.bins // factor, beam[::factor]
    scanner = scanner.replace(bins=bins, bin_size=beam.bin_size * beam.bins / bins, offset=0)
    if grid.ndim == 3:
        rows = max(4, beam.rows // factor)
        scanner = scanner.replace(rows=rows, row_size=beam.row_size * beam.rows / rows)
    views = acquisition.views and ParameterRange(*(max(4, n // factor) for n in acquisition.views))
    grid = grid.with_shape([max(2, n // factor) for n in grid.shape])
    return acquisition.replace(scanner=scanner, grid=grid, views=views, pixel_size=None)


def counts(beam, open_beam):
    """Return noisy raw counts of a rod with a hole, which fills half of the field of view."""
    grid = beam.default_grid()
    y, x = (position / beam.field_radius for position in grid.positions()[-2:])
    rod = (torch.hypot(x, y) < 0.5) & (torch.hypot(x - 0.2, y) > 0.15)
    integrals = ct.Projector(beam, grid)((rod / beam.field_radius).expand(grid.shape))
    return torch.poisson(open_beam * (-integrals).exp()).numpy().astype(np.uint16)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A folder with small files of the names that the manual uses."""
    folder = tmp_path_factory.mktemp("samples")
    torch.manual_seed(0)
    for k in range(1, 4):
        write_patient(folder / f"data/patient-{k}/ct.nii", k)
    scan = ct.data.example_scan(photons=1e5)
    for k, name in enumerate(("scan.h5", "scans/a.h5", "scans/b.h5")):
        ct.write_scan(ct.data.example_scan(photons=1e5 + k), folder / name)
    ct.write_volume(ct.load("fbp").reconstruct(scan).volume(), folder / "head.nii.gz")
    shutil.copyfile(folder / "head.nii.gz", folder / "earlier.nii.gz")
    np.save(folder / "sinogram.npy", scan.sinogram[0])
    tifffile.imwrite(
        folder / "neutron.tif", counts(ct.ParallelBeam(np.linspace(0, 2 * np.pi, 459), 40, 1), 46900)
    )

    tooth = counts(ct.ParallelBeam(np.deg2rad(angles := np.arange(0.0, 180, 4)), 40, 1), 1e4)
    with h5py.File(folder / "tooth.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = np.stack([tooth, tooth], 1), angles
        file["exchange/data_white"], file["exchange/data_dark"] = (
            np.full((2, 2, 40), 1e4),
            np.zeros((2, 2, 40)),
        )

    bench = {
        "type": "cone",
        "source_to_center": 400,
        "source_to_detector": 600,
        "bin_size": 0.2,
        "row_size": 0.2,
    }
    (folder / "bench.yaml").write_text(str(bench | {"arc_degrees": 360}))
    views = counts(beam_from_dict(bench | {"views": 48, "rows": 16, "bins": 40}), 1e4)
    for name, frames in (("views", views), ("flats", 0 * views[:2] + 10000), ("darks", 0 * views[:2])):
        (folder / name).mkdir()
        for k, frame in enumerate(frames):
            tifffile.imwrite(folder / name / f"{k:03}.tif", frame)

    walnut = bench | {
        "source_to_center": 210.66,
        "source_to_detector": 553.74,
        "bin_size": 0.4,
        "row_size": 0.4,
    }
    views = counts(beam_from_dict(walnut | {"views": 48, "rows": 16, "bins": 48}), 1e4)
    with h5py.File(folder / "walnut_cone.h5", "w") as file:
        file["line_integrals"] = -np.log(views / 1e4)
        file["angles_degrees"] = np.arange(48) * 7.5
    (folder / "walnut.yaml").write_text(guide_block("yaml").code, "utf-8")
    return folder


@pytest.fixture
def small(samples, tmp_path, monkeypatch, registries):
    """Works among the samples, with coarse presets and short trainings."""
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    matplotlib.use("agg")
    from_dict, run, init = ct.Acquisition.from_dict, ct.run, pl.Trainer.__init__
    monkeypatch.setattr(ct.Acquisition, "from_dict", lambda options: coarse(from_dict(options)))
    monkeypatch.setattr(ct, "run", lambda command, *words: run(command, *words, *SHORT.get(command, [])))
    configure = TrainingConfig.__post_init__

    def few(config):  # not on the command line, where a run refuses the options that it has no use for
        vars(config).update(images=2, batch_size=2, reuse=1, passes=1)
        configure(config)

    monkeypatch.setattr(TrainingConfig, "__post_init__", few)
    limits = {"limit_train_batches": 2, "limit_val_batches": 1, "limit_test_batches": 1}

    @functools.wraps(init)
    def limited(self, **options):
        if (options.get("max_epochs") or 0) > 3:
            options["max_epochs"] = 3
        init(self, **options | limits | {"accelerator": "cpu"})

    monkeypatch.setattr(pl.Trainer, "__init__", limited)
    yield
    sys.modules.pop("my_nets", None)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_of_a_page_runs(page, small):
    namespace = {"__name__": "manual"}
    if page.stem == "tutorial":
        shutil.rmtree("data")  # it writes its own
    for block in blocks(page):
        assert block.language, f"Name the language of this block, such as sh or text:\n{block.code}"
        for words in lines(block):
            if words[0] in ("python", "sh") and not words[1].startswith("-"):
                assert (ROOT / words[1]).is_file()
        code = compile(block.code, str(page), "exec") if block.language == "python" else None
        if file := re.search(r"(?m)^# (\S+\.(py|yaml))$", block.code):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(block.code, "utf-8")
        elif block.exempt or page.stem in CHECKED_ONLY:
            for command, words in commands(block):
                check_options(command, words)
        elif code:
            exec(code, namespace)
        else:
            for command, words in commands(block):
                ct.run(command, *words, *["overwrite=true"] * (command != "train"))
                check_result(command, dict(word.split("=", 1) for word in words if "=" in word))


def check_result(command, options):
    """Check that a command left its model, or a scan or an image that shows something."""
    if command == "train" and "out" in options:
        assert (Path(options["out"]) / "model.ckpt").is_file()
    elif command == "simulate":
        assert ct.read_scan(options["output"]).sinogram.max() > 0
    elif command == "infer" and Path(options["output"]).suffix:
        hu = ct.read_volume(options["output"]).hu
        assert hu.isfinite().all()
        assert hu.std() > 1


def test_the_guide_quotes_what_its_command_prints_for_the_real_walnut(real_data, in_tmp_path, capsys):
    shutil.copyfile(real_data / "measured/walnut_cone/walnut_cone.h5", "walnut_cone.h5")
    Path("walnut.yaml").write_text(guide_block("yaml").code, "utf-8")
    [(command, words)] = commands(guide_block("sh"))
    ct.run(command, *words, "report=false")
    assert guide_block("text").code.removesuffix("…\n") in capsys.readouterr().out


def check_options(command, words):
    """Raise if a command names an option or a preset that does not exist."""
    paths = ["input", "output", "out"]
    overrides = [word for word in to_overrides(words, paths) if "=" in word and not word.startswith("hydra.")]
    if "-m" in words:  # a sweep's first values stand for all
        overrides = [word if "[" in word else word.split(",")[0] for word in overrides]
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        hydra.compose(command, overrides)


def test_every_public_name_and_method_is_in_the_reference_and_every_method_in_the_overview():
    def text(name):
        return (ROOT / name).read_text("utf-8")

    listed = set(re.findall(r"(?m)^::: (\S+)", text("docs/api.md")))
    assert {f"ctlearn.{name}" for name in ct.__all__} <= listed
    assert {f"ctlearn.methods.{name}" for name in set(ct.methods.__all__) - set(ct.__all__)} <= listed
    assert {f"ctlearn.training.{name}" for name in ct.training.__all__} <= listed
    for name in registry.names():
        method = registry.find(name)
        if method.__module__.startswith("ctlearn."):
            assert f"{method.__module__}.{method.__name__}" in listed
            assert f"`{name}`" in text("docs/methods.md")


def test_the_links_of_the_readme_lead_to_files():
    """`make docs` checks those of the manual."""
    targets = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert len(targets) > 10
    assert [target for target in targets if not (ROOT / target).exists()] == []
