#!/usr/bin/env node
import { readPlainUnlock } from './plain-unlock.js';

async function main(): Promise<void> {
  const flags = readPlainUnlock(process.argv.slice(2));
  if (!flags) {
    await import('./program.js');
    return;
  }
  const [{ runToExit }, { runUnlock }] = await Promise.all([
    import('../shared/run.js'),
    import('./unlock.js'),
  ]);
  await runToExit('kbmadm', () => runUnlock(flags));
}

// This file is built as CommonJS, which starts faster and has no top-level await.
void main();
