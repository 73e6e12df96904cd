"""Fails where the product's crates break one of three rules, and lists each place.

- The modules of a crate do not import each other in a cycle. An import counts against the module that defines the
  item, however it is re-exported. `mod`, `pub use` and doc links import nothing, and an inline module counts as its file.
- A type has inherent `impl` blocks in at most three files.
- A crate depends only on crates of earlier layers, and the network's crates know neither the chain nor the agents.

Usage: structure.py WORKSPACE
"""

import sys
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import rust

MAX_IMPL_FILES = 3
# The top folders, lowest layer first. Crates that share a folder may depend on each other.
NETWORK = ["guard", "store", "wire", "handshake", "net", "seeds", "gossip", "overlay", "p2p"]
LAYERS = [*NETWORK, "chain", "sync", "fullnode", "agents", "wallet", "rpc", "agents/mcp", "node"]
# These build without a database.
WITHOUT_STORE = {"gossip", "overlay", "p2p"}
NOT_PRODUCT = {"tests", "fuzz"}


def cycles(crate: rust.Module, root: Path) -> Iterator[str]:
    imports: dict[Path, dict[Path, set[str]]] = defaultdict(lambda: defaultdict(set))
    for module in crate.walk():
        for path in module.used:
            found = module.resolve(path)
            if found and found[1] and found[0].file != module.file:
                imports[module.file][found[0].file].add(found[1])

    def reachable(start: Path) -> set[Path]:
        seen, pending = set(), [start]
        while pending:
            for file in imports.get(pending.pop(), {}):
                if file not in seen:
                    seen.add(file)
                    pending.append(file)
        return seen

    reach = {file: reachable(file) for file in imports}
    groups = {tuple(sorted(other for other in reach[file] if file in reach.get(other, ()))) for file in reach}
    for group in sorted(filter(None, groups)):
        edges = [
            f"\n    {file.relative_to(root)} -> {other.relative_to(root)}: {', '.join(sorted(names))}"
            for file in group
            for other, names in sorted(imports[file].items())
            if other in group
        ]
        yield f"cycle: {len(group)} modules import each other{''.join(edges)}"


def spread_types(crate: rust.Module, root: Path) -> Iterator[str]:
    files: dict[tuple[rust.Module, str], set[str]] = defaultdict(set)
    for module in crate.walk():
        for path in module.impls:
            if found := module.resolve(path):
                files[found].add(str(module.file.relative_to(root)))
    for (_, name), paths in files.items():
        if len(paths) > MAX_IMPL_FILES:
            yield f"spread: {name} has impl blocks in {len(paths)} files: {', '.join(sorted(paths))}"


def layering(manifests: dict[str, Any]) -> Iterator[str]:
    layers = {member: member if member in LAYERS else Path(member).parts[0] for member in manifests}
    layer_of = {manifest["package"]["name"]: layers[member] for member, manifest in manifests.items()}
    for member, manifest in manifests.items():
        layer = layers[member]
        if layer not in LAYERS:
            yield f"layer: {member} is missing from LAYERS"
            continue
        allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - ({"store"} if layer in WITHOUT_STORE else set())
        for table in [manifest, *manifest.get("target", {}).values()]:
            for name in table.get("dependencies", {}):
                if name in layer_of and layer_of[name] not in allowed:
                    yield f"layer: {member} must not depend on {name}"


def check(root: Path) -> list[str]:
    def manifest(folder: Path) -> Any:
        return tomllib.loads((folder / "Cargo.toml").read_text(encoding="utf-8"))

    members = [member for member in manifest(root)["workspace"]["members"] if member not in NOT_PRODUCT]
    faults = list(layering({member: manifest(root / member) for member in members}))
    for member in members:
        for file in (root / member / "src/lib.rs", root / member / "src/main.rs"):
            if file.exists():
                crate = rust.load(file)
                faults += [*cycles(crate, root), *spread_types(crate, root)]
    return faults


if __name__ == "__main__":
    faults = check(Path(sys.argv[1]).resolve())
    print("\n".join(faults) or "structure: ok")
    sys.exit(bool(faults))
