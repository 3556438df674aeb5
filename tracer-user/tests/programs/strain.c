/* Processes that are hard to attach to. Each prints a line when it is ready, and goes on at a line on stdin. */
#include "common.h"

static volatile sig_atomic_t received;

static void count_signal(int signal) { received += signal > 0; }

static void pause_for_tracer(void) {
  char line;
  puts("ready");
  fflush(stdout);
  if (read(0, &line, 1) < 0) abort();
}

/* Signals itself for ever, and ends if one signal does not arrive. */
static void signals(void) {
  signal(SIGUSR1, count_signal);
  pause_for_tracer();
  for (pid_t pid = getpid();; received = 0) {
    kill(pid, SIGUSR1);
    if (!received) exit(1);
  }
}

/* Many threads with long lists of groups, and then many children that are alive at once. */
static void crowd(int threads) {
  gid_t groups[100];
  int together[2];
  pthread_attr_t small;
  pthread_t thread;
  for (int index = 0; index < 100; index++) groups[index] = 100000 + index;
  if (setgroups(100, groups) || pipe(together)) abort();
  pthread_attr_init(&small);
  pthread_attr_setstacksize(&small, PTHREAD_STACK_MIN);
  pthread_attr_setguardsize(&small, 0);
  for (int index = 0; index < threads; index++)
    if (pthread_create(&thread, &small, idle, NULL)) abort();
  pause_for_tracer();
  /* glibc makes every thread repeat this call. */
  if (setgroups(0, NULL)) abort();
  for (int index = 0; index < 300; index++) {
    if (syscall(SYS_fork) == 0) {
      char none;
      close(together[1]);
      syscall(SYS_setresgid, 65534, 65534, 65534);
      syscall(SYS_setresuid, 65534, 65534, 65534);
      _exit(read(together[0], &none, 1));
    }
  }
  close(together[1]);
  while (wait(NULL) > 0) continue;
}

int main(int count, char **arguments) {
  mode = count > 1 ? arguments[1] : "";
  if (is("signals")) signals();
  if (is("crowd") && count > 2) crowd(atoi(arguments[2]));
  return 0;
}
