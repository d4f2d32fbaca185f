import { readFileSync } from 'node:fs';

/** Every built file lies two folders below the package's root, as this one does. */
export const PACKAGE_ROOT = new URL('../../', import.meta.url);

export const VERSION = (
  JSON.parse(readFileSync(new URL('package.json', PACKAGE_ROOT), 'utf8')) as { version: string }
).version;
