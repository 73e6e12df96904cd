//! The two processes of the bare stream. For each number on its standard input the receiver fetches that many bytes,
//! and then prints a line.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::block_in_place;

use crate::bare;

const CHUNK: usize = 128 << 10;

#[tokio::main]
pub async fn be_one_end(sender: Option<SocketAddr>) -> Result<()> {
    // On a worker, as a node's own code is.
    match sender {
        None => tokio::spawn(send()).await?,
        Some(sender) => tokio::spawn(receive(sender)).await?,
    }
}

async fn send() -> Result<()> {
    let (endpoint, chunk) = (bare::endpoint()?, Bytes::from(vec![0; CHUNK]));
    println!("{}", endpoint.local_addr()?);
    let connection = endpoint.accept().await.context("the endpoint has closed")?.await?;
    while let Ok((mut writer, mut reader)) = connection.accept_bi().await {
        for _ in 0..reader.read_u64().await? / CHUNK as u64 {
            writer.write_chunk(chunk.clone()).await?;
        }
    }
    Ok(())
}

async fn receive(sender: SocketAddr) -> Result<()> {
    let (endpoint, mut buffer) = (bare::endpoint()?, vec![0; CHUNK]);
    let connection = endpoint.connect(sender, "floor")?.await?;
    while let Some(line) = block_in_place(|| std::io::stdin().lines().next()) {
        let ((mut writer, mut reader), bytes, mut arrived) = (connection.open_bi().await?, line?.parse()?, 0);
        writer.write_u64(bytes).await?;
        writer.finish()?;
        while let Some(read) = reader.read(&mut buffer).await? {
            arrived += read as u64;
        }
        ensure!(arrived == bytes, "the stream was cut short");
        println!();
    }
    Ok(())
}
