"""Reading the user's own documents: text, Markdown, subtitles and Word files."""

import itertools
import logging
import os
import re
import zipfile
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_lines, read_text
from tonek2.limits import MAX_CONTEXT_CHARACTERS, MAX_DOCX_BYTES
from tonek2.text.writing.characters import HAN
from tonek2.transcripts.document import Document

Files = PathLike | Iterable[PathLike]

_TRANSCRIPTS = {".srt", ".vtt", ".ass", ".ssa", ".lrc", ".json", ".jsonl", ".json3", ".bcc"}
_UNREAD = {".pdf", ".doc", ".wps", ".rtf", ".odt", ".pages", ".ppt", ".pptx", ".xls", ".xlsx"}
_HAN_RUN = re.compile(f"[{HAN}]+")

logger = logging.getLogger(__name__)


class Line(NamedTuple):
    """`number` counts from 1. In a Word file, it is the paragraph's."""

    file: str
    number: int
    text: str


def read_documents(files: Files) -> list[Line]:
    """The lines that have any Chinese. A file goes by its name, or by its path if two share one."""
    paths = _paths(files)
    names = [path.name for path in paths]
    lines: list[Line] = []
    size = 0
    for path in paths:
        name = path.name if names.count(path.name) == 1 else str(path)
        before = len(lines)
        for number, text in _numbered_lines(path):
            size += len(text)
            if size > MAX_CONTEXT_CHARACTERS:
                limit = f"{MAX_CONTEXT_CHARACTERS:,} characters"
                raise InputError(f"{path}: it takes the context over the limit of {limit}")
            if _HAN_RUN.search(text):
                lines.append(Line(name, number, text))
        if len(lines) == before:
            logger.warning("%s: it has no Chinese text, and so is no help as context", path)
    return lines


def _paths(files: Files) -> list[Path]:
    listed = list(files) if isinstance(files, Iterable) and not isinstance(files, str) else [files]
    if not all(isinstance(file, str | os.PathLike) for file in listed):
        raise InputError("the context must be a file, or a list of files")
    return list(dict.fromkeys(map(Path, listed)))


def _numbered_lines(path: Path) -> Iterable[tuple[int, str]]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _UNREAD:
        raise InputError(f"{path}: {suffix} files are not read; save it as text or .docx")
    if suffix == ".docx":
        return enumerate(_paragraphs(path), 1)
    if suffix in (".md", ".markdown"):
        return _without_markup(read_text(path))
    return _cues(path) if suffix in _TRANSCRIPTS else read_lines(path)


def _paragraphs(path: Path) -> list[str]:
    """With those in tables and text boxes, and as they stand once tracked changes are accepted."""
    import docx

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_DOCX_BYTES:
            raise ValueError(f"unzipped, it is over the limit of {MAX_DOCX_BYTES >> 20} MB")
        body = docx.Document(str(path)).element.body
    except Exception as error:  # python-docx raises those of zipfile, zlib and lxml too
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: it cannot be read as a Word file: {cause}") from error
    return [
        "".join(paragraph.xpath(".//w:t[not(ancestor::w:rt)]/text()"))
        for paragraph in body.xpath(".//w:p[not(ancestor::w:p)]")
    ]


def _without_markup(markdown: str) -> Iterator[tuple[int, str]]:
    from markdown_it import MarkdownIt

    for block in MarkdownIt().parse(markdown):
        text = block.content
        if block.children is not None:
            text = "".join(
                "\n" if part.type.endswith("break") else part.content
                for part in block.children
                if part.type not in ("html_inline", "image")
            )
        if block.map:
            yield from enumerate(text.split("\n"), block.map[0] + 1 + (block.type == "fence"))


def _cues(path: Path) -> Iterator[tuple[int, str]]:
    """What is said in a transcript, without its times, labels and copies."""
    document = Document(path)
    source = document.data.decode(document.encoding, "replace")
    line_starts = [0, *(found.end() for found in re.finditer(r"\r\n?|\n", source))]
    for segment in document.sources:
        runs = segment.text.runs
        for number, own in itertools.groupby(
            runs, lambda run: bisect_right(line_starts, run.start)
        ):
            yield number, "".join(run.text for run in own)
