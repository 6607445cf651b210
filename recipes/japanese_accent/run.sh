#!/usr/bin/env bash
# Japanese isolated words, recognised by their phonemes and their pitch accent
# (Takahashi, Matsunaga and Sagayama, 1990). Each speaker gets models of their own.
#
#   run.sh --corpus-dir DIR      DIR holds words.tsv; docs/japanese.md gives its format
#
#   1 hmm      phoneme HMMs from kana
#   2 decode   each word's phonetic likelihood, from k2
#   3 accent   pitch templates, the combined score, and error counts
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=local/install.sh
. "$here/../../local/install.sh"
set_up recipe

# Later options override these.
exec "$python" -m tonek2 recipe japanese-accent \
  --exp-dir "$here/exp" --config "$here/conf/default.yaml" "$@"
