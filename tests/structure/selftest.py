"""Shows that each of structure.py's checks can fail, and what it lets pass."""

import tempfile
import unittest
from pathlib import Path

import structure


def faults(crates: dict[str, list[str]], **files: str) -> str:
    """Checks a workspace of `crates`, each with its dependencies and with `files` as its source."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "Cargo.toml").write_text(f"workspace.members = {list(crates)}")
        for crate, dependencies in crates.items():
            (root / crate / "src").mkdir(parents=True)
            lines = [f"package.name = '{Path(crate).name}'", *(f"dependencies.{name} = '1'" for name in dependencies)]
            (root / crate / "Cargo.toml").write_text("\n".join(lines))
            for name, source in files.items():
                (root / crate / f"src/{name}.rs").write_text(source)
        return "\n".join(structure.check(root))


def with_b(source: str) -> str:
    """Checks a crate in which module `a` imports module `b`, whose source is `source`."""
    lib = "mod a; mod b; pub use a::{A, A as Renamed}; pub use b::B;"
    return faults({"net": []}, lib=lib, a="use crate::B; pub struct A(B);", b=f"pub struct B; {source}")


class Cycles(unittest.TestCase):
    def test_every_way_to_name_an_item_is_an_import(self) -> None:
        for source in [
            "use crate::a::A;",
            "use crate::{a::{self, A as _}};",
            "use super::Renamed;",
            "use crate::a; fn f(_: a::A) {}",
            "use crate::*; fn f(_: A) {}",
            "fn f() { let _ = '\"'; crate::A::new(); }",
            "pub use crate::A; fn f(_: A) {}",
            "mod inner { use super::super::A; }",
            "#[cfg(test)] mod tests {} use crate::A;",
        ]:
            with self.subTest(source):
                self.assertIn("net/src/b.rs -> net/src/a.rs: A", with_b(source))

    def test_comments_strings_tests_and_reexports_are_not(self) -> None:
        for source in [
            "/// [`crate::A`]\nfn f() {}",
            'const S: &str = r#"" crate::A "#;',
            "#[cfg(test)] mod tests { use crate::A; }",
            "pub(crate) use crate::a::A;",
        ]:
            with self.subTest(source):
                self.assertEqual(with_b(source), "")

    def test_a_cycle_may_pass_through_the_parent_and_a_third_module(self) -> None:
        found = faults({"net": []}, lib="mod a; mod b; struct L(a::A);", a="struct A(crate::b::B);", b="use super::L;")
        self.assertIn("cycle: 3 modules", found)


class Spread(unittest.TestCase):
    def spread(self, fourth: str) -> str:
        block = "impl<X: Into<u8>> crate::T<X> {}"
        return faults({"net": []}, lib="mod a; mod b; mod c; struct T; impl T {}", a=block, b=block, c=fourth)

    def test_a_fourth_file_fails(self) -> None:
        self.assertIn("T has impl blocks in 4 files", self.spread("use crate::T; impl T {}"))

    def test_traits_and_namesakes_do_not_count(self) -> None:
        self.assertEqual(self.spread("impl Clone for crate::T {} struct T; impl T {}"), "")


class Layers(unittest.TestCase):
    def test_a_crate_may_use_earlier_layers(self) -> None:
        self.assertEqual(faults({"net": ["tokio"], "p2p": ["net"]}), "")

    def test_the_network_knows_no_chain_store_or_agent(self) -> None:
        for other in ["chain", "sync", "store", "agents/wish"]:
            self.assertIn("p2p must not depend on", faults({"p2p": [Path(other).name], other: []}))

    def test_a_new_crate_needs_a_layer(self) -> None:
        self.assertIn("missing from LAYERS", faults({"new": []}))


if __name__ == "__main__":
    unittest.main()
