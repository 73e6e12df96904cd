"""What must hold at the end. Each check raises `Failed`, or says what it saw."""

import hashlib
import itertools
import random
import re
from collections import Counter
from typing import Any

from cluster import Member
from harness import Failed, wait_for
from traffic import Traffic
from vitals import Sample, last_quarters, slack, take_sample

# Milliseconds for a message's last ACK: three of the outbox's longest pauses.
ACK_WAIT = 60_000


def require_none(faults: list[str]) -> None:
    if faults:
        raise Failed("\n    ".join([f"{len(faults)} in all", *faults[:10]]))


def nodes_were_killed(ends: dict[str, list[str]]) -> str:
    require_none([f"{name} was never killed" for name, signals in ends.items() if not signals])
    return ", ".join(f"{count} by {signal}" for signal, count in Counter(itertools.chain(*ends.values())).items())


def work_was_taken(traffic: Traffic) -> str:
    kinds = [work.__name__ for work, _ in traffic.kinds()]
    require_none(traffic.faults + [f"no {kind} was ever taken" for kind in kinds if not traffic.taken[kind]])
    return ", ".join(f"{traffic.taken[kind]} {kind} (+{traffic.interrupted[kind]} cut short)" for kind in kinds)


def common_head(members: list[Member]) -> str:
    def agreed() -> str | None:
        heads = {member.node.rpc("chain.getHead")["hash"] for member in members}
        return str(heads.pop()) if len(heads) == 1 else None

    return wait_for("one head on all nodes", agreed)


def one_head(members: list[Member]) -> str:
    head = common_head(members)
    last = take_sample(members[0], 0)
    if not last.reorganisations:
        raise Failed(f"{last.node} saw no reorganisation, so the run did not test any")
    return f"{head[:10]}; {last.node} left {last.blocks_left} blocks in {last.reorganisations} reorganisations"


def mined_once(members: list[Member], traffic: Traffic) -> str:
    witness = members[0].node
    wait_for("empty mempools", lambda: all(not m.node.rpc("mempool.getStats")["count"] for m in members))
    txs: Counter[str] = Counter()
    shares: Counter[str] = Counter()
    block = witness.rpc("chain.getBlockByHash", common_head(members))
    height = block["header"]["height"]
    while block["header"]["height"] > 0:
        txs.update(block["txids"])
        shares.update(block["proofids"])
        block = witness.rpc("chain.getBlockByHash", block["header"]["parent"])
    require_none(
        [f"{tx} was accepted, and is in no block" for tx in traffic.txs if tx not in txs]
        + [f"{item} is in {count} blocks" for item, count in (txs + shares).items() if count > 1]
        + ([] if shares else ["no block has a share"])
    )
    return f"{len(traffic.txs)} accepted, of {len(txs)} transactions and {len(shares)} shares in {height} blocks"


def inbox(member: Member) -> list[Any]:
    messages: list[Any] = []
    while page := member.node.rpc("molt.inbox", member.name, messages[-1]["seq"] if messages else 0):
        messages += page
    return messages


def delivered_once(members: list[Member], traffic: Traffic) -> str:
    for message in traffic.messages:
        receipt = message.sender.node.rpc("molt.status", message.sender.name, message.id, ACK_WAIT)
        if not receipt or receipt["status"] != "delivered":
            raise Failed(f"{message.sender.name} took a message for {message.recipient.name}, and now says {receipt}")
    faults = []
    for member in members:
        messages = inbox(member)
        if [message["seq"] for message in messages] != list(range(1, len(messages) + 1)):
            faults.append(f"the inbox of {member.name} skips or repeats a seq")
        texts = Counter(message["msg"] for message in messages)
        faults += [f"{member.name} has a message {count} times" for count in texts.values() if count > 1]
        held = {(message["from"], message["id"], message["msg"]) for message in messages}
        faults += [
            f"{member.name} acknowledged {sent.id} from {sent.sender.name}, and lacks it"
            for sent in traffic.messages
            if sent.recipient is member and (traffic.cards[sent.sender]["moltcomm_id"], sent.id, sent.text) not in held
        ]
    require_none(faults)
    return f"{len(traffic.messages)} messages"


def blobs_are_whole(members: list[Member], traffic: Traffic) -> str:
    require_none(
        [
            f"{member.name} gives other bytes for {commitment}"
            for member, (commitment, digest) in itertools.product(members, traffic.blobs.items())
            if hashlib.sha256(bytes.fromhex(member.node.rpc("blob.get", commitment)[2:])).digest() != digest
        ]
    )
    return f"{len(traffic.blobs)} blobs, from each node"


def agents_answer(traffic: Traffic) -> str:
    rng = random.Random(traffic.seed)
    traffic.faults.clear()
    for here, there in traffic.pairs:
        traffic.wish(here, there, rng)
        traffic.call(here, there, rng)
    require_none(traffic.faults)
    return f"a wish and a call between each of {len(traffic.pairs)} pairs"


def nobody_was_banned(members: list[Member], samples: list[Sample]) -> str:
    require_none(
        [f"{member.name} bans {ban}" for member in members for ban in member.node.rpc("p2p.getBans")]
        + [
            f"{sample.node} banned or quarantined a peer at {sample.seconds} s"
            for sample in samples
            if sample.penalised
        ]
    )
    return f"in {len(samples)} samples"


def is_flat(members: list[Member], samples: list[Sample], measure: str) -> str:
    figures, has_grown = [], False
    for member in members:
        if member.survives:
            before, after = last_quarters([getattr(each, measure) for each in samples if each.node == member.name])
            limit = before + slack(measure, samples[-1].seconds)
            figures.append(f"{member.name} {before:.0f} then {after:.0f} (at most {limit:.0f})")
            has_grown |= after > limit
    if has_grown:
        raise Failed(", ".join(figures))
    return ", ".join(figures)


def stores_verify(members: list[Member]) -> str:
    for member in members:
        member.end(gently=True)
    for member in members:
        member.node.cli("db", "verify")
    return f"on {len(members)} nodes"


def logs_are_clean(members: list[Member]) -> str:
    lines = [(member.name, line) for member in members for line in member.node.log().splitlines()]
    require_none([f"{name}: {line}" for name, line in lines if re.search(r"\bERROR\b|panicked|refused a block", line)])
    return f"{len(lines)} lines"
