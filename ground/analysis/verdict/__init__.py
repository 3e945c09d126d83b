"""Whether to believe a result, when not to, and what to set."""

from ground.analysis.verdict.finding import Finding, count_levels, verdict_of
from ground.analysis.verdict.innovations import Residuals
from ground.analysis.verdict.judge import Judge, advice_findings, judge_fit
from ground.analysis.verdict.orbit import orbit_findings
from ground.analysis.verdict.readings import reading_faults

__all__ = [
    "Finding",
    "Judge",
    "Residuals",
    "advice_findings",
    "count_levels",
    "judge_fit",
    "orbit_findings",
    "reading_faults",
    "verdict_of",
]
