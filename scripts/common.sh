# shellcheck shell=bash
# Sourced by the other scripts: moves to the repository's root, and finds cargo and root.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
PATH=$HOME/.cargo/bin:$PATH:/usr/sbin:/sbin
# shellcheck disable=SC2034
target=${CARGO_TARGET_DIR:-target}
# What to put before a command that makes network namespaces.
# shellcheck disable=SC2034
if [ "$(id -u)" = 0 ]; then as_root=(env); else as_root=(sudo env); fi

fail() {
    echo "$1" >&2
    exit 2
}
