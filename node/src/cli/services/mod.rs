//! `animesh services`, and beside it `expose`, `forward` and `file`.

mod exec;
pub mod expose;
pub mod file;
pub mod forward;

use animesh_host::services::{ServiceInfo, ServiceStatus};
use animesh_rpc::api::{FindServices, ListServices, LocalServices};

use super::context::Context;
use super::failure::Result;
use super::output::{self, Table};

#[derive(clap::Args)]
pub struct Args {
    /// List the services of this agent that you may call: a contact's name, or any id [default: list this node's]
    #[arg(requires = "actor")]
    agent: Option<String>,

    /// The agent of this node that asks
    #[arg(long = "as", value_name = "AGENT", requires = "agent")]
    actor: Option<String>,
}

pub fn run(Args { agent, actor }: Args, context: &Context) -> Result {
    let node = context.client()?;
    if let Some((to, actor)) = agent.zip(actor) {
        let (none, mut table) =
            (format!("{to} has no service that {actor} may call."), Table::new(&["SERVICE", "KIND", "SKILLS"]));
        let services = node.call(FindServices { actor, to })?;
        for ServiceInfo { name, kind, skills, .. } in &services {
            table.row(&[name, kind, &Vec::from_iter(skills.iter().map(|skill| &*skill.id)).join(", ")]);
        }
        return context.out.list(&services, table, output::printable(&none));
    }
    let local @ LocalServices { exposed, forwards } = &node.call(ListServices {})?;
    let mut services = Table::new(&["EXPOSED", "KIND", "SERVER", "CALLERS", "KEPT", ">OPEN", ">IN ALL"]);
    for status @ ServiceStatus { agent, info, target, kept, connections, total, .. } in exposed {
        let (name, target) = (format!("{agent}/{}", info.name), target.as_deref().unwrap_or("-"));
        services.row(&[
            &name,
            &info.kind,
            &target,
            &callers(status),
            &if *kept { "yes" } else { "no" },
            connections,
            total,
        ]);
    }
    let mut ports = Table::new(&["FORWARDED", "KIND", "LISTEN", "AS", ">OPEN", ">IN ALL", "LAST ERROR"]);
    for it in forwards {
        let (name, error) = (format!("{}/{}", it.to, it.service), it.last_error.as_deref().unwrap_or("-"));
        ports.row(&[&name, &it.kind, &it.listen, &it.agent, &it.connections, &it.total, &error]);
    }
    let tables = [(exposed.len(), services), (forwards.len(), ports)].into_iter().filter(|(rows, _)| *rows > 0);
    let text = Vec::from_iter(tables.map(|(_, table)| table.to_string())).join("\n\n");
    context.out.result(local, if text.is_empty() { "This node exposes and forwards nothing." } else { &text })
}

fn callers(status: &ServiceStatus) -> String {
    match &status.allow {
        Some(keys) => output::count(keys.len(), "contact"),
        None if status.public => "anyone".into(),
        None => format!("{}'s contacts", status.agent),
    }
}
