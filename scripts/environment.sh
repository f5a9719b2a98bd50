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
