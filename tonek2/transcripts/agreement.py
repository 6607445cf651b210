"""Where two long texts that say much the same agree."""

from difflib import SequenceMatcher

_ANCHOR = 4  # characters. Single ones recur so often that matching them takes quadratic time
_LARGEST_GAP = 250_000  # pairs of characters between two anchors that are still compared


def agreeing_runs(first: str, second: str) -> list[tuple[int, int, int]]:
    """(start in `first`, start in `second`, length) of equal stretches, in order."""
    if first == second:
        return [(0, 0, len(first))]
    runs: list[tuple[int, int, int]] = []

    def add(i: int, j: int, length: int) -> None:
        if runs and (runs[-1][0] + runs[-1][2], runs[-1][1] + runs[-1][2]) == (i, j):
            runs[-1] = (*runs[-1][:2], runs[-1][2] + length)
        elif length:
            runs.append((i, j, length))

    anchors = SequenceMatcher(None, _grams(first), _grams(second)).get_matching_blocks()[:-1]
    i = j = 0
    for next_i, next_j, length in [*anchors, (len(first), len(second), 0)]:
        if (next_i - i) * (next_j - j) <= _LARGEST_GAP:
            gap = SequenceMatcher(None, first[i:next_i], second[j:next_j], autojunk=False)
            for a, b, size in gap.get_matching_blocks():
                add(i + a, j + b, size)
        add(next_i, next_j, length)
        i, j = next_i + length, next_j + length
    return runs


def _grams(text: str) -> list[str]:
    return [text[start : start + _ANCHOR] for start in range(len(text) - _ANCHOR + 1)]
