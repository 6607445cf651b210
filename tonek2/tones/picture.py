"""``tonek2 tones --png``: a picture of a pitch contour over its syllables."""

import logging
from collections.abc import Sequence
from typing import Any

from tonek2.align.recording import spooled
from tonek2.align.syllables import HeardSyllable
from tonek2.corpus.utterance import Utterance
from tonek2.io.files import PathLike, atomic_write
from tonek2.pages.contours import MARGIN, Contours, contours, runs, suspicion, verdict
from tonek2.pages.drawing import TONE_COLOURS, TONE_NAMES

_ROW_SECONDS = 4.5
_MAX_ROWS = 30
_LABEL_ROOM = 0.45  # of the pitch's range, above it
_FLAG_COLOUR = "#c00000"
_HAN_FONTS = (
    "Noto Sans CJK SC", "Noto Sans SC", "Source Han Sans SC", "PingFang SC", "Microsoft YaHei",
    "Hiragino Sans GB", "WenQuanYi Micro Hei", "WenQuanYi Zen Hei", "SimHei", "Noto Sans CJK JP",
    "Noto Serif CJK SC", "Noto Serif CJK JP", "Arial Unicode MS", "Droid Sans Fallback",
)  # fmt: skip

logger = logging.getLogger(__name__)


def draw_tones(path: PathLike, utterance: Utterance, syllables: Sequence[HeardSyllable]) -> None:
    """Write a PNG, in rows. Of a long recording, it shows the rows that are most in doubt."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    rows = list(runs(syllables, _ROW_SECONDS))
    if len(rows) > _MAX_ROWS:
        logger.info("%s shows the %d most doubtful rows of %d", path, _MAX_ROWS, len(rows))
        rows = sorted(sorted(rows, key=suspicion)[-_MAX_ROWS:], key=lambda row: row[0].start)
        utterance = spooled(utterance)
    font = _han_font() if any(syllable.character for syllable in syllables) else None
    span = 2 * MARGIN + max((row[-1].end - row[0].start for row in rows), default=1.0)
    figure = Figure((max(7.0, 3.0 * span), 2.8 * len(rows) + 0.8), layout="constrained")
    panels = figure.subplots(max(1, len(rows)), squeeze=False)[:, 0]
    for axes, row in zip(panels, rows, strict=False):
        _draw_row(axes, contours(utterance, row), span, font)
    panels[-1].set_xlabel("seconds")
    legend = [
        Line2D([], [], color=colour, linewidth=2.5, label=TONE_NAMES[tone])
        for tone, colour in TONE_COLOURS.items()
    ]
    legend.append(Line2D([], [], color="black", alpha=0.2, linewidth=8, label="expected"))
    figure.legend(handles=legend, loc="outside upper center", ncols=6, frameon=False, fontsize=9)
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=110)


def _draw_row(axes: Any, row: Contours, span: float, font: str | None) -> None:
    low, high = row.limits
    top = high + _LABEL_ROOM * (high - low)
    axes.set(xlim=(row.start, row.start + span), ylim=(low, top), ylabel="F0 (Hz)")
    for syllable, said, expected in zip(row.syllables, row.said, row.expected, strict=True):
        ink = _FLAG_COLOUR if syllable.flagged else "black"
        shade = f"{_FLAG_COLOUR}1a" if syllable.flagged else "none"
        axes.axvspan(syllable.start, syllable.end, facecolor=shade, edgecolor="0.8", linewidth=0.6)
        colour = TONE_COLOURS[syllable.expected or syllable.heard]
        if expected:
            axes.plot(*expected, color=colour, alpha=0.22, linewidth=9, solid_capstyle="round")
        axes.plot(*said, color=TONE_COLOURS[syllable.heard] if syllable.flagged else colour, lw=2.5)
        middle = (syllable.start + syllable.end) / 2
        style = {"ha": "center", "va": "top", "color": ink, "transform": axes.get_xaxis_transform()}
        if font and syllable.character:
            axes.text(middle, 0.98, syllable.character, size=14, family=font, **style)
        axes.text(middle, 0.86, f"{syllable.pinyin}\n{verdict(syllable)}", size=8, **style)


def _han_font() -> str | None:
    from matplotlib.font_manager import fontManager

    installed = {font.name for font in fontManager.ttflist}
    font = next((name for name in _HAN_FONTS if name in installed), None)
    if font is None:
        logger.warning("the picture has no characters: matplotlib knows no font like Noto Sans CJK")
    return font
