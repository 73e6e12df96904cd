//! The methods of the chain, the mempool, the miner and blobs.

use animesh_chain::blobs::BlobStatus;
use animesh_fullnode::{SyncStatus, TxStatus};
use animesh_wire::{Address, Amount, Hash, Header, HeaderFields, Height, SigAlg, Tx};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::method::methods;
use super::values::Hex;

methods! {
    /// The header at the end of the best chain
    Open "chain.getHead" GetHead {} -> Header;
    /// The number that this network's transactions are signed for
    Open "chain.getChainId" GetChainId {} -> u64;
    /// The best chain's block at a height
    Open "chain.getBlockByNumber" GetBlockByNumber { height: BlockNumber } -> Option<BlockInfo>;
    /// The block with this hash
    Open "chain.getBlockByHash" GetBlockByHash { hash: Hash } -> Option<BlockInfo>;
    // It reads every header, which is why it needs the token.
    /// The headers of the newest few blocks whose hashes start with these 1 to 64 hex digits
    Token "chain.findBlocks" FindBlocks { prefix: String } -> Vec<Header>;
    /// What an account holds at the head
    Open "state.getBalance" GetBalance { address: Address } -> Amount;
    /// The number of an account's mined transactions
    Open "state.getNonce" GetNonce { address: Address } -> u64;
    /// The nonce that an account uses next, counting the mempool
    Open "state.getNextNonce" GetNextNonce { address: Address } -> u64;
    /// Whether the node is catching up, and to where
    Open "sync.getStatus" GetSyncStatus {} -> SyncStatus;

    /// Submits a signed transaction's CBOR, and gives its hash once it is on disk
    Open "tx.sendRawTransaction" SendRawTransaction { raw_tx as "rawTx": Hex } -> Hash;
    /// Whether a transaction is pending or mined, and why a pending one is delayed
    Open "tx.getStatus" GetTxStatus { hash: Hash } -> TxReport;
    /// Why the node may not know an account's next nonce, and what its owner should know
    Open "tx.checkSender" CheckSender { address: Address } -> SenderReport;
    /// A transaction that is pending or in a block
    Open "tx.getTransactionByHash" GetTransaction { hash: Hash } -> Option<TxInfo>;
    /// How full the mempool is
    Open "mempool.getStats" GetMempoolStats {} -> MempoolInfo;
    /// The hashes of the mempool's transactions
    Open "mempool.getPending" GetPendingTxs {} -> Vec<Hash>;

    /// Mines blocks now, one by default, and gives the new head
    Token "miner.mine" Mine { count: Option<u64>, coinbase: Option<Address> } -> Header;
    /// A header for a miner outside the node to solve
    Token "miner.getWork" GetWork { coinbase: Option<Address> } -> Work;
    /// Makes a block of some work and the nonce that solves it
    Token "miner.submitWork" SubmitWork { work_id as "workId": Hash, nonce: u64 } -> AcceptedBlock;
    /// Submits a share's CBOR, or a work id with a nonce, and gives the share's id
    Token "miner.submitShare" SubmitShare { share: Hex, nonce: Option<u64> } -> Hash;

    /// Publishes a blob with the transaction that pays for it, and gives its commitment
    Token "blob.put" PutBlob { raw_tx as "rawTx": Hex, data: Hex } -> Hash;
    // It needs the token because it makes the node fetch, and keep, what nobody may have paid for.
    /// A blob's data, fetched from peers if need be
    Token "blob.get" GetBlob { commitment: Hash } -> Hex;
    /// What the node holds of a blob
    Open "blob.getStatus" GetBlobStatus { commitment: Hash } -> Option<BlobStatus>;
    /// The blobs that the node holds
    Open "blob.list" ListBlobs {} -> Vec<BlobStatus>;
    /// Deletes a blob from this node
    Token "blob.remove" RemoveBlob { commitment: Hash } -> ();
}

impl GetBlockByNumber {
    pub fn at(height: Height) -> Self {
        Self { height: BlockNumber::Height(height) }
    }
}

impl SendRawTransaction {
    pub fn of(tx: &Tx) -> Self {
        Self { raw_tx: Hex::encode(&tx.cbor()) }
    }
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "it must be a number, or \"latest\"")]
pub enum BlockNumber {
    Height(Height),
    /// "latest" for the head, or a height in hex.
    #[schemars(extend("pattern" = "^(latest|0x[0-9a-fA-F]+)$"))]
    Text(String),
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct BlockInfo {
    pub header: Header,
    pub txids: Vec<Hash>,
    pub proofids: Vec<Hash>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct TxReport {
    #[serde(flatten)]
    pub status: TxStatus,
    /// Why it cannot be mined now, if it is pending.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct SenderReport {
    pub behind: Option<String>,
    pub warnings: Vec<String>,
}

/// Who pays whom, and how much.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Payment {
    pub hash: Hash,
    pub from: Address,
    pub to: Option<Address>,
    pub value: Amount,
    pub fee: Amount,
    pub nonce: u64,
    pub size: u64,
}

impl From<&Tx> for Payment {
    fn from(tx: &Tx) -> Self {
        Self {
            hash: tx.hash(),
            from: tx.from,
            to: tx.to,
            value: tx.value,
            fee: tx.fee,
            nonce: tx.nonce,
            size: tx.size(),
        }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TxInfo {
    #[serde(flatten)]
    pub payment: Payment,
    pub chain_id: u64,
    pub gas: u64,
    pub payload: Hex,
    pub sig_alg: SigAlg,
    pub pubkey: Hex,
    pub signature: Hex,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct MempoolInfo {
    pub count: usize,
    pub bytes: usize,
    pub capacity: usize,
    pub shares: usize,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Work {
    pub work_id: Hash,
    pub header: HeaderFields,
    pub prefix: Hex,
    pub suffix: Hex,
    pub nonce: u64,
    pub target: Hash,
    pub share_target: Hash,
    pub how: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct AcceptedBlock {
    pub hash: Hash,
    pub height: Height,
    /// Whether it is now the head.
    pub head: bool,
}
