"""Reports about a reconstruction or a comparison of methods: each is a viewer in one offline HTML file."""

from ctlearn.evaluation.report.curves import training_curves
from ctlearn.evaluation.report.pages import write_comparison_report, write_reconstruction_report

__all__ = ["training_curves", "write_comparison_report", "write_reconstruction_report"]
