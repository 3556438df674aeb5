//! The eBPF backend: loads the probes, tells them what to watch, and reads their records.

mod btf;
mod buffers;

use super::translate::Translator;
use super::{Source, snapshot};
use crate::event::{Event, Kind};
use crate::trace::Ending;
use anyhow::{Context, Result, anyhow, bail};
use aya::maps::{Array, HashMap, Map, MapData};
use aya::programs::RawTracePoint;
use aya::{Ebpf, EbpfLoader};
use buffers::Reader;
use bytemuck::Zeroable;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;
use zygotrace_common::probe::{NAMESPACE_DEPTH, Offsets, Process, Route, Settings};
use zygotrace_common::syscall::{self, Abi, NUMBER_LIMIT, Sys};

/// Those that clean up come first, and those that begin to watch a task last.
const TRACEPOINTS: [&str; 7] = [
    "sched_process_exit",
    "signal_generate",
    "signal_deliver",
    "sched_process_fork",
    "sys_exit",
    "sched_process_exec",
    "sys_enter",
];
const ROOT_PID_NAMESPACE: u64 = 0xefff_fffc;
const BPF_NOEXIST: u64 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Buffers {
    Ring,
    Perf,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub buffer_size: u32,
    pub tasks: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self { buffer_size: 8 << 20, tasks: 32_768 }
    }
}

/// Lets aya copy a value that bytemuck has shown to be plain data.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: `bytemuck::Pod` promises all that `aya::Pod` asks for.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

pub struct Probes {
    /// Dropping it detaches the programs.
    programs: Option<Ebpf>,
    reader: Reader,
    routes: Array<MapData, Plain<Route>>,
    generation: u8,
    processes: HashMap<MapData, u64, Plain<Process>>,
    lost: Array<MapData, u64>,
    translator: Translator,
    snapshots: Vec<Event>,
    has_backlog: bool,
}

fn page_size() -> usize {
    procfs::page_size() as usize
}

fn object(buffers: Buffers) -> &'static [u8] {
    match buffers {
        Buffers::Ring => aya::include_bytes_aligned!("../../../probes/ring.o"),
        Buffers::Perf => aya::include_bytes_aligned!("../../../probes/legacy.o"),
    }
}

/// aya's errors repeat their causes, and can hold the whole log of the verifier.
fn shorten(error: anyhow::Error) -> anyhow::Error {
    tracing::debug!("{error:?}");
    let cause = error.root_cause().to_string();
    let is_refusal = error
        .root_cause()
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied);
    let context =
        super::host::read_small("/proc/self/attr/current").filter(|context| is_refusal && context.contains(':'));
    let domain = context.map(|context| format!(", in SELinux context {context}")).unwrap_or_default();
    if error.chain().count() == 1 {
        error
    } else {
        anyhow!("{error}: {}{domain}", cause.lines().next().unwrap_or_default())
    }
}

fn load_object(buffers: Buffers, limits: Limits) -> Result<Ebpf> {
    let mut loader = EbpfLoader::new();
    loader.btf(None).map_max_entries("TASKS", limits.tasks).map_max_entries("PROCESSES", limits.tasks.div_ceil(2));
    if buffers == Buffers::Ring {
        loader.map_max_entries("EVENTS", limits.buffer_size.max(page_size() as u32).next_power_of_two());
    }
    loader.load(object(buffers)).context("the kernel refuses a BPF map")
}

fn program<'a>(programs: &'a mut Ebpf, name: &str) -> Result<&'a mut RawTracePoint> {
    Ok(programs.program_mut(name).with_context(|| format!("the probes have no program {name}"))?.try_into()?)
}

/// Loads the fastest program for `tracepoint` that this kernel can run, and returns its name.
fn load_probe(programs: &mut Ebpf, tracepoint: &str) -> Result<String> {
    let mut load = |name: String| anyhow::Ok(program(programs, &name)?.load().map(|()| name)?);
    load(format!("{tracepoint}_{}", std::env::consts::ARCH))
        .or_else(|_| load(tracepoint.into()))
        .inspect(|name| tracing::debug!("loaded the probe {name}"))
        .with_context(|| format!("the kernel refuses the {tracepoint} probe"))
}

fn routes(generation: u8) -> impl Iterator<Item = Route> {
    // An old mark must never pass for a new one, so the last value is written and not believed.
    let (ignored_mark, trusted_mark) =
        if generation < 0x7f { (0x80 | generation, 0x80 | generation) } else { (0x80, 0xff) };
    let native = if cfg!(target_arch = "aarch64") { Abi::Arm64 } else { Abi::X86_64 };
    (0..NUMBER_LIMIT as u64).map(move |number| {
        let [native, compat] =
            [native, native.compat()].map(|abi| syscall::lookup(abi, number).map_or(Sys::Unrecorded, |row| row.sys));
        // 64-bit code can make 32-bit calls, but it is worth slowing it down only for those that change credentials.
        let wakes_native = (native.outlasts_start() || compat.changes_credentials()).into();
        Route {
            native: native as u8,
            compat: compat as u8,
            ignored_mark,
            trusted_mark,
            wakes_native,
            wakes_compat: (native.changes_credentials() || compat.outlasts_start()).into(),
        }
    })
}

fn settings(buffers: Buffers, discovers_zygotes: bool) -> Result<Settings> {
    if !cfg!(any(target_arch = "x86_64", target_arch = "aarch64")) {
        bail!("the probes know only x86_64 and arm64");
    }
    // A kernel without PID namespaces has no such file.
    let namespace =
        std::fs::metadata("/proc/self/ns/pid").map(|file| file.ino()).ok().filter(|&inode| inode != ROOT_PID_NAMESPACE);
    let offsets = if buffers == Buffers::Ring || namespace.is_some() { btf::offsets() } else { None };
    if namespace.is_some() && offsets.is_none() {
        bail!(
            "inside a PID namespace the probes need the kernel's BTF to learn pids, and /sys/kernel/btf/vmlinux is not there"
        );
    }
    let offsets = offsets.unwrap_or_default();
    Ok(Settings {
        pid_namespace: namespace.unwrap_or(0) as u32,
        // The perf path is held to what an old kernel gives, so that it is tested as it will run.
        offsets: if buffers == Buffers::Ring {
            offsets
        } else {
            Offsets { task_exit_code: 0, task_cred: 0, ..offsets }
        },
        is_arm64: cfg!(target_arch = "aarch64").into(),
        discovers_zygotes: discovers_zygotes.into(),
        padding: 0,
    })
}

impl Probes {
    pub fn load(buffers: Buffers, limits: Limits, discovers_zygotes: bool) -> Result<Self> {
        Self::try_load(buffers, limits, discovers_zygotes).map_err(shorten)
    }

    fn try_load(buffers: Buffers, limits: Limits, discovers_zygotes: bool) -> Result<Self> {
        let settings = settings(buffers, discovers_zygotes)?;
        let mut programs = load_object(buffers, limits)?;
        let names =
            TRACEPOINTS.iter().map(|tracepoint| load_probe(&mut programs, tracepoint)).collect::<Result<Vec<_>>>()?;
        let mut map = |name: &str| -> Result<Map> {
            programs.take_map(name).with_context(|| format!("the probes have no map {name}"))
        };
        Array::try_from(map("SETTINGS")?)?.set(0, Plain(settings), 0)?;
        let mut probes = Self {
            reader: if buffers == Buffers::Ring {
                Reader::ring(map("EVENTS")?)?
            } else {
                Reader::perf(map("EVENTS")?, limits.buffer_size)?
            },
            routes: map("SYSCALLS")?.try_into()?,
            generation: 0,
            processes: map("PROCESSES")?.try_into()?,
            lost: map("LOST")?.try_into()?,
            translator: Translator::default(),
            snapshots: Vec::new(),
            has_backlog: false,
            programs: None,
        };
        probes.look_again()?;
        for (name, tracepoint) in names.iter().zip(TRACEPOINTS) {
            program(&mut programs, name)?
                .attach(tracepoint)
                .with_context(|| format!("the kernel refuses to attach to {tracepoint}"))?;
        }
        probes.programs = Some(programs);
        if settings.pid_namespace != 0 {
            probes.require_own_pid()?;
        }
        Ok(probes)
    }

    /// Shows that the probes can find pids of our namespace, by watching ourselves for one call.
    fn require_own_pid(&mut self) -> Result<()> {
        let pid = std::process::id().into();
        self.seed(pid, Process::zeroed())?;
        let _ = std::fs::File::open("/");
        let is_found = self.processes.get(&pid, 0)?.0.threads > 0;
        self.processes.remove(&pid)?;
        self.reader.drain(&mut self.translator, &mut Vec::new());
        if !is_found {
            bail!("this PID namespace is nested more than {NAMESPACE_DEPTH} deep");
        }
        Ok(())
    }

    fn seed(&mut self, key: u64, process: Process) -> Result<()> {
        self.processes.insert(key, Plain(process), BPF_NOEXIST)?;
        self.look_again()
    }

    /// Makes the probes forget which threads are not watched.
    fn look_again(&mut self) -> Result<()> {
        self.generation = self.generation.saturating_add(1);
        Ok(routes(self.generation).zip(0..).try_for_each(|(route, number)| self.routes.set(number, Plain(route), 0))?)
    }
}

/// Puts a snapshot before the exec of each zygote among `events[from..]` that the probes found by themselves.
fn add_discovered(events: &mut Vec<Event>, from: usize) {
    for index in (from..events.len()).rev() {
        let Event { time, pid, kind: Kind::Exec(ref exec), .. } = events[index] else { continue };
        if exec.old_tid == 0 {
            // One that has crashed already has no more to show.
            events
                .insert(index, Event { time, ..snapshot::event(pid, snapshot::take(pid, false).unwrap_or_default()) });
        }
    }
}

/// How often the kernel left out a probe because it was running on that CPU already, as can happen where probes are
/// preempted. Nothing rests on the probe for a signal's sending, which an interrupt can enter twice on any kernel.
fn skipped_runs(programs: &Ebpf) -> u64 {
    let skipped = |program: &aya::programs::Program| {
        let info = super::host::read_small(format!("/proc/self/fdinfo/{}", program.fd().ok()?.as_fd().as_raw_fd()))?;
        info.lines().find_map(|line| line.strip_prefix("recursion_misses:"))?.trim().parse::<u64>().ok()
    };
    programs.programs().filter(|(name, _)| *name != "signal_generate").filter_map(|(_, program)| skipped(program)).sum()
}

impl Source for Probes {
    fn name(&self) -> &'static str {
        if matches!(self.reader, Reader::Ring(_)) { "ebpf" } else { "ebpf-perf" }
    }

    fn watch(&mut self, pid: u32, is_launched: bool) -> Result<()> {
        let watch = snapshot::watch(&snapshot::take(pid, is_launched)?);
        if self.processes.get(&pid.into(), 0).is_ok() {
            return Ok(());
        }
        self.seed(pid.into(), Process { watch, pid, ..Process::zeroed() })
            .context("the table of watched tasks is full; raise --max-tasks")?;
        // Taken again now that nothing can be missed. If the process is gone, its pid must not stay watched.
        let snapshot = snapshot::take(pid, is_launched).inspect_err(|_| drop(self.processes.remove(&pid.into())))?;
        self.snapshots.push(snapshot::event(pid, snapshot));
        Ok(())
    }

    fn poll(&mut self, events: &mut Vec<Event>) -> Result<()> {
        events.append(&mut self.snapshots);
        let from = events.len();
        self.has_backlog = self.reader.drain(&mut self.translator, events);
        add_discovered(events, from);
        Ok(())
    }

    fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    fn pids(&mut self) -> Vec<u32> {
        self.processes.iter().flatten().map(|(_, process)| process.0.pid).filter(|&pid| pid != 0).collect()
    }

    fn is_idle(&mut self) -> bool {
        self.processes.keys().next().is_none()
    }

    fn lost(&mut self) -> u64 {
        self.lost.get(&0, 0).unwrap_or(u64::MAX).saturating_add(self.programs.as_ref().map_or(0, skipped_runs))
    }

    fn stop(&mut self, events: &mut Vec<Event>) -> Result<Ending> {
        // The probes detach one by one, and in between would tell half of a story. So the trace ends here.
        let (end, lost) = (super::now(), self.lost());
        self.programs = None;
        let from = events.len();
        self.poll(events)?;
        while self.has_backlog {
            self.poll(events)?;
        }
        let late = events.split_off(from);
        events.extend(late.into_iter().filter(|event| event.end() <= end));
        Ok(Ending { lost, defect: None })
    }
}

/// Attaches probes that return at once to both syscall tracepoints, for as long as the result lives.
pub fn attach_idle() -> Result<Ebpf> {
    let mut programs = load_object(Buffers::Ring, Limits { buffer_size: 0, tasks: 1 })?;
    let idle = program(&mut programs, "idle")?;
    idle.load()?;
    for tracepoint in ["sys_enter", "sys_exit"] {
        idle.attach(tracepoint)?;
    }
    Ok(programs)
}
