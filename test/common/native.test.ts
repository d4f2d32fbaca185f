import { expect, it } from 'vitest';
import { ROOT } from '../support/needs.js';
import { run } from '../support/processes.js';

const CHURN = `
  import { readFileSync } from 'node:fs';
  import { forbidCoreDumps, lockMemory } from './dist/common/native.js';
  forbidCoreDumps();
  const isLocked = lockMemory();
  for (let round = 0; round < 4; round++) {
    Array.from({ length: 200_000 }, (_, index) => ({ index }));
    gc();
  }
  const writable = readFileSync('/proc/self/smaps', 'utf8').match(/^VmFlags:.* wr .*$/gm);
  const limits = readFileSync('/proc/self/limits', 'utf8');
  console.log(JSON.stringify({ isLocked, limits, unlocked: writable.filter((flags) => !flags.includes(' lo ')).length }));
`;

it('survives garbage collection with its memory locked and core dumps off', async () => {
  const { code, stdout, stderr } = await run(
    process.execPath,
    ['--expose-gc', '--input-type=module', '-e', CHURN],
    { cwd: ROOT },
  );
  expect(code, stderr).toBe(0);
  const { isLocked, unlocked, limits } = JSON.parse(stdout);
  expect(limits).toMatch(/core file size +0 +0/);
  expect(isLocked).toBe(unlocked === 0);
  if (process.getuid() === 0) expect(isLocked).toBe(true);
});
