// Whether systemd will ask kbmd for the key of each LUKS volume, and ask nobody else for any.
import { existsSync } from 'node:fs';
import { realpath, stat } from 'node:fs/promises';
import { hasCode, KbmError } from '../../common/errors.js';
import { readIfPresent } from '../../common/files.js';
import { closestName } from '../../common/text.js';
import {
  type CrypttabEntry,
  devicePathOf,
  readCrypttab,
  taggedDevicePath,
} from '../../volume/luks/crypttab.js';
import { readHeader } from '../../volume/luks/header.js';
import type { Volume } from '../../volume/volume.js';
import { type Crypttab, KEY_SOCKET, luksDevice } from '../boot/crypttab.js';
import { FOR_ANOTHER_KEY, requirePlainText } from '../boot/crypttab-line.js';
import { about, type Finding } from './finding.js';

/** The code for a key file that is a slip, as opposed to a choice. */
export const BAD_KEY_FILE = 'BadKeyFile';

const RELOAD = "Then run 'systemctl daemon-reload'.";

const has = ({ options }: CrypttabEntry, pattern: RegExp) => options.some((option) => pattern.test(option));
const isNoauto = ({ options }: CrypttabEntry) => options.lastIndexOf('noauto') > options.lastIndexOf('auto');

/** kbmd answers only for the exact path, so even a link to the socket is a slip. */
async function isMistyped({ keyFile }: CrypttabEntry): Promise<boolean> {
  if (keyFile === undefined || keyFile === KEY_SOCKET) return false;
  const isNear = closestName(keyFile, [KEY_SOCKET]) !== undefined || /kbm.*sock/i.test(keyFile);
  return isNear && !(await stat(keyFile).catch(() => undefined))?.isFile();
}

/** A script takes the field as its argument, and after a colon comes a device that is mounted only to read the key. */
async function isKeyFileMissing(entry: CrypttabEntry): Promise<boolean> {
  if (entry.keyFile === undefined || entry.keyFile.includes(':') || has(entry, /^keyscript=/)) return false;
  return stat(entry.keyFile).then(
    () => false,
    (error: unknown) => hasCode(error, 'ENOENT', 'ENOTDIR'),
  );
}

/** For a line that is not kbm's. A token in the header, such as Clevis's or a TPM's, may answer in a person's place. */
export async function willPrompt(entry: CrypttabEntry): Promise<boolean> {
  if (isNoauto(entry) || has(entry, /^(tpm2-|keyscript=|try-empty-password|headless)/)) return false;
  if (entry.keyFile !== undefined) return isKeyFileMissing(entry);
  if (['/etc', '/run'].some((top) => existsSync(`${top}/cryptsetup-keys.d/${entry.name}.key`))) return false;
  const tokens = (await readHeader(devicePathOf(entry)).catch(() => undefined))?.tokens.values() ?? [];
  return ![...tokens].some(({ type }) => type === 'clevis' || type === 'systemd-tpm2');
}

/** In the initramfs kbm answers the passphrase prompt, so a line must lead to one. `line` names it. */
function checkEarlyLine(entry: CrypttabEntry, line: string, { ok, failed }: ReturnType<typeof about>) {
  const rebuild = "Then run 'kbmadm initramfs update'.";
  const found: Finding[] = [];
  if (entry.keyFile !== undefined)
    found.push(
      failed(
        entry.keyFile === KEY_SOCKET ? 'EarlySocket' : 'OtherKey',
        `${line} is for the initramfs, where kbm answers only the passphrase prompt, and has the key file ${entry.keyFile}`,
        `Make its third field none. ${rebuild}`,
      ),
    );
  const harmful = entry.options.filter(
    (option) =>
      /^(keyscript=|_netdev$|headless(?!=(no|false|off|0)$))/.test(option) || FOR_ANOTHER_KEY.test(option),
  );
  if (harmful.length > 0)
    found.push(
      failed(
        'EarlyOption',
        `${line} is for the initramfs, where kbm cannot open a volume with ${harmful.join(', ')}`,
        `Remove that from it. ${rebuild}`,
      ),
    );
  return found.length > 0 ? found : [ok(`${line} asks for a passphrase, which kbm gives in the initramfs`)];
}

class Review {
  constructor(
    private readonly crypttab: Crypttab,
    private readonly entries: CrypttabEntry[],
  ) {}

  /** For a line that is, or is meant to be, kbm's. `volume` is the node's volume that it names, if any. */
  async line(entry: CrypttabEntry, volume?: Volume): Promise<Finding[]> {
    const finding = about('crypttab', volume?.name ?? `luks:${devicePathOf(entry)}`);
    const { ok, warning, failed } = finding;
    const line = `the line "${entry.name}" of ${this.crypttab.path}`;
    const useSocket = `Make its third field ${KEY_SOCKET}. ${RELOAD}`;
    const found: Finding[] = [];
    if (await this.crypttab.early.includes(devicePathOf(entry), entry))
      return checkEarlyLine(entry, line, finding);
    if (entry.keyFile === KEY_SOCKET) {
      found.push(...(await this.#device(entry, line, finding, volume)));
      if (has(entry, FOR_ANOTHER_KEY))
        found.push(
          failed(
            'KeyCut',
            `${line} takes only a part of the key, or tries it on one slot`,
            `Remove keyfile-offset, keyfile-size and key-slot from it. ${RELOAD}`,
          ),
        );
      if (!has(entry, /^_netdev$/))
        found.push(
          warning(
            'NoNetdev',
            `${line} lacks _netdev, so it works only if the network starts before local file systems`,
            `Add _netdev to it, and to the volume's line in fstab. ${RELOAD}`,
          ),
        );
    } else if (await isMistyped(entry))
      found.push(
        failed(
          BAD_KEY_FILE,
          `${line} has the key file ${entry.keyFile ?? ''}, which is not kbmd's socket`,
          useSocket,
        ),
      );
    else if (await isKeyFileMissing(entry))
      found.push(
        failed(
          BAD_KEY_FILE,
          `${line} has the key file ${entry.keyFile ?? ''}, which does not exist`,
          useSocket,
        ),
      );
    else
      found.push(
        failed(
          'OtherKey',
          `${line} leaves the volume to ${entry.keyFile ?? 'a passphrase'}, so the card will not open it at boot`,
          useSocket,
        ),
      );
    if (isNoauto(entry))
      found.push(
        failed(
          'Noauto',
          `${line} has noauto, so the boot leaves the volume closed`,
          `Remove noauto from it. ${RELOAD}`,
        ),
      );
    const twin = await this.#twinOf(entry);
    if (twin)
      found.push(
        failed(
          'DuplicateDevice',
          `${line} names the same disk as the line "${twin.name}"`,
          `Keep the one that fstab uses. ${RELOAD}`,
        ),
      );
    return found.length > 0 ? found : [ok(`${line} asks kbmd for the key`)];
  }

  /** Looks for the disk as kbmd will when systemd asks. */
  async #device(
    entry: CrypttabEntry,
    line: string,
    { failed, warning, error }: ReturnType<typeof about>,
    volume: Volume | undefined,
  ): Promise<Finding[]> {
    if (taggedDevicePath(entry.device) && !/^(PART)?(LABEL=.*|UUID=[^A-Z]*)$/.test(entry.device))
      return [
        failed(
          'WrongCase',
          `systemd will not find ${entry.device}, in ${line}`,
          `Write the tag in capitals, and a UUID in small letters. ${RELOAD}`,
        ),
      ];
    try {
      const asked = (await this.crypttab.volumes()).find(({ name }) => name === entry.name);
      const state = await asked?.volume.inspect();
      if (!state || state.active || state.staged) return [];
      return [
        failed(
          'NotEnrolled',
          `${line} names a disk that is not enrolled: it holds ${state.description}`,
          "Check that the line names the right disk. 'kbmadm enroll' without --format seals a LUKS2 volume and keeps its data.",
        ),
      ];
    } catch (cause) {
      if (!hasCode(cause, 'VolumeNotFound')) return [error(cause)];
      if (!(await volume?.inspect().catch(() => undefined)))
        return [
          failed(
            cause.code,
            `${line} names a disk that is missing: ${cause.message}`,
            `Attach the disk, or correct the line. Remove the line only if the disk is gone for good.`,
          ),
        ];
      // Without udev, as in a chroot, no disk has its link.
      return [
        (existsSync('/dev/disk') ? failed : warning)(
          'NoDeviceLink',
          `${line} needs ${devicePathOf(entry)}, which does not exist`,
          "Name an image file by its path. For a disk, run 'udevadm trigger'.",
        ),
      ];
    }
  }

  async #twinOf(entry: CrypttabEntry): Promise<CrypttabEntry | undefined> {
    const real = (each: CrypttabEntry) => realpath(devicePathOf(each)).catch(() => devicePathOf(each));
    for (const other of this.entries)
      if (other.name !== entry.name && !isNoauto(other) && (await real(other)) === (await real(entry)))
        return other;
    return undefined;
  }

  async wholeFile(): Promise<Finding[]> {
    const { path } = this.crypttab;
    const { failed, error } = about('crypttab');
    const names = this.entries.map(({ name }) => name);
    const found = [...new Set(names.filter((name, index) => names.indexOf(name) < index))].map((name) =>
      failed(
        'DuplicateName',
        `${path} has "${name}" twice, and systemd may read no further than the second`,
        `Give each disk one line, with a name of its own. ${RELOAD}`,
      ),
    );
    try {
      requirePlainText((await readIfPresent(path)) ?? Buffer.of(), path);
    } catch (cause) {
      found.push(error(cause));
    }
    return found;
  }

  async otherLine(entry: CrypttabEntry): Promise<Finding[]> {
    if (entry.keyFile === KEY_SOCKET || (await isMistyped(entry))) return this.line(entry);
    // The check of the initramfs tells of those.
    if (!(await willPrompt(entry)) || (await this.crypttab.early.includes(devicePathOf(entry), entry)))
      return [];
    return [
      about('crypttab', `luks:${devicePathOf(entry)}`).failed(
        'OtherPrompt',
        `the line "${entry.name}" of ${this.crypttab.path} is not kbm's, and will ask for a passphrase`,
        "Have somebody at the console. 'kbmadm enroll DEVICE --crypttab NAME' gives it to the card and keeps its data.",
      ),
    ];
  }

  async noLine(volume: Volume, kbmdOpens: boolean): Promise<Finding[]> {
    const { name } = volume;
    const { warning, failed } = about('crypttab', name);
    const fix = `Run 'kbmadm enroll ${name} --crypttab NAME', which writes the line and keeps the data.`;
    const absent = `${this.crypttab.path} has no line for it`;
    if (!(await this.crypttab.early.includes(luksDevice(volume) ?? '', undefined)))
      return [
        kbmdOpens
          ? warning('NoLine', `${absent}, so it opens only once kbmd finds it, as luks-UUID`, fix)
          : failed('NoLine', `${absent}, and "open" is off`, fix),
      ];
    if (!(await this.crypttab.early.needLines())) return [];
    return [
      failed(
        'NoEarlyLine',
        `${this.crypttab.path} has no line for ${name}, so an image from initramfs-tools will not open it`,
        "Add or correct the line 'NAME UUID=... none luks', with the volume's UUID and the name that it is open under, as 'lsblk --fs' shows them. Then run 'kbmadm initramfs update'.",
      ),
    ];
  }
}

/** With `isWholeNode`, the lines of other disks are checked too. */
export async function checkCrypttab(
  crypttab: Crypttab,
  volumes: Volume[],
  { isWholeNode, kbmdOpens = true }: { isWholeNode: boolean; kbmdOpens?: boolean },
): Promise<Finding[]> {
  const disks = volumes.filter((volume) => luksDevice(volume) !== undefined);
  if (disks.length === 0 && !isWholeNode) return [];
  try {
    const entries = await readCrypttab(crypttab.path);
    const review = new Review(crypttab, entries);
    const found = await review.wholeFile();
    const reviewed = new Set<string>();
    for (const volume of disks) {
      const entry = await crypttab.entryFor(volume);
      if (entry) {
        reviewed.add(entry.name);
        found.push(...(await review.line(entry, volume)));
      } else if ((await volume.inspect().catch(() => undefined))?.contents === 'encrypted')
        found.push(...(await review.noLine(volume, kbmdOpens)));
    }
    for (const entry of isWholeNode ? entries : [])
      if (!reviewed.has(entry.name)) found.push(...(await review.otherLine(entry)));
    return found;
  } catch (error) {
    if (!(error instanceof KbmError)) throw error;
    return [about('crypttab').unchecked(error.code, error.message, error.hint ?? 'Run the command as root.')];
  }
}
