"""Draw the README's picture: a measured walnut from all of its views, and from an eighth of them.

python examples/walnut.py FOLDER PICTURE [METHOD…], where FOLDER is `measured` of docs/development.md.
The methods for the sparse scan are fbp, tv and universal by default.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import ctlearn as ct

GEOMETRY = {
    "type": "cone",
    "source_to_center": 210.66,
    "source_to_detector": 553.74,
    "bin_size": 0.4,
    "row_size": 0.4,
    "dataset": "line_integrals",
    "axes": ["view", "-row", "bin"],
    "angles": "angles_degrees",
    "angle_unit": "degrees",
}
EVERY = 8  # of the views, one in so many is kept
SLICES = 8  # around the source's plane, which the sparse scan is reconstructed in


def main(folder: Path, picture: str, methods: list[str]) -> None:
    path = folder / "walnut_cone/walnut_cone.h5"
    scan = ct.read_scan(path, GEOMETRY)
    volume = ct.load("fbp").reconstruct(scan).image
    middle = len(volume) // 2
    panels = {
        f"FDK, {len(scan.geometry)} views": volume[:, volume.shape[1] // 2].flip(0),
        "the same, across the axis": volume[middle],
    }

    thin = ct.read_scan(path, GEOMETRY, crop={"rows": [middle - SLICES, middle + SLICES - 1]})
    grid = ct.Grid((SLICES, *scan.grid.shape[1:]), scan.grid.spacing)
    sparse = ct.Scan(thin.sinogram[::EVERY], thin.geometry[::EVERY], grid)
    for name in methods:
        title = {"fbp": "FDK", "tv": "TV"}.get(name, name)
        panels[f"{title}, {len(sparse.geometry)} views"] = (
            ct.load(name).reconstruct(sparse).image[SLICES // 2]
        )

    figure = Figure((2.7 * len(panels), 3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=0.065)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(picture, dpi=110, pil_kwargs={"quality": 88})


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:] or ["fbp", "tv", "universal"])
