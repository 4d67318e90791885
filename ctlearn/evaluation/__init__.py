"""Metrics, comparisons of methods, and reports."""

from ctlearn.evaluation.metrics import score

__all__ = ["score"]
