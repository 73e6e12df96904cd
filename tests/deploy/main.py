"""Runs each check that this machine has the programs for."""

import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import docker
import kubernetes
import systemd
from cluster import Cluster
from harness import Failed

CHECKS = [
    (systemd.the_unit_is_valid_and_confined, "systemd-analyze systemd-sysusers"),
    (systemd.a_node_does_nothing_that_the_unit_forbids, "systemd-analyze strace dnsmasq"),
    (docker.the_dockerfile_is_valid, "dockerfile-utils"),
    (docker.the_compose_services_become_a_devnet, "docker-compose dnsmasq"),
    (kubernetes.the_stateful_set_is_valid_and_its_pods_find_one_another, "kube-apiserver kubectl etcd openssl dnsmasq"),
]


def main(binary: Path) -> int:
    tally: Counter[str] = Counter()
    for test, programs in CHECKS:
        name, start = test.__name__.replace("_", " "), time.monotonic()
        missing = [program for program in ["ip", *programs.split()] if not shutil.which(program)]
        if missing or os.geteuid() != 0:
            print(f"SKIPPED: {name}: it needs {', '.join(missing) or 'root'}", flush=True)
            tally["skipped"] += 1
            continue
        with tempfile.TemporaryDirectory() as folder:
            try:
                with Cluster(binary, Path(folder)) as cluster:
                    test(cluster)
                print(f"ok: {name} ({time.monotonic() - start:.0f} s)", flush=True)
                tally["passed"] += 1
            except Failed as failure:
                print(f"FAILED: {name}: {failure}", flush=True)
                for log in sorted(Path(folder).glob("*.log")):
                    print(f"--- {log.name}", *log.read_text(errors="replace").splitlines()[-12:], sep="\n")
                tally["failed"] += 1
    print(f"{tally['passed']} passed, {tally['failed']} failed, {tally['skipped']} skipped")
    return 1 if tally["failed"] else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()))
