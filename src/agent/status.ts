import { createHash } from 'node:crypto';
import { explain } from '../common/errors.js';
import { parseEbox } from '../ebox/ebox.js';
import { configurationIds } from '../protocol/identifiers.js';
import type { NodeAhead } from '../protocol/schemas/nodes-ahead.js';
import type { Policy } from '../protocol/schemas/release.js';
import type { Volume } from '../volume/volume.js';
import type { Crypttab } from './boot/crypttab.js';
import { type UnfinishedRecovery, unfinishedRecovery } from './boot/recovered.js';
import type { CardFacts } from './card/inventory.js';
import type { NodeContext, ServerContext } from './context.js';
import { checkCard, checkPolicy, registeredCard } from './doctor/card.js';
import { checkCrypttab } from './doctor/crypttab.js';
import { type Finding, isFailure } from './doctor/finding.js';
import { checkVolumes } from './doctor/volumes.js';
import { nameDamage } from './keys/volume-keys.js';
import { holdersOf, primaryParts, tokenUuidOf } from './keys/node-ebox.js';
import { inspectAll } from './rotation/sync.js';

export interface EboxStatus {
  /** The UUID of its recovery configuration. */
  configuration: string | null;
  /** The same configuration's hash, as Triton's nodes report it. */
  hash: string | null;
  recoveryToken: string | null;
  card: string | null;
  holders: { required: number; names: string[] }[];
}

export interface VolumeStatus {
  volume: string;
  open: boolean | null;
  active: EboxStatus | null;
  staged: EboxStatus | null;
  error: string | null;
}

export interface NodeStatus {
  node: string | null;
  card: CardFacts | null;
  cardError: string | null;
  /** In words: whether a server answers, and what it knows of the card. */
  server: string;
  /** Set if the server leaves the node as it is, because its database may have gone back. */
  ahead: NodeAhead['state'] | null;
  /** Null if the server cannot or will not tell. */
  policy: Policy | null;
  volumes: VolumeStatus[];
  /** Set while keys that were recovered in the initramfs wait for a card to take over. */
  unfinishedRecovery: UnfinishedRecovery | null;
  /** What fails among the doctor's checks of the card, its policy, the volumes and crypttab. */
  problems: Finding[];
}

function describeEbox(bytes: Buffer | undefined): EboxStatus | null {
  if (!bytes) return null;
  const ebox = parseEbox(bytes);
  const holders = holdersOf(ebox);
  return {
    configuration: holders ? configurationIds(holders).uuid : null,
    hash: holders
      ? createHash('sha512').update(holders.toString('base64')).digest('hex').toUpperCase()
      : null,
    recoveryToken: tokenUuidOf(ebox) ?? null,
    card: primaryParts(ebox)[0]?.guid ?? null,
    holders: ebox.configs
      .filter(({ type }) => type === 'recovery')
      .map(({ required, parts }) => ({ required, names: parts.map(({ name, guid }) => name ?? guid) })),
  };
}

export async function volumeStatus(volume: Volume): Promise<VolumeStatus> {
  try {
    const { inspected, failures } = await inspectAll([volume]);
    const state = inspected[0]?.state;
    if (!state) throw failures[0]?.error;
    const [active, staged] = [describeEbox(state.active ?? state.foreign[0]), describeEbox(state.staged)];
    return { volume: volume.name, open: await volume.isOpen(), active, staged, error: null };
  } catch (error) {
    return {
      volume: volume.name,
      open: null,
      active: null,
      staged: null,
      error: explain(nameDamage(error, volume)),
    };
  }
}

async function describeServer(
  context: ServerContext,
  guid: string | undefined,
  node: string | null,
): Promise<string> {
  const api = await context.api();
  if (guid === undefined) return api.health().then(() => 'reachable');
  const record = await api.getCard(guid);
  if (!record) return 'reachable, and does not know this card';
  if (node === null || record.cn_uuid === node) return 'reachable, and knows this card';
  return `reachable, and has this card in node ${record.cn_uuid}; after a chassis swap, run 'kbmadm move'`;
}

async function findAhead(context: NodeContext, guid: string): Promise<NodeStatus['ahead']> {
  const { signer } = await registeredCard(context, guid);
  return (await (await context.api()).getNodeAhead(guid, { signer }))?.state ?? null;
}

/** Needs no PIN and changes nothing. What cannot be found out is said, and is no failure. */
export async function nodeStatus(
  context: NodeContext,
  volumes: Volume[],
  boot?: { crypttab: Crypttab; isWholeNode: boolean },
): Promise<NodeStatus> {
  const node = await context.nodeUuid().catch(() => null);
  const { facts: card = null, error, findings } = await checkCard(context, volumes);
  const guid = card?.guid;
  const statuses: VolumeStatus[] = [];
  for (const volume of volumes) statuses.push(await volumeStatus(volume));
  let ahead: NodeStatus['ahead'] = null;
  let policy: NodeStatus['policy'] = null;
  const server = await describeServer(context, guid, node).then(async (words) => {
    if (guid === undefined) return words;
    const checked = await checkPolicy(context, guid);
    findings.push(checked.finding);
    policy = checked.policy ?? null;
    if (policy !== 'locked') ahead = await findAhead(context, guid).catch(() => null);
    return words;
  }, explain);
  findings.push(...(await checkVolumes(context, volumes, guid, false)));
  if (boot) findings.push(...(await checkCrypttab(boot.crypttab, volumes, boot)));
  const cardError = card ? null : explain(error);
  return {
    node,
    card,
    cardError,
    server,
    ahead,
    policy,
    volumes: statuses,
    unfinishedRecovery: unfinishedRecovery(context) ?? null,
    problems: findings.filter(isFailure),
  };
}
