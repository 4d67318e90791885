"""What the `data` config asks for: patients or generated objects to scan, measured scans, or both."""

from dataclasses import fields
from typing import Any

from ctlearn.cli.common import Config
from ctlearn.errors import InputError

PATHS = tuple(
    f"data.{name}"
    for name in (
        *("root", "more", "split", "cache", "series", "scans", "references"),
        *(f"read.{name}" for name in ("flats", "darks", "spectrum", "dataset")),
    )
)
_MEASURED_ONLY = ("scans", "references", "read", "slices", "units", "reference_axes", "mode")
_SPLIT = ("train", "val", "test", "split", "seed", "exclude")


def divide(data: Config) -> tuple[Config, Config | None]:
    """Return the options for `Patients`, and those for `MeasuredScans` if there are scans.

    Where there are both, the split's options are those of the scans if these have references.
    """
    from ctlearn.cli.targets import find, instantiate
    from ctlearn.data.measured import MeasuredScans

    patients = {name: value for name, value in data.items() if name not in (*_MEASURED_ONLY, "simulated")}
    if isinstance(objects := data.get("objects"), dict) and "_target_" in objects:
        patients["objects"] = instantiate(objects, later=not isinstance(find(objects["_target_"]), type))
    if not (data.get("scans") or data.get("references")):
        if data.get("read"):
            raise InputError("data.read is for measured scans. Give those as data.scans.")
        return patients, None
    measured = {field.name: data[field.name] for field in fields(MeasuredScans) if field.name in data}
    shared = measured if (data.get("root") or objects) and not data.get("references") else patients
    for name in _SPLIT:
        shared.pop(name, None)
    return patients, measured


def subsampling(acquisition: Any) -> tuple[Config, Config]:
    """Return the `views` and `arc_degrees` to keep of measured scans, and an acquisition's other settings."""
    if not isinstance(acquisition, dict | None):
        raise InputError(f"A case of measured scans is a set such as {{views:60}}, but is {acquisition!r}.")
    rest = dict(acquisition or {})
    kept = {} if "scanner" in rest else {k: rest.pop(k) for k in ("views", "arc_degrees") if k in rest}
    return kept, rest


def refuse_simulation(settings: Config) -> None:
    if settings:
        raise InputError(
            "Of an acquisition, measured scans take only views and arc_degrees, which cut them. "
            "Describe their scanner under data.read, as in data.read.geometry=bench.yaml."
        )
