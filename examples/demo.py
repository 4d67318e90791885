"""Train on phantoms, then reconstruct a few-view scan of a real head slice with it, and with `universal`."""

import sys
from pathlib import Path

from pydicom.data import get_testdata_file

import ctlearn as ct
from ctlearn.evaluation import tables
from ctlearn.evaluation.compare import compare
from ctlearn.evaluation.report import write_comparison_report


class Head:
    """A 512² slice that comes with pydicom."""

    def read(self):
        return ct.read_volume(get_testdata_file("J2K_pixelrep_mismatch.dcm", download=False)), None


def main() -> None:
    out = Path("runs/demo")
    try:
        ct.run("train", "experiment=demo", f"out={out}", *sys.argv[1:])
    except ct.InputError as error:
        sys.exit(f"Error: {error}")

    unet = ct.load(out / "model.ckpt")
    scans = {str(unet.acquisition): unet.acquisition}
    methods = {"fbp": ct.load("fbp"), "unet": unet, "tv": ct.load("tv"), "universal": ct.load("universal")}
    comparison = compare(methods, {"head": [Head()]}, scans)
    write_comparison_report(out / "head.html", comparison, "A real slice, after training on phantoms", {})
    psnr = {row["method"]: row["psnr"] for row in comparison.rows}
    print(f"\nA real head slice:\n{tables.summary(comparison.rows)}")
    print(f"The network that was just trained gains {psnr['unet'] - psnr['fbp']:.1f} dB over FBP.")
    print(f"The pretrained universal gains {psnr['universal'] - psnr['tv']:.1f} dB over TV.")
    print(f"The report is {(out / 'head.html').resolve()}")


if __name__ == "__main__":
    main()
