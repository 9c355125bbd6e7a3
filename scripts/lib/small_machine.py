"""What lists, leases and the cache cost on a small machine. The memory limits need Docker."""

from __future__ import annotations

import base64
import contextlib
import io
import os
import random
import statistics
import subprocess
import tarfile
import time
from pathlib import Path

from nodes import BEEHIVE, NO_UPSTREAM, Checks, Node, start_ring, wait_until
from peers import Nsd

LIMIT_MB = 128
LIST_NAMES, LIST_GROWTH_MB, UPDATES = 1_000_000, 45, 100
CACHE_NAMES = 1_500_000
LEASES, LEASES_MB, CHANGE_MS = 50_000, 60, 20
HIT_FACTOR = 1.5


class Confined(Node):
    """A node in a container with a memory limit, which sees this machine's libraries and loopback."""

    def start(self) -> None:
        self.name = f"beehive-limits-{self.port}"
        empty = io.BytesIO()
        tarfile.open(fileobj=empty, mode="w").close()
        subprocess.run(["docker", "import", "-", self.name], input=empty.getvalue(), capture_output=True, check=True)
        shared = [f"--volume={path}:{path}:ro" for path in ("/lib", "/lib64", "/usr", BEEHIVE) if os.path.exists(path)]
        limits = [f"--{kind}={LIMIT_MB}m" for kind in ("memory", "memory-swap")]
        run = ["docker", "run", "--rm", "--name", self.name, "--network=host", f"--user={os.getuid()}"]
        self.command = [*run, *limits, *shared, f"--volume={self.dir}:{self.dir}", self.name, *self.command]
        super().start()

    def pid(self) -> int:
        return int(subprocess.check_output(["docker", "inspect", "--format={{.State.Pid}}", self.name]))

    def kill(self) -> None:
        subprocess.run(["docker", "rm", "--force", self.name], capture_output=True, check=False)
        self.process.wait()
        subprocess.run(["docker", "rmi", "--force", self.name], capture_output=True, check=False)


def megabytes(node: Node, field: str = "VmRSS") -> float:
    return node.memory(field) / 2**20


def made_up(rng: random.Random, count: int) -> str:
    text = base64.b32encode(rng.randbytes(10 * count)).decode().lower()
    return "".join(f"{text[at : at + 16]}.example\n" for at in range(0, len(text), 16))


def lists(folder: Path, checks: Checks) -> None:
    rng = random.Random(1)
    with Confined(folder, NO_UPSTREAM) as node:
        before, text = megabytes(node), made_up(rng, LIST_NAMES)
        for update in range(UPDATES + 1):
            fresh = made_up(rng, LIST_NAMES // 100)
            text = text[len(fresh) :] + fresh
            (folder / "big.txt").write_text(text)
            node.run("blocklist", "add", folder / "big.txt")
            if update in (6, UPDATES):
                time.sleep(15)
                grown = megabytes(node) - before
                holds = grown <= LIST_GROWTH_MB and node.address(fresh.split()[0]) == "0.0.0.0"
                checks.note(holds, f"{update} updates of {LIST_NAMES:,} names leave it {grown:.0f} MB larger")
        peak = megabytes(node, "VmHWM")
        checks.note(peak < LIMIT_MB, f"it had {peak:.0f} MB at the peak, under a limit of {LIMIT_MB}")


def cache(folder: Path, checks: Checks) -> None:
    (folder / "names").write_text("".join(f"n{number}.s2.example A\n" for number in range(CACHE_NAMES)))
    with Nsd(folder) as upstream, Confined(folder, upstream.port) as node:
        _, good = node.dnsperf(folder / "names", "-n", 1, "-q", 500)
        status, peak = node.status(), megabytes(node, "VmHWM")
        checks.note(
            good > 0.999 * CACHE_NAMES and status["totals"]["evictions"] > 0 and peak < LIMIT_MB,
            f"{good:,} names through the default cache, which is {status['cache_size'] >> 20} MB under a limit of "
            f"{LIMIT_MB}: {peak:.0f} MB at the peak",
        )


def leases(folder: Path, checks: Checks) -> None:
    file, until = folder / "leases", int(time.time()) + 86_400

    def lease(number: int) -> str:
        octets = number.to_bytes(3)
        return f"{until} 02:00:00:{octets.hex(':')} 10.{'.'.join(map(str, octets))} host{number} *\n"

    def publish(count: int) -> None:
        (folder / "next").write_text("".join(map(lease, range(1, count + 1))))
        (folder / "next").rename(file)

    def wait_for(count: int) -> None:
        # Asking often would be most of the cost.
        while not all(node.address(f"host{count}.lan") for node in nodes):
            time.sleep(0.5)

    publish(LEASES)
    with Nsd(folder) as upstream, contextlib.ExitStack() as stack:
        reader = Node(folder, upstream.port, "--hosts", file, "--hosts-domain", "lan")
        nodes = start_ring(stack, [reader, Node(folder, upstream.port)])
        wait_until("the leases have arrived", lambda: all(it.status()["local_names"] == LEASES for it in nodes))
        time.sleep(5)
        costs = []
        for count in range(LEASES + 1, LEASES + 11):
            before = [node.cpu_seconds() for node in nodes]
            publish(count)
            wait_for(count)
            costs.append([1e3 * (node.cpu_seconds() - earlier) for node, earlier in zip(nodes, before, strict=True)])
        time.sleep(5)
        for node, role, cost in zip(
            nodes, ("reads them", "is its peer"), map(statistics.median, zip(*costs, strict=True)), strict=True
        ):
            size = megabytes(node)
            checks.note(size <= LEASES_MB, f"{LEASES:,} leases: {size:.0f} MB on the node that {role}")
            checks.note(cost <= CHANGE_MS, f"one more takes {cost:.0f} ms of its CPU")


def hits(folder: Path, checks: Checks) -> None:
    rng = random.Random(1)

    def word() -> str:
        return "".join(rng.choices("abcdefghiklmnoprstu", k=rng.randrange(4, 7)))

    def pattern() -> str:
        one, other = word(), word()
        shapes = (f"/^(.+[_.-])?{one}[0-9]*[_.-]/", f"/^{one}[0-9]*\\./", f"||{one}*.{other}.*^", f"/{one}.*{other}/")
        return rng.choice(shapes) + "\n"

    (folder / "names").write_text("".join(f"www.{word()}{word()}.s1.example A\n" for _ in range(3_000)))
    texts = {
        "nothing": [],
        "1,300 patterns": ["".join(pattern() for _ in range(1_300))],
        "200 lists": [made_up(rng, 2_000) + pattern() for _ in range(200)],
    }

    def cost(node: Node) -> float:
        before = node.cpu_seconds()
        _, good = node.dnsperf(folder / "names", "-l", 2, "-q", 500)
        return 1e6 * (node.cpu_seconds() - before) / good

    with Nsd(folder) as upstream, contextlib.ExitStack() as stack:
        nodes = [stack.enter_context(Node(folder, upstream.port, "--workers", 1, cpu=0)) for _ in texts]
        for node, each in zip(nodes, texts.values(), strict=True):
            for number, text in enumerate(each):
                (folder / f"list{number}").write_text(text)
                node.run("blocklist", "add", folder / f"list{number}")
            cost(node)
        plain, *others = map(statistics.median, zip(*([cost(node) for node in nodes] for _ in range(5)), strict=True))
        for what, each in zip(list(texts)[1:], others, strict=True):
            finding = f"a hit with {what} takes {each:.2f} µs of CPU, {each / plain:.2f} times a plain one"
            checks.note(each <= HIT_FACTOR * plain, finding)
