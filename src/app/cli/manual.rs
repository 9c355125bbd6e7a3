//! The `completions` and `man` commands. Both generate their output from the clap definitions.

use std::io;

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Cli, print};
use crate::util::error::{Error, Result};

const CLOSING: &str = "\
.SH SIGNALS
SIGHUP reloads the settings and the zone files. SIGTERM and SIGINT hand the cache on and stop the node.
.SH FILES
The data directory, ~/.local/state/beehive unless \\-\\-data\\-dir names another, holds the node's id,
its own records and admin.token.
.SH \"EXIT STATUS\"
0 on success, 1 on failure, and 2 for a bad command line.
";

pub(super) fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "beehive", &mut script);
    print(String::from_utf8_lossy(&script).trim_end())
}

/// Prints a single man page, with a section for each command.
pub(super) fn man() -> Result<()> {
    let mut root = Cli::command().disable_help_subcommand(true);
    let mut page = Vec::new();
    root.build();
    let mut render = || -> io::Result<()> {
        let man = Man::new(root.clone());
        man.render_title(&mut page)?;
        man.render_name_section(&mut page)?;
        man.render_synopsis_section(&mut page)?;
        page.extend(format!(".SH DESCRIPTION\n{}\n", super::parse::SOURCES).bytes());
        root.get_subcommands().try_for_each(|command| section(command, &mut page))?;
        page.extend(CLOSING.bytes());
        Ok(())
    };
    render().map_err(Error::system("make the man page"))?;
    print(String::from_utf8_lossy(&page).trim_end())
}

fn section(command: &Command, page: &mut Vec<u8>) -> io::Result<()> {
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|below| section(below, page));
    }
    let man = Man::new(command.clone());
    let mut parts = Vec::new();
    man.render_description_section(&mut parts)?;
    man.render_synopsis_section(&mut parts)?;
    // Omit the options of `check`: its description says that it takes the same flags as `serve`.
    if command.get_name() != "check" {
        man.render_options_section(&mut parts)?;
    }
    page.extend(
        format!(".SH \"{}\"\n", command.get_bin_name().unwrap_or_default().to_uppercase()).bytes(),
    );
    for line in String::from_utf8_lossy(&parts).lines() {
        page.extend(format!("{}\n", if line.starts_with(".SH") { ".PP" } else { line }).bytes());
    }
    Ok(())
}
