"""The accuracy of K-edge imaging against exact chords and xraydb: python -m benchmarks.k_edge [PICTURE]"""

import sys

import ctlearn as ct
from tests.k_edge import fan, regions, vials

result = ct.load("framelet", agents=["I", "Gd"]).reconstruct(scan := vials(*fan(256)))
print("| region | true I, Gd | I | Gd | worst voxel of I, Gd |\n" + "|---" * 5 + "|")
for name, (inside, *truth) in regions(scan.grid, 3).items():
    found = [image[inside] for image in result.concentrations.values()]
    means = " | ".join(f"{values.mean():.2f} ± {values.std():.2f}" for values in found)
    worst = ", ".join(f"{(values - true).abs().max():.2f}" for values, true in zip(found, truth, strict=True))
    print(f"| {name} | {truth[0]}, {truth[1]} | {means} | {worst} |")
if sys.argv[1:]:
    result.figures()["Contrast agents"].savefig(sys.argv[1], dpi=70)
