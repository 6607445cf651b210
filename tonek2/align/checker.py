"""What ``align`` and ``tones`` share: one utterance of any length in, its judged syllables out."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter1d

from tonek2.align.aligner import TextAligner, unsaid_word
from tonek2.align.long_recording import LONG_SECONDS, LONG_TEXT, stretches_of
from tonek2.align.mismatches import NO_TEXT, UNSAID, TextMismatch, check_text
from tonek2.align.recording import MAX_STRETCH_SECONDS, Recording, cuts_at_pauses
from tonek2.align.syllable_loop import recognise_syllables
from tonek2.align.syllables import DEFAULT_THRESHOLD, HeardSyllable, heard_syllables, unheard
from tonek2.corpus.alignments import Alignment
from tonek2.corpus.textgrid import Interval
from tonek2.corpus.utterance import Utterance
from tonek2.errors import InputError
from tonek2.features.signal import Audio
from tonek2.io.audio_sources import command_of, is_file
from tonek2.io.files import PathLike
from tonek2.io.paths import as_utf8
from tonek2.models.scorer import Scorer
from tonek2.scorers import load_scorer
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.transcript import Word, syllable_word
from tonek2.transcripts.document import Document
from tonek2.transcripts.segment import Segment

_MIN_UNWRITTEN = 0.7  # seconds of clear speech between stretches, from which it is named
_CLEAR_SHARE, _CLEAR_SECONDS = 0.3, 2.0  # music has clear frames too, but fewer
_LISTED_MISMATCHES = 20


@dataclass
class CheckResult:
    """All that was found in one utterance. Times count from its start.

    Attributes:
        alignment: of the words that are said.
        syllables: every one of the text, in order.
        foreign: the words that have no reading.
        failure: why there is nothing else, if there is not.
    """

    duration: float = 0.0
    alignment: Alignment = field(default_factory=lambda: Alignment([], []))
    syllables: list[HeardSyllable] = field(default_factory=list)
    mismatches: list[TextMismatch] = field(default_factory=list)
    foreign: list[str] = field(default_factory=list)
    failure: str = ""

    @property
    def problem(self) -> str:
        """One line, or nothing."""
        listed = [str(mismatch) for mismatch in self.mismatches[:_LISTED_MISMATCHES]]
        more = len(self.mismatches) - len(listed)
        return self.failure or "; ".join(listed) + (f"; and {more} more" if more else "")


class Checker:
    """Aligns, checks and hears utterances. It can be pickled, to reach workers.

    Args:
        model: a scorer's file or name. None is the shipped one.
        acoustic_model: the aligner's. None is the one that goes with the scorer.
        pinyin_overrides: a file of readings.
        threshold: the error probability from which a syllable is flagged.
        device: where large models run.
    """

    def __init__(
        self,
        model: PathLike | None = None,
        acoustic_model: PathLike | None = None,
        pinyin_overrides: PathLike | None = None,
        threshold: float = DEFAULT_THRESHOLD,
        device: str = "cpu",
    ) -> None:
        if not 0 <= threshold <= 1:
            raise InputError(f"the threshold is a probability from 0 to 1, and not {threshold}")
        self.threshold = threshold
        self._judge, shipped_aligner = _shipped()
        self._scorer = load_scorer(model, device) if model else self._judge
        self._locator = copy.copy(shipped_aligner)
        self._locator.pronouncer = Pronouncer(pinyin_overrides)
        self._aligner = self._locator
        if path := acoustic_model or self._scorer.acoustic_model:
            self._aligner = TextAligner(path, self._locator.pronouncer, device)

    def __call__(self, item: tuple[Utterance, Sequence[Segment] | None]) -> CheckResult:
        """As `check`, for a batch: bad input gives a `failure`."""
        try:
            return self.check(*item)
        except InputError as error:
            return CheckResult(failure=" ".join(as_utf8(str(error)).split()))

    def check(self, utterance: Utterance, segments: Sequence[Segment] | None) -> CheckResult:
        """`segments` are its transcript. With None, its syllables are recognised."""
        if segments is not None and not segments:
            raise InputError("it has no transcript")
        is_plain = not segments or (len(segments) == 1 and segments[0].start is None)
        if is_plain and (audio := _if_short(utterance)):
            text = segments[0].text if segments else None
            if len(text or "") <= LONG_TEXT:
                return self.check_short(audio, text)
        recording = Recording.of_utterance(utterance)
        result = CheckResult(recording.duration)
        if segments is None:
            for start, end in itertools.pairwise(cuts_at_pauses(recording)):
                audio = recording.audio(start, end)
                self._add(result, audio, self._recognised(audio), start, None)
        else:
            self._add_stretches(result, utterance, recording, segments)
        return result

    def check_short(self, audio: Audio, text: str | None) -> CheckResult:
        """As `check`, for audio of up to a minute and its text."""
        words = self._recognised(audio) if text is None else self._aligner.words(text)
        if text is not None and not words:
            raise InputError("it has no transcript")
        signal = audio.signal(self._aligner.tracker)
        if words and not signal.voiced.any():
            raise InputError("there is no voiced speech in it")
        result = CheckResult(signal.duration)
        self._add(result, audio, words, 0.0, None if text is None else (0, 0))
        if words and not result.alignment.words:
            raise InputError("its text is too long for its audio")
        return result

    def _add_stretches(
        self,
        result: CheckResult,
        utterance: Utterance,
        recording: Recording,
        segments: Sequence[Segment],
    ) -> None:
        heard = [(0.0, 0.0), (recording.duration, recording.duration)]
        for stretch in stretches_of(utterance, segments, self._locator, recording):
            words = self._aligner.words(stretch.text)
            place = (stretch.segment, stretch.first)
            start, end = stretch.start - utterance.start, stretch.end - utterance.start
            if words and stretch.problem:
                unsaid = [unsaid_word(word, 0, self._aligner.sounds) for word in words]
                result.syllables += _moved(unheard(unsaid), start, place)
                result.mismatches.append(TextMismatch(UNSAID, start, end, stretch.text))
            elif words:
                self._add(result, recording.audio(start, end), words, start, place)
                heard.append((start, end))
        if not result.syllables and not result.foreign:
            raise InputError("it has no transcript")
        starts, ends = np.array(sorted(heard)).T
        for start, end in zip(ends.tolist(), starts[1:].tolist(), strict=False):
            result.mismatches += self._unwritten(recording, start, end)
        result.mismatches.sort(key=lambda mismatch: mismatch.start)
        for tier in result.alignment:  # subtitles need not list their cues in order
            tier.sort()

    def _add(
        self,
        result: CheckResult,
        audio: Audio,
        words: Sequence[Word],
        start: float,
        place: tuple[int, int] | None,
    ) -> None:
        """Hear a stretch that begins at `start` s. `place` is its text's cue and offset, if any."""
        if not words:
            return
        signal = audio.signal(self._aligner.tracker)
        checked = check_text(signal, words, self._aligner, self._judge)
        signal = (checked.signal.audio or audio).signal(self._scorer.tracker)
        syllables = heard_syllables(
            signal, checked, self._scorer, self.threshold if place else None
        )
        if place is None:
            syllables = [syllable for syllable in syllables if syllable.end > syllable.start]
        result.syllables += _moved(syllables, start, place)
        said = Alignment.of(word.timed for word in checked.words if word.end > word.start)
        for tier, own in zip(result.alignment, said, strict=True):
            tier += (Interval(start + a, start + b, label) for a, b, label in own)
        result.foreign += [word.text for word in words if not word.forms]
        for found in checked.mismatches if place else ():
            moved = found._replace(start=start + found.start, end=start + found.end)
            result.mismatches.append(moved)

    def _recognised(self, audio: Audio) -> list[Word]:
        signal = audio.signal(self._aligner.tracker)
        if not signal.voiced.any():
            return []
        return list(map(syllable_word, recognise_syllables(signal, self._aligner.sounds)))

    def _unwritten(self, recording: Recording, start: float, end: float) -> list[TextMismatch]:
        """Any speech in a gap between two stretches."""
        sounds = self._locator.sounds
        shift = sounds.model.topology.frame_shift
        times = []
        for first in np.arange(start, end - _MIN_UNWRITTEN, MAX_STRETCH_SECONDS):
            audio = recording.audio(first, min(end, first + MAX_STRETCH_SECONDS))
            signal = audio.signal(sounds.model.tracker)
            is_clear = sounds.frame_scores(signal).clearness == 1
            clear_share = uniform_filter1d(1.0 * is_clear, round(_CLEAR_SECONDS / shift))
            speech = first + shift * np.flatnonzero(is_clear & (clear_share > _CLEAR_SHARE))
            if len(speech) * shift >= _MIN_UNWRITTEN:
                times += [float(speech[0]), float(speech[-1])]
        return [TextMismatch(NO_TEXT, times[0], times[-1])] if times else []


def one_recording(audio: PathLike) -> Utterance:
    """A file, as an utterance that is named after it."""
    if command_of(str(audio)) is not None:  # only wav.scp and manifests may run commands
        raise InputError(f"{audio}: no such audio file")
    name = as_utf8(Path(audio).stem)
    return Utterance(name, name, None, name, source=str(audio))


def segments_of(text: PathLike) -> list[Segment]:
    """A string is the text itself, and a path is a file of it."""
    if not isinstance(text, str):
        return Document(text).segments
    if "." in text and is_file(text):
        raise InputError(f"'{text}' would be taken for what was said; give a file as a Path")
    return [Segment.of_text(text)]


def crashed(_item: object) -> CheckResult:
    return CheckResult(failure="it killed its worker, perhaps for want of memory")


@lru_cache(maxsize=1)
def _shipped() -> tuple[Scorer, TextAligner]:
    return load_scorer("shipped"), TextAligner()


def _if_short(utterance: Utterance) -> Audio | None:
    if utterance.cut is not None:
        return utterance.audio() if utterance.cut.duration <= LONG_SECONDS else None
    samples, rate = utterance.excerpt(0.0, LONG_SECONDS + 1).samples()
    return Audio.of(samples, rate, utterance.id) if len(samples) <= LONG_SECONDS * rate else None


def _moved(
    syllables: Iterable[HeardSyllable], seconds: float, place: tuple[int, int] | None
) -> Iterator[HeardSyllable]:
    for syllable in syllables:
        yield replace(
            syllable,
            start=round(syllable.start + seconds, 2),
            end=round(syllable.end + seconds, 2),
            cue=place[0] if place else 0,
            offset=place[1] + (syllable.offset or 0) if place else None,
        )
