import { expect, it } from 'vitest';
import { plainProgress, terminalProgress } from '../../../src/cli/kbmctl/progress.js';
import { NODE, TRANSITION } from '../../client/samples.js';

function screenOf(columns) {
  const writes = [];
  return { columns, writes, write: (text) => writes.push(text) };
}

const LAGGING = [{ cn_uuid: NODE, state: 'failed' }];

it('draws a bar, keeps notes above it, and erases only its own lines', () => {
  const screen = screenOf(80);
  const progress = terminalProgress(screen);
  progress.update({ ...TRANSITION, name: 'activate' }, LAGGING);
  progress.note('failed: \u001b[2J');
  progress.close();
  const bar = `activate [${'#'.repeat(10)}${'-'.repeat(10)}] 100 of 200 nodes done, 1 failed, 1 silent`;
  const drawn = `${bar}\n  ${NODE}  failed\n  and 99 more\n`;
  const erase = '\u001b[3F\u001b[J';
  expect(screen.writes).toEqual([drawn, `${erase}failed: \\u001b[2J\n${drawn}`, erase]);
});

it('never wraps a narrow terminal', () => {
  const screen = screenOf(12);
  terminalProgress(screen).update(TRANSITION, LAGGING);
  expect(Math.max(...screen.writes[0].split('\n').map(({ length }) => length))).toBe(11);
});

it('writes a log a line for each tenth', () => {
  const screen = screenOf(undefined);
  const progress = plainProgress(screen);
  for (let done = 0; done <= 200; done++) progress.update({ ...TRANSITION, done, failed: 0, silent: 0 }, []);
  expect([screen.writes.length, screen.writes[1]]).toEqual([11, 'stage: 20 of 200 nodes done\n']);
});
