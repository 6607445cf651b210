"""Hearing a transcript's stretches, and giving each one its own edits.

Cues are not sentences: subtitles are cut to fit a screen, often in mid-word. So where speech runs
on from one cue into the next, it is cut anew at the speaker's pauses, and heard across the break.
"""

import bisect
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from tonek2.align.long_recording import Pause, Stretch
from tonek2.correct.pipeline import SpokenSegment
from tonek2.io.parallel import Workers
from tonek2.transcripts.lines import has_han
from tonek2.transcripts.segment import Edit, Segment, apply_edits

_NEIGHBOURS = 200  # characters on each side, which show the script and give context
# In seconds.
_PAUSE = 0.08  # on dev, the aligner finds none inside a phrase
_PADDING = 0.25
_SHORTEST, _LONGEST = 1.0, 15.0
# Whoever puts so little in quotes means it: “钱”途 is a pun, and no error.
_QUOTED = re.compile(r"""[“‘「『"'＂](\w{1,2})[”’」』"'＂]""")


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


def cut_at_pauses(segments: Sequence[Segment], stretches: Sequence[Stretch]) -> list[Stretch]:
    """The same text, in stretches of which each ends at a pause or else `runs_on`."""
    chains = [[stretch] for stretch in stretches[:1]]
    for last, stretch in itertools.pairwise(stretches):
        if not _runs_on(last, stretch, segments):
            chains.append([])
        chains[-1].append(stretch)
    return [part for chain in chains for part in (_recut(chain) if chain[1:] else chain)]


def correct_stretches(
    correct: Callable[[list[SpokenSegment], Workers | None], list[Correction]],
    segments: Sequence[Segment],
    stretches: Sequence[Stretch],
    workers: Workers | None = None,
) -> list[Correction]:
    """A correction for each of the stretches of `segments`.

    Its edits' offsets count from its segment's start, and their times from its recording's.
    """
    ends = [count for count, stretch in enumerate(stretches, 1) if not stretch.runs_on]
    groups = [stretches[first:last] for first, last in itertools.pairwise([0, *ends])]
    wholes = list(map(_as_one, groups))
    heard = iter(correct(list(_spoken_segments(segments, wholes)), workers))
    corrections = []
    for group, whole in zip(groups, wholes, strict=True):
        found = next(heard) if whole.utterance else Correction(whole.text, [], [], whole.problem)
        quoted = {i for quote in _QUOTED.finditer(whole.text) for i in range(*quote.span(1))}
        first = 0
        for stretch in group:
            own = range(first, first + len(stretch.text))
            edits, doubts = (
                [
                    part.moved(stretch.first - first, whole.start)
                    for edit in proposed
                    if quoted.isdisjoint(range(edit.start, edit.end))
                    and (part := _part_within(edit, own) if group[1:] else edit)
                ]
                for proposed in (found.edits, found.doubts)
            )
            text = apply_edits(stretch.text, (edit.moved(-stretch.first, 0) for edit in edits))
            corrections.append(Correction(text, edits, doubts, found.problem))
            first = own.stop
    return corrections


def _runs_on(last: Stretch, following: Stretch, segments: Sequence[Segment]) -> bool:
    if not (last.utterance and following.utterance and last.pauses and following.pauses):
        return False
    _, start, end = last.pauses[-1]
    meeting = last.text[-1] + following.text[0]
    return (
        last.whole is following.whole
        and last.segment != following.segment
        and end - start < _PAUSE
        and abs(following.start - last.end) < _PAUSE
        and meeting.isalnum()
        and has_han(meeting)
        # A recogniser's other hypotheses are of one segment, as it cut them.
        and not any(segments[x.segment].hypotheses[1:] for x in (last, following))
    )


def _recut(chain: Sequence[Stretch]) -> Iterator[Stretch]:
    """Parts of stretches that run on into one another."""
    pauses = [pause for stretch in chain for pause in stretch.pauses]
    cuts = iter(_cuts(pauses, chain[0].start))
    start = chain[0].start
    for stretch in chain:
        first = 0
        for (offset, since, until), is_cut in zip(stretch.pauses, cuts, strict=False):
            if is_cut or offset == len(stretch.text):
                padding = min((until - since) / 2, _PADDING)
                is_last = stretch is chain[-1] and offset == len(stretch.text)
                end = stretch.end if is_last else round(since + padding, 2)
                text = stretch.text[first:offset]
                part = stretch._replace(first=stretch.first + first, text=text, runs_on=not is_cut)
                yield part.heard(start, max(start, end))
                first, start = offset, round(until - padding, 2)


def _cuts(pauses: Sequence[Pause], start: float) -> list[bool]:
    """At which to cut: the real pauses, the last, and the best in a long run that has none."""
    lengths = [pause.end - pause.start for pause in pauses]
    times = [pause.start for pause in pauses]
    cuts = [False] * len(pauses)
    first = index = 0
    while index < len(pauses):
        if index > first and times[index] - start > _LONGEST:
            later = bisect.bisect_left(times, start + _LONGEST / 3, first, index - 1)
            index = max(range(later, index), key=lengths.__getitem__)
            cuts[index] = True
        elif lengths[index] >= (_PAUSE if times[index] - start >= _SHORTEST else 2 * _PADDING):
            cuts[index] = True
        if cuts[index]:
            first, start = index + 1, pauses[index].end
        index += 1
    return [*cuts[:-1], True]


def _as_one(group: Sequence[Stretch]) -> Stretch:
    if len(group) == 1:
        return group[0]
    text = "".join(stretch.text for stretch in group)
    return group[0]._replace(text=text).heard(group[0].start, group[-1].end)


def _part_within(edit: Edit, own: range) -> Edit | None:
    """What an edit does to these characters. New ones go with the last that they follow."""
    if not edit.old:
        return edit if max(0, edit.start - 1) in own else None
    start, end = max(edit.start, own.start), min(edit.end, own.stop)
    first, last = start - edit.start, end - edit.start
    old, new = edit.old[first:last], edit.new[first : None if end == edit.end else last]
    if start >= end or old == new:
        return None
    return replace(edit, start=start, end=end, old=old, new=new)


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
