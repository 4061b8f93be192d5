#!/usr/bin/env bash
# Installs hpcpta into .venv, with as much of MPI and PETSc as this machine and account allow.
# Usage: scripts/install.sh [--tempo2 | --docs | --tests]    Running it again does only what is missing.
set -euo pipefail
cd "$(dirname "$0")/.."

PYTHON=${PYTHON:-python3}
VENV=${VENV:-.venv}
TEMPO2_VERSION=2025.02.1 # the one that the tests pass with
pip="$VENV/bin/python -m pip --disable-pip-version-check --quiet"
left_out=()
extras="" tempo2=""
[[ ${1:-} == --docs ]] && extras="[docs]"
[[ ${1:-} == --tests ]] && extras="[${TEST_EXTRAS:-test,lint,docs,pint}]"

say() { echo "install: $*"; }
imports() { "$VENV/bin/python" -c "from importlib.util import find_spec as f; exit(not f('$1'))"; }
installed() { [[ $(dpkg-query -W -f='${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }

# Fails, having done nothing, without apt or without root.
apt_install() {
    local missing=() sudo=()
    for package; do installed "$package" || missing+=("$package"); done
    ((${#missing[@]})) || return 0
    command -v apt-get >/dev/null || return 1
    if ((EUID)); then sudo=(sudo -n) && sudo -n true 2>/dev/null || return 1; fi
    say "system packages: ${missing[*]}"
    "${sudo[@]}" apt-get update -qq &&
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

make_venv() {
    [[ -x $VENV/bin/pip ]] && return
    "$PYTHON" -c "import ensurepip" 2>/dev/null || apt_install python3 python3-venv || true
    if ! "$PYTHON" -c "import sys; exit(sys.version_info < (3, 11))"; then
        say "hpcpta needs Python 3.11 or later. Load one, or name it: make PYTHON=python3.12" && exit 1
    fi
    "$PYTHON" -m venv "$VENV" 2>/dev/null && return
    # Debian's Python comes without ensurepip. Any pip can fill the environment from outside.
    "$PYTHON" -m venv --clear --without-pip "$VENV"
    "$PYTHON" -m pip --python "$VENV/bin/python" install --quiet pip ||
        { say "this Python has neither venv nor pip. Use conda with environment.yml, or ask for python3-venv." && exit 1; }
}

# Sets `mpi` to system, loaded or wheel. A PETSc crashes beside any MPI but the one that it was built on.
find_mpi() {
    local launcher
    launcher=$(command -v mpirun || true)
    if [[ -x $VENV/bin/mpirun ]]; then
        mpi=wheel
    elif [[ -n $launcher && $(realpath "$launcher") != /usr/bin/orterun && $(realpath "$launcher") != /usr/bin/mpirun ]]; then
        mpi=loaded && say "using the MPI of $launcher"
    elif [[ -n $launcher ]] || { apt_install openmpi-bin && command -v mpirun >/dev/null; }; then
        mpi=system
    else
        mpi=wheel && $pip install mpich
    fi
    [[ $mpi != wheel ]] || left_out+=("a system MPI, for want of root. $VENV/bin/mpirun is MPICH, which suits one machine.")
}

install_petsc() {
    imports slepc4py && return
    if [[ -z ${PETSC_DIR:-} || -z ${SLEPC_DIR:-} ]]; then
        [[ $mpi == system ]] || return 1
        apt_install g++ python3-dev libopenmpi-dev libopenblas-dev libscalapack-openmpi-dev libpetsc-real-dev libslepc-real-dev || return 1
        PETSC_DIR=$(echo /usr/lib/petscdir/petsc3*/*-real) SLEPC_DIR=$(echo /usr/lib/slepcdir/slepc3*/*-real)
    fi
    local series tools=(setuptools wheel cython)
    series=3.$(awk '$2 == "PETSC_VERSION_MINOR" { print $3 }' "$PETSC_DIR/include/petscversion.h")
    # The older bindings build only with the tools of their day, and none builds in isolation.
    ((${series#3.} >= 20)) || tools=(setuptools==65.5.0 wheel cython==0.29.37)
    say "building petsc4py and slepc4py for PETSc $series, which takes a minute"
    $pip install "${tools[@]}" || return 1
    for package in petsc4py slepc4py; do
        PETSC_DIR=$PETSC_DIR SLEPC_DIR=$SLEPC_DIR CFLAGS="-O0 -g0 -w" \
            $pip install --no-build-isolation --no-deps "$package==$series.*" >>"$VENV/petsc.log" 2>&1 || return 1
    done
}

# Prints the prefix of a tempo2 that has its headers: the user's own, or else one from conda-forge.
tempo2_prefix() {
    local program prefix conda
    program=$(command -v tempo2 || true)
    for prefix in "${TEMPO2_PREFIX:-}" "${TEMPO2:+$TEMPO2/../..}" "${TEMPO2:-}" \
        "${program:+$(dirname "$(realpath "$program")")/..}" ~/.local "$VENV/tempo2"; do
        [[ $prefix && -f $prefix/include/tempo2.h ]] && realpath "$prefix" && return
    done
    conda=$(command -v micromamba || command -v mamba || command -v conda) || return 1
    say "tempo2 $TEMPO2_VERSION, from conda-forge" >&2
    prefix=$(realpath "$VENV")/tempo2
    "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "tempo2=$TEMPO2_VERSION" \
        >>"$VENV/tempo2.log" 2>&1 && echo "$prefix"
}

install_tempo2() {
    local prefix
    prefix=$(tempo2_prefix) || return 1
    imports libstempo && return
    say "building libstempo for the tempo2 in $prefix"
    # A wheel in pip's cache may have been built for another tempo2.
    TEMPO2_PREFIX=$prefix CFLAGS="-O0 -g0 -w" CXXFLAGS="-O0 -g0 -w" \
        $pip install --no-cache-dir "libstempo>=2.5.1" >>"$VENV/tempo2.log" 2>&1
}

make_venv
stamp="$VENV/.installed$extras"
if ! cmp -s pyproject.toml "$stamp"; then
    say "Python packages"
    $pip install --editable ".$extras"
    cp pyproject.toml "$stamp"
fi
find_mpi
install_petsc || left_out+=("PETSc and SLEPc, so each chain keeps to one rank. See docs/install.md.")
if [[ ${1:-} == --tempo2 || ${1:-} == --tests ]]; then
    command -v g++ >/dev/null || apt_install g++ python3-dev || true
    install_tempo2 & tempo2=$! # it needs no apt, which can go on meanwhile
fi
if [[ ${1:-} == --tests ]]; then
    scripts/slurm.sh packages | { read -ra packages && apt_install "${packages[@]}"; } || left_out+=("SLURM, so its tests are skipped.")
    apt_install chromium || left_out+=("Chromium, so the report is not tested in a browser.")
fi
[[ -z $tempo2 ]] || wait "$tempo2" ||
    left_out+=("tempo2, so PINT reads all par files. It needs conda, mamba or micromamba: see docs/install.md.")
for part in "${left_out[@]}"; do say "left out $part"; done
say "$VENV/bin/hpcpta is ready"
