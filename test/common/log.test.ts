import { join } from 'node:path';
import { expect, it } from 'vitest';
import { ROOT } from '../support/needs.js';
import { run } from '../support/processes.js';

const LINES = 20_000;

/** All at once, so that nothing can be written meanwhile. */
const flood = (length, ending) => `
  const { createLogger } = await import(${JSON.stringify(join(ROOT, 'dist/common/log.js'))});
  const log = createLogger('test', 'info');
  for (let number = 0; number < ${LINES}; number++) log.info({ number }, 'x'.repeat(${length}));
  ${ending}`;

async function logOf(script) {
  const { stderr } = await run(process.execPath, ['--input-type=module', '--eval', script]);
  return stderr.trimEnd().split('\n').map(JSON.parse);
}

it.each(['', 'process.exit()'])('writes every line before the process ends: %s', async (ending) => {
  expect(new Set((await logOf(flood(10, ending))).map(({ number }) => number)).size).toBe(LINES);
});

it('holds a bounded amount, and accounts for the rest', async () => {
  const lines = await logOf(flood(1000, ''));
  const { lost } = lines.pop();
  expect([lines.length + lost, lines.length < 4200]).toEqual([LINES, true]);
});
