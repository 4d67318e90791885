"""Self-contained HTML reports about a reconstruction or a comparison of methods."""

from ctlearn.evaluation.report.pages import write_comparison_report, write_reconstruction_report

__all__ = ["write_comparison_report", "write_reconstruction_report"]
