"""Reconstruction from disk to disk: slabs, resuming, several processes and the names of the results."""

from ctlearn.inference.files import reconstruct_file

__all__ = ["reconstruct_file"]
