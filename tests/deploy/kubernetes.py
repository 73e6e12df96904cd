"""The StatefulSet: accepted by a real API server, and seeded by the records that its headless service would have."""

import contextlib
import json
from typing import Any

from cluster import DEPLOY, NAME_SERVER, Cluster, become_one_network, run
from docker import IMAGE
from harness import TIMEOUT, Failed, Node, check, wait_for

MANIFEST = DEPLOY / "kubernetes/animesh.yaml"
NAMESPACE = "lab"


def as_the_api_server_keeps_it(cluster: Cluster) -> dict[str, Any]:
    """Each object of the manifest by its kind. An unknown field, or a pod that is not "restricted", is refused."""
    folder = cluster.folder
    run("openssl", "genrsa", "-out", folder / "accounts.key")
    (folder / "tokens.csv").write_text("test,admin,1,system:masters\n")
    etcd = cluster.serve("etcd", "etcd", "--data-dir", folder / "etcd")
    options = f"""--etcd-servers=http://127.0.0.1:2379 --advertise-address={NAME_SERVER} --bind-address=127.0.0.1
        --cert-dir={folder} --token-auth-file={folder}/tokens.csv --service-cluster-ip-range=10.89.0.0/24
        --service-account-key-file={folder}/accounts.key --service-account-signing-key-file={folder}/accounts.key
        --service-account-issuer=https://localhost"""
    server = cluster.serve("kube-apiserver", "kube-apiserver", *options.split())

    def kubectl(*words: object) -> str:
        access = f"--server=https://127.0.0.1:6443 --token=test --insecure-skip-tls-verify --cache-dir={folder}/cache"
        return run("ip", "netns", "exec", cluster.hub, "kubectl", *access.split(), f"--namespace={NAMESPACE}", *words)

    def is_ready() -> bool:
        with contextlib.suppress(Failed):
            return kubectl("get", "--raw", "/readyz") == "ok"
        return False

    wait_for("the API server is ready", is_ready, 3 * TIMEOUT, pause=1)
    kubectl("create", "namespace", NAMESPACE)
    kubectl("label", "namespace", NAMESPACE, "pod-security.kubernetes.io/warn=restricted")
    kubectl("apply", "--validate=strict", "--warnings-as-errors", "--filename", MANIFEST)
    objects = json.loads(kubectl("get", "--output=json", "--filename", MANIFEST))["items"]
    server.kill()
    etcd.kill()
    return {item["kind"]: item for item in objects}


def probe(cluster: Cluster, ip: str, container: Any, kind: str) -> bool:
    """Asks as the kubelet does: from outside, by the pod's address, with no token."""
    target = container[kind]["httpGet"]
    port = next(port["containerPort"] for port in container["ports"] if port["name"] == target["port"])
    return cluster.status(ip, port, target["path"], {}) == 200


def the_stateful_set_is_valid_and_its_pods_find_one_another(cluster: Cluster) -> None:
    objects = as_the_api_server_keeps_it(cluster)
    service, spec = objects["Service"], objects["StatefulSet"]["spec"]
    (container,) = spec["template"]["spec"]["containers"]
    check(service["spec"]["clusterIP"] == "None" and service["metadata"]["name"] == spec["serviceName"], "not headless")
    check(service["spec"]["selector"].items() <= spec["template"]["metadata"]["labels"].items(), "it selects no pod")
    check(container["image"] == IMAGE and container["args"] == ["run"], f"{container}")
    settings = {v["name"]: v["value"].replace("$(NAMESPACE)", NAMESPACE) for v in container["env"] if "value" in v}
    domain = f"{spec['serviceName']}.{NAMESPACE}.svc.cluster.local"
    pods: dict[str, tuple[Node, str]] = {}

    def start_pods() -> None:
        for name in (f"animesh-{n}" for n in range(spec["replicas"])):
            pods[name] = cluster.container(name, {key: it.replace("$(POD)", name) for key, it in settings.items()})

    def publish() -> None:
        addresses = {f"{name}.{domain}": [ip] for name, (_, ip) in pods.items()}
        services = [
            (f"_{port['name']}._{port['protocol'].lower()}.{domain}", host, port["port"])
            for port in service["spec"]["ports"]
            for host in addresses
        ]
        cluster.publish(addresses | {domain: [ip for _, ip in pods.values()]}, services)

    # A pod runs before its records exist.
    cluster.publish({})
    start_pods()
    for node, ip in pods.values():
        wait_for(f"{node.name} has asked in vain", lambda: f"{domain} from {ip}" in cluster.questions())  # noqa: B023
        check(all(probe(cluster, ip, container, kind) for kind in ("startupProbe", "livenessProbe")), "not alive")
    publish()
    become_one_network([node for node, _ in pods.values()])

    # All are moved at once, so every address that they remember is wrong.
    ids = [node.info["nodeId"] for node, _ in pods.values()]
    check(all(node.stop() == 0 for node, _ in pods.values()), "a pod did not stop cleanly")
    start_pods()
    publish()
    check(ids == [node.info["nodeId"] for node, _ in pods.values()], "a pod lost its identity")
    become_one_network([node for node, _ in pods.values()])
    for node, ip in pods.values():
        wait_for(f"{node.name} is ready", lambda: probe(cluster, ip, container, "readinessProbe"))  # noqa: B023
        cluster.is_scraped_as(node, ip, spec["serviceName"], domain, f"{node.name}.{domain}")
