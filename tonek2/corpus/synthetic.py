"""Speech by espeak-ng, and a small corpus of it. It checks an installation, and not accuracy."""

import ctypes
import io
import itertools
import random
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, resample, to_mono
from tonek2.io.files import atomic_write, write_lines
from tonek2.text.readings.pronouncer import Pronouncer
from tonek2.text.readings.sandhi import surface_tones

# A sentence of the corpus is one choice from each slot. Many choices differ in tone alone.
_SLOTS = (
    "今天 明天 昨天 上午 晚上 周末",
    "我 你 他们 老师 妈妈 小李 老王 医生",
    "在/山西 在/陕西 在/北京 在/学校 在/商店 在/花园 在/画院",
    "买 卖 找 照 拿 看 想/买 要/卖",
    "汤 糖 杯子 被子 眼睛 眼镜 书 树 鱼 玉 盐 烟 花 画 水饺",
)


class _Split(NamedTuple):
    voices: tuple[str, ...]
    sentences: int  # of each voice
    speeds: tuple[int, int]  # the range of espeak-ng's words a minute
    noise: tuple[float, float]  # the range of white noise's amplitude


# Dev and test are faster and noisier than train, to leave errors for rescoring to fix.
_SPLITS = {
    "train": _Split(("m1", "m2", "m3", "m4", "f1", "f2", "f3"), 24, (135, 175), (0.002, 0.008)),
    "dev": _Split(("m6", "f4"), 16, (150, 230), (0.002, 0.02)),
    "test": _Split(("m7", "f5"), 16, (150, 230), (0.002, 0.02)),
}
_PITCHES = (40, 60)  # of espeak-ng's 0 to 100
_HEADROOM = 0.7

# From espeak-ng's speak_lib.h.
_AUDIO_OUTPUT_SYNCHRONOUS = 2
_CHARS_UTF8 = 1
_POS_CHARACTER = 1
_RATE = 1
_PITCH = 3
_Callback = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p
)


def synthesise_corpus(root: Path) -> None:
    """Write Kaldi data directories train, dev and test, which share no voice and no sentence."""
    chance = random.Random(0)
    sentences = list(itertools.product(*(slot.split() for slot in _SLOTS)))
    chance.shuffle(sentences)
    for name, split in _SPLITS.items():
        tables: dict[str, list[str]] = {"wav.scp": [], "text": [], "utt2spk": []}
        for voice, index in itertools.product(split.voices, range(split.sentences)):
            utterance = f"{voice}-{index:02d}"
            words = "/".join(sentences.pop()).split("/")
            samples = speak(words, voice, chance.randint(*split.speeds), chance.randint(*_PITCHES))
            generator = np.random.default_rng(len(sentences))
            noise = generator.normal(0, generator.uniform(*split.noise), len(samples))
            path = root / "wav" / f"{utterance}.wav"
            write_wav(path, _HEADROOM * samples + noise)
            tables["wav.scp"].append(f"{utterance} {path}")
            tables["text"].append(" ".join([utterance, *words]))
            tables["utt2spk"].append(f"{utterance} {voice}")
        for table, lines in tables.items():
            write_lines(root / name / table, lines)


def speak(words: list[str], voice: str = "m1", speed: int = 150, pitch: int = 50) -> np.ndarray:
    """16 kHz samples of Han words, with a quarter of a second of silence at each end.

    Args:
        words: in Han characters.
        voice: an espeak-ng variant, such as m1 or f2.
        speed: in espeak-ng's words a minute.
        pitch: from 0 to 100.
    """
    library, rate = _espeak()
    pieces = []

    def collect(samples: "ctypes._Pointer[ctypes.c_short]", count: int, _events: int) -> int:
        if count > 0:
            pieces.append(np.ctypeslib.as_array(samples, (count,)).copy())
        return 0

    callback = _Callback(collect)  # must outlive the call that uses it
    library.espeak_SetSynthCallback(callback)
    if library.espeak_SetVoiceByName(f"cmn-latn-pinyin+{voice}".encode()):
        raise InputError("espeak-ng has no Mandarin voice; reinstall espeakng-loader")
    library.espeak_ng_SetRandSeed(ctypes.c_long(1))  # its breath noise is seeded by the clock
    library.espeak_SetParameter(_RATE, speed, 0)
    library.espeak_SetParameter(_PITCH, pitch, 0)
    text = _pinyin(words).encode()
    size = ctypes.c_size_t(len(text) + 1)
    library.espeak_Synth(text, size, 0, _POS_CHARACTER, 0, _CHARS_UTF8, None, None)
    samples = to_mono(np.concatenate(pieces))
    return np.pad(resample(samples, rate), SAMPLE_RATE // 4)


def write_wav(path: Path, samples: np.ndarray) -> None:
    """Write 16-bit WAV.

    Args:
        path: is replaced only once it is whole.
        samples: (n,), at 16 kHz.
    """
    encoded = io.BytesIO()  # libsndfile would not say why a write failed
    soundfile.write(encoded, samples, SAMPLE_RATE, format="WAV")
    with atomic_write(path) as stream:
        stream.write(encoded.getvalue())


def _pinyin(words: list[str]) -> str:
    pronouncer = Pronouncer()
    forms = [surface_tones(word, pronouncer.readings(word)[0].reading) for word in words]
    return " ".join(str(syllable) for form in forms for syllable in form)


@cache
def _espeak() -> tuple[ctypes.CDLL, int]:
    """(the library, its sampling rate)."""
    try:
        import espeakng_loader
    except ImportError as error:
        raise InputError(
            "the synthetic voice needs the 'example' extra: run 'pip install espeakng-loader'"
        ) from error
    library = ctypes.CDLL(espeakng_loader.get_library_path())
    data = espeakng_loader.get_data_path().encode()
    return library, library.espeak_Initialize(_AUDIO_OUTPUT_SYNCHRONOUS, 0, data, 0)
