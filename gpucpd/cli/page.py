"""The parts of one HTML page that needs nothing beside it. All text is escaped here."""

import io
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Even a mistake of ours could then neither run a script nor reach a network.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.4rem .15rem 0; }
th { color: #555; font-weight: 600; white-space: nowrap; }
svg { max-width: 100%; height: auto; }
.good, .bad { padding: .4rem .8rem; margin: .4rem 0; border-left: 4px solid; }
.good { border-color: #009E73; background: #edf8f4; }
.bad { border-color: #D55E00; background: #fdf1e8; }
section { break-inside: avoid; }
"""


def page(title: str, sections: Mapping[str, Iterable[str]]) -> str:
    body = "\n".join(
        f"<section><h2>{_text(name)}</h2>\n{chr(10).join(parts)}</section>"
        for name, parts in sections.items()
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_text(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{_text(title)}</h1>\n{body}\n</body></html>\n"
    )


def paragraph(text: str) -> str:
    return f"<p>{_text(text)}</p>"


def verdict(is_good: bool, text: str) -> str:
    return f'<p class="{"good" if is_good else "bad"}">{_text(text)}</p>'


def fields(values: Mapping[str, object]) -> str:
    rows = (f"<tr><th>{_text(k)}</th><td>{_text(v)}</td></tr>" for k, v in values.items())
    return f"<table>{''.join(rows)}</table>"


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{_text(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{line('th', heads)}{''.join(line('td', row) for row in rows)}</table>"


def picture(figure: "Figure") -> str:
    """Inline, with its labels as text that can be searched and copied."""
    from matplotlib import rc_context

    drawn = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.image_inline": True}):
        figure.savefig(
            drawn, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    svg = drawn.getvalue()
    return re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)


def _text(thing: object) -> str:
    return escape(str(thing))
