"""``tonek2 example``: a synthetic recording and its subtitles, for trying ``tonek2 correct``."""

import re
from pathlib import Path

import numpy as np

from tonek2.corpus.synthetic import speak, write_wav
from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE
from tonek2.io.claims import writes
from tonek2.io.files import write_lines
from tonek2.text.writing.segmentation import segment

RECORDING = "talk.wav"
SUBTITLES = "talk.srt"
TRUTH = "truth.srt"

# The example's text, with [said|written] where a recogniser might mistake one for the other.
_SENTENCES = (
    "明天上午我们坐火车去[北|背]京。",
    "这家商店的水果很新[鲜|线]。",
    "请把你的电话号[码|马]告诉我。",
    "他们正在教室里学习汉[语|鱼]。",
    "今天天气很好，我们去公园散步。",
)
_ERROR = re.compile(r"\[(\w+)\|(\w+)\]")
_SPEED = 140  # espeak-ng's words a minute
_LOUDNESS = 0.7
_NOISE = 0.002  # no microphone gives digital silence


@writes(directory=(RECORDING, SUBTITLES, TRUTH))
def write_example(directory: Path) -> None:
    """Write `RECORDING`, `SUBTITLES` with a few sound-alike errors, and `TRUTH` without them.

    Args:
        directory: is made if need be. Files of those names that are the user's are refused.
    """
    said = [_ERROR.sub(r"\1", sentence) for sentence in _SENTENCES]
    written = [_ERROR.sub(r"\2", sentence) for sentence in _SENTENCES]
    _refuse_to_overwrite(directory, said[0])
    clips = [speak(segment(sentence), speed=_SPEED) for sentence in said]
    edges = np.cumsum([0, *map(len, clips)]) / SAMPLE_RATE
    samples = _LOUDNESS * np.concatenate(clips)
    write_lines(directory / TRUTH, _cues(said, edges))
    write_lines(directory / SUBTITLES, _cues(written, edges))
    write_wav(directory / RECORDING, np.random.default_rng(0).normal(samples, _NOISE))


def _refuse_to_overwrite(directory: Path, first_sentence: str) -> None:
    truth = directory / TRUTH
    if truth.is_file() and first_sentence.encode() in truth.read_bytes():
        return  # an earlier example
    for name in (RECORDING, SUBTITLES, TRUTH):
        if (directory / name).exists():
            raise InputError(f"{directory / name}: it exists already; name another directory")


def _cues(texts: list[str], edges: np.ndarray) -> list[str]:
    times = [f"00:00:{seconds:06.3f}".replace(".", ",") for seconds in edges]  # under a minute
    return [f"{i + 1}\n{times[i]} --> {times[i + 1]}\n{text}\n" for i, text in enumerate(texts)]
