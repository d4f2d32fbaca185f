import { randomBytes } from 'node:crypto';
import { secretsEqual, sha256 } from '../../common/bytes.js';
import { KbmError } from '../../common/errors.js';
import { printable } from '../../common/text.js';
import { cannotHoldEbox, newKeyRejected, nothingStaged, stagedKeyInUse, wrongKey } from '../errors.js';
import type { CommandRunner } from '../runner.js';
import { decodeEboxes } from '../stored-eboxes.js';
import type { SealedKey, Volume, VolumeState } from '../volume.js';
import { mountRoots, unmountedOf, unmountRoot } from './mounts.js';
import { type Dataset, isReplica, liveMark, readDatasets } from './roots.js';
import {
  ACTIVATING,
  ACTIVE,
  checkDatasetName,
  checkEboxSize,
  LIVE,
  OURS,
  PIVY,
  poolOf,
  type Properties,
  STAGED,
  Zfs,
} from './zfs.js';

/** A dataset that is its own encryption root. */
type Root = Dataset & { readonly isRoot: true };

/** In place of the mark of a staged key, while `forget` is at work. */
const DISCARDING = 'discard';
const KEY_BYTES = 32;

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
    ...((valueOf(properties, ACTIVE) ?? stagedOf(properties)) ? [] : [LIVE]),
    ACTIVATING,
  ].filter((name) => properties.has(name));
}

const isUntidy = (root: Root) => root.formerRoots.size > 0 || leftovers(root.properties).length > 0;

export class ZfsVolume implements Volume {
  readonly name: string;
  readonly canChangeKey = true;
  readonly keepsOldEboxes = true;
  private readonly zfs: Zfs;

  constructor(
    private readonly dataset: string,
    private readonly run: CommandRunner,
  ) {
    checkDatasetName(dataset);
    this.name = `zfs:${dataset}`;
    this.zfs = new Zfs(dataset, run);
  }

  async inspect(): Promise<VolumeState> {
    const found = await this.find();
    if (!this.isRoot(found))
      return {
        contents: found ? 'other' : 'blank',
        description: describe(found),
        foreign: [],
        untidy: false,
      };
    const { properties } = found;
    const active = valueOf(properties, ACTIVE);
    // An increment brings its source's key, even to a replica that was given an ebox of its own.
    const received = active && isReplica(properties) ? properties.received.get(ACTIVE) : undefined;
    const foreign = [...PIVY.map((name) => valueOf(properties, name)), received].flatMap((text) =>
      text && text !== active ? text : [],
    );
    return {
      contents: 'encrypted',
      description: 'an encrypted ZFS dataset',
      ...decodeEboxes(this.name, { active, staged: stagedOf(properties), foreign }),
      untidy: isUntidy(found),
    };
  }

  async accepts(key: Buffer): Promise<boolean> {
    return this.isRoot(await this.find()) && this.zfs.testKey(key);
  }

  async isOpen(): Promise<boolean> {
    const found = await this.find();
    if (!this.isRoot(found) || found.properties.get('keystatus') !== 'available') return false;
    return (await unmountedOf(this.run, this.dataset)).length === 0;
  }

  async open(key: Buffer): Promise<void> {
    if (await this.isOpen()) return;
    await this.loadKey(key);
    for (const failure of (await this.mountTogether([this])).values()) throw failure;
  }

  async loadKey(key: Buffer): Promise<void> {
    await this.root();
    if (!(await this.zfs.loadKey(key))) throw wrongKey(this.name);
  }

  async mountTogether(volumes: Volume[]): Promise<Map<string, Error>> {
    const roots = volumes.filter((each) => each instanceof ZfsVolume).map(({ dataset }) => dataset);
    return new Map([...(await mountRoots(this.run, roots))].map(([root, error]) => [`zfs:${root}`, error]));
  }

  async makeLive(): Promise<boolean> {
    const { properties } = await this.gather(await this.root());
    if (!isReplica(properties)) return false;
    await this.zfs.set({ [LIVE]: liveMark(properties) });
    return true;
  }

  /** A raw key that the user types cannot be told from ours without trying ours. */
  async otherWaysIn(): Promise<string[]> {
    const found = await this.find();
    if (!this.isRoot(found)) return [];
    const { properties } = found;
    const location = properties.get('keylocation') ?? 'prompt';
    if (location !== 'prompt' && (await this.zfs.testStoredKey()))
      return [`the key at ${printable(location)}`];
    // Every key of ours is raw.
    const format = properties.get('keyformat');
    if (format !== 'raw') return [format === 'hex' ? 'its hex key' : 'its passphrase'];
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
    const found = (await readDatasets(this.run, [poolOf(this.dataset)])).get(this.dataset);
    return (
      this.isRoot(found) && found.properties.get(ACTIVE) === ebox.toString('base64') && this.zfs.testKey(key)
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
    const { properties } = await this.gather(await this.root());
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
    await this.remove(leftovers((await this.root()).properties));
  }

  async tidy(currentKey: Buffer): Promise<void> {
    const found = await this.find();
    if (!this.isRoot(found) || !isUntidy(found)) return;
    if (!(await this.zfs.testKey(currentKey))) throw wrongKey(this.name);
    const { properties } = await this.gather(found);
    if (isStagedKey(properties, currentKey)) await this.activate(currentKey, currentKey);
    else await this.remove(leftovers(properties));
  }

  async forget(key?: Buffer): Promise<void> {
    const found = await this.find();
    if (!this.isRoot(found)) return;
    if ((await this.otherWaysIn()).length === 0) {
      // Until an enrolment has changed the key, the one that works is still its owner's.
      if (key && (valueOf(found.properties, ACTIVE) ?? isStagedKey(found.properties, key)))
        await this.discard(key);
      else if (found.properties.get(ACTIVATING) === DISCARDING) await unmountRoot(this.run, this.dataset);
    }
    const { properties } = await this.gather(await this.root());
    // Either may hold the working key, and only one can be removed at a time.
    if (valueOf(properties, ACTIVE) && stagedOf(properties))
      await this.zfs.set({ [ACTIVE]: '', [STAGED]: '' });
    await this.remove(OURS.filter((name) => properties.has(name)));
  }

  /** The pool's history keeps every ebox, so the dataset gets a key that none of them holds. */
  private async discard(key: Buffer): Promise<void> {
    await this.checkWritable(0);
    if (!(await this.zfs.testKey(key))) throw wrongKey(this.name);
    // Only unloading the key shows that nothing uses it.
    await unmountRoot(this.run, this.dataset);
    await this.tidy(key);
    await this.loadKey(key);
    // It tells a repeat that the key which no ebox holds is not one that the user chose.
    await this.zfs.set({ [ACTIVATING]: DISCARDING });
    await this.zfs.changeKey(randomBytes(KEY_BYTES));
    await this.zfs.unloadKey();
  }

  /** Moves to the root what `zfs promote` left behind. It is written in one piece before any of it is removed. */
  private async gather(root: Root): Promise<Root> {
    if (root.formerRoots.size === 0) return root;
    if (root.borrowed.size > 0) await this.zfs.set(Object.fromEntries(root.borrowed));
    for (const [dataset, names] of root.formerRoots)
      for (const name of names) await new Zfs(dataset, this.run).inherit(name);
    return this.root();
  }

  /** Undefined for a dataset that `format` could create. */
  private async find(): Promise<Dataset | undefined> {
    const datasets = await readDatasets(this.run, [poolOf(this.dataset)]);
    const parent = this.dataset.replace(/\/[^/]*$/, '');
    if (datasets.has(parent)) return datasets.get(this.dataset);
    throw new KbmError('VolumeNotFound', `there is no ZFS dataset ${parent}`, {
      hint: 'Import its pool with zpool import, or make one with kbmadm create-zpool. For a LUKS image, begin its path with ./',
    });
  }

  private isRoot(found: Dataset | undefined): found is Root {
    return found?.properties.get('encryptionroot') === this.dataset;
  }

  /** On any other dataset, change-key would split it from its encryption root. */
  private async root(): Promise<Root> {
    const found = await this.find();
    if (!this.isRoot(found)) throw cannotHoldEbox(this.name, describe(found));
    return found;
  }

  private async checkWritable(eboxBytes: number): Promise<void> {
    checkEboxSize(this.name, eboxBytes);
    if (await this.zfs.isPoolReadOnly())
      throw new KbmError('VolumeReadOnly', `the pool of ${this.name} is imported read-only`, {
        hint: 'Export it, and import it again without readonly=on.',
      });
  }

  private async requireLastingKey(key: Buffer): Promise<Properties> {
    const root = await this.root();
    if (!(await this.zfs.testKey(key))) throw wrongKey(this.name);
    if (isStagedKey(root.properties, key)) throw stagedKeyInUse(this.name);
    return (await this.gather(root)).properties;
  }

  private async remove(names: string[]): Promise<void> {
    for (const name of names) await this.zfs.inherit(name);
  }
}

function describe(found: Dataset | undefined): string {
  const root = found?.properties.get('encryptionroot');
  if (root === undefined) return 'nothing, as there is no such dataset';
  return root === '-' ? 'an unencrypted ZFS dataset' : `a dataset that takes its key from ${root}`;
}
