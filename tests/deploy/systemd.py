"""The systemd unit: well-formed, confined, and not so confined that the node would trip."""

import os
import re
from signal import SIGTERM

from cluster import DEPLOY, Cluster, run
from harness import TIMEOUT, check, wait_for

UNIT = DEPLOY / "systemd/animesh.service"
# In tenths, on systemd's scale from 0 to 10. An unconfined service has 96.
MAX_EXPOSURE = 15


def setting(key: str) -> list[str]:
    return re.findall(rf"^{key}=(.*)", UNIT.read_text(), re.MULTILINE)


def system_calls(names: str) -> set[str]:
    """The calls that names such as `@system-service` stand for."""
    calls = set()
    for name in names.split():
        if name.startswith("@"):
            members = run("systemd-analyze", "syscall-filter", "--no-pager", name).splitlines()[1:]
            calls |= system_calls(" ".join(member for member in members if "#" not in member))
        else:
            calls.add(name)
    return calls


def the_unit_is_valid_and_confined(cluster: Cluster) -> None:
    unit = cluster.folder / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/local/bin/animesh", str(cluster.binary)))
    # A key that it does not know is only a warning.
    complaints = run("sh", "-c", 'systemd-analyze verify --man=no "$0" 2>&1', unit)
    check(UNIT.name not in complaints, complaints)
    run("systemd-analyze", "security", "--offline=true", f"--threshold={MAX_EXPOSURE}", unit)
    (cluster.folder / "etc").mkdir()
    run("systemd-sysusers", "--root", cluster.folder, "-", text=UNIT.with_suffix(".sysusers").read_text())
    check((cluster.folder / "etc/passwd").read_text().startswith(f"{setting('User')[0]}:"), "the user was not made")


def a_node_does_nothing_that_the_unit_forbids(cluster: Cluster) -> None:
    """Traces a node that has the unit's configuration, while it looks up a seed, syncs, stores and stops."""
    trace = cluster.folder / "trace"
    miner, ip = cluster.container("miner", {"ANIMESH_MINE": "true", "ANIMESH_MDNS": "false"})
    cluster.publish({"seeds.test": [ip]})
    settings = {"ANIMESH_CONFIG": str(UNIT.with_name("config.toml")), "ANIMESH_SEEDS": "dns:seeds.test"}
    node, _ = cluster.container("traced", settings, "strace", "--follow-forks", f"--output={trace}")
    miner.cli("tx", "send", "--from", "dev0", "--to", "dev1", "--value", "1", "--wait")
    height = miner.rpc("chain.getHead")["height"]
    wait_for("the traced node has synced", lambda: node.rpc("chain.getHead")["height"] >= height)
    node.cli("agent", "new", "alice")
    node.cli("blob", "put", UNIT, "--from", "dev2")
    node.metrics()
    os.kill(int(trace.read_text().split(maxsplit=1)[0]), SIGTERM)
    check(node.process and node.process.wait(TIMEOUT) == 0, "the node did not stop cleanly")

    text = trace.read_text(errors="replace")
    allowed, denied = setting("SystemCallFilter")
    calls = set(re.findall(r"^\d+ +(\w+)\(", text, re.MULTILINE))
    forbidden = calls - (system_calls(allowed) - system_calls(denied.lstrip("~")))
    check("fdatasync" in calls and not forbidden, f"system calls that the unit forbids: {forbidden}")
    families = set(re.findall(r"socket(?:pair)?\((AF_\w+)", text))
    check("AF_INET" in families and families <= set(setting("RestrictAddressFamilies")[0].split()), f"{families}")
    written = set(re.findall(r'openat\(AT_FDCWD, "([^"]+)", O_(?:WRONLY|RDWR)', text))
    check(written and all(path.startswith(str(node.home)) for path in written), f"it wrote to {written}")
    check("PROT_WRITE|PROT_EXEC" not in text, "it mapped memory as both writable and executable")
