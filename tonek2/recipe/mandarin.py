"""The stages of the Mandarin recipe, and what each depends on."""

from dataclasses import replace

from tonek2.recipe.stages import Stage

_SEARCH = "beam lattice_beam max_active"
_PRUNED_SEARCH = f"{_SEARCH} boundary_candidates phrase_final"
_TRAINING = "tdnn_epochs seed"

MAIN = (
    Stage("corpus", "preparation.corpus", "", "corpus corpus_dir"),
    Stage("lang", "preparation.lang", "corpus", "lm_text arpa pinyin_overrides vocabulary units"),
    Stage("lm", "preparation.language_model", "lang", "lm_order lm_prune"),
    Stage("features", "preparation.features", "corpus", "tracker"),
    Stage("gmm", "first_pass.gmm", "lang features", "gaussians gmm_pitch_weight baum_welch"),
    Stage("align", "first_pass.align", "gmm"),
    Stage("graph", "first_pass.graph", "lm", "class_bigram"),
    Stage("decode", "first_pass.decode_gmm", "align graph", _PRUNED_SEARCH),
    Stage("prosody", "backoff.train", "align"),
    Stage("rescore", "backoff.rescore", "decode prosody"),
    Stage("augment", "neural.augment", "corpus", "tracker seed"),
    Stage("tdnn", "neural.tdnn", "align augment", _TRAINING),
    Stage("scorer", "neural.scorer", "align augment", "scorer_epochs seed"),
    Stage("decode-tdnn", "first_pass.decode_tdnn", "tdnn graph", _PRUNED_SEARCH),
    Stage("rescore-tdnn", "final.rescore", "decode decode-tdnn scorer"),
)
# Experiments that run only when named.
EXTRA = (
    Stage("tdnn-no-pitch", "neural.tdnn_without_pitch", "align augment", _TRAINING),
    Stage("rescore-no-pitch", "final.without_pitch", "tdnn-no-pitch graph scorer", _SEARCH),
    Stage("ctc", "neural.ctc", "tdnn"),
    Stage("rescore-ctc", "final.ctc", "ctc graph scorer", _SEARCH),
    Stage("f0-streams", "f0_streams.run", "lang features", "gaussians"),
    Stage("tone-classifier", "tone_classifier.run", "decode"),
    Stage("boundaries", "boundaries.run", "align graph", _SEARCH),
    Stage("package", "final.package", "tdnn scorer"),
)
STAGES = MAIN + tuple(replace(stage, by_default=False) for stage in EXTRA)
