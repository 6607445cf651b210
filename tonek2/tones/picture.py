"""A picture of a pitch contour over its syllables."""

from collections.abc import Sequence

import numpy as np

from tonek2.evaluate.figures import TONE_COLOURS
from tonek2.io.files import PathLike, atomic_write
from tonek2.pitch.track import PitchTrack

_ROW_SECONDS = 4.5
_MAX_ROWS = 100


def draw_tones(
    path: PathLike, track: PitchTrack, syllables: Sequence[tuple[float, float, str, int]]
) -> None:
    """Write a PNG. A syllable is (start, end, pinyin with its expected tone, heard tone)."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    first, last = (
        (syllables[0][0] - 0.1, syllables[-1][1] + 0.1)
        if syllables
        else (0.0, len(track) / 100 + 0.1)
    )
    rows = min(_MAX_ROWS, int(np.ceil((last - first) / _ROW_SECONDS)))
    span, f0 = (last - first) / rows, np.where(track.f0 > 0, track.f0, np.nan)
    low, high = np.nanquantile(f0, [0.01, 0.99]) if track.f0.any() else (80, 300)
    figure = Figure((max(5.0, 3.0 * span), 2.4 * rows + 0.6), layout="constrained")
    for row, axes in enumerate(figure.subplots(rows, squeeze=False)[:, 0]):
        left = first + row * span
        axes.set(xlim=(left, left + span), ylim=(0.85 * low, 1.25 * high), ylabel="F0 (Hz)")
        for start, end, pinyin, heard in (
            s for s in syllables if s[1] > left and s[0] < left + span
        ):
            axes.axvspan(
                start,
                end,
                facecolor=TONE_COLOURS[heard],
                alpha=0.13,
                edgecolor="black",
                linewidth=0.6,
            )
            inside = (track.times >= start) & (track.times <= end)
            axes.plot(track.times[inside], f0[inside], color=TONE_COLOURS[heard], linewidth=2.5)
            differs, middle = not pinyin.endswith(str(heard)), (start + end) / 2
            if left <= middle < left + span:
                label = f"{pinyin}\nheard {heard}" if differs else pinyin
                axes.text(
                    middle,
                    0.97,
                    label,
                    ha="center",
                    va="top",
                    size=8,
                    weight="bold" if differs else "normal",
                    transform=axes.get_xaxis_transform(),
                )
    axes.set_xlabel("seconds")
    names = [
        Patch(color=colour, label=f"tone {tone}" if tone < 5 else "neutral")
        for tone, colour in TONE_COLOURS.items()
    ]
    figure.legend(handles=names, loc="outside upper center", ncols=5, frameon=False, fontsize=8)
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=110)
