"""Which text to score against which, when the files are subtitles or a recogniser's own output.

Files that name their utterances are paired by name. Others are taken as running texts, and are cut
into pieces at places where all of them agree, so that their cues need not.
"""

import bisect
import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_table
from tonek2.limits import MAX_SCORED_PAIRS
from tonek2.text.writing.characters import simplify
from tonek2.transcripts.agreement import agreeing_runs
from tonek2.transcripts.document import NAMED_LINES, PLAIN_TEXT, RECOGS, Document, is_table
from tonek2.transcripts.lines import tokens_apart
from tonek2.transcripts.source_text import letter_places

Source = PathLike | Mapping[str, str]

_MARGIN = 2  # letters that must agree on each side of a cut
_LONG_PIECE = 200  # letters, after which a piece is cut inside the reference's segment too
_WITHIN_A_UNIT = re.compile("[0-9a-z零一二两三四五六七八九十百千万亿点分之]{2}")


class FileTexts(dict[str, str]):
    """Texts by utterance, which came from `path`."""

    def __init__(self, texts: Mapping[str, str], path: str) -> None:
        super().__init__(texts)
        self.path = path


def paired(sources: Sequence[Source]) -> list[Source]:
    """The reference, which is first, and the hypotheses, as texts under the same names.

    ``utterance text`` files come back as they are, if that is what all of them are.
    """
    files = list(map(_unless_a_table, sources))
    if not any(files):
        return list(sources)
    rows = [_rows(source, file) for source, file in zip(sources, files, strict=True)]
    if files[0] and files[0].format == RECOGS:
        rows[0] = [(x.name, x.reference) for x in files[0].sources if x.reference is not None]
    formats = {file.format if file else NAMED_LINES for file in files}
    if formats <= {NAMED_LINES, PLAIN_TEXT}:
        tables = [list(map(_with_name, part)) for part in rows]
        if formats == {NAMED_LINES} or _names_agree(tables):
            rows = tables
    reference, *others = ({name for name, _ in part} for part in rows)
    # One recording's name need not be the reference's, and its timed segments' ids are no names.
    is_timed = any(file and file.segments and file.segments[0].start is not None for file in files)
    by_name = all(None not in names for names in (reference, *others)) and (
        formats <= {NAMED_LINES, RECOGS}
        or all(names & reference or (len(names) > 1 and not is_timed) for names in others)
    )
    names = ["the text" if isinstance(source, Mapping) else str(source) for source in sources]
    if by_name:
        texts = list(map(_by_name, rows))
    else:
        texts = _cut_alike([[text for _, text in part] for part in rows], names)
    return [FileTexts(part, name) for part, name in zip(texts, names, strict=True)]


def texts_by_name(path: PathLike) -> dict[str, str]:
    """Each utterance's text, from a data directory or any transcript that names them.

    One that names none is of the recording that it is named after.
    """
    document = _unless_a_table(path)
    rows = _rows(path, document)
    if document and document.format == PLAIN_TEXT and _names_agree([list(map(_with_name, rows))]):
        rows = list(map(_with_name, rows))
    return _by_name([(name or Path(path).stem, text) for name, text in rows])


def reference_and_hypothesis(path: PathLike) -> tuple[FileTexts, FileTexts]:
    """Of a file that has both, as icefall's does."""
    document = Document(path)
    references = [(x.name, x.reference) for x in document.sources if x.reference is not None]
    if not references:
        raise InputError(
            f"{path}: it has no references, as icefall's recogs files have; give both REF and HYP"
        )
    hypotheses = _rows(path, document)
    return FileTexts(_by_name(references), str(path)), FileTexts(_by_name(hypotheses), str(path))


def _unless_a_table(source: Source) -> Document | None:
    """A table may be far larger than a transcript, so its first lines have to tell."""
    if isinstance(source, Mapping) or Path(source).is_dir():
        return None
    if Path(source).is_file() and is_table(source):  # a pipe can be read only once
        return None
    return Document(source)


def _rows(source: Source, file: Document | None) -> list[tuple[str | None, str]]:
    if file and file.format == RECOGS:
        return [(segment.name, tokens_apart(segment.text)) for segment in file.sources]
    if file:
        return list(zip(file.names, (segment.text for segment in file.segments), strict=True))
    if isinstance(source, Mapping):
        return list(source.items())
    return list(read_table(Path(source, "text") if Path(source).is_dir() else source).items())


def _with_name(row: tuple[str | None, str]) -> tuple[str | None, str]:
    if row[0] is not None:
        return row
    name, text, *_ = *row[1].split(None, 1), "", ""
    return name, text


def _names_agree(tables: list[list[tuple[str | None, str]]]) -> bool:
    """Whether lines that do not look named are so after all, as with names in Chinese."""
    names = [{name for name, _ in table} for table in tables]
    return all(
        len(own) == len(table)
        and 2 * sum(bool(text) for _, text in table) > len(table)
        and (own <= names[0] or own >= names[0])
        for own, table in zip(names, tables, strict=True)
    )


def _by_name(rows: list[tuple[str | None, str]]) -> dict[str, str]:
    parts: dict[str, list[str]] = {}
    for name, text in rows:
        parts.setdefault(name or "", []).append(text)
    return {name: " ".join(texts) for name, texts in parts.items()}


def _cut_alike(documents: list[list[str]], names: list[str]) -> list[dict[str, str]]:
    """The pieces of each document, which is given as its segments' texts."""
    texts = [" ".join(segments) for segments in documents]
    places = [letter_places(text) for text in texts]
    letters = [
        "".join(simplified[place].lower()[0] for place in own)
        for simplified, own in zip(map(simplify, texts), places, strict=True)
    ]
    counterparts = [_sure_cuts(letters[0], other) for other in letters[1:]]
    segment_ends = itertools.accumulate(len(text) + 1 for text in documents[0])
    boundaries = {bisect.bisect_left(places[0], end) for end in segment_ends}
    cuts = [0]
    for cut in sorted(set(counterparts[0]).intersection(*counterparts)):
        is_due = cut in boundaries or cut - cuts[-1] >= _LONG_PIECE
        if is_due and not _WITHIN_A_UNIT.fullmatch(letters[0][cut - 1 : cut + 1]):
            cuts.append(cut)
    own_cuts = [cuts[1:], *([other[cut] for cut in cuts[1:]] for other in counterparts)]
    pieces = []
    for text, own_places, own in zip(texts, places, own_cuts, strict=True):
        bounds = itertools.pairwise([0, *(own_places[cut] for cut in own), len(text)])
        pieces.append({f"{n:07}": text[start:end] for n, (start, end) in enumerate(bounds)})
    for name, own_pieces in zip(names[1:], pieces[1:], strict=True):
        if any(len(pieces[0][n]) * len(text) > MAX_SCORED_PAIRS for n, text in own_pieces.items()):
            raise InputError(
                f"{name}: over a long stretch it has nothing in common with {names[0]}"
            )
    return pieces


def _sure_cuts(reference: str, other: str) -> dict[int, int]:
    """From each place in `reference` around which `other` agrees with it, to that in `other`."""
    return {
        first + step: second + step
        for first, second, length in agreeing_runs(reference, other)
        for step in range(_MARGIN, length - _MARGIN + 1)
    }
