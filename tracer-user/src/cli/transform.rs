//! `zygotrace diff` and `zygotrace import`.

use super::{PlainFormat, print};
use crate::check::diff::{self, Threshold};
use crate::check::{Rules, Verdict};
use crate::input::{self, Input, Location};
use crate::record::{Destination, Pipeline, Sink};
use crate::report::{self, Layout};
use anyhow::{Result, bail};
use std::{ffi::OsString, path::PathBuf};

#[derive(clap::Args)]
#[command(after_help = "Exit codes: 0 the same, 1 changed, 2 the tool could not do its job, 3 inconclusive.")]
pub struct DiffArguments {
    /// The older recording or strace log
    before: PathBuf,
    /// The newer one
    after: PathBuf,
    /// Also fail if a median grows by more than this: a duration such as 2ms, or for phases a share such as 20%
    #[arg(long, value_name = "LIMIT")]
    threshold: Option<Threshold>,
    /// The form of the output
    #[arg(long, value_enum, default_value_t)]
    format: PlainFormat,
}

pub fn diff(arguments: DiffArguments) -> Result<u8> {
    let check = |path: &PathBuf| input::check(Input::open(&Location::of(path))?, Rules::default(), false, None);
    let (before, after) = rayon::join(|| check(&arguments.before), || check(&arguments.after));
    let diff = diff::compare(&before?, &after?, arguments.threshold);
    print(&if arguments.format == PlainFormat::Json {
        report::json::diff(&diff)
    } else {
        report::diff::render(&diff, Layout::of_stdout())
    })?;
    Ok(diff.verdict.exit_code())
}

#[derive(clap::Args)]
pub struct ImportArguments {
    /// A log; or the prefix, the folder or the files of `strace -ff`
    #[arg(required = true, value_name = "STRACE_LOG")]
    log: Vec<PathBuf>,
    /// The trace to write, or `-` for stdout
    #[arg(short, long, value_name = "FILE")]
    output: OsString,
}

pub fn import(arguments: ImportArguments) -> Result<u8> {
    let [location] = &Location::of_all(&arguments.log)[..] else {
        bail!("these files are not all from one `strace -ff`; import one log at a time")
    };
    super::protect_inputs(arguments.output.as_ref(), &arguments.log)?;
    let input = Input::open(location)?;
    let mut sink = Sink::open(Destination::from(arguments.output.as_os_str()))?;
    let (header, mut pipeline) = (input.header.clone(), None);
    let start = |time| Pipeline::new(&header, time, None, false);
    let (time, ending) = input.for_each(|event| {
        pipeline.get_or_insert_with(|| start(event.time)).push(&event);
        Ok(())
    })?;
    sink.send(pipeline.unwrap_or_else(|| start(time)).finish(String::new(), time, ending.clone()).0)?;
    sink.drain(0)?;
    sink.commit()?;
    tracing::info!("wrote {}", sink.destination);
    sink.close()?;
    header.remarks().iter().for_each(|remark| tracing::info!("{remark}"));
    header
        .log
        .iter()
        .flat_map(|log| &log.doubts)
        .chain(&ending.defect)
        .for_each(|doubt| tracing::warn!("{}", crate::text::printable(doubt)));
    Ok(if ending.defect.is_some() { Verdict::Inconclusive.exit_code() } else { 0 })
}
