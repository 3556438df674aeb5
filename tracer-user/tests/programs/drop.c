/* Leaves root in one of the ways that real programs do, right or wrong. */
#include "common.h"

enum { NOBODY = 65534 };

static void full_drop(void) {
    setgroups(0, NULL);
    setgid(NOBODY);
    setuid(NOBODY);
}

static void nothing(void) {}

static void drop(void) {
    gid_t own = NOBODY;
    if (is("nginx") || is("transparent-proxy") || is("keepcaps-only") || is("keepcaps-then-exec")) {
        setgid(NOBODY);
        setgroups(1, &own);
        if (!is("nginx")) prctl(PR_SET_KEEPCAPS, 1);
        setuid(NOBODY);
        if (is("transparent-proxy")) set_caps(1 << CAP_NET_RAW, 1 << CAP_NET_RAW, 0);
        if (is("keepcaps-then-exec")) execl("/bin/true", "true", NULL);
    } else if (is("sshd")) {
        full_drop();
        if (!setgid(0) || !setegid(0) || !setuid(0) || !seteuid(0)) abort();
    } else if (is("borrow")) {
        setegid(NOBODY);
        seteuid(NOBODY);
        seteuid(0);
        setegid(0);
    } else if (is("threads")) {
        start_thread(idle);
        full_drop();
    } else if (is("uwsgi")) {
        full_drop();
        in_child(nothing);
    } else if (is("saved-then-exec") || is("saved")) {
        setgroups(0, NULL);
        setgid(NOBODY);
        setresuid(NOBODY, NOBODY, 0);
        if (is("saved-then-exec")) execl("/bin/true", "true", NULL);
    } else if (is("seteuid")) {
        seteuid(NOBODY);
    } else if (is("no-gid")) {
        setgroups(1, &own);
        setuid(NOBODY);
    } else if (is("gid-after-uid") || is("gid-late-exits")) {
        setuid(NOBODY);
        if (setgid(NOBODY) && is("gid-late-exits")) _exit(1);
    } else if (is("no-setgroups")) {
        setgid(NOBODY);
        setuid(NOBODY);
    } else if (is("raw-thread")) {
        start_thread(idle);
        setgroups(0, NULL);
        setgid(NOBODY);
        syscall(SYS_setresuid, NOBODY, NOBODY, NOBODY);
    } else if (is("failed")) {
        set_caps(0, 0, 0);
        setuid(NOBODY);
    }
}

int main(int count, char **arguments) {
    for (int index = 1; index < count; index++) {
        mode = arguments[index];
        prctl(PR_SET_NAME, mode);
        in_child(drop);
    }
    return 0;
}
