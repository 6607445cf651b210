"""The unit sets that our own acoustic models can use."""

from collections.abc import Sequence

from tonek2.text.readings.pinyin import FINALS, INITIALS, NEUTRAL, TONES, ZERO_INITIALS, Syllable

SILENCE = "sil"
UNIT_SETS = ("initial-final", "phoneme")

# Liu et al. (1998) list these 32 phonemes but not how finals are built from them. Their E, U and
# u: are written e, uh and v here, so that case does not matter.
_VOWELS = ("a", "e", "i", "ih", "o", "u", "uh", "v")
_PHONEME_CONSONANTS = tuple("r l w y m n ng f s sh x h z c zh ch j q b d g p t k".split())
_FINAL_PHONEMES = {
    "a": "a", "ai": "a i", "an": "a n", "ang": "a ng", "ao": "a o", "e": "uh", "ei": "e i",
    "en": "uh n", "eng": "uh ng", "er": "uh r", "i": "i", "ia": "y a", "ian": "y e n",
    "iang": "y a ng", "iao": "y a o", "ie": "y e", "in": "i n", "ing": "i ng", "iong": "y o ng",
    "iu": "y o u", "ix": "ih", "iy": "ih", "iz": "ih", "o": "o", "ong": "o ng", "ou": "o u",
    "u": "u", "ua": "w a", "uai": "w a i", "uan": "w a n", "uang": "w a ng", "ueng": "w uh ng",
    "ui": "w e i", "un": "w uh n", "uo": "w o", "v": "v", "van": "v e n", "ve": "v e", "vn": "v n",
}  # fmt: skip


def inventory(unit_set: str) -> list[str]:
    """Silence, the units that carry no tone, and then the others in each tone."""
    toneless = INITIALS if unit_set == "initial-final" else _PHONEME_CONSONANTS
    tonal = FINALS if unit_set == "initial-final" else _VOWELS
    return [
        SILENCE,
        *toneless,
        *(f"{unit}{tone}" for unit in tonal for tone in range(1, TONES + 1)),
    ]


def spell(syllables: Sequence[Syllable], unit_set: str) -> tuple[str, ...]:
    """ni2 hao3 is ``n i2 h ao3`` in initials and finals, and ``n i2 h a3 o3`` in phonemes.

    Args:
        syllables: in surface tones.
        unit_set: one of `units.UNIT_SETS`.
    """
    spell_one = _initial_and_final if unit_set == "initial-final" else _phonemes
    return tuple(unit for syllable in syllables for unit in spell_one(syllable))


def _initial_and_final(syllable: Syllable) -> list[str]:
    units = [syllable.initial, f"{syllable.final}{syllable.tone}"]
    return [*units, f"er{NEUTRAL}"] if syllable.erhua else units


def _phonemes(syllable: Syllable) -> list[str]:
    phonemes = _FINAL_PHONEMES[syllable.final].split() + ["r"] * syllable.erhua
    if syllable.initial not in ZERO_INITIALS:
        phonemes.insert(0, syllable.initial)
    elif phonemes[0] in ("i", "u", "v"):  # yi, wu and yu begin with a glide
        phonemes.insert(0, "w" if phonemes[0] == "u" else "y")
    return [f"{p}{syllable.tone}" if p in _VOWELS else p for p in phonemes]
