"""One node of three gets four times the one-off names that it can resolve."""

from __future__ import annotations

import contextlib
import itertools
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from nodes import Checks, Node, Server, start_ring
from peers import Nsd

CACHE_MB, ALLOWANCE_MB, SECONDS, SHARE = 16, 48, 10, 0.8
FIRST_RATE, STEP, SENDERS = 10_000, 1.3, 2
_numbers = itertools.count()


def offer(node: Node, rate: float) -> tuple[float, float]:
    """The queries that were sent each second, and those that were answered within half a second."""
    each = int(rate / SENDERS)
    files = [node.dir / f"flood{sender}" for sender in range(SENDERS)]
    for file in files:
        file.write_text("".join(f"n{number}.s1.example A\n" for number in itertools.islice(_numbers, each * SECONDS)))
    flags = ("-n", 1, "-l", SECONDS, "-Q", each, "-q", 65_000, "-t", 0.5)
    with ThreadPoolExecutor(SENDERS) as pool:
        counts = list(pool.map(lambda file: node.dnsperf(file, *flags), files))
    return sum(sent for sent, _ in counts) / SECONDS, sum(good for _, good in counts) / SECONDS


def time_to_answer(client: Server, name: str) -> float | None:
    began = time.monotonic()
    with contextlib.suppress(TimeoutError):
        if client.address(name):
            return time.monotonic() - began
    return None


def ring(folder: Path, checks: Checks) -> None:
    with Nsd(folder) as upstream, contextlib.ExitStack() as stack, ThreadPoolExecutor() as pool:
        nodes = start_ring(stack, [Node(folder, upstream.port, "--cache-size", f"{CACHE_MB}MB") for _ in range(3)])
        node, rate, best = nodes[0], float(FIRST_RATE), 0.0
        # The capacity is the best rate that any load gives, up to a load that is clearly too much.
        while best == 0 or rate < 2 * best:
            best, rate = max(best, offer(node, rate)[1]), rate * STEP
        bystander = Server(folder)
        bystander.socket = stack.enter_context(type(node.socket)(type=node.socket.type))
        bystander.socket.bind(("127.0.1.1", 0))
        bystander.socket.connect((node.host, node.port))
        bystander.socket.settimeout(2)
        for _ in range(50):
            bystander.address("kept.s1.example")
            time.sleep(0.1)
        load = pool.submit(offer, node, 4 * best)
        times: dict[str, list[float | None]] = {"a cached name": [], "new names": []}
        while not load.done():
            times["a cached name"].append(time_to_answer(bystander, "kept.s1.example"))
            times["new names"].append(time_to_answer(bystander, f"own{time.monotonic_ns()}.s1.example"))
            time.sleep(0.02)
        sent, good = load.result()
        checks.note(sent >= 3.8 * best, f"a node of three answers {best:,.0f} misses a second, and gets {sent:,.0f}")
        checks.note(good >= SHARE * best, f"it then answers {good:,.0f} a second, {good / best:.0%} of its best")
        for what, each in times.items():
            answered = [1e3 * took for took in each if took is not None]
            finding = f"another client gets {len(answered)} of {len(each)} answers for {what}"
            checks.note(len(answered) == len(each), f"{finding}, in {statistics.median(answered):.1f} ms at the median")
        drops = sum((it.dir / "log").read_text().count("is out of the ring") for it in nodes)
        checks.note(drops == 0, f"a node was dropped from the ring {drops} times")
        peak = max(it.memory("VmHWM") for it in nodes) / 2**20
        checks.note(peak <= CACHE_MB + ALLOWANCE_MB, f"{peak:.0f} MB at the peak, with a cache of {CACHE_MB}")
