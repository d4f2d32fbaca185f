/** Another thread passes the signal on, so one that came while Node started may take effect a little later. */
const CHECKS_MS = [100, 1000, 10_000];

/**
 * On SIGUSR1 Node opens a debugger, which lets any user of the machine read keys and run code, and log rotation
 * often sends that signal. Node 20 has no flag against it. Call this first: it imports nothing, for that reason.
 */
export async function forbidDebugger(): Promise<void> {
  process.on('SIGUSR1', () => undefined);
  const flags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
  if (!process.features.inspector || /--inspect(-brk|-wait)?(=|\s|$)/.test(flags)) return;
  const inspector = process.getBuiltinModule('node:inspector');
  const close = () => {
    if (inspector.url()) inspector.close();
  };
  for (const delay of CHECKS_MS) setTimeout(close, delay).unref();
  close();
  // Node acts on one signal twice: at once, and again when its loop next polls, which is within two turns.
  for (let turn = 0; turn < 2; turn++) {
    await new Promise((resolve) => setImmediate(resolve));
    close();
  }
}
