"""Chooses whom to score, so that no compared checkpoint has seen them."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from ctlearn.data.cache import fingerprints
from ctlearn.data.layouts import find_people
from ctlearn.data.measured import MeasuredScans
from ctlearn.data.patients import Image, Patients
from ctlearn.data.split import PARTS
from ctlearn.errors import InputError, choice
from ctlearn.geometry import Grid
from ctlearn.methods import LearnedMethod, Method

History = dict[str, Any]


def held_out(
    patients: Patients, part: str, methods: Iterable[Method], grid: Grid, include_trained: bool = False
) -> dict[str, Sequence[Image]]:
    """Return the images of one part of the split, less the patients that a method knows.

    Unless the user has set a split, it is the one that the checkpoints recorded, and patients who are new to
    all of them are test patients too. A patient is known by name, by pixels or by a DICOM header.
    """
    learned = [method for method in methods if isinstance(method, LearnedMethod)]
    if not include_trained and any("split" not in method.history for method in learned):
        warnings.warn(
            "A checkpoint does not say whom it trained on, so none is left out for it.", stacklevel=2
        )
    own = [method.history for method in learned if "split" in method.history]
    inherited = [history for method in learned for history in method.histories() if "split" in history]
    trained = _named(inherited, "train")
    names = list(patients.sources)
    if choice("split", part, (*PARTS, "all")) != "all":
        recorded: list[str] = []
        if not patients.listed and patients.seed is None:
            cohort = [name for name in names if patients.root and name not in patients.training_only]
            recorded = _recorded(own, part, names, cohort)
        if recorded and part == "test":  # its validation patients chose a checkpoint's weights
            trained |= _named(own, "val")
        names = recorded or patients.parts[part]
    if not names:
        raise InputError(f"The {part} part of the split has no patient. Name some with data.{part}=[…].")
    images = patients.images(names, grid)
    if include_trained:
        return images
    if trained & patients.sources.keys():
        for person in find_people(patients.sources):
            if trained.intersection(person):
                trained.update(person)
    prints = {one for history in inherited for one in history.get("fingerprints", [])}
    seen = [name for name, slices in images.items() if name in trained or prints & fingerprints(slices)]
    return {name: images[name] for name in _unseen(list(images), seen, part, "patient")}


def held_out_objects(
    source: MeasuredScans, part: str, methods: Iterable[Method], include_trained: bool = False
) -> list[str]:
    """Return the names of the measured objects of one part of the split that no method was trained on.

    Without references, every object is scored unless a split is given, on views that training never sees.
    """
    learned = [method for method in methods if isinstance(method, LearnedMethod)]
    histories = [
        history
        for method in learned
        for history in method.histories()
        if "scans" in history and not history["self_supervised"]
    ]
    names = source.names
    is_given = source.listed or source.seed is not None
    is_divided = is_given or source.collection.split or (source.references and len(names) > 1)
    if choice("split", part, (*PARTS, "all")) != "all" and is_divided:
        cohort = [] if source.collection.split else names
        recorded = [] if is_given else _recorded(histories, part, names, cohort)
        names = recorded or source.parts[part]
    if not names:
        raise InputError(f"The {part} part of the split has no object. Set split=all, or data.{part}=[…].")
    trained = {name for history in histories for name in history["scans"]}
    return _unseen(names, set() if include_trained else trained & set(names), part, "object")


def _named(histories: list[History], *parts: str) -> set[str]:
    return {name for history in histories for part in parts for name in history["split"][part]}


def _recorded(histories: list[History], part: str, names: list[str], cohort: list[str]) -> list[str]:
    """Return the names in that part of any checkpoint's split. Newcomers in the `cohort` are for tests."""
    chosen = _named(histories, part)
    if histories and part == "test":
        chosen |= set(cohort) - _named(histories, *PARTS)
    return [name for name in names if name in chosen]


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
