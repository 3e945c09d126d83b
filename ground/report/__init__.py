"""`report.html`: one page about a run, with no scripts and nothing to fetch."""

from ground.report.page import Report

__all__ = ["Report"]
