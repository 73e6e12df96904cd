//! `animesh forward`.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use animesh_host::services::{ForwardStatus, Substream, check_name};
use animesh_rpc::api::{ConnectService, ForwardService};
use animesh_tunnel::limits::MAX_FRAME;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::cli::context::Context;
use crate::cli::failure::{Doing, Result};
use crate::cli::{attach, output, values};

/// How long standard input may be silent once the server has answered and finished. Then the connection is dropped, as
/// in socat: a socket does not say whether its server still reads.
const HALF_CLOSE_WAIT: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// A contact's name or any id, a slash, and the name of its service
    #[arg(value_name = "AGENT/SERVICE", value_parser = service)]
    service: (String, String),

    /// The agent of this node that calls
    #[arg(long = "as", value_name = "AGENT")]
    actor: String,

    /// Where to listen; a port alone is on loopback [default: 127.0.0.1:0, a free port]
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket)]
    listen: Option<SocketAddr>,

    /// Carry one connection on standard input and output, for an MCP client or ssh's ProxyCommand
    #[arg(long, conflicts_with_all = ["listen", "host"])]
    stdio: bool,

    /// A name that HTTP clients may use for this port, beside localhost and its address; repeat it for more
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    host: Vec<String>,
}

fn service(text: &str) -> Result<(String, String), String> {
    let parts = text.trim().trim_end_matches('/').split_once('/').filter(|(agent, _)| !agent.is_empty());
    let (agent, name) =
        parts.ok_or_else(|| format!("{text:?} is not an agent, a slash and a service, such as bob/api"))?;
    Ok((agent.into(), check_name(name)?))
}

pub async fn run(Args { service: (to, name), actor, listen, stdio, host }: Args, context: &Context) -> Result {
    if stdio {
        return attach::until_stopped(on_stdio(ConnectService { actor, to, name }, context)).await;
    }
    let began = |status: ForwardStatus, request: &mut ForwardService| {
        let ForwardStatus { listen, to, service, agent, .. } = &status;
        (request.listen, request.to) = (Some(*listen), status.key.to_string());
        if !listen.ip().to_canonical().is_loopback() {
            output::warn(format_args!("whoever reaches {listen} calls {to}/{service} as {agent}"));
        }
        let scheme = if status.kind.is_http() { "http://" } else { "" };
        context.out.result(
            &json!({"listen": listen}),
            format_args!("{scheme}{listen} leads to {to}/{service}. Ctrl-C ends it."),
        )
    };
    let request = ForwardService { actor, to, name, listen, hosts: Some(host), attach: Some(true) };
    attach::until_stopped(attach::hold(context, request, began, |_, _| {})).await
}

async fn on_stdio(request: ConnectService, context: &Context) -> Result {
    let (callee, substream, flushed) = attach::open(&context.client()?, request).await?;
    if callee.service.kind.is_http() {
        output::warn(format_args!(
            "{} speaks HTTP, which --stdio does not translate; use --listen",
            callee.service.name
        ));
    }
    pipe(substream).await?;
    _ = flushed.await;
    Ok(())
}

async fn pipe(substream: Substream) -> Result {
    let (ended, answered) = (substream.ended(), Notify::new());
    let (mut reader, mut writer) = tokio::io::split(substream);
    let receiving = async {
        let (mut stdout, mut buffer, mut has_answer) = (tokio::io::stdout(), vec![0; MAX_FRAME], false);
        while let length @ 1.. = reader.read(&mut buffer).await? {
            has_answer = true;
            match stdout.write_all(&buffer[..length]).await.and(stdout.flush().await) {
                Err(why) if why.kind() == ErrorKind::BrokenPipe => break,
                written => written.doing("cannot write to standard output")?,
            }
        }
        if has_answer {
            answered.notify_one();
        }
        Result::Ok(())
    };
    let sending = async {
        let (mut stdin, mut buffer) = (tokio::io::stdin(), vec![0; MAX_FRAME]);
        loop {
            let silent = async {
                answered.notified().await;
                answered.notify_one();
                sleep(HALF_CLOSE_WAIT).await;
            };
            let length = tokio::select! {
                read = stdin.read(&mut buffer) => read.doing("cannot read standard input")?,
                () = silent => return Ok(None),
            };
            match if length > 0 { writer.write_all(&buffer[..length]).await } else { writer.shutdown().await } {
                Ok(()) if length > 0 => {}
                written => return Result::<_>::Ok(written.err()),
            }
        }
    };
    // A reset is reported only after all that came before it is printed.
    let sending = async {
        tokio::select! {
            outcome = sending => outcome,
            why = ended => Ok(Some(why)),
        }
    };
    match tokio::try_join!(receiving, sending)? {
        ((), Some(why)) if why.kind() != ErrorKind::BrokenPipe => Err(why.into()),
        _ => Ok(()),
    }
}
