"""Reports as one HTML page that needs no other file."""

import base64
from collections.abc import Sequence
from dataclasses import asdict
from html import escape

from mixedfem.runtime.formatting import columns_of, shown
from studies.support import paper
from studies.support.report import Picture, Report, Table

_OPENING = ("hollow_sphere", "field.png")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 66rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
h2 { margin-top: 3rem; border-bottom: 1px solid #ccc }
.wide { overflow-x: auto } img { max-width: 100% } figure { margin: 1.5rem 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; margin-bottom: 1rem }
th, td { padding: 2px 10px; text-align: right; white-space: nowrap } th { border-bottom: 1px solid #888 }
.text { text-align: left } tbody tr:nth-child(even) { background: #f4f4f4 }
.claims th, .claims td { text-align: left; white-space: normal; vertical-align: top; padding: 4px 10px }
.holds { color: #060; font-weight: bold } .open { color: #850; font-weight: bold }
.claims figure { margin: 0 } .claims img { max-height: 22rem } .claims details td { white-space: nowrap }
summary { cursor: pointer; margin: .6rem 0 } .failed { color: #b00; font-weight: bold }
"""


def _table(table: Table, folded: bool) -> str:
    columns = columns_of(table.rows)
    is_text = [any(isinstance(row.get(column), str) for row in table.rows) for column in columns]
    starts = [' class="text"' if text else "" for text in is_text]
    state = "" if folded else " open"

    def line(tag: str, cells: Sequence[str]) -> str:
        tagged = (f"<{tag}{start}>{escape(cell)}</{tag}>" for start, cell in zip(starts, cells, strict=True))
        return f"<tr>{''.join(tagged)}</tr>"

    body = "\n".join(line("td", [shown(row.get(column), table.digits) for column in columns]) for row in table.rows)
    return (
        f"<details{state}><summary>{escape(table.caption)}</summary><div class='wide'><table>"
        f"<thead>{line('th', columns)}</thead><tbody>{body}</tbody></table></div></details>"
    )


def _item(item: str | Table | Picture) -> str:
    if isinstance(item, Table):
        return _table(item, folded=len(item.rows) > 30)
    if isinstance(item, Picture):
        source = base64.b64encode(item.path.read_bytes()).decode()
        caption = escape(item.caption)
        image = f'<img src="data:image/png;base64,{source}" alt="{caption}">'
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
    return f"<p>{escape(item)}</p>"


def _flow_functional(report: Report) -> str:
    text = f"{sum(check.passed for check in report.checks)} of {len(report.checks)} checks pass"
    return text if report.passed else f'<span class="failed">{text}</span>'


def _claims(reports: Sequence[Report]) -> str:
    styles = {"yes": "holds", "no": "failed"}
    rows = [
        f"<tr><td>{escape(claim.section)}</td><td>{escape(claim.text)}</td>"
        f'<td class="{styles.get(claim.finding, "open")}">'
        f'{claim.finding}</td><td>{escape(claim.found)} <a href="#{report.name}">More</a></td></tr>'
        for report in reports
        for claim in report.claims
    ]
    heading = "<tr><th>§</th><th>the paper says</th><th>found?</th><th>what we measured</th></tr>"
    return f'<table class="claims"><thead>{heading}</thead><tbody>{"".join(rows)}</tbody></table>'


def _tables_and_figures(reports: Sequence[Report]) -> str:
    """List the paper's tables and figures in order, each beside ours."""
    ours = {
        label: f'{_item(item)}<a href="#{report.name}">{report.name}</a>'
        for report in reports
        for label, item in report.reproduced.items()
    }
    rows = (
        f"<tr><td><b>{label}</b><br>{subject}</td><td>{ours.get(label, 'not run yet')}</td></tr>"
        for label, subject in paper.TABLES_AND_FIGURES.items()
    )
    heading = "<tr><th>in the paper</th><th>ours</th></tr>"
    return f'<table class="claims"><thead>{heading}</thead><tbody>{"".join(rows)}</tbody></table>'


def _opening_picture(reports: Sequence[Report]) -> str:
    pictures = (item for report in reports for item in report.contents if isinstance(item, Picture))
    return next((_item(picture) for picture in pictures if picture.path.parts[-2:] == _OPENING), "")


def render(studies: Sequence[tuple[str, Report]], missing: Sequence[str] = ()) -> str:
    """Return the page, from a description and a report for each study."""
    parts = [
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>mixedfem</title><style>{_STYLE}</style>',
        "</head><body><h1>The paper, reproduced by mixedfem</h1>",
        f"<p>{escape(paper.CITATION)} Section numbers are those of the paper.</p>",
        _claims([report for _, report in studies]),
        _opening_picture([report for _, report in studies]),
        "<h2>The paper's tables and figures</h2><p>The numbers are those of the captions. From §7.1 on, the paper's "
        "text cites most figures by one less. The wall of §7.5 has no figure with a caption.</p>",
        _tables_and_figures([report for _, report in studies]),
        "<h2>The studies</h2><p>A converged value comes from a closed form or a series. Click a table's caption to "
        "open or close it.</p><ul>",
        *(f'<li><a href="#{r.name}">{r.name}</a>: {_flow_functional(r)}. {escape(about)}</li>' for about, r in studies),
        *(f'<li class="failed">{name}: not run yet</li>' for name in missing),
        "</ul><h2>Errata</h2><ul>",
        *(f"<li><b>{report.name}.</b> {escape(text)}</li>" for _, report in studies for text in report.errata),
        "</ul>",
    ]
    for about, report in studies:
        parts.append(f'<h2 id="{report.name}">{report.name}</h2><p>{escape(about)}</p>')
        parts += map(_item, sorted(report.contents, key=lambda item: item is not report.tables.get("comparison")))
        parts.append(_table(Table("Every check.", [asdict(check) for check in report.checks], 7), report.passed))
    return "\n".join([*parts, "</body></html>\n"])
