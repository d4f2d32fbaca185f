import { existsSync, readdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { describe, it } from 'vitest';

export const ROOT = resolve(import.meta.dirname, '../..');
const DATA = resolve(ROOT, process.env.KBM_INTEROP_DATA ?? '../shared/data');

/** A path in the third-party test data. */
export const interopData = (...parts) => join(DATA, ...parts);

const SEARCH_PATH = [...(process.env.PATH ?? '').split(':'), '/usr/sbin', '/sbin'];

/** The variant for programs with threads, wherever this architecture has it. */
export const LIBFAKETIME = ['', ...readdirSync('/usr/lib')]
  .map((folder) => join('/usr/lib', folder, 'faketime/libfaketimeMT.so.1'))
  .find((path) => existsSync(path));

// scripts/test installs the services and sets KBM_TEST_SERVICES.
const SERVICES = ['pcscd', 'postgres'];

function whyMissing(need) {
  if (need === 'interop-data') return existsSync(DATA) ? undefined : 'no interop data: set KBM_INTEROP_DATA';
  if (need === 'faketime') return LIBFAKETIME ? undefined : 'libfaketime is not installed';
  if (SERVICES.includes(need))
    return process.env.KBM_TEST_SERVICES ? undefined : `needs ${need}: run scripts/test`;
  return SEARCH_PATH.some((folder) => existsSync(resolve(folder, need)))
    ? undefined
    : `${need} is not installed`;
}

/**
 * A suite that needs 'interop-data', 'faketime', 'pcscd', 'postgres' or programs by name, such as 'nginx' and 'promtool'.
 * Without them it is reported as skipped.
 */
export function describeNeeding(needs, title, body) {
  const reason = needs.map(whyMissing).find(Boolean);
  if (reason) it(title, (context) => context.skip(reason));
  else describe(title, body);
}
