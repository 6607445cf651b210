#!/usr/bin/env python3
"""What each step of rescoring gains on the large first pass, and how much of that is tone."""

from pathlib import Path

import click
from comparison import HELD_OUT, LATTICES, SCORER, SPLITS, Comparison

from tonek2.cli.common import DEVICE, Command
from tonek2.cli.steps import LANG, OUT_DIR, with_workers
from tonek2.corpus.data import read_data
from tonek2.correct.context import ContextStream
from tonek2.correct.corrector import Corrector
from tonek2.io.files import write_lines
from tonek2.io.parallel import Workers
from tonek2.models.scorer import TONE_STREAMS, stream_names
from tonek2.recipe.results import score_row, write_rows
from tonek2.recipe.transcribe import corrections
from tonek2.scorers import load_scorer


@click.command(cls=Command)
@HELD_OUT
@LANG
@LATTICES
@SCORER
@click.option("--backoff", required=True, metavar="FILE", help="On that scorer's vectors.")
@click.option("--language-model", required=True, metavar="NAME")
@click.option("--name", default="large", help="Of the first pass, for the rows.")
@click.option("--proposals", is_flag=True, help="End with those of 'tonek2 correct'.")
@DEVICE
@OUT_DIR
@with_workers
def main(
    data: list[str],
    lang: str,
    lattices: list[Path],
    scorer: Path,
    backoff: str,
    language_model: str,
    name: str,
    proposals: bool,
    device: str,
    out: Path,
    workers: Workers,
) -> None:
    """Tune on dev and score on test. Writes results.json, weights.json and each split's text."""
    network, gmms = load_scorer(scorer, device), load_scorer(backoff, device)
    context = ContextStream.if_named(language_model, device)
    comparison = Comparison(
        name, network, data, lang, lattices, workers,
        more_scorers=[gmms], context=context, true_tones=False,
    )  # fmt: skip
    weights = comparison.tuned(comparison.streams)
    weights.save(out / "weights.json")
    toneless = [stream for stream in comparison.streams if stream not in TONE_STREAMS]
    rows = [
        *comparison.first_pass_rows(),
        *comparison.rows("backoff", comparison.tuned(gmms.streams)),
        *comparison.rows("neural, tone stream", comparison.tuned([*gmms.streams, "tone"])),
        *comparison.rows("neural, all streams", comparison.tuned(stream_names([network, gmms]))),
        *comparison.rows("language model", weights),
        *comparison.rows("all but the tone streams", comparison.tuned(toneless)),
        *comparison.oracle_rows(),
    ]
    texts = {split: comparison.texts(weights, split) for split in SPLITS}
    if proposals:
        corrector = Corrector(model=scorer, language_model=language_model, device=device)
        for split, cuts in zip(SPLITS, data, strict=True):
            utterances = read_data(cuts)
            spoken = [(utterances[id_], text) for id_, text in texts[split].items()]
            found = corrections(corrector, spoken, workers)
            texts[split] = dict(zip(texts[split], (each.text for each in found), strict=True))
            score = comparison.score_texts(texts[split], split)
            rows.append(score_row(f"{name} + proposals", split, score))
    for split in SPLITS:
        write_lines(out / f"{split}.txt", map(" ".join, texts[split].items()))
    write_rows(out, rows)


if __name__ == "__main__":
    main()
