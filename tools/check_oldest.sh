#!/usr/bin/env bash
# Install exactly the lower bounds of settings.ini, and run the quick tests on them.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

.venv/bin/python - >"$work/oldest.txt" <<'END'
from configparser import ConfigParser

(config := ConfigParser()).read("settings.ini")
lists = [config["DEFAULT"]["requirements"], config["extras"]["excel"], config["extras"]["parquet"]]
print(*" ".join(lists).replace(">=", "==").split(), sep="\n")
END
.venv/bin/python -m venv "$work/env"
"$work/env/bin/pip" install --quiet --no-compile -r "$work/oldest.txt" pytest pytest-xdist hypothesis polars

# The tests that run no long study, and need no notebook tools, Dask, scikit-fda or pickles of a newer pandas.
quick=(datasets diagnostics io plots engine/test_engine.py estimators/test_sklearn.py)
NUMBA_CACHE_DIR="$work/numba" OPENBLAS_NUM_THREADS=1 "$work/env/bin/pytest" -q -n auto --maxprocesses 4 \
  -p no:cacheprovider -k "not hold_their and not tecator" --ignore tests/io/test_frames.py --ignore tests/io/test_response_files.py \
  "${quick[@]/#/tests/}"
