"""A stretch of speech with a recogniser's text for it, and edits to that text."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple


class Times(NamedTuple):
    """Seconds, for each of `words`. With no `ends`, the starts are a CTC model's spikes."""

    words: list[str]
    starts: list[float]
    ends: list[float] | None


class Hypothesis(NamedTuple):
    """`score` is a natural log, where more is better, or None if unknown. `lm_score` is in it."""

    text: str
    score: float | None = None
    lm_score: float = 0.0
    times: Times | None = None

    @property
    def words(self) -> list[str]:
        return self.times.words if self.times else self.text.split()

    def weighted(self, lm_weight: float) -> float | None:
        """The score, with all but the language model's part divided by `lm_weight`."""
        if self.score is None:
            return None
        return self.lm_score + (self.score - self.lm_score) / lm_weight


@dataclass(frozen=True)
class Segment:
    """A stretch of a recording.

    Attributes:
        hypotheses: the recogniser's answer as it was written, and then any rivals.
        start, end: seconds into the recording; None where the recogniser gave no times.
    """

    hypotheses: tuple[Hypothesis, ...]
    start: float | None = None
    end: float | None = None

    @classmethod
    def of_text(cls, text: str, start: float | None = None, end: float | None = None) -> "Segment":
        return cls((Hypothesis(text),), start, end)

    @property
    def text(self) -> str:
        return self.hypotheses[0].text


@dataclass(frozen=True)
class Edit:
    """One change to a text: ``text[start:end]``, which is `old`, becomes `new`.

    Attributes:
        start_time, end_time: seconds into the audio.
        confidence: the probability that the change is right, from 0 to 1.
        streams: each stream's part in it, as a weighted natural log. Above 0 is for the change.
        source: what proposed it: "rival", "sound-alike", "hotword", "document" or "gap".
        origin: where in the user's own documents it stands, such as "script.md:12"; else empty.
    """

    start: int
    end: int
    old: str
    new: str
    start_time: float = 0.0
    end_time: float = 0.0
    confidence: float = 1.0
    streams: Mapping[str, float] = field(default_factory=dict)
    source: str = "rival"
    origin: str = ""

    def moved(self, characters: int, seconds: float) -> "Edit":
        """The same edit, in a text and an audio that begin that much earlier."""
        start_time, end_time = (round(seconds + x, 3) for x in (self.start_time, self.end_time))
        start, end = characters + self.start, characters + self.end
        return replace(self, start=start, end=end, start_time=start_time, end_time=end_time)

    def covering(self, text: str, start: int, end: int) -> "Edit":
        """The same replacement, for another range of `text`."""
        return replace(self, start=start, end=end, old=text[start:end])


def apply_edits(text: str, edits: Iterable[Edit]) -> str:
    """`edits` are in order, and do not overlap."""
    parts = []
    done = 0
    for edit in edits:
        parts += [text[done : edit.start], edit.new]
        done = edit.end
    return "".join([*parts, text[done:]])
