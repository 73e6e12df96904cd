//! The wallet's keys: a versioned JSON file of mode 0600 for each account, which is never overwritten.
//!
//! Two kinds of account have no file. `dev0` to `dev9` exist on a network that funds them, and `node` is the account
//! of the node's own key, which its blocks pay unless told otherwise.

use std::fmt;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use animesh::data_dir::{DataDir, Secrecy};
use animesh::{Address, Network, SecretKey, SigAlg, dev_key};
use animesh_chain::DEV_ACCOUNTS;
use animesh_wire::parse_hex;
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::failure::{Doing, Failure, Result, fail, wrong_call};
use super::{files, settings};

const VERSION: u64 = 1;
const NODE: &str = "node";
const MAX_NAME: usize = 40;

/// What the wallet calls an account. It is safe as a file's name on every platform, and cannot be taken for an address.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Name(String);

impl Name {
    fn dev_number(&self) -> Option<usize> {
        (0..DEV_ACCOUNTS).find(|number| self.0 == format!("dev{number}"))
    }

    fn is_built_in(&self) -> bool {
        self.0 == NODE || self.dev_number().is_some()
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_ascii_lowercase();
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
        if is_plain && name.len() <= MAX_NAME && name.starts_with(char::is_alphanumeric) && !name.starts_with("anim1") {
            return Ok(Self(name));
        }
        Err(format!("{text:?} is not an account's name: use up to {MAX_NAME} letters, digits, - and _, not from anim1"))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// An account as people name one: by its address, or by its name in the wallet.
#[derive(Clone, Debug)]
pub enum Account {
    Named(Name),
    At(Address),
}

impl Account {
    pub fn is_the_node(&self) -> bool {
        matches!(self, Self::Named(name) if name.0 == NODE)
    }
}

impl FromStr for Account {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self::Named).or_else(|_| text.parse().map(Self::At).map_err(|error| format!("{error}")))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct KeyFile {
    version: u64,
    name: Option<String>,
    algorithm: String,
    /// Any bytes are a seed, so only this shows that the secret has not been damaged.
    address: String,
    secret: String,
}

impl Drop for KeyFile {
    fn drop(&mut self) {
        self.secret.zeroize();
    }
}

/// A key as it is stored and exported: one line of JSON.
pub fn encode(name: &Name, key: &SecretKey) -> Zeroizing<Vec<u8>> {
    let mut secret = String::with_capacity(2 + 2 * key.secret().len());
    secret.extend(["0x", &Zeroizing::new(hex::encode(key.secret()))]);
    let mut json = Zeroizing::new(Vec::with_capacity(secret.len() + 512));
    let (algorithm, address) = (key.alg().to_string(), key.address().to_string());
    let file = KeyFile { version: VERSION, name: Some(name.0.clone()), algorithm, address, secret };
    serde_json::to_writer(&mut *json, &file).expect("it is all text and numbers");
    json.push(b'\n');
    json
}

/// The key in a file that [`encode`] wrote, with its name; or the ML-DSA-65 key whose seed the file holds in hex.
pub fn read_key(path: &Path) -> Result<(Option<Name>, SecretKey)> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u64,
    }
    let text = Zeroizing::new(files::read_text(path)?);
    let (text, path) = (text.trim(), path.display());
    if text.is_empty() {
        fail!("{path} is empty; expected what `wallet export` writes, or a seed in hex");
    }
    if let Ok(seed) = parse_hex(text.trim_matches('"')).map(Zeroizing::new) {
        let Ok(seed) = seed.as_slice().try_into() else {
            fail!("{path} holds {} hex digits, and an ML-DSA-65 seed has 64", 2 * seed.len())
        };
        return Ok((None, SecretKey::from_seed(seed)));
    }
    // The parser's own message may quote the secret.
    let not_a_key = |error: serde_json::Error| {
        let place = format!("line {}, column {}", error.line(), error.column());
        Failure::Failed(format!(
            "{path} is not a key ({place}): expected what `wallet export` writes, or a seed in hex"
        ))
    };
    let Versioned { version } = serde_json::from_str(text).map_err(not_a_key)?;
    if version > VERSION {
        fail!("{path} has format version {version}, and this animesh knows only up to {VERSION}; upgrade animesh");
    }
    let file: KeyFile = serde_json::from_str(text).map_err(not_a_key)?;
    let Some(algorithm) = SigAlg::from_name(&file.algorithm) else {
        fail!("{path} names an algorithm other than ml-dsa-65, dilithium3 and sphincs")
    };
    let secret = parse_hex(&file.secret).map(Zeroizing::new);
    match secret.ok().and_then(|secret| SecretKey::from_secret(algorithm, &secret).ok()) {
        Some(key) if file.address.parse() == Ok(key.address()) => {
            Ok((file.name.as_ref().and_then(|name| name.parse().ok()).filter(|name: &Name| !name.is_built_in()), key))
        }
        _ => fail!("{path} is damaged: its secret is not the key of its address; restore it from a backup"),
    }
}

pub struct Keystore {
    dir: PathBuf,
    node_dir: PathBuf,
    network: Network,
}

impl Keystore {
    pub fn new(data_dir: &Path, node_dir: PathBuf, network: Network) -> Self {
        Self { dir: data_dir.join("wallet"), node_dir, network }
    }

    pub fn path(&self, name: &Name) -> PathBuf {
        self.dir.join(format!("{name}.json"))
    }

    /// The accounts that have a file, in order.
    fn stored(&self) -> Result<Vec<Name>> {
        let entries = match std::fs::read_dir(&self.dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.doing(format_args!("cannot read the wallet in {}", self.dir.display()))?,
        };
        let name_of = |entry: std::fs::DirEntry| entry.file_name().to_str()?.strip_suffix(".json")?.parse().ok();
        let mut names: Vec<Name> = entries.flatten().filter_map(name_of).collect();
        names.retain(|name| !name.is_built_in());
        names.sort();
        Ok(names)
    }

    /// The public accounts that this network funds.
    pub fn dev_accounts(&self) -> Vec<(Name, SecretKey)> {
        let accounts = (0..DEV_ACCOUNTS).map(|number| (Name(format!("dev{number}")), dev_key(number)));
        accounts.filter(|(_, key)| self.network.allocations.contains_key(&key.address())).collect()
    }

    /// Every account with its key, or with the reason why its file cannot be read.
    pub fn accounts(&self) -> Result<Vec<(Name, Result<SecretKey>)>> {
        let stored = self.stored()?.into_iter().map(|name| (name.clone(), self.key_named(&name)));
        let node = DataDir::key_of(&self.node_dir).map_err(Failure::from).transpose();
        let dev = self.dev_accounts().into_iter().map(|(name, key)| (name, Ok(key)));
        Ok(stored.chain(node.map(|key| (Name(NODE.into()), key))).chain(dev).collect())
    }

    pub fn key_named(&self, name: &Name) -> Result<SecretKey> {
        if let Some(number) = name.dev_number() {
            let key = dev_key(number);
            if !self.network.allocations.contains_key(&key.address()) {
                wrong_call!("{name} is a public account of devnet and regtest, not of {}", self.network.name);
            }
            return Ok(key);
        }
        if name.0 == NODE {
            let Some(key) = DataDir::key_of(&self.node_dir)? else {
                fail!("no node has run in {} yet, so there is no account `{NODE}`", self.node_dir.display())
            };
            return Ok(key);
        }
        if !self.path(name).exists() {
            let known: Vec<String> = self.accounts()?.into_iter().map(|(name, _)| name.0).collect();
            let nearest = settings::nearest(&name.0, &known);
            let hint = match strsim::damerau_levenshtein(nearest, &name.0) {
                1..=2 if !nearest.is_empty() => format!("did you mean {nearest}?"),
                _ => "give a name from `wallet list`, or an address that starts with anim1".to_owned(),
            };
            wrong_call!("there is no account named {name} in {}; {hint}", self.dir.display());
        }
        Ok(read_key(&self.path(name))?.1)
    }

    /// The name under which the wallet holds the key of `address`.
    pub fn name_of(&self, address: Address) -> Result<Option<Name>> {
        let holds = |key: &Result<SecretKey>| key.as_ref().is_ok_and(|key| key.address() == address);
        Ok(self.accounts()?.into_iter().find(|(_, key)| holds(key)).map(|(name, _)| name))
    }

    pub fn key(&self, account: &Account) -> Result<SecretKey> {
        match account {
            Account::Named(name) => self.key_named(name),
            Account::At(address) => match self.name_of(*address)? {
                Some(name) => self.key_named(&name),
                None => fail!("the wallet in {} has no key for {address}; see `wallet import`", self.dir.display()),
            },
        }
    }

    pub fn address(&self, account: &Account) -> Result<Address> {
        match account {
            Account::Named(name) => Ok(self.key_named(name)?.address()),
            Account::At(address) => Ok(*address),
        }
    }

    /// The first of `account1`, `account2`, … that is not taken.
    pub fn free_name(&self) -> Name {
        let mut names = (1_u64..).map(|number| Name(format!("account{number}")));
        names.find(|name| !self.path(name).exists()).expect("there are fewer files than numbers")
    }

    pub fn add(&self, name: &Name, key: &SecretKey) -> Result {
        if name.is_built_in() {
            wrong_call!("{name} is the name of a built-in account; choose another");
        }
        if self.path(name).exists() {
            fail!("the wallet already has an account named {name}, in {}; choose another", self.path(name).display());
        }
        files::create_private_dir(&self.dir)?;
        files::create(&self.path(name), &encode(name, key), Secrecy::Secret)
    }
}
