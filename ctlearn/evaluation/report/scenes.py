"""What one viewer shows: images on a common grid, the maps laid over them, and their units and directions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from ctlearn.evaluation.compare import Example
from ctlearn.physics import Reconstruction, Scan, to_hu
from ctlearn.physics.audit import THRESHOLD, Audit, audit
from ctlearn.physics.units import BODY_HU, WATER

SOFT_TISSUE = (40.0, 400.0)  # level and width, in HU

# A volume that need not be in memory: a function from an index along z to that slice, or None if it has none.
Slices = Callable[[int], np.ndarray | None]


class Layer(NamedTuple):
    """An image in HU, a map to lay over all images, or the audit of the image that has the same name."""

    role: Literal["image", "map", "audit"]
    name: str
    read: Slices
    unit: str
    precision: float  # to which the page rounds its values
    limits: tuple[float, float] = (0.0, 1.0)  # the sizes at which an overlay appears, and has its full colour


class Finding(NamedTuple):
    """What the audit of one image found, and the (z, y, x) index of its largest deviation."""

    verdict: str
    worst: tuple[int, ...]


class Streamed(NamedTuple):
    """A result read slice by slice. Its Reconstruction holds a few, and the audit of those `sampled`."""

    shape: tuple[int, ...]
    affine: np.ndarray
    volumes: Mapping[str, Slices]  # by name, and the image's is empty
    overlays: Mapping[str, str]
    sampled: Sequence[int] = ()


@dataclass
class Scene:
    """The layers of one viewer, which opens with the last image on the right and `beside` on the left."""

    title: str
    shape: tuple[int, ...]  # (z, y, x)
    affine: np.ndarray  # from an (x, y, z, 1) index to millimetres
    window: tuple[float, float]
    water: float | None  # the attenuation of 0 HU, unless the images differ in it
    hounsfield: bool  # whether HU mean something for this object
    patient: bool  # whether the affine is known to give a patient's left, back and head
    beside: str | None = None
    reference: str | None = None
    layers: list[Layer] = field(default_factory=list)
    findings: dict[str, Finding] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def spacing(self) -> list[float]:
        """(z, y, x), in mm."""
        return [float(step) for step in np.linalg.norm(self.affine[:3, 2::-1], axis=0)]

    def add_image(self, name: str, read: Slices) -> None:
        if self.hounsfield or self.water is None:
            precision = min(1.0, _power_of_ten(self.window[1] / 200))
        else:  # a round number in 1/mm
            precision = _power_of_ten(self.window[1] / 500 * self.water / 1000) * 1000 / self.water
        self.layers.append(Layer("image", name, read, "HU", precision))

    def add_map(self, name: str, read: Slices, unit: str, top: float) -> None:
        """`top` is the value that gets the full colour."""
        self.layers.append(Layer("map", name, read, unit, _power_of_ten(top / 100), (top / 10, top)))

    def add_audit(self, name: str, found: Audit, slices: Sequence[int] | None = None) -> None:
        """`slices` are those that the audit covers, if not all."""
        deviations, summary = _stack(found.map), found.summary()
        slices = slices or range(len(deviations))
        k = int(np.argmax([np.abs(image).max() for image in deviations]))
        y, x = np.unravel_index(np.abs(deviations[k]).argmax(), deviations.shape[1:])
        read = dict(zip(slices, deviations, strict=True)).get
        self.layers.append(Layer("audit", name, read, "σ", 0.1, (THRESHOLD, 2 * THRESHOLD)))
        # Not the number of regions: one streak across the image would count for less than two specks.
        flagged = 100 * float(found.flagged.float().mean())
        verdict = f"residual {summary['residual']:.3g}, {float(f'{flagged:.2g}'):g} % of the image flagged"
        if found.misfit is not None:
            verdict += f". {found.verdict().text.removesuffix('.')}"
        self.findings[name] = Finding(verdict, (slices[k], int(y), int(x)))

    def planes(self) -> list[dict[str, str]]:
        """Return the name of the plane across z, y and x, and where each of its edges faces.

        A thin stack has only the first. As radiologists view them, y runs down the screen and z up.
        """
        z, y, x = (self.affine[:3, k] / np.linalg.norm(self.affine[:3, k]) for k in (2, 1, 0))
        found = []
        for name, right, up, edges in (
            ("xy", x, -y, "−x +x −y +y"),
            ("xz", x, z, "−x +x +z −z"),
            ("yz", y, z, "−y +y +z −z"),
        ):
            if self.patient:
                name = ("sagittal", "coronal", "axial")[int(np.abs(np.cross(right, up)).argmax())]
                edges = " ".join(map(_letters, (-right, right, up, -up)))
            found.append(
                dict(zip(("name", "left", "right", "top", "bottom"), (name, *edges.split()), strict=True))
            )
        return found if self.shape[0] >= 4 else found[:1]


def reconstruction_scene(result: Reconstruction, streamed: Streamed | None = None) -> Scene:
    """Return the scene of an image with its stages, its companions and its audit."""
    scan, image = result.scan, result.volume()
    stages = [name for name, stage in result.image_stages().items() if not stage.equal(result.image)]
    companions, units = result.companions(), streamed.overlays if streamed else result.overlays()
    others = {name: result.volume(name) for name in stages} | companions
    arrays = {name: _stack(volume.hu) for name, volume in ({"": image} | others).items()}
    shape, affine = (streamed.shape, streamed.affine) if streamed else (image.hu.shape, image.affine.numpy())
    readers = streamed.volumes if streamed else {name: array.__getitem__ for name, array in arrays.items()}

    scene = _empty_scene("", arrays[""], scan, shape, affine, scan.placement is not None)
    if companions.keys() - units.keys():  # each may be in HU against a water of its own
        scene.water, scene.hounsfield = None, True
    tops = {name: _top(arrays[name]) for name in units if name in arrays}
    for name in others:
        if arrays[name].shape != image.hu.shape:
            scene.notes.append(f"{name} is on another grid, and is not shown.")
        elif name in units:  # one scale for each unit, or the noise of an absent agent would fill its own
            top = max(top for other, top in tops.items() if units[other] == units[name])
            label = name.removesuffix(f"_{units[name]}".replace("/", "_per_"))  # as a file's name spells it
            scene.add_map(label, readers[name], units[name], top or 1.0)
        else:
            scene.add_image(name, readers[name])
    scene.add_image(name := _unused("image", others), readers[""])
    scene.add_audit(name, result.audit, streamed.sampled if streamed else None)
    if streamed and len(streamed.sampled) < shape[0]:
        scene.notes.append(f"The audit covers {len(streamed.sampled)} of the {shape[0]} slices.")
    return scene


def example_scene(example: Example) -> Scene:
    """Return the scene of one scan by several methods, with their audits and any reference."""
    scan, known = example.scan, example.reference is not None
    seen, reference = scan.geometry.sees(scan.grid), _unused("reference", example.images)
    images = {reference: example.reference, **example.images}.items()
    hu = {name: _stack(to_hu(x.cpu() * seen, scan.water)) for name, x in images if x is not None}
    best = hu[reference if known else [*hu][-1]]
    title, placed = f"{example.patient}, {example.acquisition}", known or scan.placement is not None
    scene = _empty_scene(title, best, scan, best.shape, scan.affine().numpy(), placed)
    scene.reference, scene.beside = reference if known else None, next(iter(hu)) if len(hu) > 1 else None
    for name, array in hu.items():
        scene.add_image(name, array.__getitem__)
    for name, image in example.images.items():
        scene.add_audit(name, audit(image.to(scan.sinogram.device), scan))
    return scene


def window_for(hu: Tensor | np.ndarray) -> tuple[float, float]:
    """Return a level and a width in HU: those for soft tissue, unless the object is of other matter."""
    values = np.asarray(hu).reshape(-1, *hu.shape[-2:])
    sample = np.nan_to_num(values[len(values) // 10 :: -(-len(values) // 5)], nan=-1000, posinf=0, neginf=0)
    # Means over blocks, since noise would scatter tissue out of its range, and other matter into it.
    rows, columns = (max(1, n // 96) for n in sample.shape[1:])
    cut = sample[:, : sample.shape[1] // rows * rows, : sample.shape[2] // columns * columns]
    means = cut.reshape(len(cut), -1, rows, cut.shape[2] // columns, columns).mean((2, 4))
    soft = ((means > -200) & (means < 250)).mean()
    if soft > 0.02 and soft > 0.4 * (means > BODY_HU).mean():
        return SOFT_TISSUE
    low, high = np.percentile(sample[:, :: -(-rows // 4), :: -(-columns // 4)], [0.5, 99.9])
    return float(low + high) / 2, max(float(high - low), 1e-3)


def _empty_scene(
    title: str, hu: np.ndarray, scan: Scan, shape: tuple[int, ...], affine: np.ndarray, placed: bool
) -> Scene:
    """A scan always has a `water`, so its default says nothing, and the values have to tell."""
    window = window_for(hu)
    tissue, from_dicom = window == SOFT_TISSUE, bool(scan.source)
    hounsfield, patient = tissue or from_dicom or scan.water != WATER, from_dicom or (tissue and placed)
    return Scene(title, tuple(shape), affine, window, scan.water, hounsfield, patient)


def _top(values: np.ndarray) -> float:
    """Return a round number near a map's highest values, however few voxels have them."""
    peak = values.max()
    return float(f"{np.percentile(values[values >= peak / 4], 95):.2g}") if peak > 0 else 0.0


def _letters(direction: np.ndarray) -> str:
    """Return DICOM's letters for a direction in LPS: the main one, and any that it leans toward."""
    axes = [k for k in np.argsort(-np.abs(direction)) if abs(direction[k]) > 0.25]
    return "".join(("RL", "AP", "FH")[k][int(direction[k] > 0)] for k in axes)


def _stack(image: Tensor) -> np.ndarray:
    return image.detach().cpu().float().reshape(-1, *image.shape[-2:]).numpy()


def _power_of_ten(limit: float) -> float:
    return float(10 ** math.floor(math.log10(limit)))


def _unused(name: str, taken: Mapping[str, object]) -> str:
    return _unused(f"{name}′", taken) if name in taken else name
