"""Delays every frame to and from one node of scripts/slurm.sh, for kernels without netem. It ends with its input.

Run it on that cluster's login node: python benchmarks/delay.py NODE MILLISECONDS
"""

import fcntl
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


def link(*words):
    subprocess.run(["ip", "link", *words], check=True)


def tap(name, bridge):
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITHOUT_HEADER))
    link("set", name, "mtu", "9000", "txqueuelen", "10000", "master", bridge, "up")
    return device


def relay(near, far, delay_s):
    frames = deque()
    while True:
        wait_s = max(0, frames[0][0] - time.monotonic()) if frames else None
        for source in select.select([near, far, sys.stdin], [], [], wait_s)[0]:
            if source is sys.stdin:
                return
            frames.append((time.monotonic() + delay_s, near if source == far else far, os.read(source, 1 << 16)))
        while frames and frames[0][0] <= time.monotonic():
            os.write(*frames.popleft()[1:])


def main(node, milliseconds):
    link("add", "beyond", "up", "type", "bridge")
    try:
        near, far = tap("near", "switch"), tap("far", "beyond")
        link("set", node, "master", "beyond")
        print("ready", flush=True)
        relay(near, far, float(milliseconds) / 1000)
    finally:
        link("set", node, "master", "switch")
        link("delete", "beyond")


if __name__ == "__main__":
    main(*sys.argv[1:])
