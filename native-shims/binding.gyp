{
  "targets": [
    {
      "target_name": "shims",
      "sources": ["shims.c"],
      "cflags": ["-Wall", "-Wextra"],
      "conditions": [["OS=='solaris'", { "libraries": ["-lsocket"] }]]
    }
  ]
}
