// Which dataset holds the ebox of each encryption root, and which roots are replicas.
import { sha256 } from '../../common/bytes.js';
import type { CommandRunner } from '../runner.js';
import { ACTIVE, getProperties, LIVE, OURS, PIVY, type Properties, STAGED } from './zfs.js';

export interface Dataset {
  /** On an encryption root, these include what is `borrowed`. */
  properties: Properties;
  /** The datasets that take their key from this one and have properties of ours, with the names of those. */
  formerRoots: Map<string, string[]>;
  /** What only a former root has, as after `zfs promote`, which moves the key and leaves the properties behind. */
  borrowed: Map<string, string>;
}

const NAMES = ['encryptionroot', 'keystatus', 'keyformat', 'keylocation', ...OURS, ...PIVY];
/** Leaves out inherited values, which would repeat the ebox for every dataset. */
const FLAGS = ['-r', '-s', 'local,received,none', '-t', 'filesystem,volume'];

function borrow({ properties, borrowed }: Dataset, former: Properties): void {
  for (const name of OURS) {
    const [value, received] = [former.get(name), former.received.get(name)];
    if (value === undefined || properties.has(name)) continue;
    borrowed.set(name, value);
    properties.set(name, value);
    if (former.local.has(name)) properties.local.add(name);
    if (received !== undefined) properties.received.set(name, received);
  }
}

/** The datasets of these pools, or of all. */
export async function readDatasets(run: CommandRunner, pools: string[] = []): Promise<Map<string, Dataset>> {
  const datasets = new Map<string, Dataset>();
  for (const [name, properties] of (await getProperties(run, NAMES, FLAGS, pools)) ?? [])
    datasets.set(name, { properties, formerRoots: new Map(), borrowed: new Map() });
  for (const [name, dataset] of datasets) {
    const root = datasets.get(dataset.properties.get('encryptionroot') ?? '');
    const ours = OURS.filter((each) => dataset.properties.has(each));
    if (!root || root === dataset || ours.length === 0) continue;
    root.formerRoots.set(name, ours);
    if (!root.properties.has(ACTIVE)) borrow(root, dataset.properties);
  }
  return datasets;
}

/** It lapses when another ebox is received, which shows that the dataset has become a replica again. */
export const liveMark = ({ received }: Properties) =>
  sha256(Buffer.from(received.get(ACTIVE) ?? '')).toString('hex');

export function isReplica(properties: Properties): boolean {
  const isLive = properties.local.has(LIVE) && properties.get(LIVE) === liveMark(properties);
  return !isLive && [ACTIVE, STAGED].some((name) => properties.received.has(name));
}

/** A snapshot keeps its GUID when it is sent, and a bookmark has that of its snapshot. */
async function snapshotsOf(run: CommandRunner, datasets: string[]): Promise<Map<string, Set<string>>> {
  const guids = new Map(datasets.map((name) => [name, new Set<string>()]));
  const found = await getProperties(run, ['guid'], ['-d', '1', '-t', 'snapshot,bookmark'], datasets);
  for (const [name, has] of found ?? []) guids.get(name.replace(/[@#].*/, ''))?.add(has.get('guid') ?? name);
  return guids;
}

export interface Root {
  name: string;
  properties: Properties;
  isCopy: boolean;
  /** It and its twins were all received and then rekeyed, so nothing tells which of them is in use. */
  isAmbiguous?: boolean;
}

/**
 * The encryption roots that have properties of ours, parents first. A replica that has been given an ebox here is
 * either restored data in use, or a backup that was rekeyed. It counts as a backup while its twin is on the machine.
 */
export async function findRoots(run: CommandRunner): Promise<Root[]> {
  const roots: Root[] = [...(await readDatasets(run))]
    .filter(([name, { properties }]) => properties.get('encryptionroot') === name)
    .filter(([, { properties }]) => OURS.some((each) => properties.has(each)))
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([name, { properties }]) => ({ name, properties, isCopy: isReplica(properties) }));
  const rekeyed = roots.filter(({ isCopy, properties }) => isCopy && properties.local.has(ACTIVE));
  if (rekeyed.length === 0) return roots;
  const mayBeLive = [...roots.filter(({ isCopy }) => !isCopy), ...rekeyed].map(({ name }) => name);
  const snapshots = await snapshotsOf(run, mayBeLive);
  const live = roots.filter(({ isCopy }) => !isCopy);
  for (const root of rekeyed) {
    const own = [...(snapshots.get(root.name) ?? [])];
    const isTwin = ({ name }: Root) =>
      name !== root.name && own.some((guid) => snapshots.get(name)?.has(guid));
    root.isCopy = roots.some(isTwin);
    root.isAmbiguous = root.isCopy && !live.some(isTwin);
  }
  return roots;
}
