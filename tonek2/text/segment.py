"""Word segmentation, by jieba's dictionary."""

from collections.abc import Container

from tonek2.text.normalise import is_han, normalise

LONGEST_WORD = 8


def segment(text: str) -> list[str]:
    """Normalise a transcript and split it into words. Spaces that it has are kept as boundaries."""
    return [
        word for token in normalise(text) for word in (cut(token) if is_han(token) else [token])
    ]


def cut(characters: str) -> list[str]:
    """Split a run of Han characters into words."""
    import rjieba  # it loads its dictionary, which takes 0.2 s

    words: list[str] = []
    for word in rjieba.cut(characters, False):
        if word == "儿" and words:  # erhua is part of the syllable before it
            words[-1] += word
        else:
            words.append(word)
    return words


def part_of_speech(word: str) -> str:
    """The first letter of jieba's tag: v(erb), a(djective), n(oun), d (adverb), r (pronoun)..."""
    import rjieba

    return rjieba.tag(word, False)[-1][1][:1] if word else ""


def into_vocabulary(word: str, vocabulary: Container[str]) -> list[str]:
    """Split a Han word that the vocabulary lacks, longest match first."""
    if word in vocabulary or not is_han(word):
        return [word]
    pieces = []
    while word:
        sizes = range(min(len(word), LONGEST_WORD), 1, -1)
        size = next((size for size in sizes if word[:size] in vocabulary), 1)
        pieces.append(word[:size])
        word = word[size:]
    return pieces
