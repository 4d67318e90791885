"""Keeps the patients that a checkpoint trained on out of its evaluation."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from ctlearn.data.cache import fingerprints
from ctlearn.data.measured import MeasuredScans
from ctlearn.data.patients import Image, Patients
from ctlearn.data.split import PARTS
from ctlearn.errors import InputError, choice
from ctlearn.geometry import Grid
from ctlearn.methods import LearnedMethod, Method


def held_out(
    patients: Patients, part: str, methods: Iterable[Method], grid: Grid, include_trained: bool = False
) -> dict[str, Sequence[Image]]:
    """Return the images of one part of the split, less the patients that a method knows by name or pixels.

    Unless the user has set a split, that of the first checkpoint trained on these patients is used.
    """
    learned = [method for method in methods if isinstance(method, LearnedMethod)]
    histories = [history for method in learned for history in method.histories() if "split" in history]
    if not include_trained and any("split" not in method.history for method in learned):
        warnings.warn(
            "A checkpoint does not say whom it trained on, so none is left out for it.", stacklevel=2
        )
    names = list(patients.sources)
    if choice("split", part, (*PARTS, "all")) != "all":
        own = patients.listed or patients.seed is not None
        names = (not own and _recorded(histories, part, names)) or patients.parts[part]
    if not names:
        raise InputError(f"The {part} part of the split has no patient. Name some with data.{part}=[…].")
    images = patients.images(names, grid)
    if include_trained:
        return images
    trained = {name for method in learned for name in method.training_patients()}
    prints = {p for history in histories for p in history.get("fingerprints", [])}
    seen = [name for name, own in images.items() if name in trained or prints & fingerprints(own)]
    return {name: images[name] for name in _unseen(list(images), seen, part, "patient")}


def held_out_objects(
    source: MeasuredScans, part: str, methods: Iterable[Method], include_trained: bool = False
) -> list[str]:
    """Return the names of the measured objects of one part of the split that no method was trained on.

    Without references, every object is scored unless a split is given, on views that training never sees.
    """
    learned = [method for method in methods if isinstance(method, LearnedMethod)]
    histories = [
        h for method in learned for h in method.histories() if "scans" in h and not h["self_supervised"]
    ]
    names, own = source.names, source.listed or source.seed is not None
    divided = own or source.collection.split or (source.references and len(names) > 1)
    if choice("split", part, (*PARTS, "all")) != "all" and divided:
        names = (not own and _recorded(histories, part, names)) or source.parts[part]
    if not names:
        raise InputError(f"The {part} part of the split has no object. Set split=all, or data.{part}=[…].")
    seen = set() if include_trained else {name for h in histories for name in h["scans"]} & set(names)
    return _unseen(names, seen, part, "object")


def _recorded(histories: list[dict[str, Any]], part: str, names: list[str]) -> list[str]:
    """Return that part of the split of the first checkpoint whose part holds any of these names."""
    parts = ([name for name in history["split"][part] if name in names] for history in histories)
    return next(filter(None, parts), [])


def _unseen(names: list[str], seen: Collection[str], part: str, subject: str) -> list[str]:
    """Return the names that are not `seen`, and warn of the others."""
    if len(seen) == len(names):
        raise InputError(
            f"A compared checkpoint trained on every {subject} of split={part}. "
            f"Choose other {subject}s, or set include_trained=true."
        )
    if seen:
        left_out = ", ".join(sorted(seen))
        warnings.warn(f"Left out, since a checkpoint trained on them: {left_out}.", stacklevel=3)
    return [name for name in names if name not in seen]
