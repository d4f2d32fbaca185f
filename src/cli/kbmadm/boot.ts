// The entry of the bundle that holds a plain unlock.
import { runToExit } from '../shared/run.js';
import { runUnlock, type UnlockFlags } from './unlock.js';

export async function runPlainUnlock(flags: UnlockFlags): Promise<void> {
  await runToExit('kbmadm', () => runUnlock(flags));
  // Left to end by itself, Node takes its heap apart first. Output that is still queued would be lost.
  if (process.stdout.writableLength + process.stderr.writableLength === 0) process.exit();
}
