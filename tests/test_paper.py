"""docs/paper.md, from a method in the user's own folder to the table and the figure, on a tiny scanner."""

import csv
import json
import re
import shlex
import sys
from pathlib import Path

import pytest
from PIL import Image

import ctlearn as ct
from tests.commands import CONFIGS, ROOT
from tests.studies import write_study


@pytest.mark.usefixtures("in_tmp_path", "registries")
def test_the_guide_leads_from_a_method_through_a_sweep_to_the_table_and_the_figure(monkeypatch, request):
    page = (ROOT / "docs/paper.md").read_text("utf-8")
    page = page.replace("sparse_128", "tiny").replace("max_steps=300", "max_steps=1").replace("\\\n", "")
    Path("my_method.py").write_text(re.search(r"(?s)```python\n(.*?)```", page)[1])
    monkeypatch.syspath_prepend(Path.cwd())
    request.addfinalizer(lambda: sys.modules.pop("my_method", None))
    write_study(Path("data"))
    train, evaluate = (shlex.split(line) for line in re.findall(r"(?m)^ctlearn-(.*)", page))

    ct.run(train[0], *CONFIGS, *train[1:], "data.test=[a,b]", "slices=1", "training.batch_size=2")
    assert "val/psnr" in Path("runs/sweep/ranking.txt").read_text()
    del ct.methods.common.registry._METHODS["my_method.Unrolled"]  # as in another process
    ct.run(*evaluate)

    with Path("runs/paper/table.csv").open() as file:
        rows = list(csv.DictReader(file))
    ours = [f"Ours training.loss.weight={weight}" for weight in (0, 1)]
    assert [(row["method"], row["seeds"]) for row in rows] == [
        ("FBP", "1"),
        ("TV", "1"),
        *((label, "3") for label in ours),
    ]
    assert {(row["baseline"], row["patient_count"], row["slice_count"]) for row in rows} == {("TV", "2", "6")}
    assert float(rows[-1]["psnr_seed_sd"]) > 0
    assert 0 < float(rows[-1]["mae_p"]) < 1
    assert f"{float(rows[-1]['psnr']):.2f}" in Path("runs/paper/table.tex").read_text("utf-8")
    shown = json.loads(Path("runs/paper/metrics.json").read_text())["images"]
    assert [image["method"] for image in shown] == [None, "FBP", "TV", *ours]
    assert Image.open("runs/paper/figure.png").width > 5 * 500
