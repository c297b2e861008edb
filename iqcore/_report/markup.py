"""Pieces of HTML. Every function escapes the text that it is given."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence

from iqcore._model.summary import escaped, html_rows

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: #fff;
  max-width: 54em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.7em; margin: 0 0 .5em; }
h2 { font-size: 1.2em; margin: 1.8em 0 .5em; border-bottom: 1px solid #d0d7de; break-after: avoid; }
header > div { border-left: 6px solid; padding: .1em 1em; background: #f6f8fa; }
header strong { font-size: 1.3em; }
header p { color: #1f2328; margin: .5em 0; }
table { border-collapse: collapse; margin: .5em 0; display: block; overflow-x: auto; }
th, td { text-align: left; vertical-align: top; padding: .2em 1.2em .2em 0; overflow-wrap: normal; }
th { font-weight: 600; white-space: nowrap; }
tbody:first-child th { min-width: 10.5em; }
thead th { border-bottom: 1px solid #d0d7de; }
thead + tbody th { font-weight: 400; }
.bars { display: table; width: 100%; table-layout: fixed; }
.bars th { width: 10.5em; } .bars th + td { width: 6em; }
.bars div { height: 1.1em; margin-top: .2em; min-width: 2px; print-color-adjust: exact; }
pre { background: #f6f8fa; padding: .6em; overflow: auto; font-size: 12px; }
summary { cursor: pointer; }
figure { margin: 1.5em 0; break-inside: avoid; }
img { width: 100%; }
figcaption, .note, footer { color: #57606a; font-size: .9em; }
footer { margin-top: 3em; }
@media print { pre { white-space: pre-wrap; } }
"""


def document(title: str, body: str) -> str:
    """A page that may load nothing and run nothing."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{escaped(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n{body}\n</body>\n</html>\n"
    )


def banner(title: str, verdict: str, colour: str, lines: Iterable[str]) -> str:
    return (
        f'<header><h1>{escaped(title)}</h1><div style="color:{colour}">'
        f"<p><strong style='color:{colour}'>{escaped(verdict)}</strong></p>"
        + "".join(f"<p>{escaped(line)}</p>" for line in lines)
        + "</div></header>\n"
    )


def section(title: str, *pieces: str) -> str:
    """Pieces of HTML under a heading; nothing if they are all empty."""
    return f"<h2>{escaped(title)}</h2>\n" + "\n".join(pieces) + "\n" if any(pieces) else ""


def note(text: str) -> str:
    return f'<p class="note">{escaped(text)}</p>'


def bullets(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{escaped(line)}</li>" for line in lines)
    return items and f"<ul>{items}</ul>"


def table(rows: Iterable[Sequence[str]], head: Sequence[str] = ()) -> str:
    body, cells = html_rows(rows), "".join(f"<th>{escaped(cell)}</th>" for cell in head)
    top = cells and f"<thead><tr>{cells}</tr></thead>"
    return body and f"<table>{top}<tbody>{body}</tbody></table>"


def bars(rows: Iterable[tuple[str, str, float, str]]) -> str:
    """Bars from (label, figure, share of the full width, colour)."""
    body = "".join(
        f"<tr><th>{escaped(label)}</th><td>{escaped(figure)}</td>"
        f'<td><div style="width:{100 * share:.1f}%;background:{colour}"></div></td></tr>'
        for label, figure, share, colour in rows
    )
    return body and f'<table class="bars">{body}</table>'


def listing(lines: Iterable[str]) -> str:
    return "<pre>" + "\n".join(map(escaped, lines)) + "</pre>"


def folded(title: str, piece: str, *, opened: bool = False) -> str:
    tag = "<details open>" if opened else "<details>"
    return piece and f"{tag}<summary>{escaped(title)}</summary>{piece}</details>"


def figure(svg: bytes, title: str, caption: str) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode("ascii")
    return (
        f'<figure><img alt="{escaped(title)}" src="{source}">'
        f"<figcaption><b>{escaped(title)}.</b> {escaped(caption)}</figcaption></figure>"
    )


def footer(text: str) -> str:
    return f"<footer>{escaped(text)}</footer>"
