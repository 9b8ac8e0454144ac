//! `completions`: a shell's completion script.

use clap::CommandFactory;

#[derive(clap::Args)]
pub struct Args {
    /// The shell to write the script for
    shell: clap_complete::Shell,
}

pub fn run(args: Args, _global: &super::Global) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(
        args.shell,
        &mut super::Cli::command(),
        "jumo-gateway",
        &mut script,
    );
    super::print(script)
}
