//! Where a passphrase comes from: a file, a variable or the terminal, and never the command line, which other users see.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use animesh::SecretKey;
use animesh_wallet::{Key, Name, Passphrase};
use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::failure::{Doing, Result, fail, wrong_call};
use super::{files, output};

/// The variable that holds the passphrase.
pub const VARIABLE: &str = "ANIMESH_PASSPHRASE";
/// How often a person may mistype.
const TRIES: usize = 3;

fn read(path: &Path) -> Result<Passphrase> {
    let text = Zeroizing::new(files::read_text(path)?);
    match text.trim().lines().count() {
        0 => fail!("{} is empty; expected a passphrase on one line", path.display()),
        1 => Ok(Passphrase::new(&text)),
        lines => fail!("{} has {lines} lines; expected a passphrase on one line, and nothing else", path.display()),
    }
}

fn prompt(prompt: &str) -> Result<Passphrase> {
    let typed = rpassword::prompt_password(prompt).inspect_err(|_| output::note(""));
    Ok(Passphrase::new(&Zeroizing::new(typed.doing("no passphrase was typed")?)))
}

/// The ways by which a command may learn one passphrase. None is tried until it is needed.
pub struct Source {
    flag: &'static str,
    file: Option<PathBuf>,
    variable: &'static str,
    may_prompt: bool,
    /// Kept, since a pipe can be read only once, and a person should not type the same for each key.
    last: Mutex<Option<Passphrase>>,
}

impl Source {
    /// The passphrase that keys have, or that keys without one are to get.
    pub fn current(file: Option<PathBuf>) -> Self {
        let may_prompt = std::io::stderr().is_terminal();
        Self { flag: "--passphrase-file", file, variable: VARIABLE, may_prompt, last: Mutex::default() }
    }

    /// The passphrase that is to take its place.
    pub fn next(file: Option<PathBuf>) -> Self {
        Self { flag: "--new-passphrase-file", variable: "ANIMESH_NEW_PASSPHRASE", ..Self::current(file) }
    }

    /// The same, for a program that nobody watches: it never asks on the terminal.
    pub fn unattended(&self) -> Self {
        Self { may_prompt: false, ..Self::current(self.file.clone()) }
    }

    /// The key to sign with. If it is encrypted, this is when its passphrase is read.
    pub fn unlock(&self, (whose, key): (Name, Key)) -> Result<SecretKey> {
        let sealed = match key {
            Key::Plain(key) => return Ok(key),
            Key::Encrypted(sealed) => sealed,
        };
        if let Some((passphrase, origin)) = self.given()? {
            let Some(opened) = sealed.open(&passphrase)? else {
                fail!("wrong passphrase for {whose}, in {origin}; the key itself is intact")
            };
            return Ok(opened);
        }
        self.must_prompt(format_args!("the key of {whose} is encrypted"))?;
        let mut last = self.last.lock();
        if let Some(opened) = last.as_ref().map(|last| sealed.open(last)).transpose()?.flatten() {
            return Ok(opened);
        }
        for attempt in 0..TRIES {
            if attempt > 0 {
                output::note("That is not it.");
            }
            if let Some(opened) = sealed.open(last.insert(prompt(&format!("Passphrase for {whose}: "))?))? {
                return Ok(opened);
            }
        }
        fail!("wrong passphrase for {whose}, {TRIES} times; the key itself is intact")
    }

    /// A passphrase to encrypt with. A person types it twice.
    pub fn choose(&self) -> Result<Passphrase> {
        if let Some((passphrase, _)) = self.given()? {
            return Ok(passphrase);
        }
        self.must_prompt("encrypting needs a new passphrase")?;
        let passphrase = prompt("New passphrase (nobody can recover it): ")?;
        if passphrase.is_empty() {
            fail!("the passphrase is empty, so nothing was changed");
        }
        if prompt("The same again: ")? != passphrase {
            fail!("the two passphrases differ, so nothing was changed");
        }
        Ok(passphrase)
    }

    /// The passphrase in the file or else the variable, and which of them that was.
    fn given(&self) -> Result<Option<(Passphrase, String)>> {
        if let Some(path) = &self.file {
            let mut last = self.last.lock();
            let passphrase = last.take().map_or_else(|| read(path), Ok)?;
            return Ok(Some((last.insert(passphrase).clone(), path.display().to_string())));
        }
        let Some(value) = std::env::var_os(self.variable) else { return Ok(None) };
        let Ok(text) = value.into_string().map(Zeroizing::new) else { wrong_call!("{} is not UTF-8", self.variable) };
        Ok(Some(Passphrase::new(&text)).filter(|it| !it.is_empty()).map(|it| (it, self.variable.to_owned())))
    }

    fn must_prompt(&self, need: impl std::fmt::Display) -> Result {
        if !self.may_prompt {
            fail!("{need}, and there is no terminal to ask on; give {} FILE, or set {}", self.flag, self.variable);
        }
        Ok(())
    }
}
