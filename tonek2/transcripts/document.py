"""A user's transcript, in any format: its speech, and the same bytes with edits made.

Every command reads transcripts through `Document`, so that none can disagree with another about
what a file says.
"""

import codecs
import contextlib
import copy
import itertools
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

from tonek2.errors import InputError
from tonek2.io.files import BROKEN_GZIP, PathLike, open_binary
from tonek2.io.text import SAMPLE_BYTES, encoding_of, is_wide, likely_encodings, read_bytes
from tonek2.limits import MAX_TRANSCRIPT_BYTES
from tonek2.transcripts import lines, subtitles, tables
from tonek2.transcripts.json_layout import WORD_LETTERS
from tonek2.transcripts.json_results import read_results
from tonek2.transcripts.json_source import is_json
from tonek2.transcripts.segment import Edit, Hypothesis, Segment
from tonek2.transcripts.source_text import SourceText, UnwritableEdit, joined, letter_places
from tonek2.transcripts.speakers import label_lengths
from tonek2.transcripts.splicing import SourceSegment, Splice

NAMED_LINES, PLAIN_TEXT, RECOGS = "utterance lines", "plain text", "icefall's recogs"

_BLOCK = 1024  # characters between two whose place in bytes is kept
# A file whose segments are single words has them joined, up to a pause or the end of a sentence.
_FEWEST_WORDS = 4
_PAUSE = 0.5  # seconds
_JOINED_LETTERS = 40
_LINE_BREAK = re.compile(r"[\r\n]|\\[Nn]")
_MORE_OF_A_CUE = re.compile(r"(?:\r\n|\r|\n)[^\r\n]")


class Document:
    """Reads a file, whose format and encoding are told by its content.

    Args:
        path: the file, which may be gzipped, or ``-``.
        named: lines that are in no other format are ``utterance text``, whatever they look like.
        shard: (K, N): take the file to hold only every N-th of its lines, from the K-th on.

    Attributes:
        data: the file's bytes.
        format: its name, for people.
        encoding: a codec that neither drops nor adds a byte order mark.
        segments: what is spoken, in order of time, with no markup.
        names: each segment's utterance or recording, or None.
        sources: each segment as the file holds it, with its copies.
    """

    def __init__(
        self, path: PathLike, named: bool = False, shard: tuple[int, int] = (1, 1)
    ) -> None:
        self.path = path
        self._named = named
        with open_binary(path) as stream:
            data = read_bytes(stream, path, MAX_TRANSCRIPT_BYTES)
        self.encoding = _encoding_of(data, path)
        # Damage is kept too.
        self._errors = "surrogatepass" if is_wide(self.encoding) else "surrogateescape"
        self._load(data)
        if shard != (1, 1):
            self._named = True
            self._load(self._shard(*shard))

    def check(self, segment: int, edit: Edit) -> list[str]:
        """The names of the copies that say something else where `edit` is, and so cannot follow.

        Raises:
            UnwritableEdit: if the format or the encoding cannot hold it.
        """
        splices, behind = self.sources[segment].splices([edit])
        self._encoded("".join(splice.new for splice in splices))
        return behind

    def edited(self, edits: Mapping[int, Sequence[Edit]]) -> bytes:
        """The file with each segment's edits made, which are in order and do not overlap."""
        splices = (x for i in sorted(edits) for x in self.sources[i].splices(edits[i])[0])
        parts = []
        done = 0
        for start, end, new, _ in _with_gaps(splices, self._source):
            parts += [self.data[done : self.in_bytes(start)], self._encoded(new)]
            done = self.in_bytes(end)
        return b"".join([*parts, self.data[done:]])

    def with_edits(self, edits: Mapping[int, Sequence[Edit]]) -> "Document":
        """As if the `edited` file had been read."""
        document = copy.copy(self)
        document._load(self.edited(edits))
        return document

    def in_bytes(self, place: int) -> int:
        """From an offset in the decoded file to one in `data`."""
        block = place // _BLOCK
        return self._block_starts[block] + self._size(self._source[block * _BLOCK : place])

    def _load(self, data: bytes) -> None:
        self.data = data
        self._source = self._decoded()
        self.__dict__.pop("_block_starts", None)
        self.format, sources = _parse(self._source, self.path, self._named)
        if self.format not in (NAMED_LINES, RECOGS):
            _drop_labels([x for x in sources if not x.rivals], self._source)
        if self.format in ("SRT", "WebVTT"):
            for source in sources:
                source.lines = _inner_lines(source.text, self._source)
        self.sources = _words_joined(_in_time_order(sources))
        self.segments = [_segment(source) for source in self.sources]
        self.names = [source.name for source in self.sources]

    def _encoded(self, text: str) -> bytes:
        try:
            return text.encode(self.encoding)
        except UnicodeEncodeError:
            raise UnwritableEdit(f"the file's encoding, {self.encoding}, lacks it") from None

    def _shard(self, number: int, count: int) -> bytes:
        """Each line has its end, so that the shards can be joined."""
        if self.format != NAMED_LINES:
            raise InputError(f"{self.path}: only 'utterance text' lines can be sharded")
        if not 1 <= number <= count:
            raise InputError(f"there is no shard {number} of {count}; shards count from 1")
        rows = re.findall(r"[^\r\n]+[\r\n]*", self._source)[number - 1 :: count]
        ended = (row if row[-1] in "\r\n" else f"{row}\n" for row in rows)
        return "".join(ended).encode(self.encoding, self._errors)

    def _decoded(self) -> str:
        try:
            source = self.data.decode(self.encoding, self._errors)
            halves = source[: len(source) // 2], source[len(source) // 2 :]
            size = sum(map(self._size, halves))
        except UnicodeError as error:
            raise InputError(f"{self.path}: {error}; give --encoding if that is wrong") from error
        if "\0" in source:
            line = source.count("\n", 0, source.index("\0")) + 1
            raise InputError.at(self.path, line, "this is binary data, not text")
        if size != len(self.data):
            raise InputError(f"{self.path}: {self.encoding} cannot be edited; save it as UTF-8")
        return source

    def _size(self, text: str) -> int:
        return len(text.encode(self.encoding, self._errors))

    @cached_property
    def _block_starts(self) -> list[int]:
        starts = range(0, len(self._source), _BLOCK)
        return [0, *itertools.accumulate(self._size(self._source[i : i + _BLOCK]) for i in starts)]


def is_table(path: PathLike) -> bool:
    """Whether a file begins as bare ``utterance text`` lines do. Such a file may be of any size."""
    with open_binary(path) as stream, contextlib.suppress(*BROKEN_GZIP):
        head = stream.read(SAMPLE_BYTES)
        # The marks of every format are in ASCII, so the encoding matters little.
        source = head.decode(likely_encodings(head)[0], "replace")
        if not is_json(source):
            kind, segments = _parse(source, path, named=False)
            return kind == NAMED_LINES and not any(segment.copies for segment in segments)
    return False


def _with_gaps(splices: Iterable[Splice], source: str) -> Iterable[Splice]:
    """In order. What is deleted from a list takes the gap before it, or else the one after."""
    done = 0
    for splice in sorted(splices, key=lambda splice: splice[:2]):
        start, end, new, gap = splice
        if gap and not new and source.endswith(gap, done, start):
            splice = splice._replace(start=start - len(gap))
        elif gap and not new and source.startswith(gap, end):
            splice = splice._replace(end=end + len(gap))
        done = splice.end
        yield splice


def _encoding_of(data: bytes, path: PathLike) -> str:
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
    if segments := subtitles.read_xml(source):
        return "TTML", segments
    rows = lines.split_lines(source)
    if subtitles.is_ass(rows):
        return "ASS", subtitles.read_ass(rows)
    if (segments := subtitles.read_srt(rows)) or subtitles.is_vtt(rows):
        return "WebVTT" if subtitles.is_vtt(rows) else "SRT", segments
    if (table := tables.read_table(rows, source)) is not None:
        return "table", table
    if segments := lines.read_recogs(rows):
        return RECOGS, segments
    if not named and (segments := lines.read_timed(rows)):
        return "timed lines", segments
    if not named and (segments := lines.read_minutes(rows)):
        return "minutes", segments
    if named or lines.has_names(rows):
        return NAMED_LINES, lines.read_named(rows, source)
    return PLAIN_TEXT, lines.read_plain(rows)


def _lines_of(text: SourceText, source: str) -> list[range]:
    """The ranges of `text` that the file has on lines of their own."""
    pairs = enumerate(itertools.pairwise(text.runs), 1)
    breaks = [text.firsts[n] for n, (a, b) in pairs if _LINE_BREAK.search(source, a.end, b.start)]
    edges = [0, *breaks, len(text.text)]
    return [range(*pair) for pair in itertools.pairwise(edges) if pair[0] < pair[1]]


def _inner_lines(text: SourceText, source: str) -> list[range]:
    """Those with no markup, after which their cue goes on."""
    return [
        line
        for line in _lines_of(text, source)
        if source[text.character(line[0]).start - 1] in "\r\n"
        and _MORE_OF_A_CUE.match(source, text.character(line[-1]).end)
    ]


def _drop_labels(segments: list[SourceSegment], source: str) -> None:
    own_lines = [_lines_of(segment.text, source) for segment in segments]
    texts = [
        segment.text.text[line.start : line.stop]
        for segment, own in zip(segments, own_lines, strict=True)
        for line in own
    ]
    lengths = iter(label_lengths(texts))
    for segment, own in zip(segments, own_lines, strict=True):
        labels = [(line.start, line.start + length) for line in own if (length := next(lengths))]
        if labels:
            segment.text = lines.spoken_text(segment.text.without_spans(labels))


def _in_time_order(segments: list[SourceSegment]) -> list[SourceSegment]:
    """A segment with no time stays after the one before it. Recordings stay as they are listed."""
    if len({segment.name for segment in segments}) > 1:
        return segments
    starts = [0.0]
    for segment in segments:
        starts.append(starts[-1] if segment.start is None else segment.start)
    return [segments[n] for n in sorted(range(len(segments)), key=lambda n: starts[n + 1])]


def _words_joined(segments: list[SourceSegment]) -> list[SourceSegment]:
    if len(segments) < _FEWEST_WORDS or any(
        segment.start is None or segment.rivals for segment in segments
    ):
        return segments
    if (
        statistics.fmean(len(letter_places(segment.text.text)) for segment in segments)
        > WORD_LETTERS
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
        )
        for group in groups
    ]


def _segment(source: SourceSegment) -> Segment:
    answer = Hypothesis(source.text.text, source.score)
    return Segment((answer, *source.rivals), source.start, source.end)
