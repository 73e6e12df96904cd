"""The Dockerfile and the Compose devnet."""

import json
import re
import tomllib
from typing import Any

from cluster import DEPLOY, Cluster, become_one_network, run
from harness import check

DOCKERFILE = DEPLOY / "docker/Dockerfile"
PACKAGE = tomllib.loads((DEPLOY.parent / "Cargo.toml").read_text())["workspace"]["package"]
IMAGE = f"animesh:{PACKAGE['version']}"


def the_dockerfile_is_valid(_: Cluster) -> None:
    complaints = run("dockerfile-utils", "lint", DOCKERFILE)
    check(not complaints.strip(), complaints)
    check(f"FROM rust:{PACKAGE['rust-version']}-" in DOCKERFILE.read_text(), "it builds with another Rust than ours")


def the_compose_services_become_a_devnet(cluster: Cluster) -> None:
    model = run("docker-compose", "--file", DOCKERFILE.with_name("compose.yaml"), "config", "--format", "json")
    services: dict[str, Any] = json.loads(model)["services"]
    for service in services.values():
        build = service["build"]
        check(
            f"{build['context']}/{build['dockerfile']}" == str(DOCKERFILE) and service["image"] == IMAGE, f"{service}"
        )

    miner, ip = cluster.container("miner", services["miner"]["environment"])
    cluster.publish({"miner": [ip]})
    health = re.search(r"^HEALTHCHECK .* CMD (.*)", DOCKERFILE.read_text(), re.MULTILINE)
    assert health
    miner.cli(*json.loads(health[1])[1:])
    replicas = range(services["node"]["deploy"]["replicas"])
    nodes = [cluster.container(f"node{n}", services["node"]["environment"])[0] for n in replicas]
    become_one_network([miner, *nodes])
