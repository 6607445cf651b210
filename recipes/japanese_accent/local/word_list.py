"""What the three scripts of this directory share."""

import click

from tonek2.corpus.japanese import Recorded, read_words

CORPUS_DIR = click.option("--corpus-dir", required=True, metavar="DIR", help="With words.tsv.")


def by_speaker(corpus_dir: str) -> dict[str, list[Recorded]]:
    """In the order of their names, which gives each speaker's HMMs their number."""
    recorded = read_words(corpus_dir)
    speakers = sorted({item.utterance.speaker for item in recorded})
    return {name: [r for r in recorded if r.utterance.speaker == name] for name in speakers}
