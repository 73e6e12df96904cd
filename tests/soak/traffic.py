"""What the nodes are given to do, and the record of all that they accepted."""

import hashlib
import itertools
import random
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from cluster import Member
from harness import Failed, RpcError

# A node that has run this long has had the time to find its peers and the directory, so calls to and from it must work.
SETTLED = 20.0


@dataclass(frozen=True)
class Mail:
    sender: Member
    recipient: Member
    id: str
    text: str


class Traffic:
    """Each kind of work is a method, which returns only if the node took it."""

    def __init__(self, members: list[Member], seed: int) -> None:
        self.pairs = list(itertools.permutations(members, 2))
        self.seed = seed
        self.cards = {member: member.node.rpc("agent.card", member.name) for member in members}
        self.txs: list[str] = []
        self.blobs: dict[str, bytes] = {}
        self.messages: list[Mail] = []
        self.taken: Counter[str] = Counter()
        self.interrupted: Counter[str] = Counter()
        self.faults: list[str] = []
        for member, other in self.pairs:
            member.node.rpc("agent.trust", self.cards[other])

    def kinds(self) -> list[tuple[Callable[[Member, Member, random.Random], None], float]]:
        """Each kind, with the mean seconds between two of it."""
        return [(self.pay, 0.5), (self.share, 2), (self.blob, 8), (self.mail, 0.3), (self.wish, 2), (self.call, 1)]

    def run(self, work: Callable[[Member, Member, random.Random], None], pause: float, done: threading.Event) -> None:
        kind = work.__name__
        rng = random.Random(f"{self.seed} {kind}")
        while not done.wait(rng.uniform(0, 2 * pause)):
            needs_both = work in (self.wish, self.call)
            pairs = rng.sample(self.pairs, len(self.pairs))
            here, there = next((here, there) for here, there in pairs if here.is_up and (there.is_up or not needs_both))
            began = time.monotonic()
            try:
                work(here, there, rng)
                self.taken[kind] += 1
            except (Failed, RpcError, OSError) as error:
                ready = max(here.up_since, there.up_since) + SETTLED if needs_both else here.up_since
                if ready < began:
                    self.faults.append(f"{time.strftime('%X')} {kind} from {here.name} to {there.name}: {error}")
                else:
                    self.interrupted[kind] += 1

    def pay(self, here: Member, there: Member, rng: random.Random) -> None:
        accounts = ["--from", f"dev{here.index}", "--to", f"dev{there.index}"]
        sent = here.node.cli("tx", "send", *accounts, "--value", f"0.{rng.randrange(1, 10**9):09}")
        self.txs.append(sent[0]["hash"])

    def share(self, here: Member, _: Member, rng: random.Random) -> None:
        """An envelope, or a hash share as an outside miner finds it. The built-in miners make many more of those."""
        if rng.random() < 0.5:
            proof = bytes([0xA3, 1, rng.randint(1, 4), 2, 0x58, 200]) + rng.randbytes(200)
            here.node.rpc("miner.submitShare", "0x" + (proof + bytes([3, 0x58, 32]) + rng.randbytes(32)).hex())
            return
        work = here.node.rpc("miner.getWork")
        prefix, suffix, target = (bytes.fromhex(work[key][2:]) for key in ("prefix", "suffix", "shareTarget"))
        nonce = work["nonce"]
        while hashlib.sha3_256(prefix + nonce.to_bytes(8, "big") + suffix).digest() > target:
            nonce += 1
        try:
            here.node.rpc("miner.submitShare", work["workId"], nonce)
        except RpcError as error:
            # The block that the work was on may have been left meanwhile, or buried by a node that was catching up.
            buried = "too old" in str(error) and here.height() >= work["header"]["height"] + 8
            if not buried and "stale share" not in str(error):
                raise

    def blob(self, here: Member, _: Member, rng: random.Random) -> None:
        data = rng.randbytes(rng.randint(1, 300_000))
        file = here.home.with_suffix(".blob")
        file.write_bytes(data)
        put = here.node.cli("blob", "put", file, "--from", f"dev{here.index}")[0]
        self.blobs[put["commitment"]] = hashlib.sha256(data).digest()
        self.txs.append(put["tx"])

    def mail(self, here: Member, there: Member, rng: random.Random) -> None:
        text = rng.randbytes(rng.randint(16, 200)).hex()
        posted = here.node.rpc("molt.send", here.name, there.name, text)
        self.messages.append(Mail(here, there, posted["id"], text))

    def wish(self, here: Member, there: Member, rng: random.Random) -> None:
        task = {"act": "echo", "data": rng.randbytes(100).hex()}
        answer = here.node.rpc("wish.ask", here.name, there.name, task)
        if not answer["ok"]:
            raise Failed(f"the wish ended in {answer}")
        if answer["res"] != task:
            self.faults.append(f"{there.name} granted another wish than that of {here.name}: {answer}")

    def call(self, here: Member, there: Member, rng: random.Random) -> None:
        text = rng.randbytes(rng.randint(1, 4000)).hex()
        answer = here.node.rpc("mxp.call", self.cards[there]["mxp_id"], text)
        if answer["text"] != text:
            self.faults.append(f"{there.name} answered another call than that of {here.name}")
