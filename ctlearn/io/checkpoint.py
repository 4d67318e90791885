"""Checkpoints: tensors and plain containers only, so that opening one runs none of its author's code."""

import pickle
import typing
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctlearn.errors import InputError, about
from ctlearn.io.atomic import atomic

_FORMAT, _VERSION = "ctlearn-checkpoint", 1


class Checkpoint(NamedTuple):
    method: str  # a registered name
    options: dict[str, Any]
    acquisition: dict[str, Any]
    weights: dict[str, Tensor]
    history: dict[str, Any]

    @classmethod
    def from_dict(cls, contents: dict[str, Any]) -> "Checkpoint":
        return cls(*(contents[name] for name in cls._fields))

    def to_dict(self) -> dict[str, Any]:
        """Return the stored entries. A checkpoint to resume from has Lightning's entries as well."""
        return {"format": _FORMAT, "version": _VERSION, **self._asdict()}


def write_tensors(contents: dict[str, Any], path: Path) -> None:
    # Through a Python stream, a full disk is an OSError rather than an error of torch's zip writer.
    with atomic(path) as temporary, temporary.open("wb") as stream:
        torch.save(contents, stream)


def read_tensors(path: Path) -> dict[str, Any]:
    """Return everything that a checkpoint of a known version holds."""
    with about(path):
        if not path.is_file():
            raise InputError("There is no such checkpoint.")
        try:
            if zipfile.is_zipfile(path):  # torch writes checksums, but does not look at them
                with zipfile.ZipFile(path) as archive:
                    if archive.testzip():
                        raise EOFError
            with warnings.catch_warnings(action="ignore"):
                contents = torch.load(path, map_location="cpu", weights_only=True)
        except PermissionError:
            raise
        except Exception as error:  # torch's unpickler fails in many ways on damaged bytes
            if isinstance(error, pickle.UnpicklingError) and "global" in str(error).lower():
                raise InputError("Refused: it holds Python objects, so opening it could run code.") from error
            raise InputError("It is cut short, damaged or not a checkpoint. Copy it again.") from error
        if not isinstance(contents, dict) or contents.get("format") != _FORMAT:
            raise InputError("It is not a ctlearn checkpoint. Training leaves one as model.ckpt.")
        if (version := contents.get("version")) != _VERSION:
            raise InputError(
                f"It has format version {version!r}, newer than this release's {_VERSION}. Upgrade ctlearn."
            )
        for name, kind in typing.get_type_hints(Checkpoint).items():
            if not isinstance(contents.get(name), typing.get_origin(kind) or kind):
                raise InputError(f"It is damaged: its entry {name!r} is missing or of the wrong kind.")
        return contents


def read_checkpoint(path: Path) -> Checkpoint:
    return Checkpoint.from_dict(read_tensors(path))
