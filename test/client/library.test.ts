import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import * as library from '../../src/index.js';
import { ROOT } from '../support/needs.js';
import { run, succeed } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';

const manual = () => readFileSync(join(ROOT, 'docs/reference/library.md'), 'utf8');

/** Runs `source` as a program of a project that depends on the built package. */
function asDependent(runner, source) {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(ROOT, join(folder, 'node_modules/kbm'));
  writeFileSync(join(folder, 'program.mjs'), source);
  return runner(process.execPath, ['program.mjs'], { cwd: folder });
}

it('documents every export and every method of the client', () => {
  const methods = Object.getOwnPropertyNames(library.KbmapiClient.prototype).filter(
    (name) => name !== 'constructor',
  );
  expect([...Object.keys(library), ...methods].filter((name) => !manual().includes(`\`${name}`))).toEqual([]);
});

it("runs the manual's ebox example, importing the built package by its name", async () => {
  const example = [...manual().matchAll(/```js\n([^`]*)```/g)]
    .map(([, code]) => code)
    .find((code) => code.includes('sealEbox'));
  expect((await asDependent(succeed, example)).stdout).toBe('true\n');
});

it('keeps its other files private', async () => {
  const { stderr } = await asDependent(run, "import 'kbm/dist/client/endpoint.js';");
  expect(stderr).toContain('ERR_PACKAGE_PATH_NOT_EXPORTED');
});
