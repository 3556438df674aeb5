//! Opens a trace of either kind, found by its content, and plays it through a timeline.

use crate::capture::{host, strace};
use crate::check::{Checker, Judged, Outcome, Rules};
use crate::config::{decode, peek, unzip};
use crate::event::{Event, Header};
use crate::text::printable;
use crate::timeline::{Startup, Timeline, Update};
use crate::trace::{Ending, MAGIC, Reader};
use anyhow::{Context, Result, bail};
use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// gzip reaches about 1000 to 1 on a bomb, and about 30 to 1 on a log.
const EXPANSION_LIMIT: u64 = 400;
const EXPANSION_GRACE: u64 = 32 << 20;
/// Eight times what the probes can follow at once.
const LIVE_PROCESS_LIMIT: usize = 131_072;
const THREAD_LIMIT: usize = 32_768;
const HELD_LIMIT: usize = 1 << 30;

pub enum Location {
    Stdin,
    File(PathBuf),
    /// The files of `strace -ff`, each with its tid.
    Split(PathBuf, Vec<(u32, PathBuf)>),
}

/// Splits `log.123` or `log.123.gz` into `log` and 123.
fn split_name(path: &Path) -> Option<(PathBuf, u32)> {
    let name = path.to_str()?;
    let (prefix, tid) = name.strip_suffix(".gz").unwrap_or(name).rsplit_once('.')?;
    Some((prefix.into(), tid.parse().ok()?))
}

fn is_part_of_split_log(path: &Path) -> bool {
    let start = File::open(path)
        .and_then(unzip)
        .and_then(decode)
        .and_then(|input| Ok(peek(input, 4096)?.0))
        .unwrap_or_default();
    // A task that is killed before its first call leaves an empty file.
    path.is_file() && start.is_empty()
        || !start.starts_with(MAGIC) && strace::is_part_of_split_log(&String::from_utf8_lossy(&start))
}

impl Location {
    /// The prefix or the folder that was given to `strace -ff -o` stands for all its files.
    pub fn of(path: &Path) -> Self {
        if path == Path::new("-") {
            return Self::Stdin;
        }
        if path.is_dir() || !path.exists() {
            let folder = if path.is_dir() {
                path
            } else {
                path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
            };
            let files = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
            let is_wanted = |prefix: &Path| path.is_dir() || prefix.file_name() == path.file_name();
            let parts: Vec<_> =
                files.filter_map(|file| Some((split_name(&file).filter(|name| is_wanted(&name.0))?.1, file))).collect();
            if !parts.is_empty() {
                return Self::Split(path.into(), parts);
            }
        }
        Self::File(path.into())
    }

    /// As [`Self::of`] for each, but files of one `strace -ff` that a shell has listed become one.
    pub fn of_all(paths: &[PathBuf]) -> Vec<Self> {
        let mut locations = Vec::new();
        for path in paths {
            let Some((prefix, tid)) = split_name(path).filter(|_| paths.len() > 1 && is_part_of_split_log(path)) else {
                locations.push(Self::of(path));
                continue;
            };
            match locations.iter_mut().find(|known| matches!(known, Self::Split(known, _) if *known == prefix)) {
                Some(Self::Split(_, parts)) => parts.push((tid, path.clone())),
                _ => locations.push(Self::Split(prefix, vec![(tid, path.clone())])),
            }
        }
        locations
    }

    pub fn name(&self) -> String {
        match self {
            Self::Stdin => "stdin".into(),
            Self::File(path) | Self::Split(path, _) => printable(path.as_os_str().as_encoded_bytes()),
        }
    }
}

/// Counts the bytes that pass, and stops them once they outnumber those of `source` too far.
struct Counted<R> {
    input: R,
    count: Rc<Cell<u64>>,
    source: Option<Rc<Cell<u64>>>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self
            .source
            .as_ref()
            .is_some_and(|source| self.count.get() > EXPANSION_GRACE.max(source.get() * EXPANSION_LIMIT))
        {
            return Err(io::Error::other(format!(
                "it unpacks to more than {EXPANSION_LIMIT} times its size, which is the limit; unpack it first if that is right"
            )));
        }
        self.input.read(buffer).inspect(|&count| self.count.set(self.count.get() + count as u64))
    }
}

fn unzip_with_limit(input: impl Read + 'static) -> io::Result<impl Read> {
    let packed = Rc::new(Cell::new(0));
    Ok(Counted {
        input: unzip(Counted { input, count: packed.clone(), source: None })?,
        count: Rc::default(),
        source: Some(packed),
    })
}

enum Events {
    Trace(Box<Reader<BufReader<Box<dyn Read>>>>),
    Log(std::vec::IntoIter<Event>, Ending),
}

pub struct Input {
    pub name: String,
    pub header: Header,
    events: Events,
}

const NOT_A_TRACE: &str = "it is not a trace: neither a zygotrace recording nor an strace log; make one with `zygotrace record` or `strace -f -o FILE`";

impl Input {
    pub fn open(location: &Location) -> Result<Self> {
        let name = location.name();
        let open = |path: &Path| {
            File::open(path).map_err(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    anyhow::anyhow!("{error}; a trace belongs to the user who recorded it, so use sudo or chown")
                }
                _ => anyhow::anyhow!("{error}; check the path"),
            })
        };
        let input = match location {
            Location::Stdin if io::stdin().is_terminal() => {
                bail!("`-` reads a trace from stdin, which is a terminal; pipe one in, or name a file")
            }
            Location::Stdin => Self::from_reader(name.clone(), io::stdin()),
            Location::File(path) if path.is_dir() => {
                bail!("{name} is a folder with no files of `strace -ff`; name the traces in it")
            }
            Location::File(path) => open(path).and_then(|file| Self::from_reader(name.clone(), file)),
            Location::Split(_, parts) => {
                let mut importer = strace::Importer::default();
                let read = parts
                    .iter()
                    .try_for_each(|(tid, path)| importer.read(decode(unzip_with_limit(open(path)?)?)?, Some(*tid)));
                read.and_then(|()| Self::from_log(name.clone(), importer))
            }
        };
        input.with_context(|| format!("cannot read {name}"))
    }

    pub fn from_reader(name: String, input: impl Read + 'static) -> Result<Self> {
        let (magic, input) = peek(unzip_with_limit(input)?, MAGIC.len() as u64)?;
        let is_ours = MAGIC.starts_with(&magic);
        // A live stream must not be kept waiting for more than it takes to tell.
        let (start, input) = peek(input, if is_ours { 0 } else { 512 })?;
        let is_binary = start.iter().any(|&byte| matches!(byte, 1..=6 | 0x0e..=0x19));
        if !(is_ours || start.starts_with(b"\n") && is_binary) {
            let mut importer = strace::Importer::default();
            importer.read(decode(input)?, None)?;
            return Self::from_log(name, importer);
        }
        let mut reader = Reader::new(BufReader::with_capacity(1 << 16, Box::new(input) as Box<dyn Read>));
        let header = match reader.header()? {
            Some(header) => header,
            None if is_ours => host::blank_header("unknown"),
            None => bail!(NOT_A_TRACE),
        };
        Ok(Self { name, header, events: Events::Trace(Box::new(reader)) })
    }

    fn from_log(name: String, importer: strace::Importer) -> Result<Self> {
        let imported = importer.finish().context(NOT_A_TRACE)?;
        Ok(Self { name, header: imported.header, events: Events::Log(imported.events.into_iter(), imported.ending) })
    }

    /// Gives every event to `each`, and returns the time of the end and its manner.
    pub fn for_each(self, mut each: impl FnMut(Event) -> Result<()>) -> Result<(u64, Ending)> {
        match self.events {
            Events::Trace(mut reader) => {
                while let Some(event) = reader.next_event().with_context(|| format!("cannot read {}", self.name))? {
                    each(event)?;
                }
                Ok((reader.time, reader.ending()))
            }
            Events::Log(mut events, ending) => {
                let end = events.as_slice().iter().map(Event::end).max().unwrap_or(0);
                events.try_for_each(each).map(|()| (end, ending))
            }
        }
    }

    pub fn play(self, mut observe: impl FnMut(Update, &Timeline) -> Result<()>) -> Result<Ending> {
        let (mut timeline, name) = (Timeline::new(&self.header), self.name.clone());
        let mut drain = |timeline: &mut Timeline| {
            while let Some(update) = timeline.next_update() {
                observe(update, timeline)?;
            }
            Ok(())
        };
        let (time, ending) = self.for_each(|event| {
            let threads = timeline.apply(&event).map_or(0, |process| process.threads.len());
            let excess = match () {
                () if threads > THREAD_LIMIT => format!("{THREAD_LIMIT} threads in one process"),
                () if timeline.processes().len() > LIVE_PROCESS_LIMIT => format!("{LIVE_PROCESS_LIMIT} processes alive at once"),
                () if timeline.held > HELD_LIMIT => format!("{} GiB of state in its live processes", HELD_LIMIT >> 30),
                () => return drain(&mut timeline),
            };
            bail!("cannot read {name}: it has more than the limit of {excess}; it is damaged, or must be recorded in smaller parts")
        })?;
        timeline.finish(time, &ending);
        drain(&mut timeline).map(|()| ending)
    }
}

/// Is told of each process as its start ends, and whether its profile may still change.
pub type Preview<'a> = &'a mut dyn FnMut(&Judged, bool) -> io::Result<()>;

pub fn check(input: Input, rules: Rules, with_calls: bool, mut preview: Option<Preview>) -> Result<Outcome> {
    let (mut checker, name) = (Checker::new(&input.header, rules, with_calls), input.name.clone());
    let ending = input.play(|update, timeline| {
        if let Some((preview, process)) = preview.as_mut().zip(update.ended_start(timeline))
            && let Some((judged, is_provisional)) = checker.preview(process, &Startup::of(process))
        {
            preview(&judged, is_provisional)?;
        }
        if let Update::Finished(process) = update {
            let startup = Startup::of(&process);
            checker.add(process, startup);
        }
        Ok(())
    })?;
    Ok(checker.finish(name, ending))
}
