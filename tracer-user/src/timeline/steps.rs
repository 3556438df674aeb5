//! Names the steps among a process's calls.

use super::files::FileKind;
use super::{Action, Process};
use crate::event::{Call, IdForm, IdKind, Kind, Op};
use crate::text::{self, named_enum};
use zygotrace_common::constants::{CLONE_THREAD, SIGSYS};
use zygotrace_common::descriptors::class;

named_enum! {
    /// A step of specializing.
    Step as "step" {
        Fork = "fork",
        PrioBoost = "prio-boost",
        FdDetach = "fd-detach",
        FdReopen = "fd-reopen",
        Keepcaps = "keepcaps",
        CapsInherit = "caps-inherit",
        CapsBound = "caps-bound",
        Unshare = "unshare",
        MountStorage = "mount-storage",
        MountData = "mount-data",
        Cgroup = "cgroup",
        Chroot = "chroot",
        Setgroups = "setgroups",
        Rlimits = "rlimits",
        Setgid = "setgid",
        NoNewPrivs = "no-new-privs",
        Seccomp = "seccomp",
        Sched = "sched",
        Setuid = "setuid",
        Dumpable = "dumpable",
        Debug = "debug",
        CapsFinal = "caps-final",
        Setcon = "setcon",
        Name = "name",
        SigchldReset = "sigchld-reset",
        SetconSystem = "setcon-system",
        Threads = "threads",
        PrioReset = "prio-reset",
        Argv0 = "argv0",
        Binder = "binder",
    }
}

impl Step {
    /// Whether the process's safety rests on it. The others are side steps.
    pub fn is_backbone(self) -> bool {
        use Step::*;
        matches!(
            self,
            Keepcaps
                | CapsInherit
                | CapsBound
                | Unshare
                | Setgroups
                | Setgid
                | Seccomp
                | Setuid
                | CapsFinal
                | Setcon
                | SetconSystem
        )
    }
}

/// A set of steps.
#[derive(Clone, Copy, Debug, Default)]
pub struct Steps(u32);

impl Steps {
    pub fn has(self, step: Step) -> bool {
        self.0 >> step as u32 & 1 == 1
    }

    pub fn add(&mut self, step: Step) {
        self.0 |= 1 << step as u32;
    }
}

/// A run of calls that make one step.
#[derive(Clone, Debug)]
pub struct StepSpan {
    pub step: Step,
    pub start: u64,
    pub end: u64,
    /// Indexes into the process's actions. The fork, which is the parent's call, has none.
    pub actions: Vec<usize>,
}

const EINVAL: i32 = 22;

impl StepSpan {
    pub fn actions<'a>(&self, process: &'a Process) -> impl DoubleEndedIterator<Item = &'a Action> + Clone {
        self.actions.iter().map(|&index| &process.actions[index])
    }

    /// The calls that do the step's work, without those that only prepare for it.
    pub fn main_actions<'a>(&self, process: &'a Process) -> impl DoubleEndedIterator<Item = &'a Action> + Clone {
        let prepares = |action: &Action| {
            matches!(
                action.op(),
                Op::Open { .. } | Op::Close { .. } | Op::Mkdir(_) | Op::Capget(_) | Op::CloseOnExec { .. }
            )
        };
        let has_others = self.step != Step::Binder && !self.actions(process).all(prepares);
        self.actions(process).filter(move |action| !(has_others && prepares(action)))
    }

    /// The action that shows that the step did not work.
    pub fn failed_action<'a>(&self, process: &'a Process) -> Option<&'a Action> {
        let mut failed = self
            .main_actions(process)
            .filter(|action| action.call().is_some_and(|call| call.ret.is_some()) && !action.succeeded());
        let errno = |action: &Action| action.call().and_then(Call::errno).unwrap_or(0);
        match self.step {
            // The loop runs past the last capability on purpose.
            Step::CapsBound => failed.find(|action| errno(action) != EINVAL),
            // Unmounting what is not mounted is routine.
            Step::MountStorage | Step::MountData => failed.find(|action| matches!(action.op(), Op::Mount { .. })),
            Step::Cgroup if self.main_actions(process).any(|action| action.op() == Op::Write && action.succeeded()) => {
                None
            }
            Step::Cgroup => failed.find(|action| errno(action) != libc::EEXIST),
            Step::Rlimits => failed.next(),
            Step::Binder => {
                failed.find(|action| matches!(action.op(), Op::Open { .. })).filter(|_| !process.signs.has_binder)
            }
            _ if self.main_actions(process).any(Action::succeeded) => None,
            _ => failed.next(),
        }
    }

    pub fn failure<'a>(&self, process: &'a Process) -> Option<&'a Call> {
        self.failed_action(process)?.call()
    }

    /// The action that stands for the step in a report.
    pub fn key_action<'a>(&self, process: &'a Process) -> Option<&'a Action> {
        self.failed_action(process)
            .or_else(|| self.main_actions(process).find(|action| action.succeeded()))
            .or_else(|| self.main_actions(process).next())
    }

    /// The step's call with its arguments and result, on one line.
    pub fn describe(&self, process: &Process) -> String {
        let Some(action) = self.key_action(process) else {
            return process
                .origin
                .as_ref()
                .and_then(|origin| origin.call.as_ref())
                .map_or("fork".into(), ToString::to_string);
        };
        let others = self.main_actions(process).count() - 1;
        let left = self.actions(process).next_back().and_then(|last| last.after.bounding);
        match (self.step, left) {
            (Step::CapsBound, Some(left)) if action.succeeded() => {
                format!(
                    "prctl(PR_CAPBSET_DROP) {} times, leaving {}",
                    others + 1,
                    crate::event::names::capabilities(left)
                )
            }
            _ => {
                let file = action
                    .replaced
                    .as_ref()
                    .or(action.file.as_ref())
                    .map(|file| format!(" [{}]", file.path))
                    .unwrap_or_default();
                let more =
                    if others > 0 { format!(", and {}", text::count(others, "more call")) } else { String::new() };
                format!("{}{file}{more}", action.event)
            }
        }
    }
}

/// The index of the signal that the process went on to die of. What follows it is the crash handler's work.
pub fn fatal_signal(process: &Process) -> Option<usize> {
    let death = process.end.and_then(|end| end.signal());
    let exited_well = process.end.is_some_and(|end| end.code() == Some(0));
    let find = |wanted: &dyn Fn(u32) -> bool| {
        process
            .actions
            .iter()
            .position(|action| matches!(&action.event.kind, Kind::Signal(signal) if wanted(signal.number)))
    };
    let gave_up = |number| {
        !exited_well
            && (number == libc::SIGABRT as u32
                || number == SIGSYS && process.end.is_some() && !process.signs.has_threads)
    };
    find(&|number| Some(number) == death).or_else(|| find(&gave_up))
}

/// The steps of the main thread, in order.
pub fn name_steps(process: &Process) -> Vec<StepSpan> {
    let actions = &process.actions[..fatal_signal(process).unwrap_or(process.actions.len())];
    let mut labels: Vec<Option<Step>> = vec![None; actions.len()];
    let mut namer = Namer::default();
    // An open belongs to the step that its descriptor is then used for.
    let mut opens: Vec<(u32, usize)> = Vec::new();
    for (index, action) in actions.iter().enumerate().filter(|(_, action)| action.on_main_thread) {
        if matches!(action.event.kind, Kind::Exec(_)) {
            if namer.seen.has(Step::Setuid) || process.request.is_some() {
                break;
            }
            // What came before belongs to another program, unless this is all that it did.
            if actions[index..].iter().any(|later| matches!(later.op(), Op::SetIds(_))) {
                (namer, labels) = (Namer::default(), vec![None; actions.len()]);
                continue;
            }
            break;
        }
        labels[index] = namer.name(action);
        let Some(call) = action.call() else { continue };
        match call.op() {
            Op::Open { .. } if call.succeeded() => {
                let fd = call.ret.unwrap_or_default() as u32;
                opens.retain(|open| open.0 != fd);
                opens.push((fd, index));
            }
            Op::Dup { .. } | Op::Write | Op::Close { .. } => {
                if let Some(&(_, open)) = opens.iter().find(|open| open.0 == call.fd()) {
                    let is_next = labels[open + 1..index]
                        .iter()
                        .flatten()
                        .all(|&between| Some(between) == labels[index].or(labels[open]));
                    match (labels[open], labels[index]) {
                        (None, Some(step)) if is_next => labels[open] = Some(step),
                        (Some(step), None) if is_next && matches!(call.op(), Op::Close { .. }) => {
                            labels[index] = Some(step)
                        }
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }
    spans(process, &labels)
}

fn spans(process: &Process, labels: &[Option<Step>]) -> Vec<StepSpan> {
    let mut spans: Vec<StepSpan> = Vec::with_capacity(24);
    if let Some(origin) = &process.origin {
        let first_call = process.actions.first().map_or(u64::MAX, |action| action.event.time);
        let end = origin.first_ran.unwrap_or(origin.at).min(first_call).max(origin.began());
        spans.push(StepSpan { step: Step::Fork, start: origin.began(), end, actions: Vec::new() });
    }
    for (index, step) in labels.iter().enumerate().filter_map(|(index, label)| Some((index, (*label)?))) {
        let event = &process.actions[index].event;
        // A new thread is noted when the kernel makes it. The clone call around that comes next.
        let is_clone = |next: &&Action| step == Step::Threads && next.op() == Op::Clone;
        let event = process.actions[index + 1..]
            .iter()
            .find(|next| next.on_main_thread)
            .filter(is_clone)
            .map_or(event, |next| &next.event);
        match spans.last_mut() {
            Some(last) if last.step == step => {
                last.end = last.end.max(event.end());
                last.actions.push(index);
            }
            last => {
                let start = event.time.max(last.map_or(0, |last| last.end));
                spans.push(StepSpan { step, start, end: event.end().max(start), actions: vec![index] });
            }
        }
    }
    spans
}

#[derive(Default)]
struct Namer {
    seen: Steps,
    last: Option<Step>,
    has_set_context: bool,
    /// The app is running: it has changed its uid, and then made a thread or opened binder.
    is_over: bool,
}

impl Namer {
    fn name(&mut self, action: &Action) -> Option<Step> {
        let step = self.classify(action)?;
        let is_repeat = self.seen.has(step) && self.last != Some(step);
        let is_wanted = match step {
            Step::Threads => !self.is_over && self.last != Some(step),
            Step::PrioReset | Step::Argv0 | Step::Name | Step::SigchldReset => !self.seen.has(step),
            Step::Binder => !is_repeat,
            // Once the app runs, these calls are its own. One that never came before is a step that is late.
            _ if self.is_over => !self.seen.has(step) && (step.is_backbone() || step == Step::Cgroup),
            _ => true,
        };
        if is_wanted {
            self.seen.add(step);
            self.last = Some(step);
            if matches!(step, Step::Threads | Step::Binder) || step.is_backbone() {
                self.is_over = !step.is_backbone() && self.seen.has(Step::Setuid);
            }
        }
        is_wanted.then_some(step)
    }

    fn classify(&mut self, action: &Action) -> Option<Step> {
        let call = match &action.event.kind {
            Kind::Fork { flags } => return (flags & CLONE_THREAD != 0).then_some(Step::Threads),
            Kind::Call(call) => call,
            _ => return None,
        };
        let seen = self.seen;
        let has_begun = [Step::Keepcaps, Step::CapsBound, Step::Unshare, Step::Setgroups, Step::Setgid, Step::Setuid]
            .into_iter()
            .any(|step| seen.has(step));
        let has_dropped = seen.has(Step::Setuid) || seen.has(Step::CapsFinal);
        Some(match call.op() {
            Op::KeepCaps(true) => Step::Keepcaps,
            Op::SetSecurebits(bits) if bits & 0x10 != 0 => Step::Keepcaps,
            // The capset that gives up capabilities is the final one, wherever it comes.
            Op::Capset(sets) => {
                let gives_up =
                    sets.zip(action.before.permitted()).is_some_and(|(sets, before)| before & !sets.permitted != 0);
                if seen.has(Step::Setuid) || gives_up && (seen.has(Step::CapsInherit) || !keeps_most(sets)) {
                    Step::CapsFinal
                } else {
                    Step::CapsInherit
                }
            }
            Op::DropBounding(_) => Step::CapsBound,
            Op::Unshare(flags) if flags & zygotrace_common::constants::CLONE_NEWNS != 0 => Step::Unshare,
            Op::Mount { target } | Op::Unmount { target } => {
                let is_data = seen.has(Step::MountData) && target != b"/storage"
                    || target.windows(5).any(|part| part == b"/data");
                if is_data { Step::MountData } else { Step::MountStorage }
            }
            Op::ChangeRoot => Step::Chroot,
            Op::Mkdir(path) if is_app_cgroup(path) => Step::Cgroup,
            Op::SetGroups => Step::Setgroups,
            Op::SetLimit { resource: 4, .. } if has_dropped => Step::Debug,
            Op::SetLimit { .. } if has_begun => Step::Rlimits,
            Op::SetIds(change) if change.form == IdForm::Filesystem => return None,
            Op::SetIds(change) => {
                let step = if change.kind == IdKind::User { Step::Setuid } else { Step::Setgid };
                // Failing to get root back is how a program proves its drop.
                return (!(seen.has(Step::Setuid) && change.target() == Some(0) && !call.succeeded())).then_some(step);
            }
            Op::NoNewPrivs => Step::NoNewPrivs,
            Op::Seccomp { .. } => Step::Seccomp,
            Op::SetPriority(_) | Op::SetScheduler if !has_begun => Step::PrioBoost,
            Op::SetPriority(_) if has_dropped => Step::PrioReset,
            Op::SetScheduler | Op::SetTimerSlack if has_begun => Step::Sched,
            Op::GetDumpable | Op::SetDumpable(0) => Step::Dumpable,
            Op::SetDumpable(_) | Op::SetPtracer => Step::Debug,
            Op::SetName(_) if has_dropped && (seen.has(Step::Name) || self.is_over) => Step::Argv0,
            Op::SetName(_) if has_dropped => Step::Name,
            Op::SigchldHandler(0) if has_begun => Step::SigchldReset,
            Op::Open { .. } | Op::Ioctl(_) if call.class == class::BINDER => {
                return (!matches!(call.op(), Op::Ioctl(command) if command as u16 == zygotrace_common::constants::BINDER_WRITE_READ)).then_some(Step::Binder);
            }
            Op::Open { path, .. } if call.class == class::CGROUP && is_app_cgroup(path) => Step::Cgroup,
            Op::Write => match call.class {
                class::CONTEXT
                    if self.has_set_context
                        && action.before.context.as_deref().is_some_and(|context| context.contains("_startup")) =>
                {
                    Step::SetconSystem
                }
                class::CONTEXT => {
                    self.has_set_context |= call.succeeded();
                    Step::Setcon
                }
                class::CGROUP
                    if is_app_cgroup(action.path().as_bytes())
                        || !seen.has(Step::Setgid) && !seen.has(Step::Cgroup) =>
                {
                    Step::Cgroup
                }
                class::CGROUP | class::SCHEDULER if has_begun => Step::Sched,
                _ => return None,
            },
            Op::Dup { .. } if !has_begun => {
                let is_null = action.file.as_ref().is_some_and(|file| file.kind == FileKind::Null);
                let replaced = action.replaced.as_ref().filter(|file| file.is_inherited).map(|file| file.kind);
                match replaced {
                    Some(FileKind::Server) if !seen.has(Step::FdReopen) => Step::FdDetach,
                    // A socket that was made by socketpair is unknown here.
                    None if is_null && !seen.has(Step::FdReopen) => Step::FdDetach,
                    _ => replaced.map(|_| Step::FdReopen)?,
                }
            }
            Op::Close { .. }
                if !has_begun
                    && action.file.as_ref().is_some_and(|file| file.is_inherited && file.kind == FileKind::Server) =>
            {
                return (!seen.has(Step::FdReopen)).then_some(Step::FdDetach);
            }
            _ => return None,
        })
    }
}

/// Whether the sets are still nearly those of root.
fn keeps_most(sets: Option<crate::event::CapabilitySets>) -> bool {
    sets.is_some_and(|sets| sets.permitted.count_ones() > 24)
}

fn is_app_cgroup(path: &[u8]) -> bool {
    path.windows(5).any(|part| part == b"/uid_")
}
