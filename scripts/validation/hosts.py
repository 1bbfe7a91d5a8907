"""Several hosts on one Linux machine, joined only to each other by a network that can misbehave.

Each host has its own namespaces for the network, processes, mounts and name. It can read the
machine's software, but write only to a disk of its own, which no other host can see. Its only link
is to a switch in the calling process, so it has no route out, and the kernel counts every attempt
to find one. When the caller ends, however it ends, so does every process on every host.

It needs ``unshare``, ``nsenter``, ``ip``, ``/dev/net/tun`` and the right to make user namespaces.
"""

import contextlib
import fcntl
import heapq
import itertools
import os
import random
import select
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

_SUBNET = "192.0.2"  # reserved for examples, and so nobody's
_MOST_HOSTS = 16
_PACKET_BYTES = 9000
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_NAMESPACES = ["--net", "--mount", "--uts", "--pid"]
_UNSHARE = ["unshare", "--map-root-user", *_NAMESPACES, "--fork", "--kill-child", "--mount-proc"]


def can_make_hosts() -> bool:
    """Say whether this machine allows it."""
    return (
        all(map(shutil.which, ["unshare", "nsenter", "ip"]))
        and os.access("/dev/net/tun", os.W_OK)
        and subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode == 0
    )


@dataclass
class Link:
    """What happens to each packet to or from a host. A ``loss`` of 1 is a partition."""

    loss: float = 0.0
    delay: float = 0.0  # in seconds, give or take a fifth, so that packets also change order


class Host:
    """One host. Its ``disk`` appears to it as the network's ``folder``."""

    def __init__(self, number: int, folder: Path) -> None:
        self.address, self.disk, self.link = f"{_SUBNET}.{number}", folder / f"host{number}", Link()
        self._folder = folder
        self.disk.mkdir()
        self._lifeline, theirs = socket.socketpair()
        with theirs:
            command = [*_UNSHARE, sys.executable, __file__, str(number), str(folder)]
            self._unshare = psutil.Popen(command, stdin=theirs, start_new_session=True)
        _, descriptors, *_ = socket.recv_fds(self._lifeline, 1, 1)
        if not descriptors:
            raise OSError(f"Host {number} could not be set up.")
        (self.device,), (self._first,) = descriptors, self._unshare.children()

    def start(
        self, command: Sequence[Any], variables: Mapping[str, str], **options: Any
    ) -> psutil.Popen:
        """Start a command, with the host's disk as its working, home and temporary folder."""
        enter = ["nsenter", f"--target={self._first.pid}", "--user", "--preserve-credentials"]
        inherited = {name: x for name, x in os.environ.items() if not name.startswith("XDG_")}
        folders = dict.fromkeys(["HOME", "TMPDIR"], str(self._folder))
        return psutil.Popen(
            [*enter, *_NAMESPACES, "--wd", *map(str, command)],
            env={**inherited, **folders, **variables},
            **{"stdin": subprocess.DEVNULL, **options},
        )

    def processes(self) -> list[psutil.Process]:
        """List what has been started on the host, and all that it has started in turn."""
        found, ours = [], os.readlink(f"/proc/{self._first.pid}/ns/pid")
        for process in psutil.Process().children(recursive=True):
            with contextlib.suppress(OSError):
                if process != self._first and os.readlink(f"/proc/{process.pid}/ns/pid") == ours:
                    found.append(process)
        return found

    def attempts_to_leave(self) -> int:
        """Count the times that a program wanted a route to an address outside the network."""
        net = Path(f"/proc/{self._first.pid}/net")
        names, values = (line.split() for line in (net / "snmp").read_text().splitlines()[:2])
        counts = dict(zip(names, values, strict=True))
        if (net / "snmp6").exists():
            counts |= dict(line.split() for line in (net / "snmp6").read_text().splitlines())
        return int(counts["OutNoRoutes"]) + int(counts.get("Ip6OutNoRoutes", 0))

    def close(self) -> None:
        """End all that runs on the host."""
        for process in self.processes():
            with contextlib.suppress(psutil.Error):
                process.kill()
        for child in psutil.Process().children():  # nsenter stops when its command does.
            with contextlib.suppress(psutil.Error):
                if f"--target={self._first.pid}" in child.cmdline():
                    child.resume()
        self._lifeline.close()
        self._unshare.wait()
        os.close(self.device)


class Network(contextlib.AbstractContextManager["Network"]):
    """So many hosts, and the switch between them. Their disks are kept if the block fails.

    Attributes:
        packets: how many were delivered, delayed and dropped.
        addresses: every source and destination that a packet has had.
    """

    def __init__(self, hosts: int) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="net", dir="/tmp"))  # Ray needs a short path.
        self.hosts = [Host(number, self.folder) for number in range(1, hosts + 1)]
        self.packets, self.addresses = Counter[str](), set[str]()
        self._closing = threading.Event()
        self._switch = threading.Thread(target=self._forward, daemon=True)
        self._switch.start()

    def _forward(self) -> None:
        by_device, rng = {host.device: host for host in self.hosts}, random.Random(0)
        by_address, order = {host.address: host for host in self.hosts}, itertools.count()
        waiting: list[tuple[float, int, int, bytes]] = []
        while not self._closing.is_set():
            pause = min(max(waiting[0][0] - time.monotonic(), 0), 0.1) if waiting else 0.1
            for device in select.select(list(by_device), [], [], pause)[0]:
                packet = os.read(device, _PACKET_BYTES)
                source, destination = (
                    socket.inet_ntoa(packet[12:16]),
                    socket.inet_ntoa(packet[16:20]),
                )
                self.addresses |= {source, destination}
                receiver = by_address.get(destination)
                links = [by_device[device].link, receiver.link if receiver else Link(loss=1)]
                if receiver is None or any(rng.random() < link.loss for link in links):
                    self.packets["dropped"] += 1
                    continue
                delay = sum(link.delay for link in links) * rng.uniform(0.8, 1.2)
                self.packets["delayed" if delay else "delivered at once"] += 1
                due = time.monotonic() + delay
                heapq.heappush(waiting, (due, next(order), receiver.device, packet))
            while waiting and waiting[0][0] <= time.monotonic():
                os.write(*heapq.heappop(waiting)[2:])

    def strays(self) -> list[str]:
        """Describe any use of an address other than loopback and the hosts' own."""
        found = [f"a packet for {x}" for x in self.addresses - {h.address for h in self.hosts}]
        counts = {host.address: host.attempts_to_leave() for host in self.hosts}
        return found + [f"{x} sought a route out {n} times" for x, n in counts.items() if n]

    def __exit__(self, failure: object, *_: object) -> None:
        self._closing.set()
        self._switch.join()
        for host in self.hosts:
            host.close()
        if failure is None:
            shutil.rmtree(self.folder)
        else:
            print(f"The hosts' disks are kept in {self.folder}", file=sys.stderr)


def _run(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True)


def _make_link(number: int) -> int:
    """Give this host its name and address, and return the other end of its cable."""
    socket.sethostname(f"host{number}")
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"eth0", _TUN_WITHOUT_HEADER))
    with contextlib.suppress(FileNotFoundError):
        Path("/proc/sys/net/ipv6/conf/eth0/disable_ipv6").write_text("1")
    _run("ip", "link", "set", "lo", "up")
    _run("ip", "link", "set", "eth0", "up", "mtu", _PACKET_BYTES)
    _run("ip", "address", "add", f"{_SUBNET}.{number}/24", "dev", "eth0")
    return device


def _make_disk(number: int, folder: Path) -> None:
    """Let this host write to its own disk alone, and see no other host's."""
    mounts = [line.split()[4] for line in Path("/proc/self/mountinfo").read_text().splitlines()]
    _run("mount", "--bind", folder / f"host{number}", folder)
    _run("mount", "-t", "tmpfs", "tmpfs", "/dev/shm")
    names = "".join(f"{_SUBNET}.{n} host{n}\n" for n in range(1, _MOST_HOSTS + 1))
    (folder / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
    _run("mount", "--bind", folder / "hosts", "/etc/hosts")
    for mount in mounts:
        if not mount.startswith(("/proc", "/sys", "/dev")) and os.access(mount, os.W_OK):
            _run("mount", "-o", "remount,bind,ro", mount)
    os.chdir(folder)


def _be_first_process(number: int, folder: Path) -> None:
    """Set a host up, and live until the caller goes. The host's processes all end with this one."""
    device, lifeline = _make_link(number), socket.socket(fileno=0)
    _make_disk(number, folder)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel then clears away orphans that end.
    socket.send_fds(lifeline, [b"."], [device])
    lifeline.recv(1)


if __name__ == "__main__":
    _be_first_process(int(sys.argv[1]), Path(sys.argv[2]))
