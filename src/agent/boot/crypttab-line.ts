// Writes a volume's line in crypttab. The file is handled as bytes, so all else in it stays as it is.
import { existsSync } from 'node:fs';
import { access, constants, realpath, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { hasCode, KbmError, UsageError } from '../../common/errors.js';
import { fileError, readIfPresent, writeDurably } from '../../common/files.js';
import { decodeText } from '../../common/text.js';
import {
  type CrypttabEntry,
  findCrypttabEntry,
  parseCrypttab,
  taggedDevicePath,
} from '../../volume/luks/crypttab.js';
import { attribute, kernelDevices } from '../../volume/luks/device.js';
import { readHeader } from '../../volume/luks/header.js';
import { resolveVolume } from '../../volume/resolve.js';
import { type CommandRunner, commandFailure } from '../../volume/runner.js';
import { isSameVolume } from '../../volume/same.js';
import type { Volume } from '../../volume/volume.js';
import { type Crypttab, KEY_SOCKET, luksDevice } from './crypttab.js';

const OPTIONS = 'luks,_netdev,nofail';
/** device-mapper allows 127 bytes. */
const VALID_NAME = /^\w[\w.+-]{0,126}$/;

/** With one of these, systemd would cut kbm's key short or try it on the wrong slot. */
export const FOR_ANOTHER_KEY = /^(keyfile-(offset|size)|key-?slot)=/;

export interface LinePlan {
  crypttab: Crypttab;
  name: string;
  volume: Volume;
  device: string;
  /** The disk's line as it was before the enrolment, since a format changes the UUID by which it is found. */
  earlier: CrypttabEntry | undefined;
  /** In the initramfs kbm answers the passphrase prompt, so the line that opens the volume today stays as it is. */
  isEarly: boolean;
}

/** kbm's own reader forgives these, and systemd takes them for part of a field. */
export function requirePlainText(bytes: Buffer, path: string): void {
  const index = bytes
    .toString()
    .split(/\r\n?|\n/)
    .findIndex((line) => line.includes('\0') || (!/^[ \t]*#/.test(line) && decodeText(line) !== line));
  if (index === -1) return;
  throw new KbmError('CrypttabEncoding', `systemd will misread line ${index + 1} of ${path}`, {
    hint: 'Save the file as UTF-8 with no byte-order mark, and type that line again with plain spaces.',
  });
}

async function readLines(path: string) {
  const bytes = (await readIfPresent(path)) ?? Buffer.of();
  requirePlainText(bytes, path);
  return (bytes.toString('latin1').match(/[^\r\n]*(?:\r\n?|\n)|[^\r\n]+/g) ?? []).map((text) => ({
    text,
    entry: parseCrypttab(Buffer.from(text, 'latin1').toString())[0],
  }));
}

function requireFreeName(lines: { entry: CrypttabEntry | undefined }[], { name, crypttab }: LinePlan): void {
  const other = lines.find(({ entry }) => entry?.name === name)?.entry;
  if (!other) return;
  throw new KbmError('NameTaken', `${crypttab.path} already gives the name "${name}" to ${other.device}`, {
    hint: 'Choose another name. Remove that line only if its disk is gone for good, or has been formatted since.',
  });
}

/** A copy has its original's UUID, and must neither take the original's line nor get one that opens the original. */
async function requireOwnUuid({ volume, device }: LinePlan): Promise<void> {
  const link = taggedDevicePath(`UUID=${(await readHeader(device))?.uuid ?? ''}`);
  if (!link || !existsSync(link) || (await isSameVolume(resolveVolume(link), volume))) return;
  throw new KbmError('AmbiguousVolume', `${device} shares its UUID with ${await realpath(link)}`, {
    hint: `Leave out --crypttab, and write the line by hand with a path that only this device has and the key file ${KEY_SOCKET}.`,
  });
}

/** Finds all that would stop `writeCrypttabLine`, before the enrolment costs anything. */
export async function planCrypttabLine(
  crypttab: Crypttab,
  name: string,
  volumes: Volume[],
): Promise<LinePlan> {
  const [volume, ...others] = volumes;
  const device = volume && luksDevice(volume);
  if (!volume || !device || others.length > 0)
    throw new UsageError('--crypttab takes exactly one LUKS volume');
  if (!VALID_NAME.test(name))
    throw new UsageError('--crypttab takes a name for the volume, such as "data"', {
      hint: 'Use up to 127 letters, digits and "_.+-", and begin with a letter or a digit.',
    });
  await volume.inspect();
  const lines = await readLines(crypttab.path);
  // A blank disk has no header, but may have a line by its path.
  const earlier = (await crypttab.entryFor(volume)) ?? (await findCrypttabEntry(device, '', crypttab.path));
  const isEarly = await crypttab.early.includes(device, earlier);
  const plan = { crypttab, name, volume, device, earlier, isEarly };
  if (isEarly) return plan;
  const path = await ownPath(device);
  if (earlier ? taggedDevicePath(earlier.device) : path === undefined) await requireOwnUuid(plan);
  if (!earlier) {
    if ((await readHeader(device))?.isDetached)
      throw new KbmError(
        'DetachedHeader',
        `${device} is a detached header, and nothing says where its data is`,
        {
          hint: `Leave out --crypttab, and write the data device's line by hand, with the key file ${KEY_SOCKET} and header=.`,
        },
      );
    requireFreeName(lines, plan);
    if (/[\s\\]/.test(path ?? ''))
      throw new KbmError('BadVolume', `crypttab cannot name ${device}`, {
        hint: 'Move the image to a path with no space or backslash.',
      });
    if (existsSync(`/dev/mapper/${name}`) && !(await volume.isOpen()))
      throw new KbmError('NameTaken', `/dev/mapper/${name} is another device`, {
        hint: 'Choose another name.',
      });
  }
  const target = await realpath(crypttab.path).catch(() => undefined);
  for (const path of target ? [target, dirname(target)] : [dirname(crypttab.path)])
    await access(path, constants.W_OK).catch((cause: unknown) => {
      throw fileError('write', crypttab.path, cause);
    });
  return plan;
}

/** udev makes no link for the UUID of an image file, and may give that of a logical volume to its snapshot. */
async function ownPath(device: string): Promise<string | undefined> {
  if ((await stat(device)).isFile()) return Buffer.from(device).toString('latin1');
  const [folder = ''] = await kernelDevices(device, '/sys');
  const isLogical = (await attribute(folder, 'dm/uuid')).startsWith('LVM-');
  return isLogical ? `/dev/mapper/${await attribute(folder, 'dm/name')}` : undefined;
}

function mend(line: string, device: string | undefined): string {
  const fields = /^([ \t]*[^ \t]+[ \t]+)([^ \t\r\n]+)(?:([ \t]+)([^ \t\r\n]+))?([^]*)$/.exec(line) ?? [];
  const [, start = '', oldDevice = '', gap = ' ', keyFile = '', rest = ''] = fields;
  // Options that stand where the key file was forgotten.
  const kept = rest.trim() === '' && /^(?!none$)\w[^/]*$/.test(keyFile) ? ` ${keyFile}` : '';
  const options = `${kept}${rest}`.replace(/[^ \t\r\n]+/, (list) => {
    const wanted = list.split(',').filter((option) => !FOR_ANOTHER_KEY.test(option));
    return wanted.join() || 'luks';
  });
  return `${start}${device ?? oldDevice}${gap}${KEY_SOCKET}${options}`;
}

async function reloadSystemd(run: CommandRunner): Promise<void> {
  const systemctl = (verb: string) => run({ program: 'systemctl', args: [verb] });
  const state = await systemctl('is-system-running').catch((error: unknown) => {
    if (!hasCode(error, 'ProgramMissing')) throw error;
  });
  if (!state || ['', 'offline', 'unknown'].includes(state.stdout.trim())) return;
  const result = await systemctl('daemon-reload');
  if (result.code !== 0)
    throw commandFailure('reload systemd', result, "The line is written. Run 'systemctl daemon-reload'.");
}

/** Adds the line of an enrolled volume, or gives the line that it has our socket. `name` is the line's. */
export async function writeCrypttabLine(
  plan: LinePlan,
  run: CommandRunner,
): Promise<{ name: string; changed: boolean }> {
  const { crypttab, volume, device, earlier } = plan;
  if (plan.isEarly) return { name: earlier?.name ?? plan.name, changed: false };
  const lines = await readLines(crypttab.path);
  const current = await crypttab.entryFor(volume);
  const own = current ?? earlier;
  const line = own && lines.find(({ entry }) => entry?.name === own.name && entry.device === own.device);
  if (current?.keyFile === KEY_SOCKET) return { name: current.name, changed: false };
  const field = (await ownPath(device)) ?? `UUID=${(await readHeader(device))?.uuid ?? ''}`;
  const before = lines.map(({ text }) => text).join('');
  let text: string;
  if (line)
    text = lines
      .map((each) => (each === line ? mend(each.text, current ? undefined : field) : each.text))
      .join('');
  else {
    requireFreeName(lines, plan);
    const end = before.includes('\r\n') ? '\r\n' : '\n';
    text = `${before}${/[^\r\n]$/.test(before) ? end : ''}${plan.name} ${field} ${KEY_SOCKET} ${OPTIONS}${end}`;
  }
  const owner = await stat(crypttab.path).catch(() => undefined);
  const keep = owner ? { mode: owner.mode & 0o7777, owner } : { mode: 0o644 };
  await writeDurably(crypttab.path, Buffer.from(text, 'latin1'), keep);
  await reloadSystemd(run);
  return { name: line?.entry?.name ?? plan.name, changed: true };
}
