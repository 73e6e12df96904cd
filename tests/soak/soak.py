"""Eight nodes on loopback under every kind of work, killed and started again at random. See docs/internals/soak.md."""

import argparse
import random
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

import checks
from cluster import Member, Restarter, make_members
from harness import Failed, RpcError
from traffic import Traffic
from vitals import SLACK, Sample, watch


def run_for(seconds: float, jobs: list[Callable[[threading.Event], None]]) -> None:
    """Runs the jobs side by side until the time is over, or until one fails."""
    done = threading.Event()
    with ThreadPoolExecutor(len(jobs)) as threads:
        running = [threads.submit(job, done) for job in jobs]
        try:
            wait(running, seconds, FIRST_EXCEPTION)
        finally:
            done.set()
    for job in running:
        job.result()


def soak(members: list[Member], root: Path, seconds: float, seed: int) -> bool:
    for member in members:
        member.start()
    traffic = Traffic(members, seed)
    restarters = [Restarter(member, members[0], seed) for member in members if not member.survives]
    samples: list[Sample] = []
    jobs: list[Callable[[threading.Event], None]] = [partial(watch, members, samples, root / "vitals.csv")]
    jobs += [partial(traffic.run, work, pause) for work, pause in traffic.kinds()]
    jobs += [partial(restarter.run, seconds=seconds) for restarter in restarters]
    run_for(seconds, jobs)

    claims: dict[str, Callable[[], str]] = {
        "nodes were killed": partial(checks.nodes_were_killed, {each.member.name: each.ends for each in restarters}),
        "running nodes took all work": partial(checks.work_was_taken, traffic),
        "they end on one head": partial(checks.one_head, members),
        "each transaction is mined once": partial(checks.mined_once, members, traffic),
        "each message is delivered once": partial(checks.delivered_once, members, traffic),
        "each blob can be fetched": partial(checks.blobs_are_whole, members, traffic),
        "all agents answer": partial(checks.agents_answer, traffic),
        "nobody was banned": partial(checks.nobody_was_banned, members, samples),
        **{f"flat {measure}": partial(checks.is_flat, members, samples, measure) for measure in SLACK},
        "db verify passes": partial(checks.stores_verify, members),
        "the logs have no error": partial(checks.logs_are_clean, members),
    }
    failed = 0
    for claim, check in claims.items():
        try:
            print(f"ok      {claim}: {check()}", flush=True)
        except (Failed, RpcError, OSError) as error:
            print(f"FAILED  {claim}: {error}", flush=True)
            failed += 1
    print(f"soak: {len(claims) - failed} passed, {failed} failed")
    return not failed


def main() -> int:
    parser = argparse.ArgumentParser(prog="tests/soak/run", description=__doc__)
    parser.add_argument("--minutes", type=float, default=20, metavar="N", help="how long the work lasts (default: 20)")
    parser.add_argument("--seed", type=int, metavar="S", help="decides the work and the kills (default: a new one)")
    parser.add_argument("--binary", type=Path, metavar="PATH", help="the node (default: target/debug/animesh)")
    parser.add_argument("--keep", action="store_true", help="keep the logs, stores and samples of a run that passes")
    args = parser.parse_args()
    binary = (args.binary or Path(__file__).parents[2] / "target/debug/animesh").resolve()
    if not binary.is_file():
        parser.error(f"there is no {binary}; run `cargo build`, or give --binary")
    if not 1 <= args.minutes <= 24 * 60:
        parser.error("--minutes is from 1 to 1440")
    seed = random.randrange(10**6) if args.seed is None else args.seed

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    root = Path(tempfile.mkdtemp(prefix="animesh-soak-"))
    print(f"soak: --minutes {args.minutes:g} --seed {seed}, in {root}", flush=True)
    members = make_members(binary, root)
    try:
        passed = soak(members, root, args.minutes * 60, seed)
    finally:
        for member in members:
            member.clear_up()
    if passed and not args.keep:
        shutil.rmtree(root)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
