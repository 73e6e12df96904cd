"""Reads enough of a crate's source to say which module defines each name that another uses.

Macros are not expanded, and method calls are not resolved. Code under `#[cfg(test)]` is left out.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

Names = tuple[str, ...]

TOKEN = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | [bc]?r(\#*)".*?"\1 | [bc]?"(?:\\.|[^"\\])*" | b?'(?:\\.[^']*|[^'\\])'
      | (?P<code> '?\w+ | :: | -> | => | \.\. | \S )""",
    re.VERBOSE | re.DOTALL,
)
DEFINITIONS = {"struct", "enum", "union", "trait", "type", "fn", "const", "static"}
CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(eq=False)
class Module:
    file: Path
    parent: Module | None
    children: dict[str, Module] = field(default_factory=dict)
    defined: set[str] = field(default_factory=set)
    # What `use` declarations bring into scope, public or not.
    aliases: dict[str, Names] = field(default_factory=dict)
    globs: list[Names] = field(default_factory=list)
    # The paths in the code and in private `use` declarations.
    used: set[Names] = field(default_factory=set)
    # The type of each inherent `impl` block.
    impls: set[Names] = field(default_factory=set)

    def walk(self) -> Iterator[Module]:
        yield self
        for child in self.children.values():
            yield from child.walk()

    def resolve(self, path: Names, seen: frozenset[tuple[Module, Names]] = frozenset()) -> tuple[Module, str] | None:
        """The defining module and name of the item at `path`, if it is this crate's. A module's own name is ""."""
        if not path:
            return self, ""
        if (self, path) in seen:
            return None
        seen |= {(self, path)}
        name, rest = path[0], path[1:]
        if name == "crate" and self.parent:
            return self.parent.resolve(path, seen)
        if name == "super" and self.parent:
            return self.parent.resolve(rest, seen)
        if name in ("crate", "self"):
            return self.resolve(rest, seen)
        if name in self.children and (rest or (name not in self.defined and name not in self.aliases)):
            child = self.children[name]
            # A name that the child neither defines nor imports comes from one of its macros.
            return child.resolve(rest, seen) or (None if rest[0] in child.aliases or child.globs else (child, rest[0]))
        if name in self.defined:
            return self, name
        if name in self.aliases:
            return self.resolve(self.aliases[name] + rest, seen)
        for glob in self.globs:
            source = self.resolve(glob, seen | {(self, other + path) for other in self.globs})
            if source and not source[1] and (found := source[0].resolve(path, seen)):
                return found
        return None


def load(root: Path) -> Module:
    """The crate whose root is the file `root`."""
    module = Module(root, None)
    scan(module, tokenize(root), root.parent)
    return module


def tokenize(file: Path) -> list[str]:
    return [match["code"] for match in TOKEN.finditer(file.read_text(encoding="utf-8")) if match["code"]]


def after_group(tokens: list[str], at: int) -> int:
    """The index after the token at `at` or, if that opens a bracket, after the one that closes it."""
    closer = CLOSERS.get(tokens[at])
    at += 1
    if closer is None:
        return at
    while tokens[at] != closer:
        at = after_group(tokens, at)
    return at + 1


def after_item(tokens: list[str], at: int) -> int:
    """The index after the item, field or statement that starts at `at`."""
    while at < len(tokens) and tokens[at] not in CLOSERS.values():
        token, at = tokens[at], after_group(tokens, at)
        if token in (";", "{"):
            break
    return at


def read_path(tokens: list[str], at: int) -> tuple[Names, int]:
    path = [tokens[at]]
    while at + 2 < len(tokens) and tokens[at + 1] == "::" and tokens[at + 2].isidentifier():
        at += 2
        path.append(tokens[at])
    return tuple(path), at + 1


def use_tree(tokens: list[str]) -> Iterator[tuple[Names, str]]:
    """Each path of a `use` declaration, with the name that it gets, which is "*" for a glob."""
    prefixes: list[Names] = [()]
    path: Names = ()
    name = ""
    for previous, token in zip(["use", *tokens], [*tokens, ","]):
        if token == "{":
            prefixes.append(prefixes[-1] + path)
            path, name = (), ""
        elif token in (",", "}"):
            if name:
                full = prefixes[-1] + (() if path == ("self",) else path)
                yield full, full[-1] if name == "self" else name
            path, name = (), ""
            if token == "}":
                prefixes.pop()
        elif token == "*" or previous == "as":
            name = token
        elif token not in ("::", "as"):
            path, name = (*path, token), token


def inherent_type(header: list[str]) -> Names | None:
    """The type in the tokens between `impl` and `{`, unless they implement a trait."""
    outer, depth = [], 0
    for token in header:
        if token == "where":
            break
        depth += (token == "<") - (token == ">")
        if depth == 0 and token not in (">", "dyn"):
            outer.append(token)
    return None if not outer or "for" in outer else read_path(outer, 0)[0]


def scan(module: Module, tokens: list[str], folder: Path) -> None:
    """Fills `module` from its tokens. The files of its children are in `folder`."""
    at, depth, previous = 0, 0, ";"
    while at < len(tokens):
        token, end = tokens[at], at + 1
        if token == "#" and tokens[end] == "[":
            end = after_group(tokens, end)
            if re.match(r"#\[cfg\((all\()?test\b", "".join(tokens[at:end])):
                end = after_item(tokens, end)
        elif token == "pub" and tokens[end] == "(" and tokens[end + 1] in ("crate", "super", "in"):
            end = after_group(tokens, end)
        elif token == "mod":
            name, end = tokens[end], after_item(tokens, at)
            if tokens[at + 2] == "{":
                file, body = module.file, tokens[at + 3 : end - 1]
            else:
                file = folder / f"{name}.rs" if (folder / f"{name}.rs").exists() else folder / name / "mod.rs"
                body = tokenize(file)
            module.children[name] = Module(file, module)
            scan(module.children[name], body, folder / name)
        elif token == "use" and tokens[end] != "<":
            end = tokens.index(";", at)
            for path, name in use_tree(tokens[at + 1 : end]):
                if name == "*":
                    module.globs.append(path)
                elif path != (name,):
                    module.aliases[name] = path
                if previous != "pub":
                    module.used.add(path)
        elif token == "impl" and depth == 0 and previous in (";", "}", "#", "]"):
            if implemented := inherent_type(tokens[end : tokens.index("{", at)]):
                module.impls.add(implemented)
        elif token in DEFINITIONS:
            if tokens[end].isidentifier() and tokens[end] not in DEFINITIONS:
                if depth == 0:
                    module.defined.add(tokens[end])
                end += 1
        elif token.isidentifier() and previous not in (".", "::"):
            path, end = read_path(tokens, at)
            # A lone name before a colon is a field or a parameter.
            if len(path) > 1 or tokens[end : end + 1] != [":"]:
                module.used.add(path)
        else:
            depth += (token == "{") - (token == "}")
        at, previous = end, token
