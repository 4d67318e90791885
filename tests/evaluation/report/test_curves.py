import csv

from ctlearn.evaluation.report import training_curves
from tests.commands import run


def lines(figure):
    return [[line.get_xydata().tolist() for line in axes.lines] for axes in figure.axes]


def test_a_resumed_run_replaces_what_followed_its_checkpoint_and_phases_stay_apart(tmp_path):
    header = "step,train/loss,val/loss,val/psnr,u1/train,u1/val,u2/train\n"
    logs = {
        2: "9,8,,,8,,\n19,7,,,7,,\n19,,5,30,,5,\n29,6,,,6,,\n39,,4,31,,4,\n49,1e",
        10: "29,6.5,,,6.5,,\n29,,4.5,32,,4.5,\n9,0.5,,,,,0.5\n19,nan,,,,,nan\n",
    }
    for version, rows in logs.items():
        (tmp_path / f"version_{version}").mkdir()
        (tmp_path / f"version_{version}/metrics.csv").write_text(header + rows)
    figures = training_curves(tmp_path)
    assert {caption: lines(figure) for caption, figure in figures.items()} == {
        "Training curves of u1": [
            [[[10, 8], [20, 7], [30, 6.5]], [[20, 5], [30, 4.5]]],
            [[[20, 30], [30, 32]]],
        ],
        "Training curves of u2": [[[[10, 0.5]]]],
    }


def test_training_s_report_shows_the_losses_that_were_logged(tmp_path):
    run("train", "experiment=tiny", "trainer.log_every_n_steps=1", f"out={tmp_path}")
    with (tmp_path / "logs/version_0/metrics.csv").open() as file:
        logged = [float(row["train/loss"]) for row in csv.DictReader(file) if row["train/loss"]]
    ((caption, figure),) = training_curves(tmp_path / "logs").items()
    assert lines(figure)[0][0] == [[step, loss] for step, loss in zip((1, 2, 3, 4), logged, strict=True)]
    assert f'alt="{caption}"' in (tmp_path / "report.html").read_text("utf-8")
