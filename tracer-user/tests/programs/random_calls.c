/* Forks children that make seeded random credential calls. Each then prints its pid and what the kernel says of it. */
#include "common.h"

static const char *self;

static unsigned id(void) {
    static const unsigned ids[] = {0, 0, 0, 1000, 2000, -1};
    return ids[rand() % 6];
}

static uint64_t subset(uint64_t set) { return set & ~(1ULL << rand() % 41) & ~(rand() % 4 ? 0 : (uint64_t)rand() << rand() % 12); }

static void random_call(void) {
    unsigned first = id(), second = id(), third = id(), bit = rand() % 2 ? rand() % 44 : 6 + rand() % 3;
    gid_t groups[] = {first & 0xfff, second & 0xfff};
    uint64_t permitted = subset(permitted_caps());
    switch (rand() % 17) {
    case 0: setuid(first); break;
    case 1: setgid(first); break;
    case 2: setreuid(first, second); break;
    case 3: setregid(first, second); break;
    case 4: setresuid(first, second, third); break;
    case 5: setresgid(first, second, third); break;
    case 6: setfsuid(first); break;
    case 7: setfsgid(first); break;
    case 8: setgroups(rand() % 3, groups); break;
    case 9: case 10: set_caps(subset(permitted), permitted, rand() % 3 ? subset(permitted) : 0); break;
    case 11: prctl(PR_SET_KEEPCAPS, rand() % 2); break;
    case 12: prctl(PR_CAPBSET_DROP, bit); break;
    case 13: prctl(PR_SET_SECUREBITS, rand() & 0x15); break;
    case 14: case 15: prctl(PR_CAP_AMBIENT, rand() % 4 ? PR_CAP_AMBIENT_RAISE : PR_CAP_AMBIENT_LOWER, bit, 0, 0); break;
    default: if (rand() % 2) prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); else load_filter(SYS_swapoff, SECCOMP_RET_TRAP);
    }
}

static void report(void) {
    char status[4096];
    int fd = open("/proc/thread-self/status", O_RDONLY);
    ssize_t length = read(fd, status, sizeof status);
    dprintf(1, "%.*s\f", (int)length, status);
}

static void child(void) {
    for (int calls = 1 + rand() % 14; calls > 0; calls--) random_call();
    /* What an exec does with ids that differ has changed between kernels, and the tracer reads it instead of modelling it. */
    if (rand() % 3 == 0 && getuid() == geteuid() && getgid() == getegid() && (gid_t)setfsgid(-1) == getegid()) execl(self, self, NULL);
    report();
}

int main(int count, char **arguments) {
    self = arguments[0];
    if (count < 2) report();
    /* A log shows the starting sets only if the program asks for them. */
    permitted_caps();
    for (int bit = 0; prctl(PR_CAPBSET_READ, bit) >= 0; bit++) continue;
    for (int seed = 0; count == 2 && seed < atoi(arguments[1]); seed++) {
        srand(seed);
        in_child(child);
    }
    return 0;
}
