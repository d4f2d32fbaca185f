{
  "targets": [
    {
      "target_name": "shims",
      "sources": ["shims.c", "lock-memory.c"],
      "cflags": ["-Wall", "-Wextra"],
      "conditions": [["OS=='solaris'", { "libraries": ["-lsocket"] }]]
    }
  ]
}
