//! The JSON-RPC error for each of the node's own. A failure of the chain's store is internal; all else is a refusal.

use animesh_chain::StoreError;
use animesh_fullnode::ChainError;
use animesh_host::HostError;
use animesh_p2p::topics::TopicError;

use crate::api::RpcError;

impl From<StoreError> for RpcError {
    fn from(error: StoreError) -> Self {
        Self::new(Self::INTERNAL, error)
    }
}

impl From<ChainError> for RpcError {
    fn from(error: ChainError) -> Self {
        if let ChainError::Store(error) = error { error.into() } else { Self::refused(error) }
    }
}

impl From<TopicError> for RpcError {
    fn from(error: TopicError) -> Self {
        if let TopicError::Name = error { Self::param("name", error) } else { Self::refused(error) }
    }
}

impl From<HostError> for RpcError {
    fn from(error: HostError) -> Self {
        if let HostError::UnknownRecipient(_) = error { Self::params(error) } else { Self::refused(error) }
    }
}
