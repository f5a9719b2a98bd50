# Sourced by the other scripts. Goes to the project's root, and defines `install [EXTRAS]`, which creates .venv if it
# is missing and installs the project into it, unless that was done since the requirements last changed.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

install() {
    local extras=${1:-}
    local stamp=.venv/installed${extras:+-$extras}
    local state
    state="$PWD $(cat pyproject.toml constraints.txt | cksum)"
    [ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
    if [ ! -f "$stamp" ] || [ "$(cat "$stamp")" != "$state" ]; then
        echo "Installing into .venv, which takes a few minutes the first time"
        .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".${extras:+[$extras]}"
        echo "$state" > "$stamp"
    fi
}

# Into a folder of its own, so that everything else runs without it. The wheel is kept for each build of torch.
install_scatter() {
    local build wheels
    build=$(.venv/bin/python -c 'import sys, torch; print(f"{sys.implementation.cache_tag}-torch{torch.__version__}")')
    wheels=${XDG_CACHE_HOME:-$HOME/.cache}/torchace/$build
    if ! compgen -G "$wheels/*.whl" > /dev/null; then
        echo "Building torch-scatter into $wheels, which takes a few minutes"
        .venv/bin/python -m pip install --quiet --upgrade ninja "setuptools>=77" wheel
        PATH=$PWD/.venv/bin:$PATH FORCE_ONLY_CPU=1 .venv/bin/python -m pip wheel \
            --quiet --no-deps --no-build-isolation --no-cache-dir --wheel-dir "$wheels" torch-scatter
    fi
    .venv/bin/python -m pip install --quiet --no-deps --upgrade --target .venv/scatter "$wheels"/*.whl
}
