#!/usr/bin/env bash
# Rebuild the models of tonek2/models, whose README.md names the data, into WORK_DIR/shipped.
# If it is stopped, the same command goes on from where it was.
set -euo pipefail

if [ $# -lt 4 ]; then
  echo "usage: $0 COMMON_VOICE_DIR LM_TEXT WORK_DIR DATA_DIR..." >&2
  exit 2
fi
common_voice=$1
lm_text=$2
work=$3
shift 3

# shellcheck source=local/install.sh
. "$(dirname "$0")/install.sh"
set_up recipe

"$root/recipes/mandarin_tone/run.sh" --corpus commonvoice --corpus-dir "$common_voice" \
  --lm-text "$lm_text" --exp-dir "$work/exp" --only package
"$python" "$root/local/finish_shipped_models.py" "$work/exp/package" "$work/shipped" "$@"
