import { KbmError } from '../../common/errors.js';
import { printable } from '../../common/text.js';
import { volumeFull } from '../errors.js';
import { type CommandResult, type CommandRunner, commandFailure } from '../runner.js';
import { base64Length } from '../stored-eboxes.js';
import type { SealedKey } from '../volume.js';

export const ACTIVE = 'com.joyent.kbm:ebox';
export const STAGED = 'com.joyent.kbm:stagedebox';
/** Ours alone, and present only while the key is being changed or discarded. */
export const ACTIVATING = 'kbm:activating';
/** Ours alone: a dataset that was received has since been enrolled, and is no longer a copy. */
export const LIVE = 'kbm:live';
/** In a safe order of removal. */
export const OURS = [STAGED, ACTIVE, LIVE, ACTIVATING];
/** In the order in which pivy-zfs tries them. */
export const PIVY = ['rfd77:ebox.new', 'rfd77:ebox'];

const MAX_VALUE_BYTES = 8191;
const RAW_KEY = ['keyformat=raw', 'keylocation=prompt'];
const WRONG_KEY = /Incorrect key provided|(key|Passphrase) too (short|long)|Invalid hex character/;

/** The values in force. */
export class Properties extends Map<string, string> {
  /** The names that were set on this machine. */
  local = new Set<string>();
  /** What `zfs receive` delivered, even where a local value hides it. */
  received = new Map<string, string>();
}

export function checkDatasetName(name: string): void {
  if (name.length < 256 && /^[a-z][\w.: -]*(\/[\w.: -]+)*$/i.test(name)) return;
  throw new KbmError('BadVolume', `"${printable(name.slice(0, 300))}" is not the name of a ZFS dataset`, {
    hint: 'Write POOL or POOL/DATASET, with no snapshot. Begin a path with / or ./ instead.',
  });
}

/** zfs and zpool abort on a longer value instead of refusing it. */
export function whyTooLarge(eboxBytes: number): string | undefined {
  const length = base64Length(eboxBytes);
  if (length <= MAX_VALUE_BYTES) return undefined;
  return `the ebox takes ${length} bytes, and a ZFS property holds ${MAX_VALUE_BYTES}`;
}

export function checkEboxSize(volume: string, eboxBytes: number): void {
  const reason = whyTooLarge(eboxBytes);
  if (reason) throw volumeFull(volume, reason, 'Use a recovery configuration with fewer holders.');
}

export const poolOf = (dataset: string) => dataset.replace(/\/.*/, '');

const flagged = (flag: string, settings: string[]) => settings.flatMap((setting) => [flag, setting]);

/** kbmd's layout, as options of `zfs create` (-o) or `zpool create` (-O). */
export const creationOptions = (flag: '-o' | '-O', ebox: Buffer) =>
  flagged(flag, ['encryption=aes-256-gcm', ...RAW_KEY, `${ACTIVE}=${ebox.toString('base64')}`]);

export function zfsFailure(action: string, result: CommandResult): KbmError {
  if (!/ZFS modules (cannot be auto-loaded|are not loaded)/.test(result.stderr))
    return commandFailure(action, result);
  return new KbmError('NoZfsModule', `cannot ${action}: the ZFS kernel module is not loaded`, {
    hint: 'Load it with modprobe zfs.',
  });
}

/**
 * `zfs get`, by dataset. Undefined if a dataset named in `datasets` does not exist. A user property counts only
 * where it is set on the dataset itself, because inheritance pays no heed to which key a dataset has.
 */
export async function getProperties(
  run: CommandRunner,
  names: string[],
  flags: string[],
  datasets: string[],
) {
  const args = [
    'get',
    '-H',
    '-p',
    '-o',
    'name,property,value,received,source',
    ...flags,
    names.join(','),
    ...datasets,
  ];
  const result = await run({ program: 'zfs', args });
  if (result.code !== 0 && result.stderr.includes('dataset does not exist')) return undefined;
  if (result.code !== 0) throw zfsFailure(`read the properties of ${datasets[0] ?? 'ZFS datasets'}`, result);
  const found = new Map<string, Properties>();
  // Values are printed unescaped, so a row ends at a source and not at the first line feed.
  const row =
    /([^\t\n]+)\t([^\t\n]+)\t([^]*?)\t([^\t]*)\t(-|local|received|default|temporary|inherited from [^\t\n]+)\n/gy;
  for (const [, dataset = '', name = '', value = '', received = '-', source] of result.stdout.matchAll(row)) {
    const properties = found.get(dataset) ?? new Properties();
    found.set(dataset, properties);
    if (name.includes(':') && source !== 'local' && source !== 'received') continue;
    properties.set(name, value);
    if (source === 'local') properties.local.add(name);
    if (received !== '-') properties.received.set(name, received);
  }
  return found;
}

/** One method for each command that we run on a dataset. */
export class Zfs {
  constructor(
    private readonly dataset: string,
    private readonly run: CommandRunner,
  ) {}

  async isPoolReadOnly(): Promise<boolean> {
    const pool = poolOf(this.dataset);
    const result = await this.run({
      program: 'zpool',
      args: ['get', '-H', '-p', '-o', 'value', 'readonly', pool],
    });
    if (result.code !== 0) throw zfsFailure(`read the properties of ${pool}`, result);
    return result.stdout.trim() === 'on';
  }

  /** Works locked or not. */
  testKey(key: Buffer): Promise<boolean> {
    return this.loadKey(key, ['-n']);
  }

  /** False if the key is wrong. Without `-L prompt`, a dataset with a key file would ignore the key given. */
  async loadKey(key: Buffer, flags: string[] = []): Promise<boolean> {
    if (key.length === 0) return false;
    const args = ['load-key', ...flags, '-L', 'prompt', this.dataset];
    const result = await this.run({ program: 'zfs', args, input: key });
    if (result.code === 0 || WRONG_KEY.test(result.stderr)) return result.code === 0;
    // That is said of any key, right or wrong.
    if (flags.length === 0 && result.stderr.includes('Key already loaded')) return this.testKey(key);
    throw zfsFailure(`load the key of ${this.dataset}`, result);
  }

  /** Whether the key that `keylocation` points to can be read, and opens the dataset. */
  async testStoredKey(): Promise<boolean> {
    return (await this.run({ program: 'zfs', args: ['load-key', '-n', this.dataset] })).code === 0;
  }

  /** Fails while anything uses the key, such as an open zvol. */
  async unloadKey(): Promise<void> {
    await this.attempt('unload the key of', 'unload-key', 'already unloaded');
  }

  async mount(): Promise<void> {
    await this.attempt('mount', 'mount', 'already mounted');
  }

  /** This takes the dataset's children along, wherever they are mounted. */
  async unmount(): Promise<void> {
    await this.attempt('unmount', 'unmount', 'not currently mounted');
  }

  async create({ ebox, key }: SealedKey): Promise<void> {
    await this.write('create', ['create', ...creationOptions('-o', ebox)], key);
  }

  /** Without these options it would reread a key file, or take part of the key for a passphrase. */
  async changeKey(key: Buffer): Promise<void> {
    await this.write('change the key of', ['change-key', ...flagged('-o', RAW_KEY)], key);
  }

  /** All in one transaction group. */
  async set(values: Record<string, string>): Promise<void> {
    await this.write('set a property of', ['set', ...Object.entries(values).map((pair) => pair.join('='))]);
  }

  async inherit(name: string): Promise<void> {
    await this.write('remove a property of', ['inherit', name]);
  }

  private async attempt(action: string, command: string, ifDoneAlready: string): Promise<void> {
    const result = await this.run({ program: 'zfs', args: [command, this.dataset] });
    if (result.code !== 0 && !result.stderr.includes(ifDoneAlready))
      throw zfsFailure(`${action} ${this.dataset}`, result);
  }

  private async write(action: string, args: string[], input?: Buffer): Promise<void> {
    const result = await this.run({ program: 'zfs', args: [...args, this.dataset], input, writes: true });
    if (result.code !== 0) throw zfsFailure(`${action} ${this.dataset}`, result);
  }
}
