# shellcheck shell=bash disable=SC2154
# Sourced by a run.sh below its options, as Kaldi's utils/parse_options.sh is. Each variable above
# becomes a flag (lm_order: --lm-order) and a key of the --config file, and its comment its help.
# It then sets up the environment, and defines the functions of stages.sh.

# shellcheck source=local/install.sh
. "$(dirname "${BASH_SOURCE[0]}")/install.sh"
if [ -n "${TONEK2_PYTHON:-}" ]; then # `tonek2 recipe` started us
  python=$TONEK2_PYTHON
else
  set_up recipe,large
fi

# The assignments come back on descriptor 3, which leaves stdout to --help and --list-stages.
{
  assignments=$("$python" -m tonek2 recipe parse-options "$0" \
    --exp-dir "$exp_dir" --config "$config" "$@" 3>&1 >&4) || exit
} 4>&1
[ -n "$assignments" ] || exit 0
eval "$assignments"

# shellcheck source=local/stages.sh
. "$root/local/stages.sh"
