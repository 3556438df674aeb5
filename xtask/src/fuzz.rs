//! Runs the fuzz targets, each seeded with the project's own samples.

use crate::shell::{Run, cargo_tool, in_workspace, target, workspace};
use anyhow::Result;
use std::fs;

/// Each target, and the folder of files that it starts from.
const TARGETS: [(&str, &str); 5] = [
    ("trace", "tracer-user/samples"),
    ("batch", "fuzz/seeds/batch"),
    ("request", "fuzz/seeds/request"),
    ("profile", "tracer-user/profiles"),
    ("assertions", "examples"),
];

pub fn run(seconds: u32) -> Result<()> {
    crate::debian::install(&["g++"])?;
    let fuzzer = cargo_tool("cargo-fuzz", "0.13.1", |_| Ok(()))?.join("cargo-fuzz");
    for (name, seeds) in TARGETS {
        let corpus = workspace().join("fuzz/corpus").join(name);
        fs::create_dir_all(&corpus)?;
        // Sanitizers need a nightly compiler, and the parsers have no unsafe code for them to watch.
        let mut command = in_workspace(&fuzzer);
        command
            .args(["run", "--sanitizer", "none", "--debug-assertions", "--codegen-units", "16", "--target-dir"])
            .arg(target().join("fuzz"))
            .arg(name)
            .arg(corpus)
            .arg(seeds);
        command
            .args([
                "--",
                &format!("-max_total_time={seconds}"),
                "-timeout=10",
                "-rss_limit_mb=1024",
                "-verbosity=0",
                "-print_final_stats=1",
            ])
            .run()?;
    }
    Ok(())
}
