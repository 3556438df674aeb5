/* Each mode is one awkward thing that the kernel can do. In each, a child ends up as nobody. */
#include "common.h"
#include <linux/sched.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>

static void drop(void) {
    setgroups(0, NULL);
    setresgid(65534, 65534, 65534);
    setresuid(65534, 65534, 65534);
}

static void *exec_from_thread(void *unused) {
    execl("/bin/sleep", "sleep", "0.1", NULL);
    return unused;
}

static void *outlive_leader(void *unused) {
    usleep(50000);
    exit(7);
    return unused;
}

static void on_signal(int signal) { dprintf(1, "signal %d\n", signal); }

static void *killed_alone(void *unused) {
  load_filter(SYS_getppid, SECCOMP_RET_KILL_THREAD);
  getppid();
  return unused;
}

static void *diverge(void *unused) {
  load_filter(SYS_swapoff, SECCOMP_RET_TRAP);
  return idle(unused);
}

/* A copy of `data` in a page that this process has not touched. */
static void *untouched(const void *data, size_t size) {
    int fd = memfd_create("page", 0);
    if (write(fd, data, size) < 0) abort();
    return mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, 0);
}

static void child(void) {
    if (is("unmapped")) {
        gid_t groups[] = {4321, 8765};
        setgroups(2, untouched(groups, sizeof groups));
        setresgid(65534, 65534, 65534);
        setresuid(65534, 65534, 65534);
        prctl(PR_SET_NAME, untouched("from-new-page", 14));
        return;
    }
    if (is("denied")) {
        load_filter(SYS_setregid, SECCOMP_RET_ERRNO | EACCES);
        setregid(5, 5);
    }
    if (is("x32")) syscall(SYS_setregid | 0x40000000, 5, 5);
  if (is("exit-refused")) load_filter(SYS_exit_group, SECCOMP_RET_KILL_PROCESS);
  if (is("thread-killed")) {
    pthread_t thread;
    pthread_create(&thread, NULL, killed_alone, NULL);
    pthread_join(thread, NULL);
    usleep(50000);
  }
  if (is("unsynced")) {
    struct sock_filter allow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
    struct sock_fprog program = {1, &allow};
    start_thread(diverge);
    usleep(100000);
    if (syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &program) <= 0) abort();
  }
  if (is("restarted") || is("killed")) {
        /* The accept blocks, and is interrupted or never returns. */
        struct sockaddr_un address = {AF_UNIX, ""};
        int listener = socket(AF_UNIX, SOCK_STREAM, 0);
        drop();
        snprintf(address.sun_path + 1, 20, "races-%d", getpid());
        if (bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, 1)) abort();
        signal(SIGUSR1, on_signal);
        if (fork() == 0) {
            usleep(100000);
            kill(getppid(), is("killed") ? SIGTERM : SIGUSR1);
            usleep(100000);
            _exit(connect(socket(AF_UNIX, SOCK_STREAM, 0), (struct sockaddr *)&address, sizeof address) != 0);
        }
        if (accept(listener, NULL, NULL) < 0) abort();
        return;
    }
    drop();
    if (is("thread-exec")) {
        start_thread(idle);
        start_thread(exec_from_thread);
        idle(NULL);
    } else if (is("leader-exits")) {
        start_thread(outlive_leader);
        syscall(SYS_exit, 0);
    } else if (is("signals")) {
        signal(SIGRTMIN + 2, on_signal);
        raise(SIGRTMIN + 2);
        raise(SIGSTOP);
        dprintf(1, "continued\n");
    }
}

int main(int count, char **arguments) {
    struct clone_args plain = {.exit_signal = SIGCHLD};
    pid_t pid, reused = 500;
    mode = count > 1 ? arguments[1] : "";
    if (is("vfork")) {
        /* cppcheck-suppress vforkCalled */
        if ((pid = vfork()) == 0) {
            syscall(SYS_setgroups, 0, NULL);
            syscall(SYS_setresgid, 65534, 65534, 65534);
            syscall(SYS_setresuid, 65534, 65534, 65534);
            _exit(0);
        }
        waitpid(pid, NULL, 0);
    } else if (is("clone3") || is("pid-reuse")) {
        if (is("pid-reuse")) plain = (struct clone_args){.exit_signal = SIGCHLD, .set_tid = (uintptr_t)&reused, .set_tid_size = 1};
        for (int round = 0; round < (is("pid-reuse") ? 3 : 1); round++) {
            if ((pid = syscall(SYS_clone3, untouched(&plain, sizeof plain), sizeof plain)) == 0) {
                drop();
                _exit(round);
            }
            waitpid(pid, NULL, 0);
        }
    } else if (is("signals")) {
        if ((pid = fork()) == 0) {
            child();
            _exit(0);
        }
        waitpid(pid, NULL, WUNTRACED);
        usleep(100000);
        dprintf(1, "stopped\n");
        kill(pid, SIGCONT);
        waitpid(pid, NULL, 0);
    } else {
        in_child(child);
    }
    return 0;
}
