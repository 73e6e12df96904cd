//! Echoes on one connection: many under way at once, and then one at a time.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use animesh_mxp::{Certificate, Client, Hub, Incoming, Port, Registration, Standalone, Trust, random_id};
use anyhow::{Result, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, BufReader};
use tokio::task::JoinSet;

use crate::{DATA, bare};

/// Calls under way while the rate is taken.
const DEPTH: usize = 1024;
/// How long the rate is taken for.
const RATE_SPAN: Duration = Duration::from_secs(5);
/// The same for the round trip.
const ROUND_TRIP_SPAN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Bare,
    Handler,
    InHub,
    Relayed,
}

/// Calls a second, and the mean round trip in microseconds.
pub async fn measure(side: Side) -> Result<[f64; 2]> {
    let mut tasks = JoinSet::new();
    if side == Side::Bare {
        let (from, to) = (bare::endpoint()?, bare::endpoint()?);
        let (near, far) = bare::connect(&from, &to).await?;
        // It sends back whatever has come, in bulk, without looking for where a message ends.
        tasks.spawn(async move {
            let Ok((mut writer, reader)) = far.accept_bi().await else { return };
            _ = tokio::io::copy_buf(&mut BufReader::with_capacity(64 * 1024, reader), &mut writer).await;
        });
        let (mut writer, reader) = near.open_bi().await?;
        let mut reader = BufReader::with_capacity(64 * 1024, reader);
        let rate = bare_rate(&mut writer, &mut reader, DEPTH).await?;
        return Ok([rate, 1e6 / bare_rate(&mut writer, &mut reader, 1).await?]);
    }
    let (socket, certificate, (hub, running)) =
        (UdpSocket::bind("127.0.0.1:0")?, Certificate::generate(), Hub::new(Standalone));
    let (url, trust, id) = (socket.local_addr()?.into(), Trust::Pinned(certificate.fingerprint()), random_id());
    tasks.spawn(running);
    tasks.spawn(Port::new(hub.clone(), socket, &certificate)?.run());
    let agent = match side {
        Side::Handler => hub.client_answering(|_, data| Ok(data.to_vec())),
        Side::InHub => hub.client(),
        _ => Client::connect(&url, &trust).await?,
    };
    agent.register(Registration::new(id, "echo", &["echo"])).await?;
    tasks.spawn(async move {
        while let Ok(Incoming::Call(mut call)) = agent.next().await {
            let data = std::mem::take(&mut call.message.data);
            call.respond(&data);
        }
    });
    let caller = Client::connect(&url, &trust).await?;
    Ok([rate(&caller, id, DEPTH).await?, 1e6 / rate(&caller, id, 1).await?])
}

async fn rate(caller: &Client, id: animesh_mxp::Uuid, depth: usize) -> Result<f64> {
    let (start, mut done) = (Instant::now(), 0_u32);
    let mut calls = FuturesUnordered::from_iter((0..depth).map(|_| caller.call(id, &DATA)));
    let mut goes_on = true;
    while let Some(answer) = calls.next().await {
        ensure!(answer? == DATA, "the echo differs");
        done += 1;
        goes_on &= !is_over(start, done, depth);
        if goes_on {
            calls.push(caller.call(id, &DATA));
        }
    }
    Ok(f64::from(done) / start.elapsed().as_secs_f64())
}

/// One write for each message, as a caller makes them.
async fn bare_rate(
    writer: &mut quinn::SendStream,
    reader: &mut BufReader<quinn::RecvStream>,
    depth: usize,
) -> Result<f64> {
    let (start, mut sent, mut done, mut answer) = (Instant::now(), 0, 0_u32, [0; DATA.len()]);
    let mut goes_on = true;
    loop {
        while goes_on && sent < done + depth as u32 {
            writer.write_all(&DATA).await?;
            sent += 1;
        }
        if done == sent {
            return Ok(f64::from(done) / start.elapsed().as_secs_f64());
        }
        reader.read_exact(&mut answer).await?;
        ensure!(answer == DATA, "the echo differs");
        done += 1;
        goes_on &= !is_over(start, done, depth);
    }
}

/// The clock is read now and then, since it costs a fair part of a pipelined echo.
fn is_over(start: Instant, done: u32, depth: usize) -> bool {
    let span = if depth == 1 { ROUND_TRIP_SPAN } else { RATE_SPAN };
    done.is_multiple_of(64) && start.elapsed() >= span
}
