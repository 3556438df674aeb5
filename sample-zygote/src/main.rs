//! The sample zygote alone. Unlike zygotrace, it also builds for 32-bit x86.

use clap::Parser;

#[derive(Parser)]
#[command(about)]
struct Arguments {
    #[command(subcommand)]
    command: sample_zygote::Command,
}

fn main() -> std::process::ExitCode {
    sample_zygote::run_if_app_process();
    Arguments::parse().command.run()
}
