// The few system calls that Node lacks. Each function returns 0 or an errno; src/common/native.ts is the only caller.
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
#include <sys/prctl.h>
#endif

static napi_value status(napi_env env, int error) {
  napi_value result = NULL;
  napi_create_int32(env, error, &result);
  return result;
}

static napi_value argument(napi_env env, napi_callback_info info, size_t index) {
  napi_value values[2];
  size_t count = 2;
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

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {
      {.utf8name = "forbidCoreDumps", .method = forbid_core_dumps},
      {.utf8name = "tryFlock", .method = try_flock},
      {.utf8name = "sendDatagram", .method = send_datagram},
      {.utf8name = "checkPeerUser", .method = check_peer_user},
      {.utf8name = "getPeerAddress", .method = get_peer_address},
  };
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
  return exports;
}
