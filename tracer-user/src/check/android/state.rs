//! The state in which a process begins its own work, and whether it stays that way.

use crate::check::case::Case;
use crate::check::finding::Finding;
use crate::check::rule::{Rule, Severity};
use crate::config::Capability;
use crate::event::{Kind, Op, Selinux, names};
use crate::text;
use crate::timeline::{Action, Credentials, FileKind, Files, Role, Step, USER_RANGE, fatal_signal};
use zygotrace_common::descriptors::class;

/// The app ids that a child zygote may give out when its request names no range.
const ISOLATED_IDS: [u32; 2] = [90_000, 99_999];

struct Final<'a> {
    /// The index of the first thread, binder or exec after the backbone, or else of the end.
    index: usize,
    credentials: &'a Credentials,
}

pub fn check(case: &mut Case) {
    let process = case.process;
    let actions = &process.actions[..fatal_signal(process).unwrap_or(process.actions.len())];
    let backbone = case.startup.steps.iter().filter(|span| span.step.is_backbone());
    let from = backbone.filter_map(|span| span.actions.last()).max().map_or(0, |last| last + 1);
    let is_end = |action: &Action| {
        action.on_main_thread
            && (action.starts_thread() || opens_binder(action) || matches!(action.event.kind, Kind::Exec(_)))
    };
    let index = actions.iter().skip(from).position(is_end).map_or(actions.len(), |offset| from + offset);
    // What was lost may have been the rest of a step.
    if index == actions.len() && !process.has_all_actions() {
        return;
    }
    let credentials = actions[..index]
        .iter()
        .rfind(|action| action.on_main_thread)
        .map_or(process.credentials(), |action| &action.after);
    let end = Final { index, credentials };

    check_ids(case, &end);
    check_request(case, &end);
    check_groups(case, &end);
    check_capabilities(case, &end);
    check_context(case, &end);
    check_files(case, actions);
    check_sigchld(case, actions);
    check_unexpected_changes(case, &end);
    check_regain(case, &end);
    if case.role == Role::SystemServer {
        check_system_server(case, &end);
    }
    if case.profile.inherits_seccomp
        && !credentials.has_seccomp
        && case.selinux() != Selinux::Permissive
        && case.header.log.is_none()
    {
        let finding = Finding::new(
            Rule::MissingStep,
            "the zygote passed on no seccomp filter",
            "a filter, loaded by the zygote at boot",
            "none",
        );
        case.report(finding.at(Step::Seccomp).weighing(Severity::Warning));
    }
    let is_known = credentials.uid.is_known()
        && credentials.gid.is_known()
        && credentials.capabilities.is_some()
        && credentials.bounding.is_some();
    if !is_known || credentials.groups.is_none() && case.has(Step::Setgroups) {
        case.judgement.doubt("the trace does not show all of the credentials that it ended with");
    }
}

fn opens_binder(action: &Action) -> bool {
    action.call().is_some_and(|call| call.class == class::BINDER && call.succeeded())
}

fn check_ids(case: &mut Case, end: &Final) {
    let signs = &case.process.signs;
    for (step, kind, ids, tried) in
        [(Step::Setuid, "uid", end.credentials.uid, signs.uid), (Step::Setgid, "gid", end.credentials.gid, signs.gid)]
    {
        let request = case
            .process
            .request
            .as_ref()
            .and_then(|request| if step == Step::Setuid { request.uid } else { request.gid });
        // Only a factory test runs as root, and then with both ids.
        let is_meant_root = request.map_or(signs.uid == Some(0) && signs.gid == Some(0), |asked| asked == 0);
        let target = tried.filter(|&id| id != 0 || is_meant_root).or(request).or(case.process.target_uid());
        let wrong = ["real", "effective", "saved", "filesystem"]
            .into_iter()
            .zip(ids.all())
            .filter_map(|(name, id)| Some((name, id?)));
        let wrong: Vec<_> = wrong.filter(|&(_, id)| Some(id) != target || id == 0 && !is_meant_root).collect();
        let Some(&(_, id)) = wrong.first().filter(|_| !case.is_explained(step)) else { continue };
        let which = if wrong.len() == 4 {
            "every".into()
        } else {
            format!("the {}", text::join(wrong.iter().map(|it| it.0), " and "))
        };
        let message =
            if id == 0 { format!("{which} {kind} is still 0") } else { format!("{which} {kind} is not the target") };
        let expected = target
            .filter(|&id| id != 0)
            .map_or(format!("one {kind} that is not 0"), |id| format!("real, effective and saved {kind} {id}"));
        let calls = case.spans(step).flat_map(|span| span.actions(case.process)).take(4);
        case.report(
            Finding::new(Rule::IdsIncomplete, message, expected, format!("{kind} {ids}")).at(step).showing(calls),
        );
    }
}

fn check_request(case: &mut Case, end: &Final) {
    let (process, credentials) = (case.process, end.credentials);
    if let Some(uid) =
        credentials.uid.effective.filter(|_| case.is_under_child_zygote() && !case.is_explained(Step::Setuid))
    {
        let range = process.origin.as_ref().map(|origin| origin.uid_range).unwrap_or_default();
        let [first, last] = [0, 1].map(|end| range[end].unwrap_or(ISOLATED_IDS[end]));
        // The WebView zygote serves every user, and its range is one of app ids.
        if !(first..=last).contains(&uid) && !(first..=last).contains(&(uid % USER_RANGE)) {
            let finding = Finding::new(
                Rule::UidOutOfRange,
                "the uid is outside the child zygote's range",
                format!("a uid from {first} to {last}"),
                format!("uid {uid}"),
            );
            case.report(finding.at(Step::Setuid).showing(case.call_of(Step::Setuid)));
        }
    }
    let Some(request) = &process.request else { return };
    let mut compare = |step, what: &str, asked: Option<String>, got: Option<String>| {
        if let Some((asked, got)) = asked.zip(got).filter(|(asked, got)| asked != got && !case.is_explained(step)) {
            let finding = Finding::new(
                Rule::RequestMismatch,
                format!("the process did not get the {what} of its request"),
                format!("{what} {asked}"),
                format!("{what} {got}"),
            );
            case.report(finding.at(step).showing(case.call_of(step)));
        }
    };
    let id = |id: Option<u32>| id.map(|id| id.to_string());
    let set = |groups: &[u32]| format!("{:?}", groups.iter().collect::<std::collections::BTreeSet<_>>());
    compare(Step::Setuid, "uid", id(request.uid), id(credentials.uid.effective));
    compare(Step::Setgid, "gid", id(request.gid), id(credentials.gid.effective));
    // With no groups in the request, the zygote's stay or go. Any other is one too many.
    let inherited = process.origin.as_ref().and_then(|origin| origin.inherited.groups.as_deref());
    let has_own = credentials
        .groups
        .as_deref()
        .zip(inherited)
        .is_some_and(|(groups, inherited)| groups.iter().any(|group| !inherited.contains(group)));
    let asked =
        request.groups.as_deref().filter(|groups| !groups.is_empty()).or((has_own && !request.is_cut).then_some(&[]));
    compare(Step::Setgroups, "groups", asked.map(set), credentials.groups.as_deref().map(set));
    for &(resource, asked) in &request.limits {
        let set_to = |action: &Action| match action.op() {
            Op::SetLimit { resource: changed, limits } if changed == resource && action.succeeded() => Some(limits),
            _ => None,
        };
        // The debug step may lower the core limit afterwards, so any call with the right values counts.
        let mut got = process.actions.iter().filter_map(set_to);
        let is_observable = crate::check::sequence::is_observable(case.header, Step::Rlimits);
        let is_same =
            |limits: [u64; 2]| limits == asked || limits.map(|limit| limit as u32) == asked.map(|limit| limit as u32);
        if is_observable && !got.clone().any(|limits| limits.is_none_or(is_same)) && !case.is_explained(Step::Rlimits) {
            let describe = |[soft, hard]: [u64; 2]| {
                format!("{} soft {}, hard {}", names::of(names::LIMITS, resource.into()), soft as i64, hard as i64)
            };
            let seen = got.next_back().flatten().map_or("it was never set".into(), describe);
            let finding = Finding::new(
                Rule::RequestMismatch,
                "the process did not get the limits of its request",
                describe(asked),
                seen,
            );
            case.report(finding.at(Step::Rlimits).showing(case.call_of(Step::Rlimits)));
        }
    }
}

fn check_groups(case: &mut Case, end: &Final) {
    let is_root = end.credentials.uid.real == Some(0);
    if let Some(groups) = end
        .credentials
        .groups
        .as_deref()
        .filter(|groups| groups.contains(&0) && !is_root && !case.is_explained(Step::Setgroups))
    {
        let seen = format!("groups {groups:?}{}", if case.has(Step::Setgroups) { "" } else { ", from the zygote" });
        case.report(
            Finding::new(Rule::RootGroup, "the process is in group 0", "no group 0", seen)
                .at(Step::Setgroups)
                .showing(case.call_of(Step::Setgroups)),
        );
    }
}

/// The capabilities that the process may hold, and those of them that must lie dormant.
fn granted(case: &Case, credentials: &Credentials) -> (u64, u64) {
    let app_id = case.process.target_uid().map(|uid| uid % USER_RANGE);
    let (mut awake, mut dormant) = (0, 0);
    for grant in &case.profile.grants {
        let is_member = |group| credentials.groups.as_deref().is_some_and(|groups| groups.contains(&group));
        if grant.role.is_none_or(|role| role == case.role)
            && grant.app_id.is_none_or(|id| Some(id) == app_id)
            && grant.group.is_none_or(is_member)
        {
            *if grant.dormant { &mut dormant } else { &mut awake } |= Capability::mask(&grant.capabilities);
        }
    }
    (awake, dormant)
}

fn check_capabilities(case: &mut Case, end: &Final) {
    let (awake, dormant) = granted(case, end.credentials);
    if let Some(sets) = end.credentials.capabilities.filter(|_| !case.is_explained(Step::CapsFinal)) {
        let beyond = |set: u64, allowed: u64| set & !allowed;
        let extra = [
            ("permitted", beyond(sets.permitted, awake | dormant)),
            ("effective", beyond(sets.effective, awake)),
            ("inheritable", beyond(sets.inheritable, awake | dormant)),
        ];
        if let Some((name, set)) = extra.into_iter().find(|extra| extra.1 != 0) {
            let message = format!("the {name} set keeps more capabilities than it may: {}", names::capabilities(set));
            let [permitted, effective, inheritable] =
                [sets.permitted, sets.effective, sets.inheritable].map(names::capabilities);
            let seen = format!("permitted {permitted}; effective {effective}; inheritable {inheritable}");
            let expected = if awake | dormant == 0 {
                "no capabilities".into()
            } else {
                format!("at most {}", names::capabilities(awake | dormant))
            };
            let call = case.spans(Step::CapsFinal).next_back().and_then(|span| span.actions(case.process).next_back());
            case.report(
                Finding::new(Rule::CapabilitiesKept, message, expected, seen).at(Step::CapsFinal).showing(call),
            );
        }
    }
    if let Some(left) = end
        .credentials
        .bounding
        .map(|set| set & !dormant)
        .filter(|&left| left != 0 && !case.is_explained(Step::CapsBound))
    {
        let message = format!("the bounding set is not wholly dropped: it keeps {}", names::capabilities(left));
        let drops = case.spans(Step::CapsBound).flat_map(|span| span.actions(case.process));
        let seen = format!("{} dropped, {} left", drops.filter(|action| action.succeeded()).count(), left.count_ones());
        let last = case.spans(Step::CapsBound).next_back().and_then(|span| span.actions(case.process).next_back());
        case.report(
            Finding::new(Rule::BoundingSetKept, message, "an empty bounding set", seen)
                .at(Step::CapsBound)
                .showing(last),
        );
    }
}

fn check_context(case: &mut Case, end: &Final) {
    let writes = [Step::Setcon, Step::SetconSystem]
        .into_iter()
        .flat_map(|step| case.spans(step))
        .flat_map(|span| span.actions(case.process));
    let Some(write) = writes.rev().find(|action| action.op() == Op::Write && action.succeeded()) else { return };
    let Some(context) = end.credentials.context.as_deref().filter(|_| !case.is_explained(Step::Setcon)) else { return };
    let domain = context.split(':').nth(2).unwrap_or_default();
    let inherited = case.process.origin.as_ref().and_then(|origin| origin.inherited.context.as_deref());
    let is_short = write.call().is_some_and(|call| {
        call.syscall.name == "write" && call.ret.is_some_and(|ret| (ret as u64).saturating_add(1) < call.args[2])
    });
    let message = match domain {
        _ if is_short || context.split(':').filter(|part| !part.is_empty()).count() < 4 => {
            "the context was written short"
        }
        _ if domain == "zygote"
            || domain.ends_with("_zygote") && case.role != Role::ChildZygote
            || Some(context) == inherited =>
        {
            "the context is still a zygote's"
        }
        _ if domain.ends_with("_startup") => "the process stays in its startup domain",
        _ => return,
    };
    case.report(
        Finding::new(Rule::WrongContext, message, "the whole context of its own domain", context)
            .at(Step::Setcon)
            .showing([write]),
    );
}

fn check_files(case: &mut Case, actions: &[Action]) {
    let process = case.process;
    let is_exec = |action: &Action| matches!(action.event.kind, Kind::Exec(_));
    let steps_end = case
        .startup
        .steps
        .iter()
        .filter(|span| span.step.is_backbone())
        .filter_map(|span| span.actions.last())
        .max()
        .copied()
        .unwrap_or(0);
    let moment = actions.iter().skip(steps_end).find(|action| opens_binder(action) || is_exec(action));
    let mut files: Files = moment.and_then(|action| action.files.as_deref()).unwrap_or(&process.files).clone();
    if moment.is_some_and(is_exec) {
        files.exec();
    }
    // Android 4.4, and system_server on 5 and 6, close the sockets late. Without binder, late cannot be told from never.
    let closes_late = case.profile.place(Step::FdDetach).is_none()
        || case.role == Role::SystemServer && case.profile.place(Step::FdReopen).is_none();
    let can_see_closes = case.header.observes(&[zygotrace_common::syscall::Sys::Close])
        && crate::check::sequence::is_observable(case.header, Step::FdDetach);
    if moment.is_none() && (closes_late || !process.has_all_actions())
        || !can_see_closes && case.header.log.as_ref().is_some_and(|log| !log.doubts.is_empty())
    {
        return;
    }
    let list = |kinds: &[FileKind]| {
        let found = files
            .inherited()
            .filter(|(fd, file)| kinds.contains(&file.kind) && (*fd > 2 || file.kind == FileKind::Server));
        Some(text::join(found.take(8).map(|(fd, file)| format!("fd {fd} is {}", file.path)), "; "))
            .filter(|list| !list.is_empty())
    };
    if let Some(seen) = list(&[FileKind::Server]) {
        let finding = Finding::new(
            Rule::ZygoteSocketOpen,
            "a socket of the zygote is still open in the app",
            "each is closed, or replaced by /dev/null",
            seen,
        );
        case.report(finding.at(Step::FdDetach).showing(moment));
    }
    if let Some(seen) =
        list(&[FileKind::File, FileKind::Socket]).filter(|_| case.profile.place(Step::FdReopen).is_some())
    {
        case.report(
            Finding::new(
                Rule::InheritedFile,
                "a file is still shared with the zygote",
                "each is reopened or closed",
                seen,
            )
            .at(Step::FdReopen),
        );
    }
}

fn check_sigchld(case: &mut Case, actions: &[Action]) {
    let is_missing = case.absent(crate::check::finding::Absence::Missing).any(|step| step == Step::SigchldReset);
    let own = || actions.iter().filter(|action| action.on_main_thread);
    // libc blocks every signal for a moment around a new thread, so only a block that never lifts counts.
    let after_drop = case.call_of(Step::Setuid).map_or(0, |action| action.event.time);
    let is_blocked = case.has(Step::Threads)
        && own().filter(|action| action.event.time >= after_drop).all(|action| action.sigchld.is_blocked);
    let can_see_masks = case.header.observes(&[zygotrace_common::syscall::Sys::Sigprocmask]);
    let (message, seen) = match () {
        () if is_missing && !case.is_explained(Step::Setuid) => {
            ("sigchld-reset never ran", "no call sets SIGCHLD to SIG_DFL")
        }
        () if is_blocked && can_see_masks && case.has(Step::Setuid) => ("SIGCHLD stays blocked", "no call unblocks it"),
        () => return,
    };
    case.report(
        Finding::new(Rule::Sigchld, message, "SIGCHLD is unblocked, with its default action", seen)
            .at(Step::SigchldReset),
    );
}

fn check_unexpected_changes(case: &mut Case, end: &Final) {
    let first = case.startup.steps.iter().find_map(|span| span.actions.first()).copied().unwrap_or(0);
    let is_step = |index| case.startup.steps.iter().any(|span| span.actions.contains(&index));
    let changes = |action: &Action| {
        matches!(action.op(), Op::SetIds(_) | Op::Ambient { .. } | Op::SetSecurebits(_) | Op::Unshare(_) | Op::Setns(_))
            && action.before != action.after
    };
    let mut actions = case.process.actions[..end.index].iter().enumerate().skip(if case.process.signs.has_execed {
        first
    } else {
        0
    });
    let found = actions.find(|&(index, action)| action.on_main_thread && changes(action) && !is_step(index));
    if let Some((_, action)) =
        found.filter(|_| case.first_error().is_none() && case.has(Step::Threads) | !case.process.signs.has_execed)
    {
        let name = action.call().map_or("", |call| call.syscall.name);
        case.report(
            Finding::new(
                Rule::UnexpectedChange,
                format!("{name} changed credentials outside the profile's steps"),
                "only the steps change credentials",
                action.event.to_string(),
            )
            .showing([action]),
        );
    }
}

fn check_regain(case: &mut Case, end: &Final) {
    let (awake, dormant) = granted(case, end.credentials);
    let regains = |action: &&Action| {
        let (before, after) = (&action.before, &action.after);
        let is_new = |old: [Option<u32>; 4], new: [Option<u32>; 4], settled: Option<u32>| {
            old.into_iter().zip(new).any(|(old, new)| new.is_some() && new != old && new != settled)
        };
        let gained =
            after.permitted().zip(before.permitted()).map_or(0, |(after, before)| after & !before & !(awake | dormant));
        let has_new_groups = after
            .groups
            .as_deref()
            .zip(before.groups.as_deref())
            .is_some_and(|(after, before)| after.iter().any(|group| !before.contains(group)));
        let has_new_ids = is_new(before.uid.all(), after.uid.all(), end.credentials.uid.real)
            || is_new(before.gid.all(), after.gid.all(), end.credentials.gid.real);
        // A new user namespace gives a full set that is worth nothing outside it.
        after.in_user_namespace() == end.credentials.in_user_namespace()
            && (gained != 0 || has_new_ids || has_new_groups)
    };
    let is_consequence =
        [Step::Setuid, Step::Setgid, Step::CapsFinal, Step::Threads].into_iter().any(|step| case.is_explained(step));
    if let Some(action) = case.process.actions[end.index..]
        .iter()
        .find(regains)
        .filter(|_| !is_consequence && end.credentials.uid.real != Some(0))
    {
        let permitted = action.after.permitted().map_or("unknown".into(), names::capabilities);
        let seen = format!("uid {}; gid {}; permitted {permitted}", action.after.uid, action.after.gid);
        case.report(
            Finding::new(
                Rule::PrivilegeRegained,
                "the process gained privilege after it had specialized",
                "the credentials that it started with",
                seen,
            )
            .showing([action]),
        );
    }
}

fn check_system_server(case: &mut Case, end: &Final) {
    let expected = case.profile.roles.get(&Role::SystemServer).map_or(&[][..], |rules| &rules.groups);
    let lacking: Vec<_> = end
        .credentials
        .groups
        .iter()
        .flat_map(|groups| expected.iter().filter(|group| !groups.contains(group)))
        .collect();
    if !lacking.is_empty() && !case.is_explained(Step::Setgroups) {
        let seen = format!("groups {:?}", end.credentials.groups.as_deref().unwrap_or_default());
        let finding = Finding::new(
            Rule::SystemServerSetup,
            format!("system_server lacks groups {lacking:?}"),
            format!("at least groups {expected:?}"),
            seen,
        );
        case.report(finding.at(Step::Setgroups).showing(case.call_of(Step::Setgroups)));
    }
    let is_past_umask =
        case.has(Step::Argv0) || case.has(Step::Binder) || case.has(Step::Threads) && case.has_moved_on();
    if is_past_umask
        && !case.process.signs.has_private_umask
        && case.header.log.is_none()
        && case.process.has_all_actions()
    {
        case.report(Finding::new(
            Rule::SystemServerSetup,
            "system_server never set umask 077",
            "umask(077) after its threads start",
            "no such call",
        ));
    }
}
