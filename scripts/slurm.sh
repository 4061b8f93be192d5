#!/usr/bin/env bash
# A real SLURM for tests, as root, in network namespaces that reach nothing else.
#   slurm.sh install | packages      install the Debian packages, or list them
#   slurm.sh start DIR               start one node on loopback, with all its files in DIR
#   slurm.sh start DIR N             or node1 to nodeN on a bridge, each with its own name, processes and /dev/shm
#   slurm.sh exec DIR COMMAND...     run a command on the login node, where the link to each node has that node's name
#   slurm.sh cut DIR NODE            unplug a node from the network. Its processes live on, and still see the files
#   slurm.sh kill DIR NODE           kill a node, with all its processes
#   slurm.sh stop DIR                cancel the jobs, and stop all processes by their ids
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
packages=(munge slurmctld slurmd slurm-client iproute2)
subnet=10.213.0
login=$subnet.254

case ${1:-} in
packages) echo "${packages[@]}" && exit ;;
install) apt-get update -qq && DEBIAN_FRONTEND=noninteractive exec apt-get install -y -qq --no-install-recommends "${packages[@]}" ;;
start | exec | cut | kill | stop) action=$1 dir=$(realpath -m "$2") && shift 2 ;;
*) sed -n '2,9s/^# //p' "$0" >&2 && exit 2 ;;
esac
export SLURM_CONF=$dir/slurm.conf

inside() { nsenter --net="/proc/$(<"$dir/munged.pid")/ns/net" "$@"; }

# Signals the process in a pid file, if it is still the program that it was.
end() {
    local pid
    [[ -s $1 ]] && pid=$(<"$1") && [[ $(cat "/proc/$pid/comm" 2>/dev/null) == "$2" ]] && kill "-$3" "$pid" || true
}

configure() {
    echo CgroupPlugin=cgroup/v1 >"$dir/cgroup.conf"
    cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)($1)
SlurmUser=root
AuthType=auth/munge
# With a short-lived credential and an eager scheduler, a requeued job is back in seconds.
AuthInfo=socket=$dir/munge.sock,cred_expire=10
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool/%n
SlurmctldPidFile=$dir/slurmctld.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/%n.log
$(cat)
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP GraceTime=120
PartitionName=urgent Nodes=ALL MaxTime=INFINITE State=UP PriorityTier=2 PreemptMode=OFF
CONF
}

one_node() {
    configure 127.0.0.1 <<CONF
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmdPidFile=$dir/slurmd.pid
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
CONF
    inside ip address add 127.0.0.2/8 dev lo # the resolver gives no address to a host that has only 127.0.0.1
    inside slurmctld
    inside slurmd
}

many_nodes() {
    configure "$login" <<CONF
SlurmdPidFile=$dir/spool/%n.pid
SlurmdTimeout=20
# PMIx keeps its sockets here, so no two nodes may share it.
TmpFS=/dev/shm
NodeName=node[1-$1] NodeAddr=$subnet.[1-$1] CPUs=2 RealMemory=8000
CONF
    printf '%s\n' "127.0.0.1 localhost" "$login $(hostname -s)" >"$dir/hosts"
    for number in $(seq "$1"); do echo "$subnet.$number node$number"; done >>"$dir/hosts"
    inside ip link add switch address 02:00:00:00:00:01 type bridge # or it would change as nodes come and go
    inside ip address add "$login/24" dev switch
    inside ip link set switch up
    inside slurmctld
    for number in $(seq "$1"); do boot "node$number" "$subnet.$number"; done
}

# A node's first process sets it up, and then reaps its orphans. All its processes end with that one.
boot() {
    unshare --net --uts --ipc --pid --mount-proc --fork --kill-child bash -ec '
        hostname "$1"
        mount --bind "$3/hosts" /etc/hosts
        mount -t tmpfs tmpfs /dev/shm
        mount -t sysfs sysfs /sys
        touch "$3/$1.booted"
        until ip address add "$2/24" dev eth0 2>/dev/null; do sleep 0.05; done
        ip link set lo up
        ip link set eth0 up
        slurmd -D & wait' node "$1" "$2" "$dir" </dev/null &>"$dir/$1.console" &
    echo $! >"$dir/$1.pid"
    until [[ -e $dir/$1.booted ]]; do kill -0 $! && sleep 0.05 || { cat "$dir/$1.console" >&2 && exit 1; }; done
    inside ip link add "$1" mtu 9000 master switch up type veth peer eth0 mtu 9000 netns $!
}

case $action in
start)
    # munged is the first process in the login node's namespace, and its id is the way in.
    mkdir -p "$dir/state" "$dir/spool"
    (umask 077 && head -c 128 /dev/urandom >"$dir/munge.key")
    unshare --net munged --force --socket="$dir/munge.sock" --key-file="$dir/munge.key" \
        --pid-file="$dir/munged.pid" --log-file="$dir/munged.log" --seed-file="$dir/munged.seed"
    inside ip link set lo up
    if (($#)); then many_nodes "$1"; else one_node; fi
    for _ in {1..120}; do
        [[ $(inside sinfo --noheader --format=%T 2>/dev/null) == idle ]] && exit
        sleep 0.5
    done
    echo "SLURM did not come up. See the logs in $dir." >&2 && exit 1
    ;;
exec)
    [[ -e $dir/hosts ]] || export OMPI_MCA_oob_tcp_if_include=lo # Open MPI otherwise passes over loopback
    inside "$@"
    ;;
cut) inside ip link set "$1" nomaster ;;
kill) end "$dir/$1.pid" unshare KILL ;;
stop)
    if [[ -e $dir/hosts ]]; then
        for node in "$dir"/node*.pid; do end "$node" unshare KILL; done
    else
        inside scancel --user=root --signal=KILL --full || true
        for _ in {1..20}; do [[ $(inside squeue --noheader --states=running,completing) ]] && sleep 0.5 || break; done
    fi
    for daemon in slurmd slurmctld munged; do end "$dir/$daemon.pid" "$daemon" TERM; done
    ;;
esac
