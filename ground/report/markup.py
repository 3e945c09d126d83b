"""What every report's page is made of. Every text passes through `escape` on its way in."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import TypeAlias

from ground.report.chart import STYLE_SHEET, Chart
from ground.report.text import Summary
from ground.report.verdict import flags_to_try, span_text, verdict_sentence

Section: TypeAlias = tuple[str, str, list[Chart]]
"""A title, a line about it, and the charts."""

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
THINNED = "A long series is drawn through its least and greatest value in each step of time, so no peak is lost."
_OPEN_FINDINGS = 12


def page(title: str, body: Iterable[str]) -> str:
    title, style = escape(title), Path(__file__).with_name("style.css").read_text() + STYLE_SHEET.read_text()
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
        f"<title>{title}</title>\n<style>\n{style}</style></head>\n<body><h1>{title}</h1>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def heading(title: str) -> str:
    return f"<h2>{escape(title)}</h2>"


def code(text: str) -> str:
    return f'<pre style="white-space:pre-wrap">{escape(text)}</pre>'


def paragraph(text: str, style: str) -> str:
    return f'<p class="{style}">{escape(text)}</p>' if text else ""


def table(head: Sequence[str], rows: Iterable[Sequence[str]], style: str = "") -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in head)] if head else []
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    rows_markup = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scrolls"><table class="{style}">{rows_markup}</table></div>'


def verdict_box(verdict: Summary) -> Iterator[str]:
    yield f'<div class="verdict {verdict["level"]}"><p><b>Verdict</b> {escape(verdict_sentence(verdict))}</p>'
    if findings := verdict["findings"]:
        rows = [(span_text(f), f["code"], f.get("sensor", ""), f["text"]) for f in findings]
        listed = table(("in doubt, and shaded", "finding", "sensor", "why"), rows, "findings")
        many = f"<details><summary>{len(rows):,} findings</summary>{listed}</details>"
        yield listed if len(rows) <= _OPEN_FINDINGS else many
    if flags := flags_to_try(verdict):
        yield f"<p>Try <code>{escape(flags)}</code></p>"
    yield "</div>"


def section(title: str, about: str, charts: list[Chart]) -> Iterator[str]:
    if charts:
        yield f'{heading(title)}{paragraph(about, "aside")}<div class="charts">'
        yield from (chart.svg() + (chart.phone_svg() if chart.is_wide else "") for chart in charts)
        yield "</div>"
