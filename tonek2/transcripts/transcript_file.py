"""A transcript in any format that we know: its segments, and the same bytes with edits made."""

import codecs
import contextlib
import itertools
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from tonek2.errors import InputError
from tonek2.io.files import BROKEN_GZIP, PathLike, open_binary
from tonek2.io.text import SAMPLE_BYTES, encoding_of, is_wide, likely_encodings
from tonek2.limits import MAX_TRANSCRIPT_BYTES
from tonek2.transcripts import lines, subtitles
from tonek2.transcripts.json_results import read_results
from tonek2.transcripts.json_source import is_json
from tonek2.transcripts.segment import Edit, Hypothesis, Segment
from tonek2.transcripts.source_text import SourceSegment, UnwritableEdit, joined, letter_places

NAMED_LINES, PLAIN_TEXT = "utterance lines", "plain text"

_BLOCK = 1024  # characters between two whose place in bytes is kept
# A file whose segments are single words has them joined, up to a pause or the end of a sentence.
_WORD_LETTERS = 2.5  # on average, at the most
_FEWEST_WORDS = 4
_PAUSE = 0.5  # seconds
_JOINED_LETTERS = 40


class Patch(NamedTuple):
    """``data[start:end]`` becomes `new`."""

    start: int
    end: int
    new: bytes


class TranscriptFile:
    """Reads a file, whose format and encoding are told by its content.

    Args:
        path: the file, which may be gzipped, or ``-``.
        named: lines that are in no other format are ``utterance text``, whatever they look like.
        shard: (K, N): take the file to hold only every N-th of its lines, from the K-th on.

    Attributes:
        data: the file's bytes.
        format: its name, for people.
        segments: their texts have no markup.
        names: each segment's utterance or recording, or None.
    """

    def __init__(
        self, path: PathLike, named: bool = False, shard: tuple[int, int] = (1, 1)
    ) -> None:
        self.path = path
        self.data = _read_bytes(path)
        self._encoding = _encoding_of(self.data, path)
        # Damage is kept too.
        self._errors = "surrogatepass" if is_wide(self._encoding) else "surrogateescape"
        self._source = self._decoded()
        self.format, sources = _parse(self._source, path, named)
        if shard != (1, 1):
            self.data = self._shard(*shard)
            self._source = self._decoded()
            sources = lines.read_named(lines.split_lines(self._source))
        self._sources = _words_joined(sources)
        self.segments = [_segment(source) for source in self._sources]
        self.names = [source.name for source in self._sources]

    def patches(self, segment: int, edit: Edit) -> list[Patch]:
        """What makes an edit to a segment's text, wherever the file has that text.

        Those of different edits never overlap, so any choice of edits can be made.

        Raises:
            UnwritableEdit: if the format or the encoding cannot hold it.
        """
        try:
            return [
                Patch(self._in_bytes(start), self._in_bytes(end), new.encode(self._encoding))
                for start, end, new in self._sources[segment].splices(edit)
            ]
        except UnicodeEncodeError:
            raise UnwritableEdit(f"the file's encoding, {self._encoding}, lacks it") from None

    def edited(self, edits: Mapping[int, Sequence[Edit]]) -> bytes:
        """The file with each segment's edits made, which are in order and do not overlap."""
        patches = (p for i in sorted(edits) for edit in edits[i] for p in self.patches(i, edit))
        return apply_patches(self.data, patches)

    def _shard(self, number: int, count: int) -> bytes:
        """Each line has its end, so that the shards can be joined."""
        if self.format != NAMED_LINES:
            raise InputError(f"{self.path}: only 'utterance text' lines can be sharded")
        if not 1 <= number <= count:
            raise InputError(f"there is no shard {number} of {count}; shards count from 1")
        rows = re.findall(r"[^\r\n]+[\r\n]*", self._source)[number - 1 :: count]
        ended = (row if row[-1] in "\r\n" else f"{row}\n" for row in rows)
        return "".join(ended).encode(self._encoding, self._errors)

    def _decoded(self) -> str:
        try:
            source = self.data.decode(self._encoding, self._errors)
            halves = source[: len(source) // 2], source[len(source) // 2 :]
            size = sum(map(self._size, halves))
        except UnicodeError as error:
            raise InputError(f"{self.path}: {error}; give --encoding if that is wrong") from error
        if "\0" in source:
            line = source.count("\n", 0, source.index("\0")) + 1
            raise InputError.at(self.path, line, "this is binary data, not text")
        if size != len(self.data):
            raise InputError(f"{self.path}: {self._encoding} cannot be edited; save it as UTF-8")
        return source

    def _size(self, text: str) -> int:
        return len(text.encode(self._encoding, self._errors))

    @cached_property
    def _block_starts(self) -> list[int]:
        starts = range(0, len(self._source), _BLOCK)
        return [0, *itertools.accumulate(self._size(self._source[i : i + _BLOCK]) for i in starts)]

    def _in_bytes(self, place: int) -> int:
        block = place // _BLOCK
        return self._block_starts[block] + self._size(self._source[block * _BLOCK : place])


def is_named_lines(path: PathLike) -> bool:
    """Whether a file begins as ``utterance text`` lines do."""
    with open_binary(path) as stream, contextlib.suppress(*BROKEN_GZIP):
        head = stream.read(SAMPLE_BYTES)
        # The marks of every format are in ASCII, so the encoding matters little.
        source = head.decode(likely_encodings(head)[0], "replace")
        return not is_json(source) and _parse(source, path, named=False)[0] == NAMED_LINES
    return False


def apply_patches(data: bytes, patches: Iterable[Patch]) -> bytes:
    parts = []
    done = 0
    for start, end, new in sorted(patches, key=lambda patch: patch[:2]):
        parts += [data[done:start], new]
        done = end
    return b"".join([*parts, data[done:]])


def _read_bytes(path: PathLike) -> bytes:
    try:
        with open_binary(path) as stream:
            data = stream.read(MAX_TRANSCRIPT_BYTES + 1)
    except BROKEN_GZIP as error:
        raise InputError(f"{path}: the gzip data is cut short or damaged ({error})") from error
    if len(data) > MAX_TRANSCRIPT_BYTES:
        raise InputError(
            f"{path}: over the limit of {MAX_TRANSCRIPT_BYTES >> 20} MB for a transcript"
        )
    return data


def _encoding_of(data: bytes, path: PathLike) -> str:
    """A codec that neither drops nor adds a byte order mark."""
    # A log or a header in ASCII may be long, and tells nothing. UTF-16 has zeros or high bytes.
    first = re.search(rb"[^\x01-\x7f]", data)
    start = first.start() // 4 * 4 if first else 0
    end = data.find(b"\n", start + SAMPLE_BYTES)  # so that no character is cut
    encoding = encoding_of(data[start:end] if end > 0 else data[start:], path)
    if encoding in ("utf-16", "utf-32"):
        is_big_endian = data.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
        return encoding + ("-be" if is_big_endian else "-le")
    return encoding


def _parse(source: str, path: PathLike, named: bool) -> tuple[str, list[SourceSegment]]:
    if is_json(source):
        return "JSON", read_results(source, path)
    rows = lines.split_lines(source)
    if subtitles.is_ass(rows):
        return "ASS", subtitles.read_ass(rows)
    if (segments := subtitles.read_srt(rows)) or subtitles.is_vtt(rows):
        return "WebVTT" if subtitles.is_vtt(rows) else "SRT", segments
    if (table := lines.read_columns(rows)) is not None:
        return "table", table
    if not named and (segments := lines.read_timed(rows)):
        return "timed lines", segments
    if named or lines.has_names(rows):
        return NAMED_LINES, lines.read_named(rows)
    return PLAIN_TEXT, lines.read_plain(rows)


def _words_joined(segments: list[SourceSegment]) -> list[SourceSegment]:
    if len(segments) < _FEWEST_WORDS or any(
        segment.start is None or segment.rivals for segment in segments
    ):
        return segments
    if (
        statistics.fmean(len(letter_places(segment.text.text)) for segment in segments)
        > _WORD_LETTERS
    ):
        return segments
    groups = [segments[:1]]
    for last, segment in itertools.pairwise(segments):
        pauses = last.end is None or abs((segment.start or 0.0) - last.end) > _PAUSE
        is_full = sum(len(word.text.text) or 1 for word in groups[-1]) >= _JOINED_LETTERS
        if (
            pauses
            or is_full
            or segment.name != last.name
            or last.text.text.endswith(tuple("。？！?!"))
        ):
            groups.append([])
        groups[-1].append(segment)
    return [
        SourceSegment(
            joined([segment.text for segment in group]),
            group[0].start,
            group[-1].end,
            group[0].name,
            copies=list(dict.fromkeys(copy for segment in group for copy in segment.copies)),
            fixed_length=any(segment.fixed_length for segment in group),
        )
        for group in groups
    ]


def _segment(source: SourceSegment) -> Segment:
    answer = Hypothesis(source.text.text, source.score)
    return Segment((answer, *source.rivals), source.start, source.end)
