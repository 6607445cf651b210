"""What every page shares: one self-contained HTML file, with one style and one security policy.

The policy lets a page fetch nothing and run only our own script. It is the second defence: a page
must still escape users' text.
"""

import base64
import hashlib
import itertools
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from tonek2.io.files import PathLike, write_lines

_POLICY = "default-src 'none'; media-src data:; style-src 'unsafe-inline'"
_OPENING = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{style}</style>
<header><div><h1>{title}</h1><p>{summary}</p></div>{controls}</header>
<main>"""


def write_page(
    path: PathLike,
    title: str,
    summary: str,
    body: Iterable[str],
    *,
    controls: str = "",
    script: str | Sequence[str] = (),
    style: str | None = None,
) -> None:
    """Write a page, whose header stays in view as its body scrolls.

    Args:
        path: the HTML file.
        title: plain text.
        summary: plain text, shown under the title.
        body: lines of HTML, which are written as they come.
        controls: HTML for the header, beside the title.
        script: the names of JavaScript files in this package, which run once the body is there.
        style: that of a style sheet, which adds to the shell's.
    """
    policy, closing = _POLICY, "</main>"
    if script:
        code = "\n".join(map(packaged, [script] if isinstance(script, str) else script))
        policy += f"; script-src 'sha256-{to_base64(hashlib.sha256(code.encode()).digest())}'"
        closing += f"<script>{code}</script>"
    opening = _OPENING.format(
        policy=policy,
        title=escape(title),
        style=packaged("shell.css") + (packaged(style) if style else ""),
        summary=escape(summary),
        controls=controls,
    )
    write_lines(path, itertools.chain([opening], body, [closing, "</html>"]))


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def packaged(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")
