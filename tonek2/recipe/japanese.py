"""The stages of the Japanese recipe."""

from tonek2.recipe.stages import Stage

STAGES = (
    Stage("hmm", "japanese_words.train", "", "corpus_dir gaussians"),
    Stage("decode", "japanese_words.decode", "hmm"),
    Stage("accent", "japanese_accent.run", "decode"),
)
