"""A small corpus spoken by espeak-ng. It checks an installation, and says nothing of accuracy."""

import ctypes
import io
import itertools
import random
from functools import cache
from pathlib import Path

import numpy as np
import soundfile

from tonek2.errors import InputError
from tonek2.io.audio import SAMPLE_RATE, resample
from tonek2.io.files import atomic_write, write_lines
from tonek2.text.readings import guess_readings
from tonek2.text.sandhi import surface_tones

# One choice from each slot makes a sentence. Many choices differ from another in tone alone.
_SLOTS = (
    "今天 明天 昨天 上午 晚上 周末",
    "我 你 他们 老师 妈妈 小李 老王 医生",
    "在/山西 在/陕西 在/北京 在/学校 在/商店 在/花园 在/画院",
    "买 卖 找 照 拿 看 想/买 要/卖",
    "汤 糖 杯子 被子 眼睛 眼镜 书 树 鱼 玉 盐 烟 花 画 水饺",
)
_VOICES = {
    "train": (("m1", "m2", "m3", "m4", "f1", "f2", "f3"), 24),
    "dev": (("m6", "f4"), 12),
    "test": (("m7", "f5"), 12),
}
_SYNCHRONOUS, _UTF8, _RATE, _PITCH = 2, 1, 1, 3  # from espeak-ng's speak_lib.h
_Callback = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p
)


def synthesise_corpus(root: Path) -> None:
    """Write Kaldi data directories train, dev and test, which share no voice and no sentence."""
    chance = random.Random(0)
    sentences = list(itertools.product(*(slot.split() for slot in _SLOTS)))
    chance.shuffle(sentences)
    for split, (voices, count) in _VOICES.items():
        rows = []
        for voice, index in itertools.product(voices, range(count)):
            name, words = f"{voice}-{index:02d}", "/".join(sentences.pop()).split("/")
            path = root / "wav" / f"{name}.wav"
            samples = speak(words, voice, chance.randint(135, 175), chance.randint(40, 60))
            noise = np.random.default_rng(len(sentences)).normal(0, 0.002, len(samples))
            encoded = io.BytesIO()  # libsndfile would not say why a write failed
            soundfile.write(encoded, 0.7 * samples + noise, SAMPLE_RATE, format="WAV")
            with atomic_write(path) as stream:
                stream.write(encoded.getvalue())
            rows.append((name, str(path), " ".join(words), voice))
        for column, table in enumerate(("wav.scp", "text", "utt2spk"), 1):
            write_lines(root / split / table, (f"{row[0]} {row[column]}" for row in rows))


def speak(words: list[str], voice: str = "m1", speed: int = 150, pitch: int = 50) -> np.ndarray:
    """16 kHz samples of Han words, with a quarter of a second of silence at each end."""
    library, rate = _espeak()
    pieces = []

    def collect(samples: "ctypes._Pointer[ctypes.c_short]", count: int, _events: int) -> int:
        if count > 0:
            pieces.append(np.ctypeslib.as_array(samples, (count,)).copy())
        return 0

    callback = _Callback(collect)
    library.espeak_SetSynthCallback(callback)
    if library.espeak_SetVoiceByName(f"cmn-latn-pinyin+{voice}".encode()):
        raise InputError("espeak-ng has no Mandarin voice; reinstall espeakng-loader")
    library.espeak_ng_SetRandSeed(ctypes.c_long(1))  # its breath noise is seeded by the clock
    library.espeak_SetParameter(_RATE, speed, 0)
    library.espeak_SetParameter(_PITCH, pitch, 0)
    text = " ".join(
        str(s) for word in words for s in surface_tones(word, guess_readings(word)[0])
    ).encode()
    library.espeak_Synth(text, ctypes.c_size_t(len(text) + 1), 0, 1, 0, _UTF8, None, None)
    return np.pad(
        resample(np.concatenate(pieces).astype(np.float32) / 32768, rate), SAMPLE_RATE // 4
    )


@cache
def _espeak() -> tuple[ctypes.CDLL, int]:
    try:
        import espeakng_loader
    except ImportError as error:
        raise InputError(
            "the synthetic corpus needs espeakng-loader: run 'tonek2 install-k2'"
        ) from error
    library = ctypes.CDLL(espeakng_loader.get_library_path())
    return library, library.espeak_Initialize(
        _SYNCHRONOUS, 0, espeakng_loader.get_data_path().encode(), 0
    )
