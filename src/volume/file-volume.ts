import { readdir, realpath, rm, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { hasCode, KbmError, messageOf } from '../common/errors.js';
import { fileError, readInput, syncDirectory, writeDurably } from '../common/files.js';
import { decodeText } from '../common/text.js';
import { armor, dearmor, MAX_ARMORED_BYTES } from '../ebox/armor.js';
import { parseEbox } from '../ebox/format.js';
import { EBOX_MAGIC } from '../ebox/wire.js';
import { cannotHoldEbox, damagedEbox, nothingStaged } from './errors.js';
import type { SealedKey, Volume, VolumeState } from './volume.js';

/** Each is atomic, and durable when it returns. */
export interface FileWrites {
  write(path: string, text: string): Promise<void>;
  remove(path: string): Promise<void>;
}

export const durableWrites: FileWrites = {
  write: (path, text) => writeDurably(path, text),
  async remove(path) {
    try {
      await rm(path, { force: true });
      await syncDirectory(dirname(path));
    } catch (cause) {
      throw fileError('remove', path, cause);
    }
  },
};

const KEY_EBOX_TYPE = 2;
/** The magic and version of an ebox in base64, at the start of a line. */
const EBOX_TEXT = /^[\s>]{0,16}6ww[B-D]A/m;
/** What follows a file's name in the name of its draft, which a cut can leave behind. */
const DRAFT_SUFFIX = /^\.[0-9a-f]{12}\.new$/;

const DESCRIPTIONS = { blank: 'nothing', other: 'something other than an ebox', encrypted: 'an ebox' };

async function statIfPresent(path: string) {
  try {
    return await stat(path);
  } catch (cause) {
    if (hasCode(cause, 'ENOENT', 'ENOTDIR')) return undefined;
    throw fileError('read', path, cause);
  }
}

/** An ebox in a file, for any other use of a key. Nothing here depends on the key, so every key passes. */
export class FileVolume implements Volume {
  readonly name: string;
  readonly canChangeKey = false;
  readonly keepsOldEboxes = false;
  private readonly stagedPath: string;

  constructor(
    private readonly path: string,
    private readonly files: FileWrites = durableWrites,
  ) {
    this.name = `file:${path}`;
    this.stagedPath = `${path}.staged`;
  }

  async inspect(): Promise<VolumeState> {
    await this.checkFormat();
    const found = await this.read(this.path);
    const active = found === 'other' ? undefined : found;
    const next = await this.readStaged(found !== undefined);
    const staged = found === 'other' || (next && active?.equals(next)) ? undefined : next;
    const contents = found === 'other' ? found : (active ?? staged) ? 'encrypted' : 'blank';
    const untidy = contents === 'encrypted' && (staged !== next || (await this.drafts()).length > 0);
    return { contents, description: DESCRIPTIONS[contents], active, staged, foreign: [], untidy };
  }

  accepts(): Promise<boolean> {
    return Promise.resolve(true);
  }

  isOpen(): Promise<boolean> {
    return Promise.resolve(true);
  }

  open(): Promise<void> {
    return Promise.resolve();
  }

  otherWaysIn(): Promise<string[]> {
    return Promise.resolve([]);
  }

  checkRoom(): Promise<void> {
    return this.checkFormat();
  }

  async checkFormat(): Promise<void> {
    if (!(await statIfPresent(dirname(this.path)))?.isDirectory())
      throw new KbmError('VolumeNotFound', `there is no directory ${dirname(this.path)}`, {
        hint: 'Check the path, or create the directory.',
      });
    if ((await statIfPresent(this.path))?.isFile() === false)
      throw new KbmError('BadVolume', `${this.path} is not a regular file`, {
        hint: 'Write luks:DEVICE for a disk.',
      });
  }

  async format({ ebox }: SealedKey): Promise<void> {
    await this.checkFormat();
    await this.remove([...(await this.drafts()), this.stagedPath]);
    await this.files.write(this.path, armor(ebox));
  }

  async stage(ebox: Buffer): Promise<void> {
    const { contents, description } = await this.inspect();
    if (contents === 'other') throw cannotHoldEbox(this.name, description);
    await this.remove(await this.drafts());
    await this.files.write(this.stagedPath, armor(ebox));
  }

  async unstage(): Promise<void> {
    await this.remove([...(await this.drafts()), this.stagedPath]);
  }

  async activate(): Promise<void> {
    const { active, staged } = await this.inspect();
    if (!active && !staged) throw nothingStaged(this.name);
    if (staged) await this.files.write(this.path, armor(staged));
    await this.unstage();
  }

  async tidy(): Promise<void> {
    const { untidy, staged } = await this.inspect();
    if (untidy) await (staged ? this.remove(await this.drafts()) : this.unstage());
  }

  async forget(): Promise<void> {
    if ((await this.inspect()).contents === 'other') return;
    await this.unstage();
    // Removing only a symbolic link would leave the ebox behind.
    await this.remove([await realpath(this.path).catch(() => this.path)]);
  }

  private async read(path: string): Promise<Buffer | 'other' | undefined> {
    const status = await statIfPresent(path);
    if (!status || status.size === 0) return undefined;
    if (!status.isFile() || status.size > MAX_ARMORED_BYTES) return 'other';
    const saved = await readInput(path, MAX_ARMORED_BYTES);
    let ebox: Buffer | undefined;
    try {
      ebox = dearmor(saved);
      if (!ebox.subarray(0, 2).equals(EBOX_MAGIC) || (ebox[3] ?? KEY_EBOX_TYPE) !== KEY_EBOX_TYPE)
        return 'other';
      parseEbox(ebox);
      return ebox;
    } catch (error) {
      if (!ebox && !EBOX_TEXT.test(decodeText(saved))) return 'other';
      if (!hasCode(error, 'DamagedEbox', 'DamagedArmor')) throw error;
      throw damagedEbox(`file:${path}`, messageOf(error).replace(/^the ebox is damaged: /, ''));
    }
  }

  /** Damage to it must not stop the active ebox from being used. */
  private async readStaged(mayBeDamaged: boolean): Promise<Buffer | undefined> {
    try {
      const found = await this.read(this.stagedPath);
      return found === 'other' ? undefined : found;
    } catch (error) {
      if (mayBeDamaged && hasCode(error, 'DamagedEbox')) return undefined;
      throw error;
    }
  }

  private async drafts(): Promise<string[]> {
    const folder = dirname(this.path);
    const owners = [basename(this.path), basename(this.stagedPath)];
    return (await readdir(folder).catch((): string[] => []))
      .filter((name) =>
        owners.some((owner) => name.startsWith(owner) && DRAFT_SUFFIX.test(name.slice(owner.length))),
      )
      .map((name) => join(folder, name));
  }

  private async remove(paths: string[]): Promise<void> {
    for (const path of paths) if (await statIfPresent(path)) await this.files.remove(path);
  }
}
