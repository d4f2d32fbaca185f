// The entry of the bundle that holds a plain unlock.
import { runToExit } from '../shared/run.js';
import { runUnlock, type UnlockFlags } from './unlock.js';

export function runPlainUnlock(flags: UnlockFlags): Promise<void> {
  return runToExit('kbmadm', () => runUnlock(flags));
}
