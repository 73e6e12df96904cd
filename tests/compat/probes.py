"""Rust that uses every documented item of some crates, generated from rustdoc's JSON.

A probe is one line. It stops compiling if its item is removed, or changes in a way that breaks a caller: another
signature, a lost trait, a new field of a struct that could be built, a new variant of an enum that could be matched.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# What stands for a type that a user cannot name, such as one of an internal crate.
UNNAMEABLE = "_"
# Traits that are unstable, or that a caller has no use for as a bound.
IGNORED_TRAITS = {"Drop", "Freeze", "UnsafeUnpin", "StructuralPartialEq", "UnwindSafe", "RefUnwindSafe"}
# Rustdoc gives the module that defines a foreign item, which is often private. These give the module that exports it.
FOREIGN_PATHS = [
    (r"(?:core|alloc|std)::(sync::atomic|\w+)(?:::\w+)*::(\w+)", r"std::\1::\2"),
    (r"serde(?:_core)?(?:::\w+)*::(\w+)", r"serde::\1"),
    (r"tokio::sync::(mpsc|oneshot|watch|broadcast)(?:::\w+)*::(\w+)", r"tokio::sync::\1::\2"),
    (r"tokio::(\w+)(?:::\w+)*::(\w+)", r"tokio::\1::\2"),
    (r"rustls_pki_types(?:::\w+)*::(\w+)", r"rustls::pki_types::\1"),
    (r"(bytes|serde_json|uuid|rustls|zeroize)(?:::\w+)*::(\w+)", r"\1::\2"),
]


@dataclass(frozen=True)
class Probe:
    item: str
    code: str
    optional: bool = False
    """Whether it tests a property that the item may never have had."""


class Crate:
    def __init__(self, file: Path) -> None:
        document = json.loads(file.read_bytes())
        self.items: dict[int, Any] = {int(key): item for key, item in document["index"].items()}
        # An item's kind and the path of its definition, which name it across crates.
        self.keys = {int(key): (at["kind"], "::".join(at["path"])) for key, at in document["paths"].items()}
        self.root = self.items[document["root"]]


def kind_of(node: Any) -> tuple[str, Any]:
    """The variant and the content of one of rustdoc's enums."""
    return (node, None) if isinstance(node, str) else next(iter(node.items()))


def angled(parts: list[str]) -> str:
    return f"<{', '.join(parts)}>" if parts else ""


def is_nameable(code: str) -> bool:
    return not re.search(rf"(?<![\w']){UNNAMEABLE}(?!\w)", code)


class Renderer:
    """Writes one crate's types as a user would."""

    def __init__(self, crate: Crate, exported: dict[tuple[str, str], str], self_type: str = "Self") -> None:
        self.crate, self.exported, self.self_type = crate, exported, self_type

    def path(self, path: Any) -> str:
        key = self.crate.keys.get(path["id"], ("", ""))
        foreign = (re.sub(rule, to, key[1]) for rule, to in FOREIGN_PATHS if re.fullmatch(rule, key[1]))
        name = self.exported.get(key) or next(foreign, None)
        if not name:
            return UNNAMEABLE
        if not path["args"]:
            return name
        kind, args = kind_of(path["args"])
        if kind == "parenthesized":
            return f"{name}({', '.join(map(self.type, args['inputs']))}) -> {self.type(args['output'])}"
        parts = [self.argument(arg) for arg in args["args"]]
        parts += [f"{c['name']} = {self.type(c['binding']['equality']['type'])}" for c in args["constraints"]]
        return name + angled(parts)

    def argument(self, arg: Any) -> str:
        kind, value = kind_of(arg)
        return self.type(value) if kind == "type" else str(value["expr"] if kind == "const" else value)

    def bounds(self, bounds: list[Any]) -> str:
        parts = []
        for kind, bound in map(kind_of, bounds):
            if kind == "outlives":
                parts.append(bound)
            elif kind == "trait_bound":
                parts.append(("?" if bound["modifier"] == "maybe" else "") + self.path(bound["trait"]))
        return " + ".join(parts)

    def type(self, node: Any) -> str:
        kind, value = kind_of(node or {"tuple": []})
        match kind:
            case "resolved_path":
                return self.path(value)
            case "primitive" | "generic":
                return self.self_type if value == "Self" else UNNAMEABLE if value == "never" else str(value)
            case "tuple":
                return "(" + "".join(f"{self.type(part)}, " for part in value) + ")"
            case "slice":
                return f"[{self.type(value)}]"
            case "array":
                return f"[{self.type(value['type'])}; {value['len']}]"
            case "borrowed_ref":
                return f"&{value['lifetime'] or ''} {'mut' * value['is_mutable']} ({self.type(value['type'])})"
            case "impl_trait":
                return f"impl {self.bounds(value)}"
            case "dyn_trait":
                traits = [self.path(bound["trait"]) for bound in value["traits"]]
                return "dyn " + " + ".join(filter(None, [*traits, value["lifetime"]]))
            case "qualified_path":
                return f"{self.type(value['self_type'])}::{value['name']}"
        return UNNAMEABLE

    def generics(self, *scopes: Any) -> tuple[str, str, str]:
        """The parameters of some nested scopes, their `where` clause, and the arguments that pass the last one's on."""
        lifetimes, others, predicates = [], [], []
        arguments: list[str] = []
        for scope in scopes:
            arguments = []
            for parameter in scope["params"]:
                name, (kind, value) = parameter["name"], kind_of(parameter["kind"])
                if kind == "lifetime":
                    lifetimes.append(name)
                elif not value.get("is_synthetic"):
                    arguments.append(name)
                    is_const = kind == "const"
                    bounds = self.type(value["type"]) if is_const else self.bounds(value["bounds"])
                    others.append(f"{'const ' * is_const}{name}: {bounds}")
            for kind, value in map(kind_of, scope["where_predicates"]):
                if kind == "bound_predicate":
                    predicates.append(f"{self.type(value['type'])}: {self.bounds(value['bounds'])}, ")
        return angled(lifetimes + others), "where " + "".join(predicates), angled(arguments)

    def checked_type(self, node: Any) -> str:
        """A type that a `let` can state."""
        code = self.type(node)
        return UNNAMEABLE if re.search(r"\bimpl |dyn _", code) else code


class Api:
    """The documented items of `public` crates. `folder` has their JSON, and that of the crates that they re-export."""

    def __init__(self, folder: Path, public: list[str]) -> None:
        crates = {file.stem: Crate(file) for file in folder.glob("*.json")}
        self.definitions = {
            key: (crate, crate.items[id])
            for crate in crates.values()
            for id, key in crate.keys.items()
            if id in crate.items
        }
        self.items = [entry for name in public for entry in self.walk(crates[name], crates[name].root, name)]
        self.exported = {crate.keys[item["id"]]: path for path, crate, item in self.items if item}

    def walk(self, crate: Crate, module: Any, prefix: str) -> Iterator[tuple[str, Crate, Any]]:
        """Each path in a module, with its definition; that is None for a foreign item."""
        for id in module["inner"]["module"]["items"]:
            home, item = crate, crate.items[id]
            path = f"{prefix}::{item['name']}"
            if use := item["inner"].get("use"):
                home, item = self.definitions.get(crate.keys.get(use["id"], ("", "")), (crate, None))
                path = prefix if use["is_glob"] else f"{prefix}::{use['name']}"
            if item and "module" in item["inner"]:
                yield from self.walk(home, item, path)
            else:
                yield path, home, item

    def probes(self) -> Iterator[Probe]:
        for path, crate, item in self.items:
            yield Probe(path, f"use {path};")
            if not item:
                continue
            kind, inner = kind_of(item["inner"])
            render = Renderer(crate, self.exported)
            if kind == "function":
                yield from function(render, path, path, inner, [])
            elif kind in ("constant", "static"):
                yield Probe(path, f"fn f() {{ let _: &{render.checked_type(inner['type'])} = &{path}; }}")
            elif kind == "trait":
                yield from trait(render, path, inner)
            elif kind in ("struct", "enum"):
                yield from fields(render, path, item)
                for id in inner["impls"]:
                    yield from implementation(render, path, crate.items[id]["inner"]["impl"])


def function(render: Renderer, name: str, callee: str, inner: Any, outer: list[Any]) -> Iterator[Probe]:
    parameters, where, arguments = render.generics(*outer, inner["generics"])
    types = [render.type(type) for _, type in inner["sig"]["inputs"]]
    inputs = ", ".join(f"mut a{n}: {type}" for n, type in enumerate(types) if is_nameable(type))
    values = ", ".join(f"a{n}" if is_nameable(type) else "todo!()" for n, type in enumerate(types))
    call = f"{callee}{'::' * bool(arguments)}{arguments}({values})"
    head = f"async fn f{parameters}({inputs}) {where}"
    is_async = inner["header"]["is_async"]
    yield Probe(
        name, f"{head} {{ let _: {render.checked_type(inner['sig']['output'])} = {call}{'.await' * is_async}; }}"
    )
    if is_async:
        yield Probe(f"{name} is Send", f"fn send(_: impl Send) {{}} {head} {{ send({call}); }}", optional=True)
    if inner["header"]["is_const"]:
        yield Probe(f"{name} is const", f"const fn f{parameters}({inputs}) {where} {{ std::mem::forget({call}); }}")


def implementation(render: Renderer, path: str, block: Any) -> Iterator[Probe]:
    if block["blanket_impl"] or block["is_negative"]:
        return
    target = render.type(block["for"])
    render = Renderer(render.crate, render.exported, target)
    if block["trait"]:
        bound = f"{target}: {render.path(block['trait'])}"
        if is_nameable(bound) and block["trait"]["path"].split("::")[-1] not in IGNORED_TRAITS:
            parameters, where, arguments = render.generics(block["generics"])
            explicit = bound.replace("& ", "&'static ").replace("'_", "'static")
            code = (
                f"fn g{parameters}() {where} {explicit} {{}} fn f{parameters}() {where} {{ g::{arguments or '<>'}() }}"
            )
            yield Probe(bound, code)
        return
    for member in (render.crate.items[id] for id in block["items"]):
        kind, inner = kind_of(member["inner"])
        name, callee = f"{path}::{member['name']}", f"<{target}>::{member['name']}"
        if kind == "function":
            yield from function(render, name, callee, inner, [block["generics"]])
        elif kind == "assoc_const":
            yield Probe(name, f"fn f() {{ let _: {render.checked_type(inner['type'])} = {callee}; }}")


def pattern(render: Renderer, path: str, item: Any) -> tuple[str, str]:
    """A pattern for a struct or a variant, as strict as a user's could be, and statements that check its fields' types."""
    kind, shape = kind_of(kind_of(item["inner"])[1]["kind"])
    is_open = "non_exhaustive" in item["attrs"]
    if shape is None:
        return path + " { .. }" * is_open, ""
    ids = shape if kind == "tuple" else shape["fields"]
    is_open |= None in ids if kind == "tuple" else shape["has_stripped_fields"]
    members = [render.crate.items[id] for id in ids if id is not None]
    checks = "".join(
        f"let _: &({render.checked_type(m['inner']['struct_field'])}) = field_{m['name']}; " for m in members
    )
    if kind == "tuple" and not is_open:
        return f"{path}({', '.join('field_' + member['name'] for member in members)})", checks
    return (
        f"{path} {{ {''.join('{0}: field_{0}, '.format(member['name']) for member in members)}{'..' * is_open} }}",
        checks,
    )


def fields(render: Renderer, path: str, item: Any) -> Iterator[Probe]:
    kind, inner = kind_of(item["inner"])
    parameters, where, _ = render.generics(inner["generics"])
    target = path + angled([parameter["name"] for parameter in inner["generics"]["params"]])
    render = Renderer(render.crate, render.exported, target)
    if kind == "struct":
        arms, is_open = [pattern(render, path, item)], False
    else:
        variants = [render.crate.items[id] for id in inner["variants"]]
        arms = [pattern(render, f"{path}::{variant['name']}", variant) for variant in variants]
        is_open = "non_exhaustive" in item["attrs"] or inner["has_stripped_variants"]
    body = "".join(f"{left} => {{ {checks} }} " for left, checks in arms) + "_ => {}" * is_open
    yield Probe(f"the members of {path}", f"fn f{parameters}(v: &{target}) {where} {{ match v {{ {body} }} }}")


def trait(render: Renderer, path: str, inner: Any) -> Iterator[Probe]:
    """Implements it twice: with only what is required, and with every method."""
    required, provided = "", ""
    for member in (render.crate.items[id] for id in inner["items"]):
        kind, method = kind_of(member["inner"])
        if kind == "assoc_type":
            required += f"type {member['name']} = (); "
            continue
        parameters, where, _ = render.generics(method["generics"])
        inputs = ", ".join(f"{n if n == 'self' else '_'}: {render.type(type)}" for n, type in method["sig"]["inputs"])
        output = render.type(method["sig"]["output"])
        body = "std::future::pending()" if output.startswith("impl std::future::Future") else "todo!()"
        code = f"{'async ' * method['header']['is_async']}fn {member['name']}{parameters}({inputs}) -> {output} "
        if method["has_body"]:
            provided += f"{code} {where} {{ {body} }} "
        else:
            required += f"{code} {where} {{ {body} }} "
    # A trait without members is a name for its bounds, and has a blanket implementation.
    for members in (required, required + provided) if inner["items"] else ():
        yield Probe(f"impl {path}", f"#[derive(Clone, Debug)] struct S; impl {path} for S {{ {members} }}")
    if inner["is_dyn_compatible"]:
        yield Probe(f"dyn {path}", f"fn f(_: &dyn {path}) {{}}")
