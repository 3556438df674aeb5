//! The `zygotrace` command.

fn main() -> std::process::ExitCode {
    zygotrace::main()
}
