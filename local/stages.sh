# shellcheck shell=bash disable=SC2154
# The words that a run.sh is written in. parse_options.sh sources this.

current_stage=

# wanted NUMBER NAME [--extra] [--system=NAME] [--needs STAGE...]
# The guard of the stage that writes $exp_dir/NAME.
# It is true from --stage to --stop-stage, and for a stage that one of those needs and that never
# ran. An --extra stage runs only when it is named. Keep the guard on one line: it is also read as
# text, for --help and --only.
wanted() {
  end_stage
  [[ " $wanted_stages " == *" $2 "* ]] || return 1
  current_stage=$2
  mkdir -p "$exp_dir/$2" && touch "$exp_dir/$2/.started" || exit
}

# Each guard ends the stage before it. Call this after the last.
end_stage() {
  [ -z "$current_stage" ] || touch "$exp_dir/$current_stage/.finished"
  current_stage=
}

# run COMMAND...: run it, unless its options and the contents of the files that it names are the
# same as last time. It must write in its stage's directory. Hand edits of its outputs are kept.
run() {
  tonek2 recipe run-command "$current_stage" "$@"
}

tonek2() {
  "$python" -m tonek2 "$@"
}

log() {
  echo "$(date '+%F %T') $*" >&2
}

die() {
  echo "Error: $*" >&2
  exit 1
}
