"""Times reading a folder of TIFF views, and counts how often a streamed reconstruction opens each file.

python benchmarks/reading.py [VIEWS ROWS BINS]
"""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import tifffile

import ctlearn as ct
from ctlearn.io.scans.tiff import open_tiffs

CONE = (
    "{type:cone,source_to_center:400,source_to_detector:800,bin_size:1,row_size:1,arc_degrees:360,offset:0}"
)


def main(views: int = 1040, rows: int = 64, bins: int = 256) -> None:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "views")
        folder.mkdir()
        files = [folder / f"v_{k:04}.tif" for k in range(views)]
        for file in files:
            tifffile.imwrite(file, rng.poisson(3e4 * np.exp(-np.hanning(bins)), (rows, bins)).astype("u2"))
        readers = {
            "tifffile": lambda: np.stack([tifffile.imread(file) for file in files]).astype(np.float32),
            "ctlearn": lambda: open_tiffs(folder).read(),
        }
        for reader, read in readers.items():
            start = time.process_time()
            read()
            print(f"{reader}: {time.process_time() - start:.2f} s of CPU")

        opened: Counter[str] = Counter()
        sys.addaudithook(lambda event, arguments: event == "open" and opened.update([str(arguments[0])]))
        options = ["flats=3e4", "method=fbp", "slab=8", "grid.shape=64", "report=false"]
        ct.run("infer", f"input={folder}", f"geometry={CONE}", *options, f"output={name}/volume.npy")
        times = np.mean([opened[str(file)] for file in files])
        print(f"Each file was opened {times:.2f} times. One reading takes two, for header and pixels.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
