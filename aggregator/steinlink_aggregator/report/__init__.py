"""The HTML report of a fit, for a reader who is no statistician."""

from steinlink_aggregator.report.page import write_fit_report

__all__ = ["write_fit_report"]
