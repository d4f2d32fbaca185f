import { realpath } from 'node:fs/promises';
import { hasCode } from '../../common/errors.js';
import { readText } from '../../common/files.js';
import type { Mapping } from './cryptsetup.js';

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

/** The line that names the device, by whatever path. `uuid` is its header's. */
export async function findCrypttabEntry(
  device: string,
  uuid: string,
  crypttab: string,
): Promise<CrypttabEntry | undefined> {
  const real = await realpath(device);
  for (const entry of await readCrypttab(crypttab)) {
    const path = taggedDevicePath(entry.device) ?? entry.device;
    // Where udev has made no link, as for an image, the header's own UUID decides.
    const matches = await realpath(path).then(
      (target) => target === real,
      () => path === taggedDevicePath(`UUID=${uuid}`),
    );
    if (matches) return entry;
  }
  return undefined;
}

/** The name and flags that the system itself would give the device. */
export async function chooseMapping(device: string, uuid: string, crypttab: string): Promise<Mapping> {
  const entry = await findCrypttabEntry(device, uuid, crypttab);
  if (!entry) return { name: `luks-${uuid}`, flags: [] };
  return { name: entry.name, flags: entry.options.flatMap((option) => FLAGS.get(option) ?? []) };
}
