//! `blob.*`: blobs in and out, whole and in hex.

use animesh_wire::Tx;

use super::call::{Fault, Method, reply, to_hex};
use super::guard::Access;

pub(super) const METHODS: &[Method] = &[
    Method::task("blob.put", &["rawTx", "data"], Access::Token, |node, params| {
        Box::pin(async move {
            let read = tokio::task::spawn_blocking(move || Ok::<_, Fault>((params.bytes(0)?, params.bytes(1)?)));
            let (tx, data) = read.await.map_err(Fault::refused)??;
            let tx = Tx::from_cbor(&tx).map_err(|error| Fault::params(format!("not a transaction: {error}")))?;
            reply(node.put_blob(tx, data).await?)
        })
    }),
    // It needs the token because it makes the node fetch, and keep, what nobody may have paid for.
    Method::task("blob.get", &["commitment"], Access::Token, |node, params| {
        Box::pin(async move {
            let data = node.get_blob(params.get(0)?).await?;
            tokio::task::spawn_blocking(move || to_hex(&data).into()).await.map_err(Fault::refused)
        })
    }),
    Method::open("blob.getStatus", &["commitment"], |node, params| reply(node.blobs.store.status(&params.get(0)?))),
    Method::open("blob.list", &[], |node, _| reply(node.blobs.store.list())),
    Method::admin("blob.remove", &["commitment"], |node, params| reply(node.blobs.store.remove(&params.get(0)?)?)),
];
