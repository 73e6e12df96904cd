"""Scenarios in which a node's time is at fault. Each returns the evidence that it was."""

import signal
import struct
import time

from harness import Node, check, wait_for
from lab import Lab
from paths import join
from traffic import converge, disconnections, exchange, head, link, meet, mine, put_blob, receives_blob, says, sees

HOUR, YEAR = 3600, 365 * 86400


class Clock:
    """The wall clock of one process, through libfaketime. Its monotonic clock stays true."""

    def __init__(self, lab: Lab, error: int) -> None:
        self.file = lab.folder / "clock"
        self.set(error)
        self.env = {
            "LD_PRELOAD": str(lab.setting.faketime),
            "FAKETIME_TIMESTAMP_FILE": str(self.file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }

    def set(self, error: int) -> None:
        draft = self.file.with_suffix(".new")
        draft.write_text(f"{error:+d}\n")
        draft.replace(self.file)


def is_off_by(node: Node, seconds: int) -> None:
    """Waits until `node` finds its peers' clocks so far ahead of its own."""

    def agrees() -> bool:
        offset = node.rpc("p2p.getStatus")["clockOffsetMs"]
        return offset is not None and abs(offset / 1000 - seconds) < 10

    wait_for(f"{node.name} finds its peers {seconds} s ahead", agrees, pause=0.5)


def frozen(lab: Lab) -> str:
    """A process is stopped until its peer gives it up, while its clocks and its kernel go on."""
    a, b = join(lab, lab.host("a"), lab.host("b"))
    a.signal(signal.SIGSTOP)
    start = time.monotonic()
    mine(b, 3)
    blob = put_blob(b)
    wait_for("b gives a up", lambda: not link(b, a), pause=1)
    time.sleep(max(0, start + lab.setting.outage - time.monotonic()))
    a.signal(signal.SIGCONT)
    woke = time.monotonic()
    converge(b, a)
    took = time.monotonic() - woke
    receives_blob(a, *blob)
    exchange(a, b)
    check("clock is" not in a.log(), "a took old PINGs for a wrong clock")
    return f"stopped for {woke - start:.0f} s, and caught up in {took:.1f} s"


def asleep(lab: Lab) -> str:
    """A laptop sleeps: its card is dead, and its monotonic clock stands while the wall clock goes on."""
    laptop, slept = lab.host("a"), lab.folder / "slept"
    slept.write_bytes(struct.pack("q", 0))
    a, b = join(lab, laptop, lab.host("b"), {"LD_PRELOAD": str(lab.setting.kernel), "WEATHER_SLEPT": str(slept)})
    uptime = a.rpc("p2p.getStatus")["uptimeSecs"]
    with lab.cut(laptop):
        a.signal(signal.SIGSTOP)
        start = time.monotonic()
        mine(b, 3)
        wait_for("b gives a up", lambda: not link(b, a), pause=1)
        time.sleep(max(0, start + lab.setting.outage - time.monotonic()))
        missed = int(time.monotonic() - start) - 1
        with slept.open("r+b") as file:
            file.write(struct.pack("q", missed))
    a.signal(signal.SIGCONT)
    woke = time.monotonic()
    check(a.rpc("p2p.getStatus")["uptimeSecs"] < uptime + missed / 2, "the monotonic clock went on")
    converge(b, a)
    took = time.monotonic() - woke
    says(a, "asleep")
    exchange(a, b)
    return f"slept for {missed} s, and caught up in {took:.1f} s"


def clock_behind(lab: Lab) -> str:
    """A clock that is two hours behind, until it is put right. New blocks wait for it."""
    clock, far = Clock(lab, -2 * HOUR), lab.host("b")
    b = lab.node(far)
    mine(b, 2)
    a = lab.node(lab.host("a"), "--peer", far.quic, env=clock.env)
    is_off_by(a, 2 * HOUR)
    says(a, "2h behind")
    mine(b, 2)
    # The blocks that it holds back may have spent the next nonce, so it signs only with one that is given.
    receives_blob(a, *put_blob(a, "--nonce", "0"))
    check(head(a)[0] == 0, "a took blocks from its future")
    clock.set(0)
    converge(b, a)
    exchange(a, b)
    says(a, "agrees")
    return "a measured 2 hours, held 4 blocks back, and took them once it was put right"


def clock_ahead(lab: Lab) -> str:
    """A clock that is two hours ahead, on a node that mines. Its block waits, and is undone."""
    clock = Clock(lab, 2 * HOUR)
    a, b = join(lab, lab.host("a"), lab.host("b"), clock.env)
    is_off_by(a, -2 * HOUR)
    says(a, "2h ahead of")
    [tx] = mine(a)
    check(a.rpc("chain.getHead")["timestamp"] > (time.time() + HOUR) * 1000, "the block has the right time")
    receives_blob(b, *put_blob(b))
    check(head(b)[0] == 2, "b took a block from its future")
    b.rpc("miner.mine", 2)
    converge(b, a)
    clock.set(0)
    exchange(a, b)
    sees(a, tx, "mined")
    says(a, "agrees")
    return "a measured 2 hours; its block from the future was undone, and its transfer mined again"


def clock_jumps(lab: Lab) -> str:
    """A clock that leaps a year ahead, then back to the day before, and then to the right time."""
    clock = Clock(lab, 0)
    a, b = join(lab, lab.host("a"), lab.host("b"), clock.env)
    for nonce, (error, words) in enumerate([(YEAR, "8760h ahead of"), (-24 * HOUR, "24h behind")]):
        clock.set(error)
        is_off_by(a, -error)
        says(a, words)
        meet(a, b)
        mine(b)
        receives_blob(b, *put_blob(a, "--nonce", str(nonce)))
    clock.set(0)
    converge(b, a)
    exchange(a, b)
    return f"a measured both leaps, and dialled again {disconnections(a)} times"
