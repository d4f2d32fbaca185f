import { secretsEqual, sha256 } from '../../common/bytes.js';
import { KbmError } from '../../common/errors.js';
import { printable } from '../../common/text.js';
import { cannotHoldEbox, newKeyRejected, nothingStaged, stagedKeyInUse, wrongKey } from '../errors.js';
import type { CommandRunner } from '../runner.js';
import { decodeEboxes } from '../stored-eboxes.js';
import type { SealedKey, Volume, VolumeState } from '../volume.js';
import {
  ACTIVATING,
  ACTIVE,
  checkDatasetName,
  checkEboxSize,
  PIVY,
  type Properties,
  STAGED,
  Zfs,
} from './zfs.js';

/** The properties of a dataset that is its own encryption root. */
type RootProperties = Properties & { readonly isRoot: true };

const PROPERTIES = ['encryptionroot', 'keystatus', 'keylocation', ACTIVE, STAGED, ACTIVATING, ...PIVY];

/** `forget` empties values on its way to removing them. */
const valueOf = (properties: Properties, name: string) =>
  properties.get(name) === '' ? undefined : properties.get(name);

/** The staged ebox, unless it has been copied to the active property already. */
function stagedOf(properties: Properties): string | undefined {
  const staged = valueOf(properties, STAGED);
  return staged === properties.get(ACTIVE) ? undefined : staged;
}

/**
 * ZFS cannot change a key and a property together, and the eboxes look the same before and after the change.
 * This mark says which key is the staged one. It gives nothing away, as that key is 32 random bytes.
 */
const markFor = (staged: string, key: Buffer) =>
  `1:${sha256(Buffer.concat([Buffer.from(`${ACTIVATING}\0${staged}\0`), key])).toString('hex')}`;

function isStagedKey(properties: Properties, key: Buffer): boolean {
  const staged = stagedOf(properties);
  return staged !== undefined && secretsEqual(properties.get(ACTIVATING) ?? '', markFor(staged, key));
}

/** The properties that a cut left behind, in a safe order of removal. */
function leftovers(properties: Properties): string[] {
  const isPromoted = valueOf(properties, STAGED) !== undefined && stagedOf(properties) === undefined;
  return [
    // Their key has just been replaced, and pivy-zfs would prefer them to the ebox that works.
    ...(isPromoted && properties.has(ACTIVATING) ? PIVY : []),
    ...(stagedOf(properties) === undefined ? [STAGED] : []),
    ...(valueOf(properties, ACTIVE) === undefined ? [ACTIVE] : []),
    ACTIVATING,
  ].filter((name) => properties.has(name));
}

export class ZfsVolume implements Volume {
  readonly name: string;
  readonly canChangeKey = true;
  readonly keepsOldEboxes = true;
  private readonly zfs: Zfs;

  constructor(
    private readonly dataset: string,
    run: CommandRunner,
  ) {
    checkDatasetName(dataset);
    this.name = `zfs:${dataset}`;
    this.zfs = new Zfs(dataset, run);
  }

  async inspect(): Promise<VolumeState> {
    const properties = await this.find();
    if (!this.isRoot(properties))
      return {
        contents: properties ? 'other' : 'blank',
        description: describe(properties),
        foreign: [],
        untidy: false,
      };
    const foreign = PIVY.flatMap((name) => valueOf(properties, name) ?? []);
    return {
      contents: 'encrypted',
      description: 'an encrypted ZFS dataset',
      ...decodeEboxes(this.name, {
        active: valueOf(properties, ACTIVE),
        staged: stagedOf(properties),
        foreign,
      }),
      untidy: leftovers(properties).length > 0,
    };
  }

  async accepts(key: Buffer): Promise<boolean> {
    return this.isRoot(await this.find()) && this.zfs.testKey(key);
  }

  async isOpen(): Promise<boolean> {
    const properties = await this.find();
    return properties?.get('keystatus') === 'available' && (await this.zfs.unmounted()).length === 0;
  }

  async open(key: Buffer): Promise<void> {
    const isLoaded = (await this.root()).get('keystatus') === 'available';
    if (isLoaded && (await this.zfs.unmounted()).length === 0) return;
    if (!(await this.zfs.loadKey(key))) throw wrongKey(this.name);
    await this.zfs.mountAll();
  }

  async otherWaysIn(): Promise<string[]> {
    const properties = await this.find();
    if (!this.isRoot(properties)) return [];
    const location = properties.get('keylocation') ?? 'prompt';
    if (location !== 'prompt') return [`the key at ${printable(location)}`];
    return properties.has(ACTIVE) || properties.has(ACTIVATING) ? [] : ['the key it had before enrolment'];
  }

  async checkRoom(eboxBytes: number): Promise<void> {
    if (this.isRoot(await this.find())) await this.checkWritable(eboxBytes);
    else await this.checkFormat(eboxBytes);
  }

  async checkFormat(eboxBytes: number): Promise<void> {
    if (await this.find())
      throw new KbmError('VolumeExists', `${this.name} exists, and kbm never destroys a dataset`, {
        hint: 'Name a new dataset, or remove this one yourself with zfs destroy.',
      });
    await this.checkWritable(eboxBytes);
  }

  async format(sealed: SealedKey): Promise<void> {
    if (await this.holds(sealed)) return;
    await this.checkFormat(sealed.ebox.length);
    await this.zfs.create(sealed);
  }

  /** Whether an earlier attempt to create the dataset with this ebox succeeded. */
  async holds({ ebox, key }: SealedKey): Promise<boolean> {
    const properties = await this.zfs.get(PROPERTIES);
    return (
      this.isRoot(properties) && properties.get(ACTIVE) === ebox.toString('base64') && this.zfs.testKey(key)
    );
  }

  async stage(ebox: Buffer, currentKey: Buffer): Promise<void> {
    checkEboxSize(this.name, ebox.length);
    await this.remove(leftovers(await this.requireLastingKey(currentKey)));
    await this.zfs.set({ [STAGED]: ebox.toString('base64') });
  }

  async unstage(currentKey: Buffer): Promise<void> {
    const properties = await this.requireLastingKey(currentKey);
    await this.remove([...leftovers(properties), ...(stagedOf(properties) ? [STAGED] : [])]);
  }

  async activate(currentKey: Buffer, newKey: Buffer): Promise<void> {
    const properties = await this.root();
    const isPromoted = stagedOf(properties) === undefined && valueOf(properties, ACTIVE) !== undefined;
    // A repeat, after the write that put the new ebox in force.
    if (isPromoted && (await this.zfs.testKey(newKey))) return this.remove(leftovers(properties));
    // It equals the active one when somebody has changed the key, and that ebox is being put back in force.
    const staged = valueOf(properties, STAGED);
    if (staged === undefined) throw nothingStaged(this.name);
    if (!isStagedKey(properties, newKey) || !(await this.zfs.testKey(newKey))) {
      if (!(await this.zfs.loadKey(currentKey))) throw wrongKey(this.name);
      await this.zfs.set({ [ACTIVATING]: markFor(staged, newKey) });
      await this.zfs.changeKey(newKey);
      if (!(await this.zfs.testKey(newKey))) throw newKeyRejected(this.name);
    }
    await this.zfs.set({ [ACTIVE]: staged });
    await this.remove(leftovers(await this.root()));
  }

  async tidy(currentKey: Buffer): Promise<void> {
    const properties = await this.find();
    if (!this.isRoot(properties) || leftovers(properties).length === 0) return;
    if (!(await this.zfs.testKey(currentKey))) throw wrongKey(this.name);
    if (isStagedKey(properties, currentKey)) await this.activate(currentKey, currentKey);
    else await this.remove(leftovers(properties));
  }

  async forget(): Promise<void> {
    const properties = await this.find();
    if (!this.isRoot(properties)) return;
    // Either may hold the working key, and only one can be removed at a time.
    if (valueOf(properties, ACTIVE) && stagedOf(properties))
      await this.zfs.set({ [ACTIVE]: '', [STAGED]: '' });
    await this.remove([STAGED, ACTIVE, ACTIVATING].filter((name) => properties.has(name)));
  }

  /** Undefined for a dataset that `format` could create. */
  private async find(): Promise<Properties | undefined> {
    const properties = await this.zfs.get(PROPERTIES);
    if (properties) return properties;
    const parent = this.dataset.replace(/\/[^/]*$/, '');
    if (parent !== this.dataset && (await this.zfs.get(['encryptionroot'], parent))) return undefined;
    throw new KbmError('VolumeNotFound', `there is no ZFS dataset ${parent}`, {
      hint: 'Import its pool with zpool import, or make one with kbmadm create-zpool. For a LUKS image, begin its path with ./',
    });
  }

  private isRoot(properties: Properties | undefined): properties is RootProperties {
    return properties?.get('encryptionroot') === this.dataset;
  }

  /** On any other dataset, change-key would split it from its encryption root. */
  private async root(): Promise<Properties> {
    const properties = await this.find();
    if (!this.isRoot(properties)) throw cannotHoldEbox(this.name, describe(properties));
    return properties;
  }

  private async checkWritable(eboxBytes: number): Promise<void> {
    checkEboxSize(this.name, eboxBytes);
    if (await this.zfs.isPoolReadOnly())
      throw new KbmError('VolumeReadOnly', `the pool of ${this.name} is imported read-only`, {
        hint: 'Export it, and import it again without readonly=on.',
      });
  }

  private async requireLastingKey(key: Buffer): Promise<Properties> {
    const properties = await this.root();
    if (!(await this.zfs.testKey(key))) throw wrongKey(this.name);
    if (isStagedKey(properties, key)) throw stagedKeyInUse(this.name);
    return properties;
  }

  private async remove(names: string[]): Promise<void> {
    for (const name of names) await this.zfs.inherit(name);
  }
}

function describe(properties: Properties | undefined): string {
  const root = properties?.get('encryptionroot');
  if (root === undefined) return 'nothing, as there is no such dataset';
  return root === '-' ? 'an unencrypted ZFS dataset' : `a dataset that takes its key from ${root}`;
}
