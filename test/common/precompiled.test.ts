import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, it } from 'vitest';
import { succeed } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';

const built = (path) => new URL(`../../dist/${path}`, import.meta.url);

/** V8 remembers what it has compiled, so each step has a process of its own. */
async function inNewProcess(code, flags = []) {
  const script = `const { loadBundle, precompile } = await import('${built('common/precompiled.js')}'); ${code}`;
  return (await succeed(process.execPath, [...flags, '--input-type=module', '-e', script])).stdout.trim();
}

const load = (bundle, { before = '', flags = [] } = {}) =>
  inNewProcess(
    `${before}; const { exports, wasPrecompiled } = loadBundle('${bundle}'); console.log(exports.answer?.(), wasPrecompiled)`,
    flags,
  );

describe('a precompiled bundle', () => {
  const original = scratchFolder();
  beforeAll(async () => {
    writeFileSync(
      join(original, 'bundle.js'),
      "module.exports = { answer: () => require('node:path').join('one') };",
    );
    await inNewProcess(`await precompile('${join(original, 'bundle.js')}')`);
  });

  function copy() {
    const folder = scratchFolder();
    cpSync(original, folder, { recursive: true });
    return join(folder, 'bundle.js');
  }

  it('runs from its bytecode, also after it has been moved', async () => {
    expect(await load(copy())).toBe('one true');
  });

  it('runs its source when that has changed, even to one as long', async () => {
    const bundle = copy();
    writeFileSync(bundle, readFileSync(bundle, 'utf8').replace('one', 'two'));
    expect(await load(bundle)).toBe('two false');
  });

  it.each([
    ['damaged', (cache) => Buffer.from(cache.toString('latin1').replace('one', 'two'), 'latin1')],
    ['cut short', (cache) => cache.subarray(0, 100)],
    ['empty', () => ''],
  ])('runs its source when the bytecode is %s', async (_, spoil) => {
    const bundle = copy();
    writeFileSync(`${bundle}.cache`, spoil(readFileSync(`${bundle}.cache`)));
    expect(await load(bundle)).toBe('one false');
  });

  it.each([
    ['another Node', { before: "Object.defineProperty(process.versions, 'node', { value: '99.0.0' })" }],
    ['other V8 flags', { flags: ['--no-opt'] }],
  ])('runs its source under %s', async (_, options) => expect(await load(copy(), options)).toBe('one false'));
});

it('the build precompiles the plain unlock', async () => {
  expect(await load(fileURLToPath(built('cli/kbmadm/boot.js')))).toBe('undefined true');
});
