"""The Dockerfile and the Compose devnet."""

import json
import re
import socket
import tomllib
from typing import Any

from cluster import DEPLOY, Cluster, become_one_network, run
from harness import TIMEOUT, Node, check, inside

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
    builds = [service["build"] for service in services.values() if "build" in service]
    check([f"{it['context']}/{it['dockerfile']}" for it in builds] == [str(DOCKERFILE)], f"not one build: {builds}")
    for service in services.values():
        check(service["image"] == IMAGE and service["pull_policy"] in ("build", "never"), f"{service}")

    miner, ip = cluster.container("miner", services["miner"]["environment"])
    cluster.publish({"miner": [ip]})
    health = re.search(r"^HEALTHCHECK .* CMD (.*)", DOCKERFILE.read_text(), re.MULTILINE)
    assert health
    miner.cli(*json.loads(health[1])[1:])
    replicas = range(services["node"]["deploy"]["replicas"])
    nodes = [cluster.container(f"node{n}", services["node"]["environment"]) for n in replicas]
    become_one_network([miner, *(node for node, _ in nodes)])
    cluster.is_scraped_as(miner, ip, "miner")
    for n, (node, node_ip) in enumerate(nodes, 1):
        cluster.is_scraped_as(node, node_ip, "node", f"animesh-node-{n}")
    the_host_can_join(cluster, services["miner"]["ports"])


def the_host_can_join(cluster: Cluster, ports: list[Any]) -> None:
    """The manual's command starts while the published ports are taken, and dials one of them."""
    command = re.search(r"^animesh run (.*?) +# joins it", (DEPLOY.parent / "docs/deploy.md").read_text(), re.MULTILINE)
    assert command
    published = {}
    for port in ports:
        with inside(cluster.hub):
            held = socket.socket(type=socket.SOCK_DGRAM if port["protocol"] == "udp" else socket.SOCK_STREAM)
        published[port["protocol"]] = cluster.enter_context(held)
        held.bind((port["host_ip"], int(port["published"])))
    published["tcp"].listen()
    published["udp"].settimeout(TIMEOUT)
    with Node(cluster.binary, cluster.folder / "host", command[1].split(), namespace=cluster.hub):
        check(published["udp"].recv(2000), "the published port was not dialled")
