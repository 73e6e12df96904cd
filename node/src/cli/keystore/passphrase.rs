//! Where a passphrase comes from: a file, a variable or the terminal, and never the command line, which other users see.
//!
//! It is the same passphrase by each way: white space at its ends does not count, nor how its accents are encoded.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::cli::failure::{Doing, Result, fail, wrong_call};
use crate::cli::{files, output};

/// The variable that holds the passphrase.
pub const VARIABLE: &str = "ANIMESH_PASSPHRASE";
/// How often a person may mistype.
const TRIES: usize = 3;

#[derive(Clone, PartialEq, Eq)]
pub struct Passphrase(Zeroizing<String>);

impl Passphrase {
    pub(super) fn new(text: &str) -> Self {
        let mut normal = Zeroizing::new(String::with_capacity(2 * text.len()));
        normal.extend(text.trim().nfkc());
        Self(normal)
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    fn in_file(path: &Path) -> Result<Self> {
        let text = Zeroizing::new(files::read_text(path)?);
        match text.trim().lines().count() {
            0 => fail!("{} is empty; expected a passphrase on one line", path.display()),
            1 => Ok(Self::new(&text)),
            lines => fail!("{} has {lines} lines; expected a passphrase on one line, and nothing else", path.display()),
        }
    }

    fn typed(prompt: &str) -> Result<Self> {
        let typed = rpassword::prompt_password(prompt).inspect_err(|_| output::note(""));
        let typed = typed.doing("no passphrase was typed")?;
        Ok(Self::new(&Zeroizing::new(typed)))
    }
}

/// The ways by which a command may learn one passphrase. None is tried until it is needed.
pub struct Source {
    flag: &'static str,
    file: Option<PathBuf>,
    variable: &'static str,
    pub(super) may_prompt: bool,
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

    /// What `open` makes of the passphrase of `whose`, which is `None` for a wrong one.
    pub(super) fn unlock<T>(&self, whose: &str, open: impl Fn(&Passphrase) -> Result<Option<T>>) -> Result<T> {
        if let Some((passphrase, origin)) = self.given()? {
            let Some(opened) = open(&passphrase)? else {
                fail!("wrong passphrase for {whose}, in {origin}; the key itself is intact")
            };
            return Ok(opened);
        }
        self.must_prompt(format_args!("the key of {whose} is encrypted"))?;
        let mut last = self.last.lock();
        if let Some(opened) = last.as_ref().map(&open).transpose()?.flatten() {
            return Ok(opened);
        }
        for attempt in 0..TRIES {
            if attempt > 0 {
                output::note("That is not it.");
            }
            if let Some(opened) = open(last.insert(Passphrase::typed(&format!("Passphrase for {whose}: "))?))? {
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
        let passphrase = Passphrase::typed("New passphrase (nobody can recover it): ")?;
        if passphrase.0.is_empty() {
            fail!("the passphrase is empty, so nothing was changed");
        }
        if Passphrase::typed("The same again: ")? != passphrase {
            fail!("the two passphrases differ, so nothing was changed");
        }
        Ok(passphrase)
    }

    /// The passphrase in the file or else the variable, and which of them that was.
    fn given(&self) -> Result<Option<(Passphrase, String)>> {
        if let Some(path) = &self.file {
            let mut last = self.last.lock();
            let passphrase = last.take().map_or_else(|| Passphrase::in_file(path), Ok)?;
            return Ok(Some((last.insert(passphrase).clone(), path.display().to_string())));
        }
        let Some(value) = std::env::var_os(self.variable) else { return Ok(None) };
        let Ok(text) = value.into_string().map(Zeroizing::new) else { wrong_call!("{} is not UTF-8", self.variable) };
        Ok(Some(Passphrase::new(&text)).filter(|it| !it.0.is_empty()).map(|it| (it, self.variable.to_owned())))
    }

    fn must_prompt(&self, need: impl std::fmt::Display) -> Result {
        if !self.may_prompt {
            fail!("{need}, and there is no terminal to ask on; give {} FILE, or set {}", self.flag, self.variable);
        }
        Ok(())
    }
}
