#!/usr/bin/env bash
# Set up if need be, and run the tests. Arguments go to pytest.
# Those that need k2 run last, in its own environment. --k2=without or --k2=only runs one part.
set -euo pipefail

# shellcheck source=local/install.sh
. "$(dirname "$0")/install.sh"
cd "$root"
compile_on_first_import
export OMP_WAIT_POLICY=PASSIVE # idle threads would spin, while other tests need the core

with_k2() {
  set_up recipe,large,dask,test
  exec "$python" -m pytest "$@"
}

[[ " $* " =~ \ --k2[=\ ]only\  ]] && with_k2 "$@"
set_up_dev
[[ " $* " =~ \ --k2[=\ ]without\  ]] && exec "$python" -m pytest "$@"

none_selected=5 # pytest's status
status=0
"$python" -m pytest --k2=without "$@" || status=$?
[[ $status =~ ^(0|1|$none_selected)$ ]] || exit "$status"
"$python" -m pytest --k2=only --collect-only "$@" >/dev/null || exit "$status"

if [ "$(uname -sm)" != "Linux x86_64" ] && ! python=python3 has_modules k2; then
  echo "Skipped the tests that need k2: on this system, activate an environment that has it." >&2
  exit "$status"
fi
(with_k2 --k2=only "$@")
[ "$status" = "$none_selected" ] || exit "$status"
