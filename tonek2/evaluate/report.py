"""``tonek2 report``: one self-contained HTML page, with no script and all text escaped."""

import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

from tonek2.errors import InputError
from tonek2.evaluate.analysis import ERROR_KINDS, TONE_AND_SOUNDS, TONE_ONLY, Analysis, Details
from tonek2.evaluate.cer import score_texts
from tonek2.evaluate.details import DETAILS, SUMMARY
from tonek2.evaluate.edits import align_units
from tonek2.evaluate.figures import TONE_NAMES, contour_figure, utterance_figure
from tonek2.io.files import PathLike, write_lines
from tonek2.io.stored import blaming, load_record
from tonek2.io.text import read_lines, read_table
from tonek2.text.normalise import scoring_units

_PROBLEMS = 50


def write_report(directory: PathLike, out: PathLike, *, reference: PathLike | None = None) -> None:
    """Describe the output of `rescore_lattices`. `reference` replaces its transcripts."""
    root = Path(directory)
    if not (root / SUMMARY).exists():
        raise InputError(
            f"{root}: it has no {SUMMARY}; give the --out directory of 'tonek2 rescore'"
        )
    summary, analysis = load_record(root / SUMMARY, "rescoring-summary"), Analysis()
    references = read_table(reference) if reference else None
    with blaming(root / DETAILS):
        for _, line in read_lines(root / DETAILS):
            details = json.loads(line)
            analysis.add(
                details | ({"reference": references.get(details["id"])} if references else {})
            )
        body = list(_body(summary, analysis))
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        "<title>Tone rescoring report</title>",
        f"<style>{Path(__file__).with_name('report.css').read_text()}</style>",
    ]
    write_lines(out, [*head, *body, "</html>"])


def _body(summary: Details, analysis: Analysis) -> Iterator[str]:
    yield "<h1>Tone rescoring report</h1>"
    yield _paragraph(
        f"{summary['rescored']} of {summary['utterances']} utterances were rescored, "
        f"and {summary['changed']} changed."
    )
    if any(map(scoring_units, analysis.references.values())):
        yield from _error_rates(analysis)
        yield from _error_kinds(analysis)
        yield from _confusions(analysis)
    else:
        yield _paragraph(
            "The data has no transcripts, so there are no error rates. Give them with --reference."
        )
    yield "<h2>Contours by tone and left tone</h2>"
    yield _paragraph(
        "What the model has learned to call each tone: the mean pitch over the finals that it "
        "heard so, in semitones from the speaker's running mean."
    )
    yield contour_figure(analysis.contours)
    yield "<h2>Backoff levels</h2>"
    if total := analysis.levels.total():
        yield _paragraph(
            "The finest model that had enough training examples, for each syllable of the result."
        )
        yield _table(
            ["level", "syllables", "share"],
            ([level, n, f"{n / total:.1%}"] for level, n in analysis.levels.most_common()),
        )
    else:
        yield _paragraph("No backoff model was used.")
    for title, examples in ("fixed", analysis.fixed), ("broken", analysis.broken):
        if examples:
            yield f"<h2>Utterances {title}</h2>"
            yield _paragraph(
                f"The {len(examples)} largest changes, of {analysis.outcomes[title]}. "
                "Errors are marked."
            )
            yield from (_example(saved, details) for saved, details in examples)
    if problems := list(summary["problems"].items()):
        yield f"<h2>Not rescored: {len(problems)}</h2>"
        yield _table(["utterance", "cause"], problems[:_PROBLEMS], "texts")


def _error_rates(analysis: Analysis) -> Iterator[str]:
    score = score_texts(analysis.references, analysis.rescored, analysis.first_pass)
    yield "<h2>Character error rate</h2>"
    yield _table(
        ["", "CER", "95% interval", "errors", "substituted", "deleted", "inserted"],
        (
            [
                name,
                f"{s.cer:.2f}%",
                f"{s.interval[0]:.1f} to {s.interval[1]:.1f}",
                f"{s.errors} / {s.total}",
                s.substitutions,
                s.deletions,
                s.insertions,
            ]
            for name, s in (("first pass", score.baseline), ("rescored", score))
            if s
        ),
    )
    yield _paragraph(
        f"Relative gain {score.relative_gain:.1f}%; p = {score.p_value:.2g} "
        "in a paired permutation test over utterances."
    )


def _error_kinds(analysis: Analysis) -> Iterator[str]:
    before, after = analysis.errors
    total = max(1, before.total())
    yield "<h2>What tones could fix</h2>"
    yield _paragraph(
        f"{(before[TONE_ONLY] + before[TONE_AND_SOUNDS]) / total:.0%} of the first pass's errors "
        f"have the wrong tone, and {before[TONE_ONLY] / total:.0%} are wrong in nothing else. "
        "Tones can fix them only where the lattice has the right word."
    )
    yield _table(
        ["the error is", "first pass", "share", "rescored"],
        ([k, before[k], f"{before[k] / total:.0%}", after[k]] for k in ERROR_KINDS),
    )


def _confusions(analysis: Analysis) -> Iterator[str]:
    counts = analysis.confusion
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


def _example(saved: int, details: Details) -> str:
    reference = scoring_units(details["reference"])
    rows = f'<tr><th>said<td lang="zh">{escape(details["reference"])}'
    for name, key in ("before", "first_pass"), ("after", "rescored"):
        pairs = align_units(reference, scoring_units(details[key]))
        marked = "".join(
            escape(heard) if heard == said else f"<mark>{escape(heard) or '＿'}</mark>"
            for said, heard in pairs
        )
        rows += f'<tr><th>{name}<td lang="zh">{marked}'
    title = f"{details['id']}: {abs(saved)} {'fewer' if saved > 0 else 'more'}"
    return f'<h3>{escape(title)}</h3><table class="texts">{rows}</table>{utterance_figure(details)}'


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "") -> str:
    lines = ["".join(f"<th>{escape(name)}" for name in header)]
    lines += ["".join(f"<td>{escape(str(cell))}" for cell in row) for row in rows]
    body = "".join(f"<tr>{line}" for line in lines)
    return f'<div class="scroll"><table class="{kind}">{body}</table></div>'
