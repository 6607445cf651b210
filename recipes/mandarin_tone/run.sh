#!/usr/bin/env bash
# Mandarin speech recognition with tone rescoring, from a corpus to error rates.
#
#   run.sh                                        synthetic speech: checks the installation
#   run.sh --corpus commonvoice --corpus-dir DIR --lm-text FILE
#   run.sh ... --stage decode --stop-stage rescore
#   run.sh ... --only f0-streams
#   run.sh --help                                 every option
#
# Each stage writes EXP_DIR/<its name>/, and is skipped while its inputs and options are unchanged.
#
#    1 corpus        lhotse manifests with words, pinyin and speakers
#    2 lang          vocabulary, readings, sandhi and the lexicon
#    3 lm            an ARPA n-gram
#    4 features      filter bank and pitch, stored by lhotse
#    5 gmm           a flat-start HMM-GMM on tonal units
#    6 align         alignments, as lhotse items and CTMs
#    7 graph         the lexicon and the n-gram as one k2 graph
#    8 decode        word lattices of dev and test
#    9 prosody       word, syllable and tone GMMs
#   10 rescore       every backoff chain, tuned on dev and scored on test
#   11 augment       other speeds, voices and channels
#   12 tdnn          a neural acoustic model
#   13 scorer        the neural tone scorer
#   14 decode-tdnn   word lattices from the neural model
#   15 rescore-tdnn  the final system, and report.html
#
# These run only when named with --only:
#
#   rescore-no-pitch  the gain on a neural model that does not hear pitch
#   rescore-ctc       the gain on a CTC model, through the icefall entry point
#   f0-streams        F0 and its derivatives as HMM streams (Liu et al., 1998)
#   tone-classifier   Gaussian mixture tone models (Liu et al., 1999)
#   boundaries        prosodic boundaries for faster search (Hsieh et al., 1996)
#   package           the models that ship with tonek2
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=local/install.sh
. "$here/../../local/install.sh"
set_up recipe

# A later --exp-dir overrides this one.
exec "$python" -m tonek2 recipe mandarin-tone --exp-dir "$here/exp" "$@"
