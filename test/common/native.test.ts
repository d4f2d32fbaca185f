import { expect, it } from 'vitest';
import { ROOT } from '../support/needs.js';
import { succeed } from '../support/processes.js';

const SCRIPT = `
  import { readFileSync } from 'node:fs';
  import { forbidCoreDumps } from './dist/common/native.js';
  forbidCoreDumps();
  console.log(readFileSync('/proc/self/limits', 'utf8'));
`;

it('turns core dumps off for good', async () => {
  const { stdout } = await succeed(process.execPath, ['--input-type=module', '-e', SCRIPT], { cwd: ROOT });
  expect(stdout).toMatch(/core file size +0 +0/);
});
