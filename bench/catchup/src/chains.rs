//! The chains that are synced. They are built once, and kept beside the binary.

use std::path::PathBuf;
use std::sync::Arc;

use animesh_chain::testing::{Builder, NOW_MS};
use animesh_chain::{Chain, ChainOptions, Network};
use animesh_wire::limits::MAX_BLOCK_TXS;
use anyhow::{Context, Result, ensure};

#[derive(Clone, Copy)]
pub enum Shape {
    /// So many transfers, in full blocks.
    Transfers(usize),
    /// So many empty blocks.
    Empty(usize),
}

/// Where chains and the syncing node's data go: a real disk, which `/tmp` may not be.
pub fn scratch() -> Result<PathBuf> {
    let dir = std::env::current_exe()?.with_file_name("catchup-data");
    std::fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
    Ok(dir)
}

impl Shape {
    pub fn name(self) -> String {
        match self {
            Self::Transfers(count) => format!("{count} transfers"),
            Self::Empty(count) => format!("{count} empty blocks"),
        }
    }

    pub fn open(self) -> Result<Arc<Chain>> {
        let path = scratch()?.join(self.name().replace(' ', "-")).with_extension("redb");
        let open = |path| Chain::open(path, Network::regtest(), ChainOptions::default());
        if !path.exists() {
            eprintln!("building a chain of {}", self.name());
            let dir = tempfile::tempdir_in(scratch()?)?;
            self.build(&open(dir.path().join("chain"))?)?;
            std::fs::rename(dir.path().join("chain"), &path)?;
        }
        Ok(Arc::new(open(path.clone()).with_context(|| format!("delete {} to have it built again", path.display()))?))
    }

    fn build(self, chain: &Chain) -> Result<()> {
        let (Self::Transfers(count) | Self::Empty(count)) = self;
        let mut builder = Builder::new(chain.network());
        for done in (0..count).step_by(MAX_BLOCK_TXS) {
            let step = MAX_BLOCK_TXS.min(count - done);
            let blocks = match self {
                Self::Transfers(_) => {
                    let txs = builder.transfers(step);
                    vec![builder.block(txs, Vec::new())]
                }
                Self::Empty(_) => builder.empty(step),
            };
            let refused = chain.import(blocks, NOW_MS)?.refused;
            ensure!(refused.is_none(), "a built block was refused: {refused:?}");
        }
        Ok(())
    }
}
