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
"$root/.venv/bin/python" "$root/scripts/check_optimizers_alone.py" "$site"
# A folder named in a .pth file is searched, but its own .pth files, such as the checkout's, are not.
packages "$root/.venv/bin/python" >"$site/borrowed.pth"

contents() { find "$site/pgdot" -type f -not -path '*/__pycache__/*' -exec cksum {} + | sort; }
before=$(contents)
test -f "$site/pgdot/py.typed"
env/bin/python -c "import pgdot; assert pgdot.__file__.startswith('$site')"
env/bin/pgdot --version
env/bin/pgdot train -m optimizer=pgdot,adam problem=mnist epochs=1 'logger=[wandb,tensorboard]'
env/bin/pgdot reproduce --quick --only example1 hydra/launcher=basic
env/bin/pgdot benchmark suite=small rivals=adamw,pgdot studies=1
grep -q pgdot benchmark/standings.csv
env/bin/pgdot examples
own_data=(--config-dir examples/plugins problem=dataset problem._target_=moons.moons +problem.n=64)
env/bin/pgdot train "${own_data[@]}" epochs=1 2>notes.log
grep trap notes.log
cp -r "$root"/tests/released/fe96083/finished/* runs
env/bin/python - <<'END'
import pandas as pd
import pgdot

plants = "problem=table problem.file=examples/plants.csv"
for line in (
    "problem=sine,moons epochs=1,2 scheduler=none,step",
    "model=autoencoder loss=reconstruction epochs=1",
    "problem=points model=two_heads loss=weighted epochs=1",
    "experiment=plateau/biggs6 escape=beside steps=5",
    "problem=pinn steps=20 scheduler=cosine",
    f"{plants} problem.target=flowers,height epochs=2",
):
    last = pgdot.run(*line.split(), "logger=none", "num_seeds=2", config_dir="examples/plugins")
assert last.runs[1].model()(pd.read_csv("examples/plants.csv")).shape == (150, 1)
results = pgdot.load("runs")
assert results.summary.continued_from.notna().sum() == 8
assert all(list(run.model().parameters()) for run in results.runs)
END
env/bin/pgdot report runs
(mkdir tutorial && cd tutorial && "$work/env/bin/python" "$root/scripts/check_tutorial.py")
test "$(contents)" = "$before"
echo "The wheel works, and nothing was written into it."
