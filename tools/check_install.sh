#!/usr/bin/env bash
# Install the package the ways users do, into a clean environment, and use it away from the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$root/.venv/bin/python" -m build --outdir "$work/dist" "$root" >"$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
cp -r "$root/examples/flmmar-example" "$work/example"
cd "$work"
"$root/.venv/bin/python" -m venv env

use_it() {
  env/bin/flmmar demo | grep ipw_lasso
  env/bin/flmmar notebooks "$1" | grep 'copied.*01_start'
  env/bin/python -c "from importlib.resources import files; assert (files('flmmar') / 'data/sunny_days.csv').is_file()"
}

echo "From a wheel built from the sdist, with the example plugin:"
env/bin/pip install --quiet --no-compile dist/*.whl ./example
use_it from-wheel
env/bin/flmmar plugins | grep 'estimator *smooth_pcr *example'
env/bin/python example/check_plugin.py

echo "From a git URL:"
env/bin/pip uninstall --quiet --yes flmmar
env/bin/pip install --quiet "git+file://$root"
use_it from-git
