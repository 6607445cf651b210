#!/usr/bin/env bash
# Set up if need be, and run the tests. Arguments go to pytest.
set -euo pipefail

# shellcheck source=local/install.sh
. "$(dirname "$0")/install.sh"
set_up recipe,dask,dev
cd "$root"
exec "$python" -m pytest "$@"
