// The few system calls that Node lacks. Each function returns 0 or an errno, unless it says otherwise.
// src/common/native.ts is the only caller.
#define _GNU_SOURCE
#include <errno.h>
#include <node_api.h>
#include <stddef.h>
#include <string.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>
#ifdef __linux__
#include <linux/keyctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#endif

static napi_value status(napi_env env, int error) {
  napi_value result = NULL;
  napi_create_int32(env, error, &result);
  return result;
}

static napi_value argument(napi_env env, napi_callback_info info, size_t index) {
  napi_value values[3];
  size_t count = 3;
  napi_get_cb_info(env, info, &count, values, NULL, NULL);
  return values[index];
}

static napi_value forbid_core_dumps(napi_env env, napi_callback_info info) {
  (void)info;
  const struct rlimit none = {0, 0};
  if (setrlimit(RLIMIT_CORE, &none) != 0) return status(env, errno);
#ifdef __linux__
  // The limit does not apply when cores are piped to a program, as they are under systemd.
  if (prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) != 0) return status(env, errno);
#endif
  return status(env, 0);
}

static napi_value try_flock(napi_env env, napi_callback_info info) {
  int descriptor;
  if (napi_get_value_int32(env, argument(env, info, 0), &descriptor) != napi_ok) return status(env, EINVAL);
  return status(env, flock(descriptor, LOCK_EX | LOCK_NB) == 0 ? 0 : errno);
}

static napi_value send_datagram(napi_env env, napi_callback_info info) {
  void *path, *message;
  size_t path_length, message_length;
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  if (napi_get_buffer_info(env, argument(env, info, 0), &path, &path_length) != napi_ok ||
      napi_get_buffer_info(env, argument(env, info, 1), &message, &message_length) != napi_ok ||
      path_length == 0 || path_length >= sizeof address.sun_path) {
    return status(env, EINVAL);
  }
  memcpy(address.sun_path, path, path_length);
  const int descriptor = socket(AF_UNIX, SOCK_DGRAM, 0);
  if (descriptor < 0) return status(env, errno);
  const socklen_t size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + path_length);
  const int error = sendto(descriptor, message, message_length, 0, (struct sockaddr *)&address, size) < 0 ? errno : 0;
  close(descriptor);
  return status(env, error);
}

static napi_value check_peer_user(napi_env env, napi_callback_info info) {
  int descriptor;
  if (napi_get_value_int32(env, argument(env, info, 0), &descriptor) != napi_ok) return status(env, EINVAL);
#ifdef __linux__
  struct ucred peer;
  socklen_t size = sizeof peer;
  if (getsockopt(descriptor, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return status(env, errno);
  return status(env, peer.uid == geteuid() ? 0 : EACCES);
#else
  return status(env, ENOSYS);
#endif
}

static napi_value get_peer_address(napi_env env, napi_callback_info info) {
  int descriptor;
  void *path;
  size_t room;
  struct sockaddr_un address;
  socklen_t size = sizeof address;
  memset(&address, 0, sizeof address);
  if (napi_get_value_int32(env, argument(env, info, 0), &descriptor) != napi_ok ||
      napi_get_buffer_info(env, argument(env, info, 1), &path, &room) != napi_ok || room < sizeof address.sun_path) {
    return status(env, EINVAL);
  }
  if (getpeername(descriptor, (struct sockaddr *)&address, &size) != 0) return status(env, errno);
  if (address.sun_family != AF_UNIX) return status(env, EAFNOSUPPORT);
  memcpy(path, address.sun_path, sizeof address.sun_path);
  return status(env, 0);
}

#ifdef __linux__
// View, read, search and link, for the owner alone. A possessor gets nothing: a systemd service does not possess
// its user's keys, and a process that has changed its user may still possess root's.
#define OWNER_ONLY 0x001b0000L

static long keyctl(long operation, long key, long first, long second) {
  return syscall(SYS_keyctl, operation, key, first, second, 0L);
}

// The key is made in this thread's own keyring, so that nobody finds it before it has its timeout and permissions.
static napi_value add_user_key(napi_env env, napi_callback_info info) {
  char name[256];
  void *secret;
  size_t name_length, length;
  uint32_t seconds;
  if (napi_get_value_string_utf8(env, argument(env, info, 0), name, sizeof name, &name_length) != napi_ok ||
      napi_get_buffer_info(env, argument(env, info, 1), &secret, &length) != napi_ok ||
      napi_get_value_uint32(env, argument(env, info, 2), &seconds) != napi_ok || name_length >= sizeof name - 1) {
    return status(env, EINVAL);
  }
  const long key = syscall(SYS_add_key, "user", name, secret, length, (long)KEY_SPEC_THREAD_KEYRING);
  if (key < 0) return status(env, errno);
  const int failed = keyctl(KEYCTL_SET_TIMEOUT, key, seconds, 0) < 0 || keyctl(KEYCTL_SETPERM, key, OWNER_ONLY, 0) < 0 ||
                     keyctl(KEYCTL_LINK, key, KEY_SPEC_USER_KEYRING, 0) < 0;
  const int error = failed ? errno : 0;
  keyctl(KEYCTL_UNLINK, key, KEY_SPEC_THREAD_KEYRING, 0);
  return status(env, error);
}

// Returns the size of the whole answer, which may be more than the buffer holds, or an errno negated.
static napi_value fetch_from_key(napi_env env, napi_callback_info info, long operation) {
  int key;
  void *buffer;
  size_t room;
  if (napi_get_value_int32(env, argument(env, info, 0), &key) != napi_ok ||
      napi_get_buffer_info(env, argument(env, info, 1), &buffer, &room) != napi_ok) {
    return status(env, -EINVAL);
  }
  const long size = keyctl(operation, key, (long)buffer, (long)room);
  return status(env, size < 0 ? -errno : (int)size);
}

static napi_value read_key(napi_env env, napi_callback_info info) { return fetch_from_key(env, info, KEYCTL_READ); }

static napi_value describe_key(napi_env env, napi_callback_info info) {
  return fetch_from_key(env, info, KEYCTL_DESCRIBE);
}

static napi_value invalidate_key(napi_env env, napi_callback_info info) {
  int key;
  if (napi_get_value_int32(env, argument(env, info, 0), &key) != napi_ok) return status(env, EINVAL);
  return status(env, keyctl(KEYCTL_INVALIDATE, key, 0, 0) < 0 ? errno : 0);
}
#endif

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {
      {.utf8name = "forbidCoreDumps", .method = forbid_core_dumps},
      {.utf8name = "tryFlock", .method = try_flock},
      {.utf8name = "sendDatagram", .method = send_datagram},
      {.utf8name = "checkPeerUser", .method = check_peer_user},
      {.utf8name = "getPeerAddress", .method = get_peer_address},
#ifdef __linux__
      {.utf8name = "addUserKey", .method = add_user_key},
      {.utf8name = "readKey", .method = read_key},
      {.utf8name = "describeKey", .method = describe_key},
      {.utf8name = "invalidateKey", .method = invalidate_key},
#endif
  };
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
  return exports;
}
