use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use animesh_tunnel::files::{Receiver, Transfer, send};
use tempfile::TempDir;

use crate::substreams::{Pair, random};

const MIB: usize = 1 << 20;

struct Scene {
    from: TempDir,
    to: TempDir,
}

fn tree(root: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = pending.pop() {
        pending.extend(fs::read_dir(&path).into_iter().flatten().map(|entry| entry.unwrap().path()));
        found.insert(path.strip_prefix(root).unwrap().into(), fs::read(&path).ok());
    }
    found
}

impl Scene {
    fn new(files: &[(&str, usize)]) -> Self {
        let scene = Self { from: TempDir::new().unwrap(), to: TempDir::new().unwrap() };
        files.iter().zip(0..).for_each(|(&(path, size), seed)| scene.write(path, size, seed));
        scene
    }

    fn write(&self, path: &str, size: usize, seed: u64) {
        let path = self.from.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, random(size, seed)).unwrap();
    }

    /// One try, which is cut for good once `cut_at` bytes have arrived.
    async fn send(&self, name: &str, cut_at: usize) -> io::Result<Transfer> {
        let mut pair = Pair::new();
        let ((near, far), pair) = (pair.open().await, Arc::new(Mutex::new(pair)));
        let cut = move |done, _| {
            if done >= cut_at as u64 {
                pair.lock().unwrap().opener.close(&io::Error::new(ErrorKind::ConnectionAborted, "cut"));
            }
        };
        let (receiver, path, mut near) =
            (Receiver::new(self.to.path()).unwrap(), self.from.path().join(name), Some(near));
        let sending = async move { send(&path, || std::future::ready(Ok(near.take().unwrap())), |_, _| {}).await };
        let (sent, received) = tokio::join!(sending, receiver.receive([1; 32], far, cut));
        assert_eq!(sent.as_ref().ok(), received.as_ref().ok());
        sent
    }

    fn is_copied(&self) -> bool {
        tree(self.from.path()) == tree(self.to.path())
    }
}

#[tokio::test]
async fn a_folder_arrives_whole_and_nothing_is_overwritten() {
    let many = Vec::from_iter((0..150).map(|n| format!("a/many/{n}")));
    let mut files = vec![("a/empty", 0), ("a/b/c é 12:00", MIB + 1), ("a/b.c", 3), ("a/b-c", 3)];
    files.extend(many.iter().map(|name| (&**name, 10)));
    let scene = Scene::new(&files);
    fs::create_dir(scene.from.path().join("a/nothing")).unwrap();
    let transfer = scene.send("a/", usize::MAX).await.unwrap();
    assert_eq!((&*transfer.name, transfer.files, transfer.bytes, transfer.resumed), ("a", 154, MIB as u64 + 1507, 0));
    assert!(scene.is_copied());

    let before = tree(scene.to.path());
    scene.write("a/b.c", 3, 99);
    assert!(scene.send("a", usize::MAX).await.unwrap_err().to_string().contains("already has \"a\""));
    assert!(tree(scene.to.path()) == before);
}

#[tokio::test]
async fn a_transfer_resumes_and_has_no_final_name_until_then() {
    let scene = Scene::new(&[("big", 24 * MIB)]);
    scene.send("big", 2 * MIB).await.unwrap_err();
    assert!(!tree(scene.to.path()).keys().any(|path| path.ends_with("big")));
    assert!(scene.send("big", usize::MAX).await.unwrap().resumed >= 2 * MIB as u64);
    assert!(scene.is_copied());
}

#[tokio::test]
async fn what_has_changed_between_two_tries_is_sent_again_and_what_is_gone_is_dropped() {
    let scene =
        Scene::new(&[("d/a changed", 99), ("d/b/gone", 9), ("d/c shrunk", 99), ("d/d same", 99), ("d/z", 24 * MIB)]);
    scene.send("d", MIB).await.unwrap_err();
    fs::remove_dir_all(scene.from.path().join("d/b")).unwrap();
    [("d/a changed", 99), ("d/b", 5), ("d/c shrunk", 50)].iter().for_each(|&(path, size)| scene.write(path, size, 77));
    assert!(scene.send("d", usize::MAX).await.unwrap().resumed >= MIB as u64);
    assert!(scene.is_copied());
}

#[cfg(unix)]
#[tokio::test]
async fn links_are_neither_sent_nor_written_through_and_permissions_are_kept() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let scene = Scene::new(&[("d/run", 9), ("f", 9), ("r/AUX.c", 1)]);
    fs::set_permissions(scene.from.path().join("d/run"), fs::Permissions::from_mode(0o4755)).unwrap();
    symlink("run", scene.from.path().join("d/link")).unwrap();
    symlink(scene.from.path().join("outside"), scene.to.path().join("f")).unwrap();
    for (name, why) in [
        ("d", "it is a link"),
        ("d/link", "it is a link"),
        ("f", "already has"),
        ("r", "reserved"),
        ("x", "cannot read"),
    ] {
        assert!(scene.send(name, usize::MAX).await.unwrap_err().to_string().contains(why), "{name}");
    }
    assert_eq!((tree(scene.to.path()).len(), scene.from.path().join("outside").exists()), (2, false));
    scene.send("d/run", usize::MAX).await.unwrap();
    assert_eq!(scene.to.path().join("run").metadata().unwrap().permissions().mode() & 0o4100, 0o100);

    // Also those that have changed between two tries.
    let (scene, modes) = (
        Scene::new(&[("d/key", 9), ("d/run", 9), ("d/z", 24 * MIB)]),
        [("d", 0o700), ("d/key", 0o600), ("d/run", 0o700)],
    );
    scene.send("d", MIB).await.unwrap_err();
    for (path, mode) in modes {
        fs::set_permissions(scene.from.path().join(path), fs::Permissions::from_mode(mode)).unwrap();
    }
    scene.send("d", usize::MAX).await.unwrap();
    assert_eq!(
        modes.map(|(path, _)| (path, scene.to.path().join(path).metadata().unwrap().permissions().mode() & 0o777)),
        modes
    );
}
