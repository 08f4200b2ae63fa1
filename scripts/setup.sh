# shellcheck shell=bash
# Shared by the scripts in this folder, which source it. `set_up [EXTRA]` installs what is missing,
# puts the package with that extra into .venv, and leaves the shell in the checkout, .venv on PATH.

set -euo pipefail
root=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=$root/.venv

say() { printf '==> %s\n' "$*" >&2; }
die() { printf 'error: %s\n' "$*" >&2; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }

is_recent_python() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }
python_identity() { "$1" -c 'import sys; print(sys.base_prefix, sys.version)' 2>/dev/null; }

find_python() {
    local name
    for name in python3 python3.14 python3.13 python3.12 python3.11; do
        if is_recent_python "$name"; then command -v "$name"; return; fi
    done
}

# The R that rpy2 loads: the one under R_HOME, else the one on PATH.
r_says() { "${R_HOME:+$R_HOME/bin/}Rscript" --no-init-file -e "cat($1)" 2>/dev/null; }
r_has() { [ "$(r_says "nzchar(system.file(package = '$1'))")" = TRUE ]; }

# Prints the Debian packages still needed, one a line.
missing_debian_packages() {
    local python wanted=() package
    python=$(find_python)
    if [ -z "$python" ]; then
        if have python3; then python=python3.11; else python=python3; fi
        wanted+=("$python" "$python-venv" "$python-dev")
    elif [ "$("$python" -c 'import sys; print(sys.base_prefix)')" = /usr ]; then
        python=$("$python" -c 'import sys; print("python%d.%d" % sys.version_info[:2])')
        wanted+=("$python-venv" "$python-dev")
    fi
    # rpy2 is compiled against R. An R that came from elsewhere is not apt's to complete.
    local headers=(r-base-dev libtirpc-dev)
    case $(r_says 'R.home()') in
        '') wanted+=(r-base-core libopenblas0-pthread "${headers[@]}" "${r_packages[@]/#/r-cran-}") ;;
        /usr/lib/R)
            wanted+=("${headers[@]}")
            for package in "${r_packages[@]}"; do r_has "$package" || wanted+=("r-cran-$package"); done
            ;;
    esac
    [ "$extra" != dev ] || wanted+=(locales)
    for package in ${wanted[@]+"${wanted[@]}"}; do
        # shellcheck disable=SC2016
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || echo "$package"
    done
}

install_debian_packages() {
    local packages as_root=(env DEBIAN_FRONTEND=noninteractive)
    mapfile -t packages < <(missing_debian_packages)
    [ ${#packages[@]} -gt 0 ] || return 0
    if [ "$(id -u)" != 0 ]; then
        have sudo || die "system packages are missing. Run this as root, then try again:
    apt-get update && apt-get install ${packages[*]}"
        as_root=(sudo "${as_root[@]}")
    fi
    say "Installing with apt-get: ${packages[*]}"
    # One unreachable third-party source fails the update, although ours may be fine.
    "${as_root[@]}" apt-get update -qq || say "apt-get update failed; trying the lists at hand"
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${packages[@]}" ||
        die "apt-get could not install ${packages[*]}. See docs/installation.md for other ways."
    hash -r
}

use_conda() {
    PATH=$CONDA_PREFIX/bin:$PATH
    unset R_HOME
    python=$CONDA_PREFIX/bin/python
    local package complete=true
    { is_recent_python "$python" && [ -x "$CONDA_PREFIX/bin/Rscript" ]; } || complete=false
    for package in "${r_packages[@]}"; do r_has "$package" || complete=false; done
    $complete || die "the active conda environment needs Python 3.11 or later and R with ${r_packages[*]}. Run
    conda env create -f \"$root/environment.yml\" && conda activate remgof-r
or leave conda (conda deactivate) to use the system's R."
    # So that conda's rpy2, built for its R, is the one in use.
    venv_options+=(--system-site-packages)
}

use_system() {
    if [ -n "${R_HOME:-}" ] && [ -z "$(r_says 'R.home()')" ]; then
        die "R_HOME is $R_HOME, where no R runs. Correct it or unset it."
    fi
    if have apt-get && have dpkg-query; then
        install_debian_packages
        # Only now is it known whether the distribution's own python3 is recent enough.
        [ -n "$(find_python)" ] || install_debian_packages
    fi
    python=$(find_python)
    local package needs=''
    [ -n "$python" ] || needs+=$'\n    Python 3.11 or later, with its venv module and headers'
    [ -n "$(r_says 'R.home()')" ] || needs+=$'\n    R 4, with its headers and a C compiler'
    for package in "${r_packages[@]}"; do
        r_has "$package" || needs+=$'\n'"    the R package $package: install.packages(\"$package\")"
    done
    [ -z "$needs" ] || die "install the following, then try again (see docs/installation.md):$needs"
}

is_stamped() { [ "$(cat "$venv/$1.stamp" 2>/dev/null)" = "$2" ]; }

# Stamps are written last, so that an interrupted run is taken up again by the next.
install_package() {
    local extra=$1 pip=("$venv/bin/python" -m pip --disable-pip-version-check) r recipe
    if [ "$(python_identity "$venv/bin/python")" != "$(python_identity "$python")" ] ||
        [ ! -x "$venv/bin/pip" ]; then
        say "Making .venv with $python"
        "$python" -m venv "${venv_options[@]}" "$venv" ||
            die "$python could not make .venv. Install its venv module."
    fi
    r=$(r_says 'R.home(), R.version.string')
    if ! is_stamped r "$r"; then
        # An rpy2 compiled for another R must come neither from .venv nor from pip's cache.
        rm -f "$venv"/*.stamp
        "${pip[@]}" uninstall -qy rpy2 rpy2-rinterface rpy2-robjects >/dev/null 2>&1 || true
        "${pip[@]}" cache remove 'rpy2_rinterface*' >/dev/null 2>&1 || true
        echo "$r" >"$venv/r.stamp"
    fi
    recipe="$root $(cat pyproject.toml setup.py remgof_r/bridge/versions.py | cksum)"
    if ! is_stamped "package$extra" "$recipe" || [ ! -x "$venv/bin/remgof" ]; then
        say "Installing remgof-r${extra:+[$extra]} and its dependencies into .venv with pip (a few minutes)"
        REMGOF_PORTABLE_WHEEL=0 "${pip[@]}" install --quiet --editable ".${extra:+[$extra]}" ||
            die "pip could not install the package; its message is above."
        echo "$recipe" | tee "$venv/package.stamp" >"$venv/package$extra.stamp"
    fi
}

# Any change to the sources makes Numba's cache out of date. If this fails, the first use compiles.
compile_kernels() {
    local sources
    sources=$(find remgof_r -name '*.py' -exec cat {} + | cksum)
    is_stamped kernels "$sources" && return
    "$venv/bin/python" -c 'from remgof_r.doctor import compile_kernels; compile_kernels()' || return 0
    echo "$sources" >"$venv/kernels.stamp"
}

make_data_folders_absolute() {
    local name
    for name in REMGOF_DATA_DIR REMGOF_REFERENCE_DIR; do
        case ${!name:-/} in /* | '~'*) ;; *) export "$name=$PWD/${!name}" ;; esac
    done
}

set_up() {
    local extra=${1:-} python r_packages=(mgcv) venv_options=(--clear)
    [ "$extra" != dev ] || r_packages+=(survival)
    make_data_folders_absolute
    cd "$root"
    # An activated .venv must not be asked to rebuild itself.
    PATH=:$PATH:
    PATH=${PATH//":$venv/bin:"/:}
    PATH=${PATH#:}
    PATH=${PATH%:}
    if [ -n "${CONDA_PREFIX:-}" ]; then use_conda; else use_system; fi
    install_package "$extra"
    export PATH=$venv/bin:$PATH
    compile_kernels
}
