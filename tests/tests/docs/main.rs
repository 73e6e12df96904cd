//! The manual agrees with the code: its table of limits, the tests that it cites, and its links.

mod citations;
mod limits;
mod value;

use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Every file under `folder`, from the repository's root, apart from build output and hidden ones.
fn files(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(root().join(folder)).unwrap().map(Result::unwrap) {
        let (name, is_folder) = (entry.file_name(), entry.file_type().unwrap().is_dir());
        if name != "target" && name != "corpus" && !name.to_string_lossy().starts_with('.') {
            found.extend(if is_folder { files(&folder.join(name)) } else { vec![folder.join(name)] });
        }
    }
    found.sort();
    found
}

fn read(path: impl AsRef<Path>) -> String {
    let path = path.as_ref();
    std::fs::read_to_string(root().join(path)).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}
