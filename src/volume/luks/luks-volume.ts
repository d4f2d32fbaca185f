import { hasCode, KbmError } from '../../common/errors.js';
import { cannotHoldEbox, newKeyRejected, nothingStaged, stagedKeyInUse, wrongKey } from '../errors.js';
import type { CommandRunner } from '../runner.js';
import { decodeEboxes } from '../stored-eboxes.js';
import type { SealedKey, Volume, VolumeState } from '../volume.js';
import { describeContents } from './contents.js';
import { Cryptsetup, type Entry, type Mapping, type Place } from './cryptsetup.js';
import { isInUse, isMapped, isSameDevice, measure, readDevice } from './device.js';
import { type Header, readHeader } from './header.js';
import { chooseMapping, locate } from './place.js';
import { type System, type SystemPaths, systemOf } from './system.js';
import { checkFormatRoom, checkHeaderRoom, freeSlotId, freeTokenId } from './room.js';
import {
  checkWritable,
  isUnfinishedFormat,
  type Layout,
  otherSlots,
  planSlot,
  readLayout,
  slotsOf,
  type Token,
} from './header-tokens.js';

/** AES-128 and AES-256 in XTS mode. */
const VOLUME_KEY_BYTES = [32, 64];

/** The ways a key might get in, cheapest first: other people's slots cost seconds of Argon2 each. */
function entriesFor(layout: Layout, key: Buffer): Entry[] {
  const { header, active, staged, retired, pivyEboxes } = layout;
  // During a re-encryption the key has to open two slots, one for each volume key.
  if (header.requirements.length > 0) return ['any-slot'];
  const mayBeVolumeKey = pivyEboxes.length > 0 && VOLUME_KEY_BYTES.includes(key.length);
  return [
    ...slotsOf(active, staged, ...retired),
    ...(mayBeVolumeKey ? (['volume-key'] as const) : []),
    ...otherSlots(layout),
  ];
}

const isUntidy = ({ staged, retired }: Layout) =>
  retired.length > 0 || staged?.planned !== undefined || staged?.slot !== undefined;

export class LuksVolume implements Volume {
  readonly name: string;
  readonly canChangeKey = true;
  readonly keepsOldEboxes = false;
  protected readonly system: System;
  private readonly cryptsetup: Cryptsetup;
  private found: Place | undefined;

  /** `device` is an absolute path, so that no program can take it for an option. */
  constructor(
    protected readonly device: string,
    run: CommandRunner,
    paths: SystemPaths = {},
  ) {
    this.name = `luks:${device}`;
    this.cryptsetup = new Cryptsetup(() => this.place(), run);
    this.system = systemOf(run, paths);
  }

  async isSameAs(other: LuksVolume): Promise<boolean> {
    const dataOf = async (volume: LuksVolume) =>
      (await volume.place().catch(() => undefined))?.data ?? volume.device;
    return isSameDevice(await dataOf(this), await dataOf(other), this.system.sysfs);
  }

  async inspect(): Promise<VolumeState> {
    const header = await this.readHeader();
    if (!header) return describeContents((await this.place()).header, this.system.run);
    if (isUnfinishedFormat(header))
      return { contents: 'blank', description: 'an unfinished format', foreign: [], untidy: false };
    const layout = readLayout(this.name, header);
    const { active, staged, pivyEboxes } = layout;
    return {
      contents: 'encrypted',
      description: 'a LUKS2 volume',
      ...decodeEboxes(this.name, { active: active?.ebox, staged: staged?.ebox, foreign: pivyEboxes }),
      untidy: isUntidy(layout) || (active !== undefined && active.slot === undefined),
    };
  }

  async accepts(key: Buffer): Promise<boolean> {
    const layout = await this.findLayout();
    return layout !== undefined && (await this.findEntry(key, entriesFor(layout, key))) !== undefined;
  }

  async isOpen(): Promise<boolean> {
    const header = await this.readHeader();
    return header !== undefined && isMapped((await this.place()).data, header.uuid, this.system.sysfs);
  }

  async open(key: Buffer, { readOnly }: { readOnly?: boolean | undefined } = {}): Promise<void> {
    if (await this.isOpen()) return;
    const [layout, place] = [await this.layout(), await this.place()];
    if (layout.header.isDetached && place.data === place.header)
      throw new KbmError(
        'DetachedHeader',
        `${this.name} is a detached header, and nothing says where its data is`,
        {
          hint: `Give the data device a line in ${this.system.crypttab}, with the option header=${place.header}`,
        },
      );
    const mapping = await chooseMapping(place, layout.header.uuid, this.system);
    if (readOnly) mapping.flags.push('--readonly');
    if ((await this.findEntry(key, entriesFor(layout, key), mapping)) === undefined)
      throw wrongKey(this.name);
  }

  async otherWaysIn(): Promise<string[]> {
    const layout = await this.findLayout();
    if (!layout) return [];
    const slots = otherSlots(layout).map((slot) => `key slot ${slot}`);
    return layout.pivyEboxes.length > 0 ? [...slots, 'the ebox that pivy-luks wrote'] : slots;
  }

  async checkRoom(eboxBytes: number): Promise<void> {
    const layout = await this.findLayout();
    if (!layout) return this.checkFormat(eboxBytes);
    checkHeaderRoom(this.name, layout, eboxBytes);
    await this.cryptsetup.checkVersion();
  }

  async checkFormat(eboxBytes: number): Promise<void> {
    const { data, header } = await this.place();
    if (header !== data)
      throw new KbmError('DetachedHeader', `${data} has its header at ${header}, and kbm formats neither`, {
        hint: `Enrol it without --format. To start afresh, run cryptsetup luksFormat --header first, or take its line out of ${this.system.crypttab}.`,
      });
    checkFormatRoom(this.name, await readDevice(data, measure), eboxBytes);
    if (await isInUse(data, this.system.sysfs))
      throw new KbmError('VolumeBusy', `${this.name} is in use`, {
        hint: 'Unmount or close it first; lsblk shows what holds it.',
      });
    await this.cryptsetup.checkVersion();
  }

  async format({ ebox, key }: SealedKey): Promise<void> {
    await this.checkFormat(ebox.length);
    await this.cryptsetup.format(key);
    await this.verifySlot(key, 0);
    await this.cryptsetup.addToken({
      id: 0,
      state: 'active',
      generation: 1,
      ebox: ebox.toString('base64'),
      slot: 0,
    });
    await this.cryptsetup.clearLabel();
  }

  async stage(ebox: Buffer, currentKey: Buffer): Promise<void> {
    const layout = await this.layout();
    const { header, active, staged, retired } = layout;
    checkHeaderRoom(this.name, layout, ebox.length);
    await this.requireLastingKey(layout, currentKey);
    await this.remove(retired);
    const token = {
      state: 'staged',
      generation: (active?.generation ?? 0) + 1,
      ebox: ebox.toString('base64'),
    } as const;
    if (!staged) return this.cryptsetup.addToken({ ...token, id: retired[0]?.id ?? freeTokenId(header) });
    if (staged.slot !== undefined) await this.cryptsetup.killSlot(staged.slot);
    await this.cryptsetup.replaceToken({ ...token, id: staged.id });
  }

  async unstage(currentKey: Buffer): Promise<void> {
    const layout = await this.layout();
    checkWritable(this.name, layout);
    await this.requireLastingKey(layout, currentKey);
    await this.remove([...layout.retired, layout.staged]);
  }

  async activate(currentKey: Buffer, newKey: Buffer): Promise<void> {
    const layout = await this.layout();
    checkWritable(this.name, layout);
    const { active, staged, retired } = layout;
    if (!staged) {
      // A repeat, after the write that put the new ebox in force.
      if ((await this.findEntry(newKey, slotsOf(active))) === undefined) throw nothingStaged(this.name);
      return this.remove(retired);
    }
    if (staged.slot !== undefined && !(await this.cryptsetup.open(newKey, staged.slot))) {
      // luksKillSlot wipes a slot before it unlists it, so a cut inside it leaves one that opens nothing.
      await this.requireLastingKey(layout, currentKey);
      await this.cryptsetup.killSlot(staged.slot);
      return this.activate(currentKey, newKey);
    }
    const slot = staged.slot ?? (await this.addSlot(layout, staged, currentKey, newKey));
    const generation = (active?.generation ?? 0) + 1;
    await this.cryptsetup.preferSlot(slot);
    await this.remove(retired);
    await this.cryptsetup.replaceToken({
      id: staged.id,
      state: 'active',
      generation,
      ebox: staged.ebox,
      slot,
    });
    await this.remove([active]);
  }

  async tidy(currentKey: Buffer): Promise<void> {
    const layout = await this.findLayout();
    if (!layout) return;
    const { staged, retired } = layout;
    if (!isUntidy(layout)) return;
    checkWritable(this.name, layout);
    try {
      await this.requireLastingKey(layout, currentKey);
    } catch (error) {
      if (!hasCode(error, 'StagedKeyInUse')) throw error;
      return this.activate(currentKey, currentKey);
    }
    await this.remove(retired);
    // The activation may have been called off, and then the staged holders must not keep a way in.
    if (staged?.slot !== undefined) await this.cryptsetup.killSlot(staged.slot);
    if (staged?.planned)
      await this.cryptsetup.replaceToken({ ...staged, slot: undefined, planned: undefined });
  }

  async forget(): Promise<void> {
    const layout = await this.findLayout();
    if (!layout) return;
    checkWritable(this.name, layout);
    const { active, staged, retired } = layout;
    await this.remove(retired);
    for (const token of [staged, active]) {
      // Marked first, so that no cut leaves an ebox on show whose slot is gone.
      if (token?.slot !== undefined)
        await this.cryptsetup.replaceToken({ ...token, state: 'retired', planned: undefined });
      await this.remove([token]);
    }
  }

  /** Kept once a header is found there, so that a link which moves cannot divide one job's writes between two devices. */
  protected async place(): Promise<Place> {
    return this.found ?? locate(this.device, this.system);
  }

  private async readHeader(): Promise<Header | undefined> {
    const place = await this.place();
    const header = await readHeader(place.header);
    if (header) this.found = place;
    return header;
  }

  private async findLayout(): Promise<Layout | undefined> {
    const header = await this.readHeader();
    return header && !isUnfinishedFormat(header) ? readLayout(this.name, header) : undefined;
  }

  private async layout(): Promise<Layout> {
    const layout = await this.findLayout();
    if (!layout) throw cannotHoldEbox(this.name, (await this.inspect()).description);
    return layout;
  }

  private async findEntry(key: Buffer, entries: Entry[], mapping?: Mapping): Promise<Entry | undefined> {
    for (const entry of entries) if (await this.cryptsetup.open(key, entry, mapping)) return entry;
    return undefined;
  }

  /** Proves that the key will still open the volume when the staged and retired slots are gone. */
  private async requireLastingKey(layout: Layout, key: Buffer): Promise<void> {
    const leaving: Entry[] = slotsOf(layout.staged, ...layout.retired);
    const lasting = entriesFor(layout, key).filter((entry) => !leaving.includes(entry));
    if ((await this.findEntry(key, lasting)) !== undefined) return;
    const isStaged = (await this.findEntry(key, slotsOf(layout.staged))) !== undefined;
    throw isStaged ? stagedKeyInUse(this.name) : wrongKey(this.name);
  }

  private async addSlot(layout: Layout, staged: Token, currentKey: Buffer, newKey: Buffer): Promise<number> {
    const planned = planSlot(freeSlotId(this.name, layout.header), staged.ebox);
    const entry = await this.findEntry(currentKey, entriesFor(layout, currentKey));
    if (entry === undefined) throw wrongKey(this.name);
    await this.cryptsetup.replaceToken({ ...staged, planned });
    await this.cryptsetup.addSlot(currentKey, entry, newKey, planned);
    await this.verifySlot(newKey, planned.slot);
    return planned.slot;
  }

  private async verifySlot(key: Buffer, slot: number): Promise<void> {
    if (!(await this.cryptsetup.open(key, slot))) throw newKeyRejected(this.name);
  }

  /** The slot goes first: its token is the only record that it is ours. */
  private async remove(tokens: (Token | undefined)[]): Promise<void> {
    for (const token of tokens) {
      if (token?.slot !== undefined) await this.cryptsetup.killSlot(token.slot);
      if (token) await this.cryptsetup.removeToken(token);
    }
  }
}
