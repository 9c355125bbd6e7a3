//! The `token`, `user` and `key` commands.

use std::io::{self, IsTerminal, Read};

use clap::{Args, Subcommand};
use serde_json::json;

use super::own::{describe_confirmed, show};
use super::policy::listing;
use super::remote::Remote;
use super::{inform, row, warn};
use crate::app::admin::{
    Body, CreatedKey, CreatedToken, Holder, KeyList, KeyRow, Method, NewKey, NewToken, SetUser,
    TokenList, UserList,
};
use crate::core::config::Role;
use crate::util::error::{Error, Result};

const ROLES: &str = "`read` sees all but secrets, `blocking` may also allow, block and pause, and `admin` may do anything";
const MAX_INPUT: u64 = 4_096;

#[derive(Subcommand)]
pub(super) enum TokenCommand {
    /// Make a token that every node takes, and print it; it cannot be shown again
    Create {
        name: String,
        #[arg(long, help = ROLES)]
        role: Role,
        #[command(flatten)]
        remote: Remote,
    },
    /// List the tokens and their roles
    List(Remote),
    /// Stop a token on every node
    Delete(Named),
}

#[derive(Subcommand)]
pub(super) enum UserCommand {
    /// Add a user, or change one. The password comes from a prompt or standard input; an empty one keeps the former
    Set {
        name: String,
        #[arg(long, help = ROLES)]
        role: Option<Role>,
        #[command(flatten)]
        remote: Remote,
    },
    /// List the users and their roles
    List(Remote),
    /// Delete a user, who is signed out on every node
    Delete(Named),
}

#[derive(Subcommand)]
pub(super) enum KeyCommand {
    /// Make a TSIG key that every node takes, and print it as tsig-keygen does
    Create {
        name: String,
        /// A name that it may update; a label `*` stands for one or more labels (repeats) [default: all]
        #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
        names: Vec<String>,
        /// A type that it may update (repeats) [default: all]
        #[arg(long, value_name = "TYPE", value_delimiter = ',')]
        types: Vec<String>,
        /// Also let it transfer the zones of its names
        #[arg(long)]
        transfer: bool,
        /// Let it only transfer them, as a secondary does
        #[arg(long, conflicts_with = "types")]
        read_only: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// List the keys, and what each may do
    List(Remote),
    /// Stop a key on every node
    Delete(Named),
}

#[derive(Args)]
pub(super) struct Named {
    name: String,
    #[command(flatten)]
    remote: Remote,
}

fn delete(kind: &str, Named { name, remote }: &Named) -> Result<()> {
    let reply = remote.client()?.call(
        Method::DELETE,
        &format!("/v1/{kind}s"),
        &[("name", name)],
        Body::None,
    )?;
    show(remote, reply, format!("deleted the {kind} {name}"), "")
}

fn describe_holders(head: &str, holders: Vec<Holder>, empty: &str) -> String {
    listing(row![head, "ROLE"], holders.into_iter().map(|it| row![it.name, it.role]), empty)
}

pub(super) fn token(command: &TokenCommand) -> Result<()> {
    const ROUTE: &str = "/v1/tokens";
    match command {
        TokenCommand::Create { name, role, remote } => {
            let body = Body::Json(json!(NewToken { name: name.clone(), role: *role }));
            remote.show(
                remote.client()?.call(Method::POST, ROUTE, &[], body)?,
                |it: CreatedToken| {
                    inform(&describe_confirmed(
                        it.confirmed,
                        &format!("created the token {name}"),
                        "",
                    ));
                    it.token
                },
            )
        }
        TokenCommand::List(remote) => {
            remote.show(remote.client()?.get(ROUTE, &[])?, |it: TokenList| {
                describe_holders(
                    "TOKEN",
                    it.tokens,
                    "no tokens, apart from each node's own admin.token",
                )
            })
        }
        TokenCommand::Delete(named) => delete("token", named),
    }
}

fn read_password(name: &str) -> Result<String> {
    let failed = || Error::system("read the password");
    if !io::stdin().is_terminal() {
        let mut bytes = Vec::new();
        io::stdin().take(MAX_INPUT).read_to_end(&mut bytes).map_err(failed())?;
        let text = String::from_utf8(crate::util::text::decode(bytes));
        let text = text.map_err(|_| Error::Failed("the password is not UTF-8".into()))?;
        return Ok(text.trim_end_matches(['\r', '\n']).into());
    }
    let password = rpassword::prompt_password(format!("Password for {name}: ")).map_err(failed())?;
    if !password.is_empty() && rpassword::prompt_password("Again: ").map_err(failed())? != password
    {
        return Err(Error::Failed("the two passwords differ; nothing was changed".into()));
    }
    Ok(password)
}

pub(super) fn user(command: &UserCommand) -> Result<()> {
    const ROUTE: &str = "/v1/users";
    match command {
        UserCommand::Set { name, role, remote } => {
            // A node that is out of reach, or that refuses this caller, shows before anything is typed.
            let client = remote.client()?;
            client.get(ROUTE, &[])?;
            let password = Some(read_password(name)?).filter(|it| !it.is_empty());
            let body = Body::Json(json!(SetUser { name: name.clone(), role: *role, password }));
            let idle = "no password was given, and the user is so already";
            show(
                remote,
                client.call(Method::PUT, ROUTE, &[], body)?,
                format!("set the user {name}"),
                idle,
            )
        }
        UserCommand::List(remote) => remote
            .show(remote.client()?.get(ROUTE, &[])?, |it: UserList| {
                describe_holders("USER", it.users, "no users")
            }),
        UserCommand::Delete(named) => delete("user", named),
    }
}

fn describe_keys(KeyList { keys, notes }: KeyList) -> String {
    notes.iter().for_each(|note| warn(note));
    let cells = |KeyRow { name, names, types, transfer, read_only, .. }| {
        let or_all =
            |items: Vec<String>| if items.is_empty() { "all".into() } else { items.join(",") };
        row![
            name,
            or_all(names),
            if read_only { "none".into() } else { or_all(types) },
            if transfer { "yes" } else { "no" }
        ]
    };
    listing(
        row!["KEY", "NAMES", "TYPES", "TRANSFER"],
        keys.into_iter().map(cells),
        "the ring has no keys",
    )
}

pub(super) fn key(command: &KeyCommand) -> Result<()> {
    const ROUTE: &str = "/v1/keys";
    match command {
        KeyCommand::Create { name, names, types, transfer, read_only, remote } => {
            let (name, names, types) = (name.clone(), names.clone(), types.clone());
            let body = Body::Json(json!(NewKey {
                name,
                names,
                types,
                transfer: *transfer,
                read_only: *read_only
            }));
            remote.show(remote.client()?.call(Method::POST, ROUTE, &[], body)?, |it| {
                let CreatedKey { key: KeyRow { name, algorithm, .. }, secret, confirmed } = it;
                inform(&describe_confirmed(confirmed, &format!("created the key {name}"), ""));
                format!("key \"{name}\" {{\n\talgorithm {algorithm};\n\tsecret \"{secret}\";\n}};")
            })
        }
        KeyCommand::List(remote) => remote.show(remote.client()?.get(ROUTE, &[])?, describe_keys),
        KeyCommand::Delete(named) => delete("key", named),
    }
}
