import { readFileSync } from 'node:fs';

/** Every built file lies two folders below the package's root, as this one does. */
export const PACKAGE_ROOT = new URL('../../', import.meta.url);

const manifest = JSON.parse(readFileSync(new URL('package.json', PACKAGE_ROOT), 'utf8')) as {
  version: string;
  systemPackage?: boolean;
};

export const VERSION = manifest.version;

/** What to do about a part of kbm that is missing. Whoever installed a .deb or .rpm has no use for npm. */
export function installHint(systemPackage: string, withNpm: string): string {
  if (!manifest.systemPackage) return withNpm;
  return `Reinstall the package ${systemPackage}, with 'apt reinstall' or 'dnf reinstall' and its file.`;
}
