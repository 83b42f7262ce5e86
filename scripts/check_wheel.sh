#!/usr/bin/env bash
# Build the sdist, the wheel from it, and use that wheel from an empty folder.
# The dependencies are borrowed from .venv, which saves installing torch again.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$root/.venv/bin/python" -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
"$root/.venv/bin/python" -m venv env
env/bin/pip install --quiet --no-deps --no-index dist/*.whl
packages() { "$1" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
site=$(packages env/bin/python)
# A folder named in a .pth file is searched, but its own .pth files, such as the checkout's, are not.
packages "$root/.venv/bin/python" >"$site/borrowed.pth"

contents() { find "$site/pgdot" -type f -not -name '*.pyc' -exec cksum {} + | sort; }
before=$(contents)
test -f "$site/pgdot/py.typed"
env/bin/python -c "import pgdot; assert pgdot.__file__.startswith('$site')"
env/bin/pgdot --version
env/bin/pgdot train -m optimizer=pgdot,adam problem=mnist epochs=1
env/bin/pgdot report runs
env/bin/pgdot reproduce --quick --only example1
test "$(contents)" = "$before"
echo "The wheel works, and nothing was written into it."
