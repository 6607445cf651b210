"""Kana as morae and phonemes."""

import unicodedata

_VOWELS = "aiueo"
_ROWS = {
    "": "あいうえお", "k": "かきくけこ", "g": "がぎぐげご", "s": "さしすせそ", "z": "ざじずぜぞ",
    "t": "たちつてと", "d": "だぢづでど", "n": "なにぬねの", "h": "はひふへほ", "b": "ばびぶべぼ",
    "p": "ぱぴぷぺぽ", "m": "まみむめも", "y": "や・ゆ・よ", "r": "らりるれろ", "w": "わ・・・・",
}  # fmt: skip
_IRREGULAR = {
    "し": "sh i", "じ": "j i", "ち": "ch i", "つ": "ts u", "ぢ": "j i", "づ": "z u", "ふ": "f u",
    "ゐ": "i", "ゑ": "e", "を": "o", "ゔ": "b u", "ん": "N", "っ": "Q",
}  # fmt: skip
_PLAIN = {
    kana: f"{consonant} {vowel}"
    for consonant, row in _ROWS.items()
    for kana, vowel in zip(row, _VOWELS, strict=True)
    if kana != "・"
} | _IRREGULAR
_SMALL = {"ゃ": "ya", "ゅ": "yu", "ょ": "yo", "ぁ": "a", "ぃ": "i", "ぅ": "u", "ぇ": "e", "ぉ": "o"}
_LONG = {("o", "u"): "o", ("e", "i"): "e"}  # おう and えい are said as long vowels
_KATAKANA_OFFSET = ord("ア") - ord("あ")

PHONEMES = sorted({phoneme for spelling in _PLAIN.values() for phoneme in spelling.split()})
VOICED_CONSONANTS = ("g", "z", "j", "d", "b", "n", "m", "y", "r", "w")


def morae(kana: str) -> list[tuple[str, ...]]:
    """The phonemes of each mora, from hiragana or katakana. Raises ValueError on anything else."""
    result: list[tuple[str, ...]] = []
    for char in unicodedata.normalize("NFKC", kana):
        if "ァ" <= char <= "ヶ":
            char = chr(ord(char) - _KATAKANA_OFFSET)
        if char in _SMALL and result:  # it replaces the vowel of the mora before: きょ, ファ
            onset = result[-1][:-1] or ("w",)
            glide = _SMALL[char][0] == "y" and onset[0] not in ("sh", "ch", "j")
            result[-1] = (*onset, *["y"] * glide, _SMALL[char][-1])
        elif char == "ー" and result:
            result.append(result[-1][-1:])
        elif char in _PLAIN:
            mora = tuple(_PLAIN[char].split())
            if result and (result[-1][-1], *mora) in _LONG:
                mora = (_LONG[result[-1][-1], mora[0]],)
            result.append(mora)
        else:
            raise ValueError(f"'{char}' in '{kana}' is not kana")
    if not result:
        raise ValueError("the kana is empty")
    return result
