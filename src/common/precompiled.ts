// Keeps V8's bytecode beside a CommonJS bundle, since compiling it was a fifth of the time of an unlock.
import { createHash } from 'node:crypto';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { Script } from 'node:vm';

const DIGEST_BYTES = 32;

const cachePath = (bundle: string) => `${bundle}.cache`;

function compile(bundle: string, source: Buffer, cachedData?: Buffer): Script {
  const wrapped = `(function (module, require, __dirname) {${source.toString()}\n})`;
  return new Script(wrapped, { filename: bundle, ...(cachedData && { cachedData }) });
}

/** V8 checks little more than the source's length, and would run damaged or stale bytecode. */
function digestOf(source: Buffer, bytecode: Buffer): Buffer {
  const runtime = JSON.stringify([process.arch, process.platform, process.versions, source.length]);
  return createHash('sha256').update(runtime).update(source).update(bytecode).digest();
}

function readBytecode(bundle: string, source: Buffer): Buffer | undefined {
  let cache: Buffer;
  try {
    cache = readFileSync(cachePath(bundle));
  } catch {
    return undefined;
  }
  const bytecode = cache.subarray(DIGEST_BYTES);
  return digestOf(source, bytecode).equals(cache.subarray(0, DIGEST_BYTES)) ? bytecode : undefined;
}

/** Runs a bundle and gives its exports. Without bytecode made from it by this very Node, it is only slower. */
export function loadBundle(bundle: string): { exports: unknown; wasPrecompiled: boolean } {
  const source = readFileSync(bundle);
  const script = compile(bundle, source, readBytecode(bundle, source));
  const module = { exports: {} };
  const run = script.runInThisContext() as (...scope: unknown[]) => void;
  run(module, createRequire(bundle), dirname(bundle));
  return { exports: module.exports, wasPrecompiled: script.cachedDataRejected === false };
}

/** It changes a flag of V8's for a moment, so it belongs in a process of its own. */
export async function precompile(bundle: string): Promise<void> {
  const { setFlagsFromString } = await import('node:v8');
  const source = readFileSync(bundle);
  // Or only the functions that have run would be compiled.
  setFlagsFromString('--no-lazy');
  const script = compile(bundle, source);
  setFlagsFromString('--lazy');
  const bytecode = script.createCachedData();
  const draft = `${cachePath(bundle)}.new`;
  writeFileSync(draft, Buffer.concat([digestOf(source, bytecode), bytecode]));
  renameSync(draft, cachePath(bundle));
}
