"""How easily a recogniser takes one syllable for another."""

from functools import cache

import numpy as np

from tonek2.text.readings.pinyin import FINALS, INITIALS, Syllable

# Any two in a group are near: they differ in one feature, or some accent merges them.
_NEAR_INITIALS = (
    "z zh, c ch, s sh, j zh, q ch, x sh, j z, q c, x s, j q x, zh ch sh, z c s, n l, l r, m n, "
    "f h, b p, d t, g k, k h, b m, d l, b d, r ii, r vv, ii vv, aa ee oo uu, h uu"
)
_NEAR_FINALS = (
    "an ang, en eng, in ing, ian iang, uan uang, ix iy iz, i v, ie ve, ian van, in vn, un ong, "
    "eng ong ueng, ong iong, vn iong, an en, ai an, a ai, a an, ai ei, ei en, ei ui, i ei, i in, "
    "i ie, ie ian, in ian, ao ou, a ao, ao ang, iao iu, ia iang, o uo e, ou uo, u uo, u ou, "
    "u ong, e en, e er, e ix, e iy, ua uan, uai uan, uai ui, ui un, un uan, uan van, v ve, an uan"
)
SAME, NEAR, FAR = range(3)

# What each difference costs, as natural logs, by `SAME`, `NEAR` and `FAR`. Fitted on dev.
_INITIAL_COSTS = np.array([0.0, 2.0, 3.2])
_FINAL_COSTS = np.array([0.0, 1.6, 2.8])
_TONE_COST = 0.9

_INITIAL_INDEX = {initial: index for index, initial in enumerate(INITIALS)}
_FINAL_INDEX = {final: index for index, final in enumerate(FINALS)}


def numbered(syllable: Syllable) -> tuple[int, int, int]:
    """Its place in `INITIALS`, its place in `FINALS`, and its tone."""
    return _INITIAL_INDEX[syllable.initial], _FINAL_INDEX[syllable.final], syllable.tone


def likeness(written: np.ndarray, said: np.ndarray) -> np.ndarray:
    """0 for equal syllables, and less for others. Both are (..., 3), as `numbered` gives them."""
    initials, finals = distances(written, said)
    tones = written[..., 2] != said[..., 2]
    return -(_INITIAL_COSTS[initials] + _FINAL_COSTS[finals] + _TONE_COST * tones)


def distances(written: np.ndarray, said: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`SAME`, `NEAR` or `FAR`, for the initials and for the finals."""
    return (
        _distance_table(INITIALS, _NEAR_INITIALS)[written[..., 0], said[..., 0]],
        _distance_table(FINALS, _NEAR_FINALS)[written[..., 1], said[..., 1]],
    )


@cache
def _distance_table(sounds: tuple[str, ...], near: str) -> np.ndarray:
    table = np.full((len(sounds), len(sounds)), FAR)
    for group in near.split(","):
        members = [sounds.index(sound) for sound in group.split()]
        table[np.ix_(members, members)] = NEAR
    np.fill_diagonal(table, SAME)
    return table
