import { resolve } from 'node:path';
import { hasCode } from '../../common/errors.js';
import { readText } from '../../common/files.js';
import type { Mapping } from './cryptsetup.js';
import { isSameDevice } from './device.js';

/** Where systemd/kbmd.socket listens, and so what crypttab gives as the key file. */
export const KEY_SOCKET = '/run/kbm/key.sock';

export interface CrypttabEntry {
  name: string;
  /** A path, or a form such as `UUID=...`. */
  device: string;
  keyFile: string | undefined;
  options: string[];
}

const FLAGS = new Map([
  ['discard', '--allow-discards'],
  ['readonly', '--readonly'],
  ['read-only', '--readonly'],
  ['same-cpu-crypt', '--perf-same_cpu_crypt'],
  ['submit-from-crypt-cpus', '--perf-submit_from_crypt_cpus'],
  ['no-read-workqueue', '--perf-no_read_workqueue'],
  ['no-write-workqueue', '--perf-no_write_workqueue'],
]);

const unescapeOctal = (field: string) =>
  field.replace(/\\([0-3][0-7]{2})/g, (_, digits: string) => String.fromCharCode(Number.parseInt(digits, 8)));

/** A line with no device is skipped, as systemd skips it. */
export function parseCrypttab(text: string): CrypttabEntry[] {
  return text.split('\n').flatMap((line) => {
    const [name, device, keyFile = 'none', options = ''] = line.trim().split(/\s+/).map(unescapeOctal);
    if (!name || !device || name.startsWith('#')) return [];
    return {
      name,
      device,
      keyFile: ['none', '-'].includes(keyFile) ? undefined : keyFile,
      options: options.split(',').filter((option) => !['', 'none', '-'].includes(option)),
    };
  });
}

/** udev's link for `UUID=`, `PARTUUID=`, `LABEL=` or `PARTLABEL=`. Undefined for anything else. */
export function taggedDevicePath(spec: string): string | undefined {
  const [, tag, , value] = /^((?:PART)?(?:UUID|LABEL))=(["']?)(.+)\2$/i.exec(spec) ?? [];
  if (!tag || !value) return undefined;
  const name = (/uuid/i.test(tag) ? value.toLowerCase() : value).replace(
    /[^\w#+.:=@\u0080-\uffff-]/g,
    (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
  return `/dev/disk/by-${tag.toLowerCase()}/${name}`;
}

export async function readCrypttab(path: string): Promise<CrypttabEntry[]> {
  try {
    return parseCrypttab(await readText(path));
  } catch (error) {
    if (hasCode(error, 'FileNotFound')) return [];
    throw error;
  }
}

/** The link by UUID or label that a device is named by, if it is. Several devices can have a claim to one. */
export function tagLinkOf(spec: string): string | undefined {
  const link = /\/disk\/by-(part)?(uuid|label)\/[^/]+$/.exec(spec)?.[0];
  return taggedDevicePath(spec) ?? (link && `/dev${link}`);
}

export const devicePathOf = ({ device }: CrypttabEntry) => taggedDevicePath(device) ?? resolve(device);

/** The value of `header=`. */
export const headerOf = ({ options }: CrypttabEntry) =>
  options.flatMap((option) => /^header=([^]*)/.exec(option)?.[1] ?? []).at(-1);

/** Whether the line's device, or its detached header, is now the one at `path`. */
export async function namesDevice(entry: CrypttabEntry, path: string, sysfs: string): Promise<boolean> {
  const header = headerOf(entry);
  if (header !== undefined && (await isSameDevice(header, path, sysfs))) return true;
  return isSameDevice(devicePathOf(entry), path, sysfs);
}

/** The line that names the device, by whatever path. `uuid` is its header's, if that can be read. */
export async function findCrypttabEntry(
  device: string,
  uuid: string | undefined,
  crypttab: string,
): Promise<CrypttabEntry | undefined> {
  const entries = await readCrypttab(crypttab);
  const hasLink = (entry: CrypttabEntry) => tagLinkOf(entry.device) !== undefined;
  for (const entry of [...entries.filter((each) => !hasLink(each)), ...entries.filter(hasLink)])
    if (await namesDevice(entry, device, '/sys')) return entry;
  // udev makes no link for an image, and may have given this one to a copy.
  const byUuid = taggedDevicePath(`UUID=${uuid ?? ''}`);
  return entries.find((entry) => hasLink(entry) && tagLinkOf(entry.device) === byUuid);
}

export function mappingOf({ name, options }: CrypttabEntry): Mapping {
  return { name, flags: options.flatMap((option) => FLAGS.get(option) ?? []) };
}
