"""Task-based image quality, from repeated scans of lesions in a water phantom and in patients."""

import math
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ctlearn.data.cache import Image, Voxels, stored_voxels
from ctlearn.data.channels import comparable
from ctlearn.data.patients import spread
from ctlearn.data.simulated import ground_truth
from ctlearn.errors import InputError, count, number, positive
from ctlearn.evaluation.compare import simulate
from ctlearn.evaluation.lesions import Lesion, scatter, with_lesions
from ctlearn.evaluation.observer import Measurement, detectability, measure, patch_side
from ctlearn.evaluation.running import Methods, reconstruct, rounds
from ctlearn.evaluation.scores import Row
from ctlearn.evaluation.tables import Table
from ctlearn.geometry import Grid
from ctlearn.methods import Method
from ctlearn.methods.fbp import FilteredBackProjection
from ctlearn.physics import Acquisition, Scan
from ctlearn.physics.simulation.inserts import with_inserts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFERENCE = "fbp at full dose"
_FEWEST_LESIONS = 4
# By label and dose: a Measurement for each of the method's seeds.
_Results = dict[str, dict[float, list[Measurement]]]


class _Slice(NamedTuple):
    name: str
    fine: Tensor  # (1, y, x), on the acquisition's `fine_grid`
    truth: Tensor
    margin: float  # mm of soft tissue around each lesion


class QualityTest:
    """Measures each method's TTF, NPS and detectability, and the dose at which it matches full-dose FBP.

    Args:
        diameter: The lesions' diameter in mm. By default it is 6 mm, or three pixels if that is more.
        contrast: The lesions' contrast, in HU.
        repeats: The scans of each slice at each dose, with and without its lesions.
        lesions: The most lesions in one slice.
        patients: The most patients, of whom each gives one slice. With 0, only the phantom is scanned.
        phantom: The water phantom's diameter in mm, which shrinks to fit the grid.
        doses: The doses to scan at beside the acquisition's own, as shares of the full dose.
        full_dose: The photons for each ray of the full dose, which has all of the scanner's views. By
            default it is the upper end of the acquisition's `photons`.
        filter: The filter of the full-dose FBP. The bare ramp's noise aliases to low frequencies wherever
            the pixels are wider than the bins, which would make every other method seem to save dose.
    """

    def __init__(
        self,
        diameter: float | None = None,
        contrast: float = 20,
        repeats: int = 8,
        lesions: int = 32,
        patients: int = 4,
        phantom: float = 300,
        doses: Sequence[float] = (0.25, 0.5, 1, 2),
        full_dose: float | None = None,
        filter: str = "hann",
    ) -> None:
        self.diameter = None if diameter is None else positive("quality.diameter", diameter)
        self.contrast = number("quality.contrast", contrast, low=-900)
        if not self.contrast:
            raise InputError("quality.contrast is the lesions' contrast in HU, and cannot be zero.")
        self.repeats = count("quality.repeats", repeats, low=2)
        self.lesions = count("quality.lesions", lesions)
        self.patients = count("quality.patients", patients, low=0)
        self.phantom = positive("quality.phantom", phantom)
        doses = doses if isinstance(doses, Sequence) else [doses]
        self.doses = [positive("A dose of quality.doses", dose) for dose in doses]
        self.full_dose = None if full_dose is None else positive("quality.full_dose", full_dose)
        self.reference = FilteredBackProjection(filter)
        self._rows: list[Row] = []

    def run(
        self,
        methods: Methods,
        images: Mapping[str, Sequence[Image]],
        acquisitions: Mapping[str, Acquisition],
        seed: int = 0,
        device: torch.device | str = "cpu",
    ) -> None:
        """Scan the phantom and the patients' `images` in each way. The arguments are those of `compare`."""
        for case, acquisition in acquisitions.items():
            if acquisition.grid.ndim == 3 or not acquisition.photons:
                raise InputError(
                    f"quality needs a 2D scan with noise, such as acquisition=low_dose, but has {case}."
                )
        for case, acquisition in acquisitions.items():
            nominal = acquisition.nominal()
            diameter = self.diameter or max(6.0, 3 * max(nominal.grid.spacing))
            full, own_dose, protocols = self._protocols(acquisition)
            plan: list[tuple[float, Acquisition, Mapping[str, Method]]] = [
                (1.0, full, {REFERENCE: self.reference})
            ]
            for dose, protocol in protocols.items():
                plan += [(dose, protocol, group) for group in rounds(methods)]
            subjects = {"phantom": [self._phantom(nominal, diameter)]}
            if self.patients:
                subjects["patients"] = list(self._patients(images, nominal, diameter))
            for subject, slices in subjects.items():
                placed = [(one, self._place(one, nominal, diameter, seed)) for one in slices]
                lesions = sum(len(own) for _, own in placed)
                if lesions < _FEWEST_LESIONS:
                    warnings.warn(
                        f"{case}: Only {lesions} lesions of {diameter:.3g} mm find room in the {subject}, "
                        f"and quality needs {_FEWEST_LESIONS}.",
                        stacklevel=2,
                    )
                    continue
                results: _Results = defaultdict(lambda: defaultdict(list))
                for dose, protocol, group in tqdm(
                    plan, f"Lesions in the {subject}", leave=False, disable=None
                ):
                    found = [
                        self._scan(one, own, protocol, group, seed, device) for one, own in placed if own
                    ]
                    for label in group:
                        results[label][dose].append(Measurement.joined([each[label] for each in found]))
                facts = {
                    "acquisition": case,
                    "object": subject,
                    "diameter": diameter,
                    "contrast": self.contrast,
                }
                facts |= {"lesions": lesions, "repeats": self.repeats, "filter": self.reference.filter}
                self._rows += [facts | _row(label, results, own_dose) for label in (*methods, REFERENCE)]

    def rows(self) -> list[Row]:
        """Return a row for each acquisition, object and method, as `table` and `figures` show it."""
        return self._rows

    def table(self) -> Table:
        header = ["acquisition", "object", "method", "dose, %", "noise, HU", "NPS mean, 1/mm"]
        header += ["TTF 50 %, 1/mm", "d′", "matching dose, %"]
        cells = []
        for row in self._rows:
            matching = f"{row['matching']} {100 * row['matching_dose']:.3g}".removeprefix("= ")
            if row["matching"] == "=" and row["method"] != REFERENCE:
                matching += f" ± {100 * row['matching_dose_error']:.0f}"
            half = f"{row['ttf_50']:.3f}"
            if math.isnan(row["ttf_50"]):
                half = f"> {row['ttf_frequencies'][-1]:.3f}" if row["ttf"][0] > 0.5 else "none"
            cells.append([row["acquisition"], row["object"], row["method"], f"{100 * row['dose']:.3g}"])
            cells[-1] += [f"{row['noise']:.1f}", f"{row['mean_frequency']:.3f}", half]
            cells[-1] += [f"{row['detectability']:.2f} ± {row['detectability_error']:.2f}", matching]
        sizes = " or ".join(dict.fromkeys(f"{row['diameter']:.3g}" for row in self._rows))
        note = (
            f"The lesions have {sizes} mm and {self.contrast:+g} HU. At the matching dose, a channelised "
            f"Hotelling observer has the d′ that it has with FBP ({self.reference.filter}) at the full dose. "
            "± is the standard error."
        )
        return Table("Task-based image quality", header, cells, 3, note)

    def figures(self) -> dict[str, "Figure"]:
        """Return the plots of the TTF, the NPS and d′ over the dose, for each acquisition and object."""
        from matplotlib.figure import Figure  # slow to import

        figures = {}
        for case, subject in dict.fromkeys((row["acquisition"], row["object"]) for row in self._rows):
            figure = Figure((11, 3.4), layout="constrained")
            transfer, noise, observer = figure.subplots(1, 3)
            own = [row for row in self._rows if (row["acquisition"], row["object"]) == (case, subject)]
            for row in own:
                style = "k--" if row["method"] == REFERENCE else ".-"
                transfer.plot(row["ttf_frequencies"], row["ttf"], style)
                noise.plot(row["frequencies"], row["nps"], style)
                if row["method"] == REFERENCE:
                    observer.axhline(row["detectability"], color="k", linestyle="--")
                else:
                    observer.plot(np.multiply(row["doses"], 100), row["detectabilities"], style)
            legend = figure.legend(
                transfer.lines, [row["method"] for row in own], loc="outside right upper", fontsize="small"
            )
            for text in legend.get_texts():
                text.set_parse_math(False)  # a label may be a path with a $ in it
            transfer.set(xlabel="frequency, 1/mm", ylabel="TTF", xlim=0, ylim=0)
            noise.set(xlabel="frequency, 1/mm", ylabel="NPS, HU² mm²", xlim=0, ylim=0)
            observer.set(xlabel="dose, % of the full dose", ylabel="d′", xlim=0, ylim=0)
            figures[f"Lesions in the {subject}, {case}"] = figure
        return figures

    def _protocols(self, acquisition: Acquisition) -> tuple[Acquisition, float, dict[float, Acquisition]]:
        """Return the full-dose scan, the acquisition's own dose, and the acquisition at every dose."""
        nominal = acquisition.nominal()
        photons = self.full_dose or acquisition.photons.high
        full = nominal.replace(views=None, arc_degrees=None, truncation=0, photons=photons)
        at_full_dose = photons * len(full.geometry) / len(nominal.geometry)
        own = float(f"{nominal.photons.nominal / at_full_dose:.6g}")
        doses = sorted({own, *self.doses})
        return full, own, {dose: nominal.replace(photons=dose * at_full_dose) for dose in doses}

    def _phantom(self, acquisition: Acquisition, diameter: float) -> _Slice:
        grid = acquisition.grid
        disc = Lesion(tuple(grid.center), min(self.phantom, 0.9 * min(grid.size)), 0)
        fine, truth = (acquisition.water * disc.share(own)[None] for own in (acquisition.fine_grid, grid))
        truth = with_inserts(acquisition.inserts, truth, grid, acquisition.water)
        return _Slice("phantom", fine, truth, _reach(diameter, grid))

    def _patients(
        self, images: Mapping[str, Sequence[Image]], acquisition: Acquisition, diameter: float
    ) -> Iterator[_Slice]:
        """Yield some patients' middle slices. Of a pair, it is the full-dose image that is scanned."""
        for name in spread(list(images), self.patients):
            hu, spacing = stored_voxels(spread(images[name], 1)[0])
            _, fine, truth = ground_truth([Voxels(hu[:1], spacing)], acquisition)  # type: ignore[list-item]
            yield _Slice(name, fine, truth, diameter)

    def _place(self, image: _Slice, acquisition: Acquisition, diameter: float, seed: int) -> list[Lesion]:
        """Return lesions in soft tissue. They lie anywhere within a pixel, so that aliases cancel."""
        rng = np.random.default_rng([seed, zlib.crc32(image.name.encode()), 2])
        geometry, grid = acquisition.measured, acquisition.grid
        empty = Scan(torch.zeros(geometry.shape), geometry, grid, water=acquisition.water, validate=False)
        kinds = [(diameter, self.contrast)] * self.lesions
        apart = _reach(diameter, grid) / diameter + 0.5  # so that none enters another's patch
        lesions = scatter(image.truth[0], empty, kinds, rng, image.margin, apart)
        shifts = rng.uniform(-0.5, 0.5, (len(lesions), 2)) * grid.spacing
        return [one._replace(center=tuple(one.center + by)) for one, by in zip(lesions, shifts, strict=True)]

    def _scan(
        self,
        image: _Slice,
        lesions: list[Lesion],
        acquisition: Acquisition,
        methods: Mapping[str, Method],
        seed: int,
        device: torch.device | str,
    ) -> dict[str, Measurement]:
        """Return each method's measurement of one slice's repeated scans."""
        rngs = [
            np.random.default_rng([seed, zlib.crc32(image.name.encode()), k, 3]) for k in range(self.repeats)
        ]
        healthy = simulate(acquisition, image.fine.to(device), rngs)
        found = {}
        scans = (healthy, with_lesions(healthy, [lesions], acquisition))
        for label, method in methods.items():
            errors = []
            for scan in scans:
                result = reconstruct(method.to(device), scan)
                errors.append((comparable(result.image, result, scan) - image.truth) * (1000 / scan.water))
            absent, present = errors
            found[label] = Measurement.joined(
                [measure(absent, present, one, healthy.grid) for one in lesions]
            )
        return found


def _reach(diameter: float, grid: Grid) -> float:
    """Return the distance in mm from a lesion to the corners of its patch."""
    return patch_side(diameter, grid) / 2 * math.hypot(*grid.spacing)


def _row(label: str, results: _Results, own_dose: float) -> Row:
    """Return a method's figures at the acquisition's own dose, and its detectability at every dose."""
    by_dose = results[label]
    dose = 1.0 if label == REFERENCE else own_dose
    pooled = Measurement.joined(by_dose[dose])
    ttf_frequencies, ttf = pooled.ttf()
    frequencies = pooled.frequencies[0]
    nps = pooled.nps.mean(0)
    lesions = len(by_dose[dose][0].responses)

    def observed(seeds: list[Measurement], kept: np.ndarray) -> float:
        return float(np.mean([detectability(one.responses[kept]) for one in seeds]))

    def matching(kept: np.ndarray) -> tuple[str, float]:
        curve = {each: observed(seeds, kept) for each, seeds in by_dose.items()}
        return matching_dose(curve, observed(results[REFERENCE][1.0], kept))

    every = np.arange(lesions)
    relation, matched = ("=", 1.0) if label == REFERENCE else matching(every)
    return {
        "method": label,
        "dose": dose,
        "noise": math.sqrt(pooled.variance.mean()),
        "mean_frequency": float((frequencies * nps).sum() / max(nps.sum(), 1e-30)),
        "ttf_50": _first_crossing(ttf_frequencies, -ttf, -0.5),
        "detectability": observed(by_dose[dose], every),
        "detectability_error": _jackknife(lambda kept: observed(by_dose[dose], kept), lesions),
        "matching": relation,
        "matching_dose": matched,
        "matching_dose_error": _jackknife(lambda kept: matching(kept)[1], lesions),
        "ttf_frequencies": ttf_frequencies.tolist(),
        "ttf": ttf.tolist(),
        "frequencies": frequencies.tolist(),
        "nps": nps.tolist(),
        "doses": list(by_dose),
        "detectabilities": [observed(seeds, every) for seeds in by_dose.values()],
    }


def matching_dose(curve: Mapping[float, float], target: float) -> tuple[str, float]:
    """Return "=" and the least dose at which d′ reaches the target, as a power law between two doses.

    Nothing is extrapolated: "<" comes with the lowest dose that was scanned, and ">" with the highest.

    >>> matching_dose({0.25: 1.0, 1.0: 2.0}, 2**0.5), matching_dose({0.25: 1.0, 1.0: 2.0}, 3)
    (('=', 0.5), ('>', 1.0))
    """
    doses = sorted(curve)
    logs = np.log(np.maximum([*(curve[dose] for dose in doses), target], 1e-12))
    if logs[0] >= logs[-1]:
        return "<" if logs[0] > logs[-1] else "=", doses[0]
    crossing = _first_crossing(np.log(doses), logs[:-1], logs[-1])
    return (">", doses[-1]) if math.isnan(crossing) else ("=", round(math.exp(crossing), 6))


def _first_crossing(x: np.ndarray, y: np.ndarray, level: float) -> float:
    """Return the x at which y first rises to the level, or NaN if it starts above or stays below."""
    k = int(np.argmax(y >= level))
    return float(np.interp(level, y[k - 1 : k + 1], x[k - 1 : k + 1])) if k else math.nan


def _jackknife(statistic: Callable[[np.ndarray], float], lesions: int) -> float:
    """Return the standard error of a statistic of some lesions' indices, by leaving out each in turn."""
    values = [statistic(np.delete(np.arange(lesions), k)) for k in range(lesions)]
    return float(np.std(values) * math.sqrt(lesions - 1))
