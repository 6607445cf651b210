"""Hearing a transcript's stretches, and giving each one its own edits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from tonek2.align.long_recording import Stretch
from tonek2.correct.pipeline import SpokenSegment
from tonek2.io.parallel import Workers
from tonek2.transcripts.segment import Edit, Segment

_NEIGHBOURS = 200  # characters on each side, which show the script and give context


@dataclass(frozen=True)
class Correction:
    """A text with fewer errors.

    Attributes:
        text: the text that was given, with the `edits` made and all else as it was.
        edits: in order. Each has `start`, `end`, `old`, `new`, `start_time`, `end_time`,
            `confidence`, `source`, and each of the `streams`' part in it.
        doubts: the likeliest changes that were not made, in the same form.
        problem: why the text was left alone without a hearing; None if it was heard.
    """

    text: str
    edits: list[Edit]
    doubts: list[Edit]
    problem: str | None


def correct_stretches(
    correct: Callable[[list[SpokenSegment], Workers | None], list[Correction]],
    segments: Sequence[Segment],
    stretches: Sequence[Stretch],
    workers: Workers | None = None,
) -> list[Correction]:
    """A correction for each of the stretches of `segments`.

    Its edits' offsets count from its segment's start, and their times from its recording's.
    """
    heard = iter(correct(list(_spoken_segments(segments, stretches)), workers))
    corrections = []
    for stretch in stretches:
        found = (
            next(heard) if stretch.utterance else Correction(stretch.text, [], [], stretch.problem)
        )
        edits = [edit.moved(stretch.first, stretch.start) for edit in found.edits]
        doubts = [edit.moved(stretch.first, stretch.start) for edit in found.doubts]
        corrections.append(replace(found, edits=edits, doubts=doubts))
    return corrections


def _spoken_segments(
    segments: Sequence[Segment], stretches: Sequence[Stretch]
) -> Iterator[SpokenSegment]:
    """One for each stretch that has audio."""
    for index, stretch in enumerate(stretches):
        if (utterance := stretch.utterance) is None:
            continue
        # In a corpus, only what comes from the same recording is context.
        before, after = (
            "".join(
                other.text
                for other in others
                if other.utterance and other.utterance.recording == utterance.recording
            )
            for others in (stretches[max(0, index - 1) : index], stretches[index + 1 : index + 2])
        )
        whole = segments[stretch.segment]
        # A recogniser's other hypotheses are of the whole segment, and say nothing of a part of it.
        segment = whole if stretch.text == whole.text else Segment.of_text(stretch.text)
        yield SpokenSegment(segment, utterance, before[-_NEIGHBOURS:], after[:_NEIGHBOURS])
