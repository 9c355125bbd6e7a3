//! The command line: what each command takes, does and prints.

mod access;
mod address;
mod backup;
mod blocklist;
mod changes;
mod client;
mod config;
mod explain;
mod import;
mod keygen;
mod log;
mod logging;
mod manual;
mod node;
mod own;
mod parse;
mod plan;
mod plot;
mod policy;
mod pool;
mod remote;
mod report;
mod serve;
mod sim;
mod stats;
mod status;
mod trace;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::app::config::{LogFormat, Options};
use crate::core::config::Ruling;
use crate::util::error::{Error, Result};

const FIRST_STEPS: &str = "To begin:
  beehive serve                        answers on 127.0.0.1:5300
  dig @127.0.0.1 -p 5300 example.com   asks it
  beehive page                         prints a link to its web page";

/// A caching DNS resolver with blocking and local names. Several nodes form a ring, and share one
/// cache and one configuration.
#[derive(Parser)]
#[command(name = "beehive", version, after_help = FIRST_STEPS)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the resolver
    #[command(after_help = parse::SOURCES)]
    Serve(Options),
    /// Show a running node and its ring
    Status(remote::Remote),
    /// Print a link that opens the ring's web page, signed in
    Page(remote::Remote),
    /// Show the queries of the whole ring
    Log(log::Args),
    /// Count the ring's queries over the last hour, day, week, month or year
    Stats(stats::Args),
    /// List the devices that use the ring, or name and group one
    #[command(subcommand)]
    Client(client::Command),
    /// Show how a name is answered: which rule blocks it, or which nodes hold it
    Explain(explain::Args),
    /// Set, unset and list the settings of the whole ring, such as its upstreams
    #[command(subcommand)]
    Config(config::Command),
    /// Add, remove and list the addresses that move to a healthy node
    #[command(subcommand)]
    Address(address::Command),
    /// List, drain and retire the ring's members
    #[command(subcommand)]
    Node(node::Command),
    /// Add, remove, refresh and pause blocklists
    #[command(subcommand)]
    Blocklist(blocklist::Command),
    /// Block a name and all below it, whatever the lists say
    Block(policy::Rule),
    /// Allow a name and all below it, whatever the lists say
    Allow(policy::Rule),
    /// Set, delete and list the groups of clients that lists and rules can be for
    #[command(subcommand)]
    Group(policy::Group),
    /// Set, delete and list own records
    #[command(subcommand)]
    Record(own::Record),
    /// Import, export, list and delete own zones
    #[command(subcommand)]
    Zone(own::Zone),
    /// Set, delete and list names whose servers are checked for health
    #[command(subcommand)]
    Pool(pool::Command),
    /// Show which nodes give the ring local names, or drop those of a node that has gone
    #[command(subcommand)]
    Hosts(policy::Hosts),
    /// Write the ring's whole configuration to a folder
    Export(backup::Export),
    /// Show what `apply --prune` would change. Exits 0 for nothing, 1 for something, and 2 for an error
    Diff(backup::Diff),
    /// Make the ring match a folder, in one change
    Apply(backup::Apply),
    /// Show who has changed what, and when
    Changes(changes::Changes),
    /// Take one change back
    Undo(changes::Undo),
    /// Make, list and delete the tokens with which programs use the ring
    #[command(subcommand)]
    Token(access::TokenCommand),
    /// Set, list and delete the users who sign in to the page
    #[command(subcommand)]
    User(access::UserCommand),
    /// Make, list and delete the keys for dynamic updates and zone transfers
    #[command(subcommand)]
    Key(access::KeyCommand),
    /// Turn the configuration of Pi-hole or AdGuard Home into a folder for `apply`; needs no node
    #[command(subcommand)]
    Import(import::Command),
    /// Drop a name's cached answers on every node
    Purge(own::Purge),
    /// Resolve a name from the root, and show each step
    Trace(trace::Args),
    /// Make a secret for a ring
    Keygen(keygen::Args),
    /// Validate what `serve` would load, with the same flags
    #[command(after_help = parse::SOURCES)]
    Check(Options),
    /// Make a node read its settings and zone files again, as SIGHUP does
    Reload(remote::Remote),
    /// Exit 0 if a node is ready to answer; needs no token
    Health(status::Health),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
    /// Choose the sites for a number of nodes
    Plan(plan::Args),
    /// Write a running ring's round trips and demand, as `plan` reads them
    Survey(plan::SurveyArgs),
    /// Simulate a ring, with the same protocol code in virtual time
    #[command(subcommand)]
    Sim(sim::Scenario),
}

pub fn main() -> ExitCode {
    #[cfg(target_os = "linux")]
    let cli = crate::net::privileges::switch_user().and_then(|()| parse::parse());
    #[cfg(not(target_os = "linux"))]
    let cli = parse::parse();
    let json_log = matches!(&cli, Ok(Cli { command: Command::Serve(options) }) if options.log_format == LogFormat::Json);
    let is_diff = std::env::args_os().nth(1).is_some_and(|word| word == "diff");
    let error = match cli.and_then(run) {
        Ok(code) => return code,
        Err(error) => error,
    };
    if json_log && tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{error}");
    } else {
        for line in error.to_string().lines() {
            _ = logging::Log::new().write_all(format!("error: {line}\n").as_bytes());
        }
    }
    ExitCode::from(if is_diff || matches!(error, Error::Usage(_)) { 2 } else { 1 })
}

fn run(cli: Cli) -> Result<ExitCode> {
    let done = match cli.command {
        Command::Diff(args) => return backup::diff(&args),
        Command::Import(command) => import::run(&command),
        Command::Export(args) => backup::export(&args),
        Command::Apply(args) => backup::apply(&args),
        Command::Changes(args) => changes::list(&args),
        Command::Undo(args) => changes::undo(&args),
        Command::Token(command) => access::token(&command),
        Command::User(command) => access::user(&command),
        Command::Key(command) => access::key(&command),
        Command::Serve(options) => serve::serve(&options),
        Command::Check(options) => serve::check(&options),
        Command::Keygen(args) => keygen::run(&args),
        Command::Status(remote) => status::run(&remote),
        Command::Explain(args) => explain::run(&args),
        Command::Trace(args) => trace::run(&args),
        Command::Purge(args) => own::purge(&args),
        Command::Record(command) => own::record(&command),
        Command::Zone(command) => own::zone(&command),
        Command::Blocklist(command) => blocklist::run(&command),
        Command::Block(args) => policy::rule(&args, Ruling::Block),
        Command::Allow(args) => policy::rule(&args, Ruling::Allow),
        Command::Group(command) => policy::group(&command),
        Command::Hosts(command) => policy::hosts(&command),
        Command::Config(command) => config::run(&command),
        Command::Address(command) => address::run(&command),
        Command::Node(command) => node::run(&command),
        Command::Pool(command) => pool::run(&command),
        Command::Log(args) => log::run(&args),
        Command::Stats(args) => stats::run(&args),
        Command::Client(command) => client::run(&command),
        Command::Page(remote) => status::page(&remote),
        Command::Reload(remote) => serve::request_reload(&remote),
        Command::Health(args) => status::health(&args),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man => manual::man(),
        Command::Plan(args) => plan::run(&args),
        Command::Survey(args) => plan::survey(&args),
        Command::Sim(scenario) => sim::run(&scenario),
    };
    done.map(|()| ExitCode::SUCCESS)
}

/// Prints `text` and a newline. A broken pipe, as when the output goes to `head`, is not an error.
fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::system("write the output")(error))
        }
        _ => Ok(()),
    }
}

/// For what a person should read, but a pipe or a file should not get.
fn inform(text: &str) {
    _ = writeln!(io::stderr(), "{text}");
}

fn warn(note: &str) {
    _ = writeln!(io::stderr(), "warning: {note}");
}

/// The maximum width of a column. A longer cell shifts the rest of its own row, and does not widen
/// the column.
const MAX_PADDING: usize = 60;

/// Lines up the cells of `rows` in columns.
fn table(rows: &[Vec<String>]) -> String {
    table_in(&mut Vec::new(), rows)
}

/// The same for a table that is printed in parts. Its columns' `widths` only ever grow.
fn table_in(widths: &mut Vec<usize>, rows: &[Vec<String>]) -> String {
    for row in rows {
        widths.resize(widths.len().max(row.len()), 0);
        for (width, cell) in widths.iter_mut().zip(row) {
            let length = cell.chars().count();
            if length <= MAX_PADDING {
                *width = length.max(*width);
            }
        }
    }
    let line = |row: &Vec<String>| {
        let cells =
            row.iter().zip(widths.iter()).map(|(cell, width)| format!("{cell:0$}  ", *width));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A row for [`table`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
use row;

#[test]
fn a_table_keeps_its_columns_across_parts_and_past_one_long_cell() {
    let (mut widths, long) = (Vec::new(), "x".repeat(MAX_PADDING + 1));
    assert_eq!(table_in(&mut widths, &[row!["name", 1], row!["a", 2]]), "name  1\na     2");
    assert_eq!(
        table_in(&mut widths, &[row![long, 3], row!["b", 4]]),
        format!("{long}  3\nb     4")
    );
}
