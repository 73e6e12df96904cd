//! `blob.*`: blobs in and out, whole and in hex.

use animesh_wire::{Tx, to_hex};

use super::guard::Access;
use super::method::{Fault, Method, reply};
use super::shape::*;

const BLOB: Shape = Object(&[
    ("commitment", HASH),
    ("ns", Count),
    ("size", Count),
    ("tx", Maybe(&HASH)),
    ("own", Bool),
    ("complete", Bool),
]);

pub(super) const METHODS: &[Method] = &[
    Method::named("blob.put", "Publishes a blob with the transaction that pays for it, and gives its commitment")
        .takes(&[("rawTx", BYTES), ("data", BYTES)])
        .gives(HASH)
        .task(Access::Token, |node, params| {
            Box::pin(async move {
                let read = tokio::task::spawn_blocking(move || Ok::<_, Fault>((params.bytes(0)?, params.bytes(1)?)));
                let (tx, data) = read.await.map_err(Fault::refused)??;
                let tx = Tx::from_cbor(&tx).map_err(|error| Fault::params(format!("not a transaction: {error}")))?;
                reply(node.chain.put_blob(tx, data).await?)
            })
        }),
    // It needs the token because it makes the node fetch, and keep, what nobody may have paid for.
    Method::named("blob.get", "A blob's data, fetched from peers if need be")
        .takes(&[("commitment", HASH)])
        .gives(BYTES)
        .task(Access::Token, |node, params| {
            Box::pin(async move {
                let data = node.chain.blobs.get(params.get(0)?).await?;
                tokio::task::spawn_blocking(move || to_hex(&data).into()).await.map_err(Fault::refused)
            })
        }),
    Method::named("blob.getStatus", "What the node holds of a blob")
        .takes(&[("commitment", HASH)])
        .gives(Maybe(&BLOB))
        .open(|node, params| reply(node.chain.blobs.store.status(&params.get(0)?))),
    Method::named("blob.list", "The blobs that the node holds")
        .gives(List(&BLOB))
        .open(|node, _| reply(node.chain.blobs.store.list())),
    Method::named("blob.remove", "Deletes a blob from this node")
        .takes(&[("commitment", HASH)])
        .admin(|node, params| reply(node.chain.blobs.store.remove(&params.get(0)?)?)),
];
