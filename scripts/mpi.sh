#!/usr/bin/env bash
# Runs a command under another MPI, from conda-forge, as if its module were loaded. The first call installs it.
#   mpi.sh mpich | intel COMMAND...
set -euo pipefail
case ${1:-} in
mpich) package=mpich ;;
intel) package=impi_rt ;;
*) sed -n '2,3s/^# //p' "$0" >&2 && exit 2 ;;
esac
prefix=$(realpath "$(dirname "$0")/..")/.venv-$1
shift

if [[ ! -x $prefix/bin/mpirun ]]; then
    conda=$(command -v micromamba || command -v mamba || command -v conda) ||
        { echo "Installing $package needs conda, mamba or micromamba." >&2 && exit 1; }
    "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$package" >&2
fi
export PATH=$prefix/bin:$PATH MPI4PY_LIBMPI=$prefix/lib/libmpi.so.12
[[ $package != impi_rt ]] || export I_MPI_ROOT=$prefix FI_PROVIDER_PATH=$prefix/lib
exec "$@"
