//! The set of watched tasks.

use crate::kernel;
use crate::maps::{self, PROCESSES, TASKS};
use aya_ebpf::programs::RawTracePointContext;
use zygotrace_common::call::RawCall;
use zygotrace_common::memory::Memory;
use zygotrace_common::probe::{Process, Settings};
use zygotrace_common::record::{Record, kind};

/// Bits of a thread's byte in `MARKS`. 0 means that the probes have not met the thread yet.
pub mod mark {
    pub const WATCHED: u8 = 1;
    /// It is inside a call that is recorded at its exit.
    pub const IN_CALL: u8 = 2;
    /// Its start has ended.
    pub const QUIET: u8 = 4;
    pub const COMPAT: u8 = 8;
    /// It is about to return from a successful exec.
    pub const AFTER_EXEC: u8 = 16;
    /// Telling user space that it started has been tried.
    pub const ANNOUNCED: u8 = 32;
    /// It is not watched. The other bits then say as of when.
    pub const IGNORED: u8 = 0x80;
}

#[repr(C)]
pub struct Task {
    pub call: RawCall,
    /// Its key in `PROCESSES`.
    pub process: u64,
    /// When it was forked, until user space has been told that it started.
    pub forked_at: u64,
    pub parent_tid: u32,
    /// Its ids in the tracer's PID namespace, or 0 before it has run.
    pub pid: u32,
    pub tid: u32,
    /// The last signal sent to it that can kill. When one does, the thread itself sees only SIGKILL.
    pub last_sent: u32,
    /// The signal that it is dying of.
    pub fatal_signal: u32,
    pub has_reported_exit: u32,
}

/// The running task, when it is watched.
pub struct Current<'a> {
    pub task: &'a mut Task,
    pub process: &'a mut Process,
}

/// Adds a task of `process`. A full table counts as loss.
#[inline(always)]
pub fn add(address: u64, key: u64, process: &mut Process, parent_tid: u32, forked_at: u64) -> bool {
    // SAFETY: zero is a valid value of every field, and 4.19 wants the padding written too.
    let mut task: Task = unsafe { core::mem::zeroed() };
    (task.process, task.parent_tid, task.forked_at) = (key, parent_tid, forked_at);
    let is_added = TASKS.insert(address, &task, 0).is_ok();
    if is_added {
        kernel::add_atomically(&mut process.threads, 1);
    } else {
        maps::count_loss();
        process.watch.has_gap = 1;
    }
    is_added
}

impl Task {
    #[inline(always)]
    pub fn running<'a>() -> Option<&'a mut Self> {
        maps::value(TASKS.get_ptr_mut(kernel::current_task()))
    }
}

impl<'a> Current<'a> {
    #[inline(always)]
    pub fn of(task: &'a mut Task) -> Option<Self> {
        Some(Self { process: maps::value(PROCESSES.get_ptr_mut(task.process))?, task })
    }

    /// Finds a task that the probes have met.
    #[inline(always)]
    pub fn known() -> Option<Self> {
        Self::of(Task::running()?)
    }

    /// Finds out whether a task that they have not met is watched: because a watched one forked
    /// it, or because user space attached to its process.
    #[inline(always)]
    pub fn meet(settings: &Settings) -> Option<Self> {
        let ids = kernel::local_ids(settings);
        let (address, pid) = (kernel::current_task(), ids >> 32);
        if TASKS.get_ptr(address).is_none() {
            add(address, pid, maps::value(PROCESSES.get_ptr_mut(pid))?, 0, 0);
        }
        let current = Self::known()?;
        (current.task.pid, current.task.tid, current.process.pid) = (pid as u32, ids as u32, pid as u32);
        Some(current)
    }

    /// Tells user space that a new task has run, if that is still owed. Nothing of a task is sent
    /// before this, or a reused pid could join two processes.
    #[inline(always)]
    pub fn announce(&mut self, context: &RawTracePointContext, record: &mut Record) {
        if self.task.forked_at != 0 {
            record.begin(kind::START, kernel::now());
            record.head.args[0] = self.task.parent_tid.into();
            record.head.args[1] = self.task.forked_at;
            if self.submit(context, record) {
                self.task.forked_at = 0;
            }
        }
    }

    /// Sends a record of this task, or counts it as lost.
    #[inline(always)]
    pub fn send(&mut self, context: &RawTracePointContext, record: &mut Record) {
        kernel::UserMemory.converge();
        if self.task.forked_at != 0 || !self.submit(context, record) {
            maps::count_loss();
            self.process.watch.has_gap = 1;
        }
    }

    #[inline(always)]
    fn submit(&mut self, context: &RawTracePointContext, record: &mut Record) -> bool {
        let after_gap = self.process.watch.has_gap;
        (record.head.pid, record.head.tid, record.head.after_gap) = (self.task.pid, self.task.tid, after_gap);
        let is_sent = maps::submit(context, record);
        if is_sent && after_gap != 0 {
            self.process.watch.has_gap = 0;
        }
        is_sent
    }

    /// Removes the task, and its process with the last of its threads.
    #[inline(always)]
    pub fn remove(self) {
        if self.task.forked_at != 0 {
            // Its start was never sent.
            maps::count_loss();
        }
        // An attached process may have threads that the probes have not met, but none outlasts both.
        if self.task.pid == self.task.tid {
            self.process.has_lost_leader = 1;
        }
        kernel::add_atomically(&mut self.process.threads, -1);
        if self.process.threads == 0 && self.process.has_lost_leader != 0 {
            let _ = PROCESSES.remove(self.task.process);
        }
        let _ = TASKS.remove(kernel::current_task());
    }
}
