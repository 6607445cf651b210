"""``tonek2 align``: the times of a data directory's words, syllables and phones."""

import hashlib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from scipy.special import bdtrc

from tonek2.align.batches import SYLLABLE_HEADER, hear_batch, read_batch, syllable_row
from tonek2.align.checker import Checker, CheckResult
from tonek2.align.syllables import DEFAULT_THRESHOLD
from tonek2.corpus.alignments import ctm_lines
from tonek2.corpus.textgrid import Interval, write_textgrid
from tonek2.errors import InputError
from tonek2.io.claims import current_run, writes
from tonek2.io.files import PathLike, atomic_write, write_lines
from tonek2.io.parallel import Workers

_TIERS = ("words", "syllables", "phones")
_MAX_NAME_BYTES = 180  # file systems allow 255, with the suffixes of a file that is being written
# Most of a native's few flags are false, so `pinyin` takes a heard tone only when this sure of it,
_SURELY_WRONG = 0.6
# or when an utterance has more flags than a native would get once in a thousand.
_NATIVE_FLAG_RATE = 0.04
_TOO_MANY_FLAGS = 1e-3


@dataclass(frozen=True)
class AlignmentSummary:
    """What `align_transcripts` did.

    Attributes:
        problems: the cause for each utterance that is not aligned, or aligned doubtfully.
        flagged: how many syllables seem to have another tone than the text's.
    """

    utterances: int
    aligned: int
    problems: dict[str, str]
    flagged: int = 0

    def __str__(self) -> str:
        doubtful = len(self.problems) - (self.utterances - self.aligned)
        line = f"{self.aligned} of {self.utterances} utterances aligned"
        line += f", {doubtful} of them doubtfully" if doubtful else ""
        return line + (f"; flagged.tsv has {self.flagged} doubtful tones" if self.flagged else "")


@writes(out=(*(f"{tier}.ctm" for tier in _TIERS), "pinyin", "flagged.tsv", "problems"))
def align_transcripts(
    data: PathLike,
    out: PathLike,
    *,
    text: PathLike | None = None,
    model: PathLike | None = None,
    acoustic_model: PathLike | None = None,
    pinyin_overrides: PathLike | None = None,
    device: str = "cpu",
    nj: int = 1,
    scheduler: str | None = None,
) -> AlignmentSummary:
    """Align transcripts, and write CTMs, TextGrids, pinyin and problems.

    Every utterance gets a line in ``out/pinyin``; an empty one if it could not be aligned.

    Args:
        data: a Kaldi data directory or lhotse manifests; with `text`, one recording.
        out: a directory.
        text: that recording's transcript, or the `Path` of a file of it, such as subtitles.
        model: the scorer that hears the tones: a file, or ``large``. None is the shipped one.
        acoustic_model: the aligner's. None is the one that goes with `model`.
        pinyin_overrides: a file of readings that replace ours.
        device: where large models run.
        nj: local processes.
        scheduler: a Dask cluster's address, to work there instead.
    """
    root = Path(out)
    utterances, transcripts = read_batch(data, text)
    if not any(transcripts.values()):
        raise InputError(f"{text or data}: it has no transcripts to align")
    textgrids = {name: root / "textgrids" / f"{_file_name(name)}.TextGrid" for name in utterances}
    for textgrid in textgrids.values():
        current_run().check_output(textgrid)
    checker = Checker(model, acoustic_model, pinyin_overrides, DEFAULT_THRESHOLD, device)
    transcripts = {name: segments or [] for name, segments in transcripts.items()}
    results = hear_batch(utterances, transcripts, checker, Workers(nj, scheduler), "align")

    problems = {}
    aligned = 0
    flagged = 0
    with ExitStack() as stack:
        ctms = {tier: stack.enter_context(atomic_write(root / f"{tier}.ctm")) for tier in _TIERS}
        pinyin = stack.enter_context(atomic_write(root / "pinyin"))
        table = stack.enter_context(atomic_write(root / "flagged.tsv"))
        table.write(f"{SYLLABLE_HEADER}\n".encode())
        for name, utterance, hearing in results:
            flags = [syllable for syllable in hearing.syllables if syllable.flagged]
            flagged += len(flags)
            table.writelines(syllable_row(name, syllable) for syllable in flags)
            wrong_tones = too_many_flags(hearing)
            tiers = _tiers(hearing, DEFAULT_THRESHOLD if wrong_tones else _SURELY_WRONG)
            for tier, intervals in tiers.items():
                ctms[tier].writelines(f"{line}\n".encode() for line in ctm_lines(name, intervals))
            said = (syllable.label for syllable in tiers["syllables"])
            pinyin.write(f"{' '.join([name, *said])}\n".encode())
            textgrid = textgrids[utterance.id]
            if tiers["words"]:
                aligned += 1
                write_textgrid(textgrid, tiers, hearing.duration)
            else:
                textgrid.unlink(missing_ok=True)  # an earlier run's
            if problem := "; ".join(filter(None, [hearing.problem, wrong_tones])):
                problems[name] = problem
    write_lines(root / "problems", (f"{name} {cause}" for name, cause in problems.items()))
    return AlignmentSummary(len(utterances), aligned, problems, flagged)


def too_many_flags(hearing: CheckResult) -> str:
    """A problem, if more syllables are flagged than chance explains."""
    syllables = len(hearing.syllables)
    flags = sum(syllable.flagged for syllable in hearing.syllables)
    if not flags or bdtrc(flags - 1, syllables, _NATIVE_FLAG_RATE) > _TOO_MANY_FLAGS:
        return ""
    return f"{flags} of its {syllables} tones are not the text's; see flagged.tsv"


def _tiers(hearing: CheckResult, threshold: float) -> dict[str, list[Interval]]:
    """A syllable whose error probability reaches `threshold` has the tone that was heard."""
    syllables = []
    phones = list(hearing.alignment.phones)
    phone = 0
    for s in sorted((s for s in hearing.syllables if s.end > s.start), key=lambda s: s.start):
        tone = str(s.heard) if (s.error_probability or 0) >= threshold else s.pinyin[-1]
        syllables.append(Interval(s.start, s.end, s.pinyin[:-1] + tone))
        while phone < len(phones) and phones[phone].start + phones[phone].end < 2 * s.end:
            if (label := phones[phone].label)[-1] == s.pinyin[-1]:
                phones[phone] = phones[phone]._replace(label=label[:-1] + tone)
            phone += 1
    return dict(zip(_TIERS, (hearing.alignment.words, syllables, phones), strict=True))


def _file_name(utterance_id: str) -> str:
    """The id, with only what would make it a path escaped. A long one ends in its hash."""
    name = "".join(quote(char, safe="") if char in "/\\%\0" else char for char in utterance_id)
    encoded = name.encode(errors="replace")
    if len(encoded) <= _MAX_NAME_BYTES:
        return name
    digest = hashlib.sha256(encoded).hexdigest()[:16]
    return f"{encoded[: _MAX_NAME_BYTES - 17].decode(errors='ignore')}-{digest}"
