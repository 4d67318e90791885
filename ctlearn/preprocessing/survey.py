"""Finds what a scan needs, once, from a few of its rows in all views and a few of its views in all rows."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ctlearn.errors import InputError, dims, flag, number
from ctlearn.geometry import ConeBeam, FanBeam, ParallelBeam, PoseBeam, leaning
from ctlearn.geometry.detector import source_row
from ctlearn.physics.scan import Scan
from ctlearn.preprocessing import axis, calibration, hardening, level, scatter, tilt
from ctlearn.preprocessing.broad_rings import BroadRings
from ctlearn.preprocessing.cleaning import BLOCK, Cleaning
from ctlearn.preprocessing.defects import FEWEST_VIEWS
from ctlearn.preprocessing.phase import Paganin
from ctlearn.preprocessing.raw import OPAQUE, RawSource
from ctlearn.preprocessing.repair import FEWEST_BINS, Repair, view_order
from ctlearn.preprocessing.rings import WIDTHS, striped_widths
from ctlearn.preprocessing.rows import by_rows, lines_of, nearest_rows, plane_of, rows_with_object
from ctlearn.preprocessing.zingers import has_zingers

AUTO = "auto"

_FEWEST_ROWS, _MOST_ROWS = 2, 8  # in the sample
_READINGS = 1 << 22  # that it holds, within those limits
_HIGHEST_AIR = 0.5  # a flat margin with a higher line integral is a holder's
_HIGHEST_NOMINAL_AIR = 1.2  # likewise, where one number stands for the flats
_UNEVEN = 0.1  # a material that varies by more than this after its correction is hardly one material
_UPRIGHT = 5.0  # degrees of lean up to which the source's plane still shows the axis
_STATED = 2.0  # bins by which the axis must miss a stated one for a warning


class Survey:
    """Sets up a `Cleaning` as the options and the scan itself ask.

    `findings` gets a sentence for each thing that was found and done, and `doubts` one for each warning.
    An option that nobody has set is auto, except in a finished source, where a flaw only draws a warning.
    """

    def __init__(self, cleaning: Cleaning, options: Mapping[str, Any]) -> None:
        self.cleaning = cleaning
        self.options = options
        self.source = cleaning.source
        self.window = cleaning.window
        self.findings = self.source.findings
        self.doubts: list[str] = []
        self._axis_in_doubt = False
        self._stated_offset = 0.0
        self._calibrates = flag("calibrate", options.get("calibrate", False))
        self._lean = number("lean, in degrees,", options.get("lean", 0), -89, 89)
        self._roll: float | None = None  # degrees, as stated or as the views show it
        self._switches = {name: _switch(name, options.get(name)) for name in ("air", "rings", "zingers")}

    def run(self) -> None:
        cleaning = self.cleaning
        self.source.check(self._spread(self.window.rows))
        if "phase" in self.options and self.options["phase"] is not False:
            cleaning.phase = Paganin.of(self.options["phase"], cleaning.geometry, self.window.slice_spacing)
        self._state_axis()
        self._stated_offset = cleaning.offset
        stored = self._rows_with_object()
        sample = cleaning.levelled(stored)
        if self._level(lines_of(sample)):
            sample = cleaning.levelled(stored)
        sample = self._pixels_and_zingers(sample)
        self._tilt()
        self._axis(self._central(sample, stored))
        sample = self._stripes(sample)
        central = self._central(sample, stored)
        self._broad_rings(central)
        if cleaning.phase is not None:
            self.findings.append(
                f"Paganin's filter retrieved the phase, over {cleaning.phase.bins:.3g} bins."
            )
        self._hardening(central)
        self._geometry(central)
        self._scatter()

    @property
    def _plane(self) -> ParallelBeam | FanBeam | None:
        return plane_of(self.cleaning.geometry)

    def _acts(self, name: str) -> bool:
        """Return whether a flaw that shows is corrected."""
        return self.options.get(name, not self.source.finished) is not False

    def _advise(self, name: str, flaw: str) -> None:
        self.doubts.append(f"{flaw} Set {name}=auto to correct that, or {name}=false to keep it.")

    def _spread(self, rows: range) -> range:
        """Return a few of some rows, evenly spread."""
        fitting = _READINGS // (len(self.source.geometry) * self.source.geometry.bins)
        step = max(1, math.ceil(len(rows) / np.clip(fitting, _FEWEST_ROWS, _MOST_ROWS)))
        return rows[(len(rows) - 1) % step // 2 :: step]

    def _rows_with_object(self) -> range | None:
        """Return a few stored rows, spread over those that show the object."""
        rows = self.window.rows
        if self._spread(rows) == rows or not isinstance(self.source, RawSource):
            return self._spread(rows) or None
        views = np.unique(np.linspace(0, len(self.source.geometry), 4, endpoint=False).astype(int))
        lines = lines_of(self.cleaning.levelled(rows, views))
        found = rows_with_object(lines.reshape(-1, len(rows), *lines.shape[1:])[0])
        return self._spread(rows[found[0] : found[-1] + 1])

    def _level(self, lines: np.ndarray) -> bool:
        """Leave out the views of no use, and find the air in the others. Return whether any changes."""
        cleaning, source = self.cleaning, self.source
        counts = source.counts if isinstance(source, RawSource) else None
        unknown = counts is not None and counts.flats is None
        if not self._acts("air") and not unknown:
            return False
        lost = np.zeros(lines.shape[1], bool)
        scaled = lines.max() > OPAQUE
        if isinstance(source, RawSource) and not scaled:
            lost = source.dark_views | level.views_without_beam(lines)
            self._note_lost(lost, "had no beam")
        empty = np.zeros_like(lost)
        empty[~lost] = level.views_without_sample(lines[:, ~lost])
        self._note_lost(empty, "show no sample")
        cleaning.views = np.flatnonzero(~lost & ~empty)
        if len(cleaning.views) < len(lost):
            cleaning.geometry = cleaning.geometry[cleaning.views]

        nominal = counts is not None and (counts.flats is None or counts.flats.nominal)
        highest = _HIGHEST_NOMINAL_AIR if nominal else _HIGHEST_AIR
        one_detector = len(source.leading) + source.geometry.ndim <= 3 and "spectrum" not in cleaning.changes
        levels = None
        if one_detector and not scaled and not source.spectral:
            levels = level.air_levels(
                lines[:, cleaning.views], math.inf if self.options.get("air") is True else highest
            )
        if levels is None and (unknown or self._switches["air"] is True):
            raise InputError(
                "The views show no air beside the sample, so the beam's level is unknown. Set flats= to the "
                "flat images, or to the count without an object."
            )
        if levels is not None and levels.any():
            cleaning.levels = np.zeros(len(lost), np.float32)
            cleaning.levels[cleaning.views] = levels
            low, high = f"{levels.min():.3f}", f"{levels.max():.3f}"
            self.findings.append(f"Air read {low if low == high else f'{low} to {high}'}, and was set to 0.")
        elif counts is not None and np.quantile(lines[..., ::7], 0.9) < -0.05:
            self.doubts.append("Its views are brighter than the flats: check flats=.")
        return cleaning.levels is not None or len(cleaning.views) < len(lost)

    def _note_lost(self, lost: np.ndarray, cause: str) -> None:
        if lost.any():
            first = int(lost.argmax())
            self.doubts.append(
                f"{lost.sum()} of its {len(lost)} views {cause}, from view {first} on. They were left out."
            )

    def _stored_axis(self) -> float:
        """Return the axis's bin in the cropped rows, before they are binned."""
        center = (self.cleaning.geometry.bins - 1) / 2 - self.cleaning.offset
        return (center + 0.5) * self.window.binning - 0.5

    def _pixels_and_zingers(self, sample: Scan) -> Scan:
        """Decide which bad pixels and zingers are repaired, and return the sample without them."""
        beam = sample.geometry
        if len(beam) < FEWEST_VIEWS or beam.bins < FEWEST_BINS:
            if True in (self._switches["rings"], self._switches["zingers"]):
                raise InputError(
                    f"Telling rings and zingers from the object takes {FEWEST_VIEWS} views of {FEWEST_BINS} "
                    f"bins, not {len(beam)} of {beam.bins}. Leave those options out."
                )
            self._switches |= {"rings": False, "zingers": False}
        if sample.sinogram.max() > OPAQUE:  # in an unknown unit, no flaw can be judged
            self._switches = {name: value is True for name, value in self._switches.items()}
        rings, zingers = self._switches["rings"], self._switches["zingers"]
        order, step = view_order(beam)
        many = zingers is True or (zingers == AUTO and has_zingers(lines_of(sample)[:, order], step))
        repair = Repair(self._stored_axis(), pixels=bool(rings), zingers=bool(zingers), sensitive=many)
        repaired, tally = repair(sample)
        self.cleaning.repair = replace(
            repair,
            pixels=repair.pixels and self._acts("rings"),
            zingers=repair.zingers and self._acts("zingers"),
        )
        rows = len(lines_of(sample))
        if tally.zingers:
            rate = f"About one reading in {sample.sinogram.numel() // tally.zingers:,} is a zinger"
            if self._acts("zingers"):
                self.findings.append(f"{rate}. They were removed.")
            elif many:
                self._advise("zingers", f"{rate}, which makes a streak.")
        if tally.pixels:
            found = f"{tally.pixels} of {rows * beam.bins} pixels that were looked at are stuck or erratic."
            if self._acts("rings"):
                self.findings.append(f"{found} Such pixels were interpolated.")
            else:
                self._advise("rings", found)
                self._switches["rings"] = False
        return repaired

    def _stripes(self, sample: Scan) -> Scan:
        """Decide which narrow stripes are removed, and return the sample without them."""
        rings, center = self._switches["rings"], self._stored_axis()
        if not rings or (self._axis_in_doubt and rings is not True):  # it may be all layers
            return sample
        lines = lines_of(sample)[:, view_order(sample.geometry)[0]]
        widths = WIDTHS if rings is True else tuple(striped_widths(lines, center, sample.geometry.arc))
        repaired, tally = Repair(center, stripes=True, widths=widths)(sample)
        found = f"Its pixels' gains differ by {math.sqrt(tally.stripes / lines[:, 0].size):.2%} RMS"
        if self._acts("rings"):
            self.cleaning.repair = replace(self.cleaning.repair, axis=center, stripes=True, widths=widths)
            if tally.stripes:
                self.findings.append(f"{found}. Their rings were removed.")
        elif tally.stripes:
            self._advise("rings", f"{found}, which makes rings.")
        return repaired

    def _broad_rings(self, central: np.ndarray) -> None:
        plane = self._plane
        wanted = self._switches["rings"] and self._acts("rings") and not self._axis_in_doubt
        if wanted and plane and BroadRings.applies(plane):
            rings = BroadRings(plane)
            if rings.shown_by(central[:: math.ceil(len(central) / 3)]):
                self.cleaning.broad_rings = rings
                self.findings.append(
                    "It has broad rings, as from a beam that has drifted. They were removed."
                )

    def _central(self, sample: Scan, stored: range | None) -> np.ndarray:
        """Return binned, upright rows of the object, (row, view, bin): a cone's nearest to its source."""
        cleaning, window = self.cleaning, self.window
        beam = window.beam()
        lines = lines_of(self.source.steadied(sample, cleaning.views))
        if window.binning > 1:
            lines = lines.reshape(*lines.shape[:2], -1, window.binning).mean(-1)
        if stored is None or window.height < 2 or not (cleaning.tilt or isinstance(beam, ConeBeam)):
            return nearest_rows(lines, None)
        middle = source_row(beam, window.height)
        if len(stored) == window.height and not cleaning.tilt and window.row_binning == 1:
            return nearest_rows(lines, np.resize(np.arange(window.height) - middle, len(lines)))
        shown = (np.array(stored) - window.rows.start) // window.row_binning
        shown = shown[rows_with_object(lines) % len(stored)]
        row = int(np.clip(round(middle), shown.min(), shown.max()))
        near = range(max(0, row - 1), min(window.height, row + 2))
        nearest = int(shown[abs(shown - middle).argmin()])
        found = lines_of(cleaning.upright(near))
        if np.ptp(found.mean(1)) < np.ptp(lines.mean(1)) / 5:  # the object has a gap there
            found = lines_of(cleaning.upright(range(nearest, nearest + 1)))
        return nearest_rows(found, None)

    def _tilt(self) -> None:
        cleaning, beam = self.cleaning, self.cleaning.geometry
        given = self.options.get("tilt")
        has_rows = (
            self.window.height >= 2 and len(self.source.leading) + beam.ndim >= 3 + self.source.spectral
        )
        if given is False:
            return
        if given is not None:
            if isinstance(beam, PoseBeam):
                raise InputError("Poses state the detector's roll themselves. Leave tilt out.")
            if not _is_auto(given):
                cleaning.tilt = number("tilt, in degrees unless auto,", given, -45, 45) * has_rows
                self._roll = cleaning.tilt
                if not self.source.rows:
                    raise InputError(
                        f"A tilt needs a detector with rows, but the scan is {dims(beam.shape)}."
                    )
                return
            if not has_rows:
                raise InputError(f"A tilt needs a detector with rows, but the scan is {dims(beam.shape)}.")
        elif self.window.height < tilt.FEWEST_ROWS or (beam.ndim == 2 and not self.window.slice_spacing):
            return
        elif self.source.finished and self.window.height * len(beam) * beam.bins > BLOCK:
            return  # a warning is not worth reading all of it
        try:
            found = self._find_tilt()
        except InputError:
            if given is None:
                return
            raise
        if given is not None and math.isinf(found.error):
            raise InputError(f"No tilt of the rotation axis makes opposite views agree. {tilt.BY_HAND}")
        if found.error < math.inf:
            self._roll = found.degrees * found.matters
        if found.matters and (self._acts("tilt") or self._calibrates):
            cleaning.tilt = found.degrees
            if not self._calibrates:
                self.findings.append(
                    f"Its axis is tilted by {found.degrees:.3f}° on the detector, and was set upright."
                )
        elif found.matters:
            self._advise(
                "tilt", f"Its rotation axis is tilted by about {found.degrees:.1f}° on the detector."
            )

    def _find_tilt(self) -> tilt.Tilt:
        beam = self.cleaning.geometry
        weights = tilt.mirror_weights(beam)
        views = np.flatnonzero(weights.any(0))
        shares = torch.from_numpy(weights[:, views]).float()
        blocks = []
        for scan in self.cleaning.binned_views(views):
            images = shares @ by_rows(scan.sinogram.float(), beam.ndim)
            blocks.append(images.reshape(-1, *images.shape[-3:]).mean(0))
        return tilt.find_tilt(torch.cat(blocks).transpose(0, 1), self.cleaning.aspect)

    def _state_axis(self) -> None:
        """Put the axis where the options have it."""
        given = self.options.get("rotation_axis", False)
        if given is False:
            return
        if isinstance(self.cleaning.geometry, PoseBeam):
            raise InputError("Poses have no rotation axis. Leave rotation_axis out.")
        if not _is_auto(given):
            position = number("rotation_axis, unless auto,", given, 0, self.source.geometry.bins - 1)
            self._set_offset((self.cleaning.geometry.bins - 1) / 2 - self.window.bin_of(position))

    def _set_offset(self, offset: float) -> None:
        self.cleaning.offset = offset
        self.cleaning.geometry = self.cleaning.geometry.replace(offset=offset)

    def _axis(self, central: np.ndarray) -> None:
        """Find the axis unless it is stated, and the sense of rotation."""
        cleaning, plane = self.cleaning, self._plane
        given = self.options.get("rotation_axis")
        asked = _is_auto(given)
        stated = not asked and (given is not None or self.source.aligned)
        obstacle = axis.obstacle(cleaning.geometry)
        if obstacle and asked:
            raise InputError(f"{obstacle} {axis.BY_HAND}")
        if obstacle and not stated and plane is not None:
            self.findings.append(
                "The scan cannot show its rotation axis, which is taken to be in the middle."
            )
        if obstacle or plane is None or (stated and self.source.finished and not self._calibrates):
            return
        if abs(self._lean) > _UPRIGHT:  # no ray is measured twice, but the mean of a turn is symmetric
            if plane.arc < 1.95 * math.pi and not asked:
                return
            central = np.broadcast_to(central.mean(1, keepdims=True), central.shape)
        found = axis.find_axis(central, plane, thorough=not stated)
        if found.backwards and self.options.get("calibrate") is not False:
            cleaning.geometry = cleaning.geometry.replace(angles=-plane.angles)
            self.doubts.append(
                "Opposite views agree only if it turned the other way, so its angles were negated. If its "
                "bins are stored in reverse instead, the image is now mirrored."
            )
        elif found.backwards:
            return
        shift = (cleaning.offset - found.offset) * self.window.binning
        if self._calibrates:
            self._set_offset(found.offset)
        elif stated:
            if given is not False and found.error < axis.SURE / 2 and abs(shift) > _STATED:
                self.doubts.append(
                    f"Its views put the rotation axis {abs(shift):.1f} bins from where it is stated. Set "
                    "rotation_axis=auto to follow them."
                )
        elif found.contradicted or found.error < axis.SURE or (asked and found.error > plane.bins / 200):
            self._set_offset(axis.sure_offset(found))
            error = max(0.01, found.error * self.window.binning)
            self.findings.append(
                f"Its rotation axis was found at bin {cleaning.stored_axis():.2f} ± {error:.2f}."
            )
        elif len(plane) >= 2 * axis.FEWEST_VIEWS and plane.bins >= 4 * axis.FEWEST_BINS:
            self._axis_in_doubt = found.error > _STATED
            self.doubts.append(
                f"It leaves its rotation axis in doubt, so the middle is taken. {axis.BY_HAND}"
            )

    def _hardening(self, central: np.ndarray) -> None:
        cleaning, plane = self.cleaning, self._plane
        given = self.options.get("hardening")
        spectral = self.source.spectral or "spectrum" in cleaning.changes
        if given is False:
            return
        if given is None:
            if plane is not None and not spectral and cleaning.phase is None:
                unevenness = hardening.cupping(central, plane)
                if unevenness:
                    flaw = f"Beam hardening seems to make its one material uneven by {unevenness:.0%}."
                    self._advise("hardening", flaw)
            return
        if spectral:
            raise InputError("A scan with a spectrum is corrected from that spectrum. Leave hardening out.")
        if not _is_auto(given):
            cleaning.hardening = hardening.coefficients_of(given)
            return
        if plane is None:
            raise InputError(f"hardening=auto needs a circular scan. {hardening.BY_HAND}")
        found = hardening.find_hardening(central, plane)
        cleaning.hardening = list(found.coefficients)
        listed = ",".join(f"{c:.5g}" for c in found.coefficients)
        effect = f"takes the object's unevenness from {found.before:.1%} to {found.after:.1%}"
        self.findings.append(f"It was linearised by the polynomial [{listed}], which {effect}.")
        if found.after > _UNEVEN:
            self.doubts.append("It stays uneven after hardening=auto, and may hold more than one material.")

    def _geometry(self, central: np.ndarray) -> None:
        """Refine the geometry if asked to. An axis that leans, or a calibrated roll, makes it poses."""
        cleaning, beam = self.cleaning, self.cleaning.geometry
        if not self._calibrates and not self._lean:
            return
        panel = isinstance(beam, ConeBeam) and beam.detector == "flat"
        if self._lean and not panel:
            raise InputError("Only a cone beam with a flat detector can lean. Leave lean out.")
        roll, lean = cleaning.tilt, self._lean
        if self._calibrates:
            roll, lean = self._calibrate(central)
        if panel and (roll or lean):
            assert isinstance(cleaning.geometry, ConeBeam)
            cleaning.geometry = leaning(cleaning.geometry, lean, roll)
            cleaning.tilt = 0.0

    def _calibrate(self, central: np.ndarray) -> tuple[float, float]:
        """Refine the beam's numbers, and return the roll and the lean in degrees."""
        cleaning, beam, plane = self.cleaning, self.cleaning.geometry, self._plane
        if not isinstance(beam, FanBeam | ConeBeam) or plane is None or axis.obstacle(beam):
            raise InputError(
                "calibrate takes a fan or cone beam on a circle, over half a turn or more. Leave it out."
            )
        views = np.arange(0, len(beam), math.ceil(len(beam) / calibration.VIEWS))
        if isinstance(beam, ConeBeam):
            values, coarse, _ = cleaning.coarse(views, calibration.PIXELS)
            y = values.numpy()
        else:
            y, coarse = central.mean(0)[views, None], beam[views]
        assert isinstance(coarse, FanBeam | ConeBeam)
        shift = (self._stated_offset - beam.offset) * beam.bin_size
        stated = calibration.Alignment(shift, lean=math.radians(self._lean))
        roll = None if self._roll is None else math.radians(self._roll)
        found, errors = calibration.calibrate(y, coarse, stated, roll)
        cleaning.geometry = calibration.aligned(beam, found)
        self._set_offset(round(cleaning.geometry.detector_offset, 9))

        angle = 100 * found.stretch, 100 * errors.stretch
        distance = beam.source_to_detector * (1 + found.distance), beam.source_to_detector * errors.distance
        parts = [f"axis at bin {cleaning.stored_axis():.2f}"]
        if isinstance(beam, ConeBeam):
            parts += [f"tilt {math.degrees(found.roll):.3f}°", f"lean {math.degrees(found.lean):.2f}°"]
        parts.append("angular range {:+.2f} ± {:.2f} %".format(*angle))
        parts.append("source_to_detector {:.5g} ± {:.2g} mm".format(*distance))
        self.findings.append(f"Calibrated: {', '.join(parts)}.")
        return math.degrees(found.roll), math.degrees(found.lean)

    def _scatter(self) -> None:
        cleaning, given = self.cleaning, self.options.get("scatter", False)
        if given is False:
            return
        if cleaning.geometry.ndim != 3 or math.prod(self.source.leading) > 1:
            raise InputError("The scatter correction takes one cone beam of one channel. Leave scatter out.")
        y, beam, factors = cleaning.coarse(np.arange(len(cleaning.geometry)), scatter.PIXELS)
        if _is_auto(given):
            found = scatter.find_scatter(y, beam)
        else:
            found = scatter.given_scatter(y, number("scatter, unless auto,", given, 0, 2))
        if found is None:
            self.findings.append("It shows no scatter.")
        else:
            cleaning.scatter = found._replace(factors=factors)
            self.findings.append(f"Scatter added {found.ratio:.1%} behind the sample, and was taken out.")


def _is_auto(value: object) -> bool:
    return value is True or (isinstance(value, str) and value.lower() == AUTO)


def _switch(name: str, value: object) -> bool | str:
    """Return true, false or auto."""
    if isinstance(value, bool):
        return value
    if value is not None and not _is_auto(value):
        raise InputError(f"{name} must be auto, true or false, but is {value!r}.")
    return AUTO
