"""What the `data` config asks for: patients or generated objects to scan, measured scans, or both."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

from ctlearn.cli.common import Config, typed
from ctlearn.errors import InputError, about, count

if TYPE_CHECKING:
    from ctlearn.physics import Acquisition

PATHS = tuple(
    f"data.{name}"
    for name in (
        *("root", "more", "split", "cache", "series", "scans", "references"),
        *(f"read.{name}" for name in ("flats", "darks", "spectrum", "dataset")),
    )
)
_MEASURED_ONLY = ("scans", "references", "read", "slices", "units", "reference_axes", "mode")
_SPLIT = ("train", "val", "test", "split", "seed", "exclude")


def acquisition_from(settings: Config) -> "Acquisition":
    """Return the acquisition that a config describes. The table of its spectrum may be a file's name."""
    from ctlearn.io.spectrum import with_table
    from ctlearn.physics import Acquisition

    with about("acquisition"):
        return Acquisition.from_dict(settings | {"spectral": with_table(settings.get("spectral"))})


def acquisition_settings(config: Config) -> Config:
    """Return the config's acquisition. Low-dose pairs are scanned with all views and no further noise."""
    settings: Config = config.get("acquisition") or {}
    if not config["data"]["pairs"] or "acquisition" in typed():
        return settings
    return settings | {name: None for name in ("views", "photons") if f"acquisition.{name}" not in typed()}


def divide(data: Config) -> tuple[Config, Config | None]:
    """Return the options for `Patients`, and those for `MeasuredScans` if there are scans.

    Where there are both, the split's options apply to the scans if these have references, and else to the
    patients.
    """
    from ctlearn.cli.targets import has_target, instance_or_function
    from ctlearn.data.measured import MeasuredScans

    patients = {name: value for name, value in data.items() if name not in (*_MEASURED_ONLY, "simulated")}
    objects = data.get("objects")
    if has_target(objects):
        patients["objects"] = instance_or_function(data["objects"])
    if not (data.get("scans") or data.get("references")):
        if data.get("read"):
            raise InputError("data.read is for measured scans. Give those as data.scans.")
        return patients, None
    measured = {field.name: data[field.name] for field in fields(MeasuredScans) if field.name in data}
    splits_patients = (data.get("root") or objects) and not data.get("references")
    for name in _SPLIT:
        (measured if splits_patients else patients).pop(name, None)
    return patients, measured


def most_slices(config: Config) -> int | None:
    """Return how many slices of each patient or object are scored, or None for all."""
    return None if config["slices"] is None else count("slices, unless null for all,", config["slices"])


def subsampling(acquisition: Any) -> tuple[Config, Config]:
    """Return the `views` and `arc_degrees` to keep of measured scans, and an acquisition's other settings."""
    if not isinstance(acquisition, dict | None):
        raise InputError(f"A case of measured scans is a set such as {{views:60}}, but is {acquisition!r}.")
    rest = dict(acquisition or {})
    kept = {} if "scanner" in rest else {k: rest.pop(k) for k in ("views", "arc_degrees") if k in rest}
    return kept, rest


def refuse_simulation(settings: Config) -> None:
    """Raise if there are acquisition settings that only a simulation could follow."""
    if settings:
        raise InputError(
            "Of an acquisition, measured scans take only views and arc_degrees, which cut them. "
            "Describe their scanner under data.read, as in data.read.geometry=bench.yaml."
        )
