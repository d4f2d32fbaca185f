// Keeps a Node process out of swap.
//
// mlockall alone is fatal to V8: it hands pages back with madvise(MADV_DONTNEED), the kernel refuses that for
// locked pages, and V8 aborts. So Node's own calls to madvise are first pointed at a version that copes.
#define _GNU_SOURCE
#include "lock-memory.h"
#include <errno.h>

#if defined(__linux__) && (defined(__x86_64__) || defined(__aarch64__))
#include <link.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#define LOCK_ON_FAULT 1

static int madvise_despite_lock(void *start, size_t length, int advice) {
  const long result = syscall(SYS_madvise, start, length, advice);
  if (result == 0 || errno != EINVAL || advice != MADV_DONTNEED) return (int)result;
  if (munlock(start, length) != 0 || syscall(SYS_madvise, start, length, advice) != 0) return -1;
  syscall(SYS_mlock2, start, length, LOCK_ON_FAULT);
  return 0;
}

static const Elf64_Phdr *find_segment(const struct dl_phdr_info *object, Elf64_Word type) {
  for (int i = 0; i < object->dlpi_phnum; i++) {
    if (object->dlpi_phdr[i].p_type == type) return &object->dlpi_phdr[i];
  }
  return NULL;
}

static uintptr_t dynamic_value(const struct dl_phdr_info *object, Elf64_Sxword tag) {
  const Elf64_Phdr *segment = find_segment(object, PT_DYNAMIC);
  if (!segment) return 0;
  for (const Elf64_Dyn *entry = (const void *)(object->dlpi_addr + segment->p_vaddr); entry->d_tag != DT_NULL; entry++) {
    if (entry->d_tag == tag) return entry->d_un.d_val;
  }
  return 0;
}

// glibc relocates these addresses in place, and musl does not.
static const void *dynamic_table(const struct dl_phdr_info *object, Elf64_Sxword tag) {
  const uintptr_t address = dynamic_value(object, tag);
  return (const void *)(address && address < object->dlpi_addr ? address + object->dlpi_addr : address);
}

static int redirect_slot(const struct dl_phdr_info *object, uintptr_t slot) {
  const uintptr_t page_size = (uintptr_t)sysconf(_SC_PAGESIZE), page = slot & ~(page_size - 1);
  const Elf64_Phdr *relro = find_segment(object, PT_GNU_RELRO);
  const uintptr_t start = relro ? object->dlpi_addr + relro->p_vaddr : 0;
  const int is_read_only = relro && slot >= start && page + page_size <= start + relro->p_memsz;
  if (is_read_only && mprotect((void *)page, page_size, PROT_READ | PROT_WRITE) != 0) return 0;
  *(uintptr_t *)slot = (uintptr_t)madvise_despite_lock;
  if (is_read_only) mprotect((void *)page, page_size, PROT_READ);
  return 1;
}

static int redirect_in(const struct dl_phdr_info *object, Elf64_Sxword table_tag, Elf64_Sxword size_tag) {
  const Elf64_Rela *table = dynamic_table(object, table_tag);
  const Elf64_Sym *symbols = dynamic_table(object, DT_SYMTAB);
  const char *names = dynamic_table(object, DT_STRTAB);
  const size_t count = table && symbols && names ? dynamic_value(object, size_tag) / sizeof *table : 0;
  int redirected = 0;
  for (size_t i = 0; i < count; i++) {
    const size_t symbol = ELF64_R_SYM(table[i].r_info);
    if (symbol != 0 && strcmp(names + symbols[symbol].st_name, "madvise") == 0) {
      redirected += redirect_slot(object, object->dlpi_addr + table[i].r_offset);
    }
  }
  return redirected;
}

// V8 is in the executable, which has no name here, or in the library that distributions build.
static int redirect_in_node(struct dl_phdr_info *object, size_t size, void *redirected) {
  (void)size;
  if (object->dlpi_name[0] == '\0' || strstr(object->dlpi_name, "libnode")) {
    *(int *)redirected += redirect_in(object, DT_JMPREL, DT_PLTRELSZ) + redirect_in(object, DT_RELA, DT_RELASZ);
  }
  return 0;
}

int lock_all_memory(void) {
  int redirected = 0;
  dl_iterate_phdr(redirect_in_node, &redirected);
  if (redirected == 0) return ENOSYS;
  // Under a finite limit, MCL_FUTURE would make some later allocation fail. With a limit far below what
  // Node has mapped already, mlockall succeeds only for a process that is exempt from it.
  struct rlimit limit;
  if (getrlimit(RLIMIT_MEMLOCK, &limit) != 0) return errno;
  if (limit.rlim_max == RLIM_INFINITY) limit.rlim_cur = RLIM_INFINITY;
  else if (limit.rlim_cur > 65536) limit.rlim_cur = 65536;
  if (setrlimit(RLIMIT_MEMLOCK, &limit) != 0) return errno;
  // On fault, because V8 reserves far more than it touches.
  return mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0 ? 0 : errno;
}
#else
int lock_all_memory(void) { return ENOSYS; }
#endif
