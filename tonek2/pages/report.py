"""``tonek2 report``: a page of what rescoring did. It has no script, and escapes all text."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

import numpy as np

from tonek2.errors import InputError
from tonek2.evaluate.analysis import Analysis, ChangedUtterance, Changes, Details, ErrorKind
from tonek2.evaluate.cer import Score, Texts, read_texts, score_texts
from tonek2.evaluate.details import DETAILS, F0_STEP, SUMMARY
from tonek2.evaluate.matching import align_units, matched_units
from tonek2.evaluate.pairing import paired
from tonek2.io.claims import protect, writes
from tonek2.io.files import PathLike
from tonek2.io.stored import load_record, reporting_damage
from tonek2.io.text import parse_json, read_lines
from tonek2.pages.drawing import BASELINE_DROP, TONE_NAMES, PitchDrawing, mean_contours_figure
from tonek2.pages.shell import write_page
from tonek2.pitch.track import FRAME_SHIFT
from tonek2.text.writing.normalise import is_han, scoring_units

_MAX_PROBLEMS = 50  # listed by name
_MIN_SYLLABLES = 5  # for a mean contour to be drawn

# An example's figure, in pixels: a row of syllables, the pitch, and another row of syllables.
_FIGURE_HEIGHT = 140
_ROW_TOPS = {"before": 4, "after": 114}
_ROW_HEIGHT = 22
_PITCH_Y = (105, 35)
_PITCH_QUANTILES = (0.02, 0.98)  # the range drawn, before it is widened by a semitone or so
_PITCH_WIDENING = (0.93, 1.07)


@writes("out")
def write_report(directory: PathLike, out: PathLike, *, reference: PathLike | None = None) -> None:
    """Describe the output of `rescore_lattices`.

    `reference` replaces its transcripts, and may be any file that `score_texts` reads.
    """
    root = Path(directory)
    if not (root / SUMMARY).exists():
        raise InputError(
            f"{root}: it has no {SUMMARY}; give the --out directory of 'tonek2 rescore'"
        )
    protect((path for path in root.iterdir() if path.suffix != ".html"), "rescoring's")
    summary = load_record(root / SUMMARY, "rescoring-summary")
    outputs = _texts(root / DETAILS)
    references: Texts | None = None
    if reference:
        # Paired as `score` pairs them. Running text is cut into pieces that are no utterances.
        references, *outputs = map(read_texts, paired([reference, *outputs]))
        if references.keys().isdisjoint(outputs[0]):
            raise InputError(f"{reference}: it shares no utterance with {root}")
    with reporting_damage(root):
        analysis = _analyse(root / DETAILS, references)
        unlisted = summary.get("references_without_lattice")
        unknown = summary.get("without_lattice", 0) if unlisted is None and not reference else 0
        if references is None:
            references = analysis.references | (unlisted or {})
        counts = (
            f"{summary['rescored']} of {summary['utterances']} utterances were rescored, "
            f"and {summary['changed']} changed."
        )
        body = [*_error_rates(references, outputs, unknown), *_body(summary, analysis)]
    write_page(out, "Tone rescoring report", counts, body)


def _details(path: Path) -> Iterator[Details]:
    return (parse_json(line, path, number) for number, line in read_lines(path))


def _texts(path: Path) -> list[Texts]:
    """Each utterance's, rescored and from the first pass."""
    with reporting_damage(path):
        rows = [(row["id"], row["rescored"], row["first_pass"]) for row in _details(path)]
    return [{row[0]: row[column] for row in rows} for column in (1, 2)]


def _analyse(path: Path, references: Texts | None) -> Analysis:
    analysis = Analysis()
    with reporting_damage(path):
        for details in _details(path):
            if references is not None:
                details["reference"] = references.get(details["id"])
            analysis.add(details)
    return analysis


def _body(summary: Details, analysis: Analysis) -> Iterator[str]:
    yield from _error_kinds(analysis)
    yield from _confusions(analysis)
    yield from _edits(analysis)
    yield from _contours(analysis)
    yield from _backoff_levels(analysis)
    yield from _examples("fixed", analysis.fixed)
    yield from _examples("broken", analysis.broken)
    if problems := list(summary["problems"].items()):
        yield f"<h2>Not rescored: {len(problems)}</h2>"
        if len(problems) > _MAX_PROBLEMS:
            yield _paragraph(f"These are the first {_MAX_PROBLEMS}, and {SUMMARY} has all.")
        yield _table(["utterance", "cause"], problems[:_MAX_PROBLEMS], "texts")


def _error_rates(references: Texts, outputs: Sequence[Texts], unknown: int) -> Iterator[str]:
    """`unknown` utterances had no lattice, and their references were not recorded."""
    rescored, first_pass = outputs
    if not any(map(scoring_units, references.values())):
        yield _paragraph(
            "The data has no transcripts, so there are no error rates. Give them with --reference."
        )
        return
    after, before = (
        {name: texts.get(name, "") for name in references} for texts in (rescored, first_pass)
    )
    score = score_texts(references, after, before)
    assert score.baseline
    yield "<h2>Character error rate</h2>"
    scored = f"Scored as 'tonek2 score' does, against {len(references)} references."
    if missing := len(references.keys() - rescored.keys()):
        scored += f" Of those, {missing} had no lattice or list, and count as deleted."
    if extra := len(rescored.keys() - references.keys()):
        scored += f" Utterances with no reference are left out: {extra}."
    if unknown:
        scored += (
            f" The data's {unknown} utterances with no lattice or list are left out, as with "
            "--mode present. Give --reference to count them as deleted."
        )
    yield _paragraph(scored)
    yield _table(
        ["", "CER", "95% interval", "errors", "substituted", "deleted", "inserted"],
        [_score_row("first pass", score.baseline), _score_row("rescored", score)],
    )
    yield _paragraph(
        f"Relative gain {score.relative_gain:.1f}%; p = {score.p_value:.2g} "
        "in a paired permutation test over utterances."
    )


def _score_row(name: str, score: Score) -> list[object]:
    low, high = score.interval
    rates = [f"{score.cer:.2f}%", f"{low:.1f} to {high:.1f}", f"{score.errors} / {score.total}"]
    return [name, *rates, score.substitutions, score.deletions, score.insertions]


def _error_kinds(analysis: Analysis) -> Iterator[str]:
    before = analysis.errors_before
    if not before:
        return
    shares = {kind: before[kind] / max(1, before.total()) for kind in ErrorKind}
    tone_only = shares[ErrorKind.TONE_ONLY]
    yield "<h2>What tones could fix</h2>"
    yield _paragraph(
        f"{tone_only + shares[ErrorKind.TONE_AND_SOUNDS]:.0%} of the first pass's errors "
        f"have the wrong tone, and {tone_only:.0%} are wrong in nothing else. "
        "Tones can fix them only where the lattice has the right word."
    )
    rows = (
        [kind.value, before[kind], f"{shares[kind]:.0%}", analysis.errors_after[kind]]
        for kind in ErrorKind
    )
    yield _table(["the error is", "first pass", "share", "rescored"], rows)


def _confusions(analysis: Analysis) -> Iterator[str]:
    counts = analysis.confusion
    if not counts.any():
        return
    yield "<h2>Tone confusions</h2>"
    yield _paragraph(
        "Surface tones of the characters that the first pass got right; "
        f"the model hears {counts.trace() / max(1, counts.sum()):.1%} "
        "of them right. These are the clearer syllables, so this flatters it."
    )
    rows = (
        [name, *row, f"{row[tone - 1] / max(1, row.sum()):.0%}"]
        for (tone, name), row in zip(TONE_NAMES.items(), counts, strict=True)
    )
    yield _table(["said \\ heard", *TONE_NAMES.values(), "right"], rows)


def _edits(analysis: Analysis) -> Iterator[str]:
    if not analysis.edits:
        return
    yield f"<h2>Edits: {analysis.edit_count}</h2>"
    note = "Each stream's part is a weighted natural log; above 0, it is for the edit."
    if analysis.edit_count > len(analysis.edits):
        note += f" These are the first {len(analysis.edits)}, and {DETAILS} has all."
    yield _paragraph(note)
    # Edits that were made together were scored together.
    for _, group in itertools.groupby(analysis.edits, lambda edit: (edit["id"], edit["streams"])):
        yield _edit_group(list(group))


def _edit_group(edits: Sequence[Details]) -> str:
    """A paragraph, which wraps on a phone as a table would not."""
    first = edits[0]
    changes = "<br>".join(
        escape(f"{edit['before']}[{edit['old']} → {edit['new']}]{edit['after']}") for edit in edits
    )
    notes = [f"{first['id']}, {first['start_time']:.2f} s"]
    if len(edits) > 1:
        notes.append(f"these {len(edits)} edits together:")
    notes += (f"{name} {part:+.1f}" for name, part in first["streams"].items())
    scores = " ".join(f"<span>{escape(note)}</span>" for note in notes)
    return f'<p class="edit-scores" lang="zh">{changes}<small lang="en">{scores}</small></p>'


def _contours(analysis: Analysis) -> Iterator[str]:
    contours = analysis.mean_contours(_MIN_SYLLABLES)
    if not contours:
        return
    yield "<h2>Contours by tone and left tone</h2>"
    yield _paragraph(
        "What the model has learned to call each tone: the mean pitch over the finals that it "
        "heard so, in semitones from the speaker's running mean."
    )
    yield mean_contours_figure(contours)


def _backoff_levels(analysis: Analysis) -> Iterator[str]:
    total = analysis.levels.total()
    if not total:
        return
    yield "<h2>Backoff levels</h2>"
    yield _paragraph(
        "The finest model that had enough training examples, for each syllable of the result."
    )
    rows = ([level, n, f"{n / total:.1%}"] for level, n in analysis.levels.most_common())
    yield _table(["level", "syllables", "share"], rows)


def _examples(title: str, changes: Changes) -> Iterator[str]:
    if changes.count:
        yield f"<h2>Utterances {title}</h2>"
        yield _paragraph(
            f"The {len(changes.largest)} largest changes, of {changes.count}. Errors are marked."
        )
        yield from map(_example, changes.largest)


def _example(change: ChangedUtterance) -> str:
    saved, details = change
    reference = details["reference"]
    texts = {
        "said": escape(reference),
        "before": _with_errors_marked(reference, details["first_pass"]),
        "after": _with_errors_marked(reference, details["rescored"]),
    }
    rows = "".join(f'<tr><th>{name}<td lang="zh">{text}' for name, text in texts.items())
    title = f"{details['id']}: {abs(saved)} {'fewer' if saved > 0 else 'more'}"
    return f'<h3>{escape(title)}</h3><table class="texts">{rows}</table>{_figure(details)}'


def _figure(details: Details) -> str:
    """The pitch contour, with the first pass's syllables above and the rescored ones below."""
    f0 = np.array(details.get("f0", []), float)
    voiced = f0 > 0
    if not voiced.any():
        return ""
    times = (np.arange(len(f0)) * F0_STEP + 0.5) * FRAME_SHIFT  # the frames' centres
    rows = {name: details[name] for name in _ROW_TOPS}
    first = min([times[voiced][0], *(start for row in rows.values() for start in row["start"])])
    last = max([times[voiced][-1], *(end for row in rows.values() for end in row["end"])])
    low, high = np.quantile(f0[voiced], _PITCH_QUANTILES) * _PITCH_WIDENING
    drawing = PitchDrawing(first, last, (low, high), _PITCH_Y, _FIGURE_HEIGHT)
    syllables = [part for name, row in rows.items() for part in _syllable_row(drawing, name, row)]
    return drawing.figure([*syllables, drawing.pitch(times, np.where(voiced, f0, np.nan))])


def _syllable_row(drawing: PitchDrawing, name: str, row: Details) -> Iterator[str]:
    top = _ROW_TOPS[name]
    baseline = top + _ROW_HEIGHT / 2 + BASELINE_DROP
    yield drawing.margin_label(baseline, name)
    columns = (row["base"], row["tone"], row["start"], row["end"])
    for base, tone, start, end in zip(*columns, strict=True):
        yield drawing.box(start, end, top, _ROW_HEIGHT, tone)
        yield drawing.label(start, end, baseline, f"{base}{tone}", "small")


def _with_errors_marked(reference: str, hypothesis: str) -> str:
    """HTML of the hypothesis as it was scored: numbers in words, and no punctuation."""
    parts = []
    for said, heard in align_units(*matched_units(reference, hypothesis)):
        shown = escape(heard) if heard == said else f"<mark>{escape(heard) or '＿'}</mark>"
        parts.append(f" {shown} " if heard and not is_han(heard) else shown)
    return "".join(parts)


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "") -> str:
    lines = ["".join(f"<th>{escape(name)}" for name in header)]
    lines += ["".join(f"<td>{escape(str(cell))}" for cell in row) for row in rows]
    body = "".join(f"<tr>{line}" for line in lines)
    return f'<div class="scroll"><table class="{kind}">{body}</table></div>'
