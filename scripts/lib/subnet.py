"""Machines on one Ethernet segment, each a network namespace, and a client that never retries. They need root."""

from __future__ import annotations

import contextlib
import itertools
import os
import select
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

from nodes import Node, query_bytes, wait_until

NET, NET6 = "10.53.0", "fd53:"
# The script's own address, on the switch.
HERE = f"{NET}.254"


def run(command: str, inside: int | None = None) -> str:
    enter = ["nsenter", "--net", "--target", str(inside)] if inside else []
    return subprocess.check_output([*enter, "sh", "-ec", command], text=True)


def isolate() -> None:
    """Starts the script again in a network namespace that has no way out, and makes a switch there."""
    if "SUBNET_NAMESPACE" not in os.environ:
        os.execvpe("unshare", ["unshare", "--net", sys.executable, *sys.argv], {**os.environ, "SUBNET_NAMESPACE": "1"})
    run("ip link set lo up; ip link add hub address 02:00:00:00:00:fe up type bridge")
    run(f"ip address add {HERE}/24 dev hub; ip address add {NET6}:254/64 dev hub nodad")


class Machine(Node):
    """A node on a machine of its own, whose address ends in `number`."""

    def __init__(
        self,
        stack: contextlib.ExitStack,
        folder: Path,
        number: int,
        upstream: int,
        *flags: object,
        nets: tuple[str, str] = (NET, NET6),
    ) -> None:
        self.number, (net, net6) = number, nets
        keeper = stack.enter_context(subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE))
        self.space, self.name = keeper.pid, f"m{number}"
        own = os.readlink("/proc/self/ns/net")
        wait_until("the namespace exists", lambda: os.readlink(f"/proc/{self.space}/ns/net") != own)
        run(f"ip link add {self.name} master hub up type veth peer name eth netns {self.space}")
        self.shell(f"ip address add {net}.{number}/24 dev eth; ip address add {net6}:{number}/64 dev eth nodad")
        self.shell("ip link set eth up; ip link set lo up")
        super().__init__(folder, f"{HERE}:{upstream}", "--name", self.name, *flags, host=f"{net}.{number}")
        self.inside = ["nsenter", "--net", "--target", str(self.space)]
        self.command = [*self.inside, *self.command]

    def shell(self, command: str) -> str:
        return run(command, self.space)

    def drop(self, match: str) -> None:
        self.shell(f"nft 'table ip faults {{ chain in {{ type filter hook input priority 0; {match} drop; }}; }}'")

    def unplug(self) -> None:
        """Its own link stays up, as when a switch further on fails."""
        run(f"ip link set {self.name} nomaster")

    def plug(self) -> None:
        run(f"ip link set {self.name} master hub")

    def has(self, address: str) -> bool:
        return f" {address}/" in self.shell("ip address")

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()


def dig(address: str, *words: str) -> str:
    """It runs kdig, because dig 9.18 writes an IPv6 address into an HTTPS request without brackets."""
    command = ["kdig", "+short", "+retry=0", "+timeout=1", f"@{address}", *words]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


def holder(machines: list[Machine], address: str) -> Machine:
    """Waits until one machine has the address and answers there, and returns it."""
    found: list[Machine] = []

    def is_settled() -> bool:
        found[:] = [machine for machine in machines if machine.has(address)]
        return len(found) == 1 and dig(address, "CH", "TXT", "id.server") == f'"{found[0].name}"'

    wait_until(f"one machine holds {address}", is_settled)
    return found[0]


def glibc_lookup(folder: Path, servers: list[str], name: str) -> float | None:
    """The seconds that glibc's resolver takes with these name servers, or None if it fails."""
    (folder / "resolv.conf").write_text("".join(f"nameserver {server}\n" for server in servers))
    script = f"mount --bind {folder}/resolv.conf /etc/resolv.conf; exec getent -s dns ahostsv4 {name}"
    began = time.monotonic()
    done = subprocess.run(["unshare", "--mount", "sh", "-ec", script], capture_output=True, check=False)
    return None if done.returncode else time.monotonic() - began


class Client(threading.Thread):
    """Asks 200 times a second while it is entered. It takes replies only from the address that it asks."""

    RATE, PATIENCE, MAX_SECONDS = 200, 2, 900

    def __init__(self, address: str) -> None:
        super().__init__()
        self.address, self.is_done = address, False
        self.answered: list[bool] = []

    def __enter__(self) -> Client:
        self.start()
        wait_until("the client has begun", lambda: len(self.answered) > self.RATE / 2)
        return self

    def __exit__(self, *_: object) -> None:
        self.is_done = True
        self.join()

    def run(self) -> None:
        began = last = time.monotonic()
        with socket.socket(socket.AF_INET6 if ":" in self.address else socket.AF_INET, socket.SOCK_DGRAM) as client:
            while time.monotonic() < last + self.PATIENCE:
                count = len(self.answered)
                if not self.is_done and count <= min(time.monotonic() - began, self.MAX_SECONDS) * self.RATE:
                    self.answered.append(False)
                    last = time.monotonic()
                    with contextlib.suppress(OSError):
                        client.sendto(query_bytes([b"www", b"example"], count % 2**16), (self.address, 53))
                if select.select([client], [], [], 0.001)[0]:
                    reply, (source, *_) = client.recvfrom(512)
                    age = (len(self.answered) - 1 - int.from_bytes(reply[:2])) % 2**16
                    is_good = source == self.address and reply[3] & 15 == 0 and age < self.RATE * self.PATIENCE
                    self.answered[-1 - age] |= is_good

    def lost(self) -> int:
        return self.answered.count(False)

    def gap(self) -> float:
        """The longest time for which no query was answered, in seconds."""
        runs = [len(list(run)) for is_answered, run in itertools.groupby(self.answered) if not is_answered]
        return max(runs, default=0) / self.RATE
