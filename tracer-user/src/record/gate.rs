//! Once a recording is told to end, keeps new processes out of it while those in mid-specialization finish.

use crate::event::{Event, Kind};
use rustc_hash::FxHashSet;
use zygotrace_common::constants::CLONE_THREAD;

#[derive(Default)]
pub struct Gate {
    pub is_closed: bool,
    /// Forks that came too late, by thread and time, and the processes that they made.
    forks: FxHashSet<(u32, u64)>,
    pids: FxHashSet<u32>,
}

impl Gate {
    pub fn admits(&mut self, event: &Event) -> bool {
        match event.kind {
            _ if !self.is_closed => true,
            Kind::Fork { flags } if flags & CLONE_THREAD == 0 && !event.after_gap => {
                !self.forks.insert((event.tid, event.time))
            }
            Kind::Start(start) if self.forks.remove(&(start.parent_tid, start.forked_at)) => {
                self.pids.insert(event.pid);
                false
            }
            _ => !self.pids.contains(&event.pid),
        }
    }
}
