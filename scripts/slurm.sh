#!/usr/bin/env bash
# A real one-node SLURM for tests, as root, in a network namespace that has only loopback.
#   slurm.sh install | packages      install the Debian packages, or list them
#   slurm.sh start DIR               start it, with all its files in DIR
#   slurm.sh exec DIR COMMAND...     run a command that can reach it
#   slurm.sh stop DIR                cancel its jobs, and stop its processes by their ids
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
packages=(munge slurmctld slurmd slurm-client iproute2)

case ${1:-} in
packages) echo "${packages[@]}" && exit ;;
install) apt-get update -qq && DEBIAN_FRONTEND=noninteractive exec apt-get install -y -qq --no-install-recommends "${packages[@]}" ;;
start | exec | stop) action=$1 dir=$(realpath -m "$2") && shift 2 ;;
*) sed -n '2,6s/^# //p' "$0" >&2 && exit 2 ;;
esac
export SLURM_CONF=$dir/slurm.conf
export OMPI_MCA_oob_tcp_if_include=lo # Open MPI otherwise passes over loopback

inside() { nsenter --net="/proc/$(<"$dir/munged.pid")/ns/net" "$@"; }

configure() {
    local host
    host=$(hostname -s)
    mkdir -p "$dir/state" "$dir/spool"
    (umask 077 && head -c 128 /dev/urandom >"$dir/munge.key")
    echo CgroupPlugin=cgroup/v1 >"$dir/cgroup.conf"
    cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
# With a short-lived credential and an eager scheduler, a requeued job is back in seconds.
AuthInfo=socket=$dir/munge.sock,cred_expire=10
SchedulerParameters=sched_interval=1,batch_sched_delay=0
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
NodeName=$host NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
}

case $action in
start)
    configure
    # munged is the first process in the namespace, and its id is the way in.
    unshare --net munged --force --socket="$dir/munge.sock" --key-file="$dir/munge.key" \
        --pid-file="$dir/munged.pid" --log-file="$dir/munged.log" --seed-file="$dir/munged.seed"
    inside ip link set lo up
    inside ip address add 127.0.0.2/8 dev lo # the resolver gives no address to a host that has only 127.0.0.1
    inside slurmctld
    inside slurmd
    for _ in {1..60}; do
        [[ $(inside sinfo --noheader --format=%T 2>/dev/null) == idle ]] && exit
        sleep 0.5
    done
    echo "SLURM did not come up. See the logs in $dir." >&2 && exit 1
    ;;
exec) inside "$@" ;;
stop)
    inside scancel --user=root --signal=KILL --full || true
    for _ in {1..20}; do [[ $(inside squeue --noheader --states=running,completing) ]] && sleep 0.5 || break; done
    for daemon in slurmd slurmctld munged; do
        [[ -s $dir/$daemon.pid ]] || continue
        pid=$(<"$dir/$daemon.pid")
        [[ $(cat "/proc/$pid/comm" 2>/dev/null) == "$daemon" ]] && kill "$pid" || true
    done
    ;;
esac
