//! `blob.*`: blobs in and out, whole and in hex.

use tokio::task::spawn_blocking;

use crate::api::*;
use crate::server::handler::{Handler, blocking, task};

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        task(async |node, PutBlob { raw_tx, data }| {
            let chain = node.chain()?;
            let data = spawn_blocking(move || data.decode_param("data")).await.map_err(RpcError::refused)??;
            Ok(chain.put_blob(super::tx::parse(raw_tx)?, data).await?)
        }),
        task(async |node, GetBlob { commitment }| {
            let data = node.chain()?.blobs.get(commitment).await?;
            spawn_blocking(move || Hex::encode(&data)).await.map_err(RpcError::refused)
        }),
        blocking(|node, GetBlobStatus { commitment }| Ok(node.chain()?.blobs.store.status(&commitment))),
        blocking(|node, ListBlobs {}| Ok(node.chain()?.blobs.store.list())),
        blocking(|node, RemoveBlob { commitment }| {
            node.chain()?.blobs.store.remove(&commitment).map_err(RpcError::refused)
        }),
    ]
}
